"""What belongs to one side of a tensor grid, at a cost that goes with the side's size."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from fem_cli.arrays import Array, Index, end, mode_product, outer
from fem_cli.problem.unknowns import Derivative
from fem_cli.spaces.iterate import Integrands, Iterate, Weighted
from fem_cli.spaces.tensor.integrals import GridRule
from fem_cli.spaces.tensor.line import Line
from fem_cli.spaces.tensor.matrix import TensorMatrix, to_local


class Side:
    """The low (`side` 0) or the high end of an axis.

    Vectors have an entry for each function that is not zero there, in the order of a state.
    """

    def __init__(self, lines: Sequence[Line], axis: int, side: int) -> None:
        self.lines, self.axis, self.side = lines, axis, side
        self._along = [k for k in range(len(lines)) if k != axis]

    @property
    def dofs(self) -> Index:
        dofs: Index = np.zeros(1, dtype=np.intp)
        for k, line in enumerate(self.lines):
            own = self.side * (line.size - 1) if k == self.axis else np.arange(line.size)
            dofs = np.asarray(dofs[:, None] * line.size + own, dtype=np.intp).ravel()
        return dofs

    @property
    def weights_of_one(self) -> Array:
        """Those of the functions in the interpolant of the constant 1."""
        lines = [self.lines[k] for k in self._along]
        if not lines:
            return np.ones(1)
        return outer([line.interpolate(np.ones(line.size), 0) for line in lines]).ravel()

    def of_vector(self, vector: Array) -> Array:
        """The side's entries of a vector over all functions."""
        return vector.reshape([line.size for line in self.lines])[end(self.axis, self.side)].ravel()

    def product(self, matrix: TensorMatrix, state: Array) -> Array:
        """Of a state and a sum of Kronecker products, for a family whose functions are local."""
        line = self.lines[self.axis]
        row = self.side * (line.size - 1)
        pairs = slice(line.pair_starts[row], line.pair_starts[row + 1])
        near = to_local(self.lines, state).take(line.pair_columns[pairs], self.axis)
        parts = []
        for product in matrix.products:
            part = mode_product(product.pairs[self.axis][None, pairs], near, self.axis)
            for k in self._along:
                part = mode_product(self.lines[k].matrix(product.pairs[k]), part, k)
            parts.append(part.ravel())
        return reduce(np.add, parts)

    def layer_of(self, rule: GridRule) -> GridRule:
        """The part of a rule of the whole box that lies in the cells along this side."""
        rules = list(rule.rules)
        rules[self.axis] = rules[self.axis].in_end_cell(self.side)
        return GridRule(rules)

    def integrands(
        self, rule: GridRule, terms: Sequence[Weighted], iterate: Iterate, trial_field: str
    ) -> Integrands:
        """At the points of a rule that covers the side, or the layer of cells along it."""
        across = rule.rules[self.axis]
        dofs = across.line.cell_dofs[across.cells[0]]

        def lookup(field: str, derivative: Derivative) -> Array:
            if field not in iterate.local_weights:
                iterate.local_weights[field] = to_local(self.lines, iterate.states[field])
            near = iterate.local_weights[field].take(dofs, self.axis)
            shapes = across.shapes(derivative.count(self.axis))[0]
            values = mode_product(shapes, near, self.axis)
            for k in self._along:
                values = mode_product(rule.rules[k].table(derivative.count(k)), values, k)
            return values

        return iterate.integrands(terms, rule.points, lookup, trial_field)

    def load(self, rule: GridRule, integrands: Integrands, is_on_the_side: bool) -> Array:
        """From the `integrands` of a rule. Within the layer, the functions must be local."""
        across, parts = rule.rules[self.axis], []
        for (test, _), values in integrands.items():
            weights = across.weights
            if not is_on_the_side:  # there the outermost function is 1
                weights = weights * across.shapes(test.count(self.axis))[0, :, -self.side]
            part = mode_product(weights[None], np.broadcast_to(values, rule.shape), self.axis)
            for k in self._along:
                part = mode_product(rule.rules[k].load_matrix(test.count(k)), part, k)
                part = self.lines[k].from_local(part, k)
            parts.append(part.ravel())
        return reduce(np.add, parts)
