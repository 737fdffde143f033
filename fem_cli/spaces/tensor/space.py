"""Tensor products of one family's functions, on a grid."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import (
    Array,
    Index,
    Sparse,
    dot,
    largest,
    mode_product,
    mode_products,
    open_grid,
    outer,
)
from fem_cli.bases.family import LineFamily
from fem_cli.geometry.coordinates import Coordinates
from fem_cli.geometry.points import Points, Rule, at
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.unknowns import VALUE
from fem_cli.problem.weak_form import Term, is_symmetric
from fem_cli.spaces.constraints import Constraints, Factor
from fem_cli.spaces.iterate import Iterate, Weighted, by_place
from fem_cli.spaces.peaks import Peaks
from fem_cli.spaces.sampling import Drawing, Sample, grid_drawing, solve_along
from fem_cli.spaces.space import ONE, Space, Where, grouped
from fem_cli.spaces.tensor import pointwise
from fem_cli.spaces.tensor.approximation import separable_approximation
from fem_cli.spaces.tensor.integrals import GridRule
from fem_cli.spaces.tensor.line import Line
from fem_cli.spaces.tensor.matrix import TensorMatrix, from_local, to_local
from fem_cli.spaces.tensor.operator import TensorOperator
from fem_cli.spaces.tensor.rule import LineRule
from fem_cli.spaces.tensor.side import Side

# A small grid gets up to this many more Gauss points per cell and axis, within that budget.
_EXTRA_GAUSS_POINTS, _POINT_BUDGET = 4, 100_000
_WHOLE_RULE_UP_TO = 3e6  # points that `quadrature` may hold at once
_DRAWN_FUNCTIONS = 6


class TensorSpace(Space[TensorMatrix]):
    """`sides` gives each boundary's axis, and 0 or 1 for its low or high end.

    `breaks` has for each axis the nodes across which derivatives may jump, whatever the family.
    """

    def __init__(
        self,
        family: LineFamily,
        axes: Sequence[Array],
        sides: Mapping[str, tuple[int, int]],
        coordinates: Coordinates,
        breaks: Sequence[Array] = (),
    ) -> None:
        self.family, self.sides, self.coordinates = family, sides, coordinates
        self.lines = [Line(family, x, breaks[k] if breaks else ()) for k, x in enumerate(axes)]
        self.shape = [line.size for line in self.lines]
        self.size = math.prod(self.shape)
        self.degree = family.width - 1
        cells = math.prod(line.cells for line in self.lines)
        self.spacing = (math.prod(float(np.ptp(x)) for x in axes) / cells) ** (1 / len(axes))
        count = family.gauss_points(max(float(np.diff(nodes).max()) for nodes in axes))
        affordable = int((_POINT_BUDGET / cells) ** (1 / len(axes)))
        count = max(count, min(count + _EXTRA_GAUSS_POINTS, affordable))
        rules = [LineRule.gauss(line, count) for line in self.lines]
        self._weigh(rules[0])
        self.inside = GridRule(rules)
        self._rules: dict[Where, GridRule] = {None: self.inside}

    def _weigh(self, rule: LineRule) -> None:
        """Give a rule along the first axis the weight of the coordinate system."""
        rule.weights = rule.weights * self.coordinates.weight(rule.points)

    def rule(self, where: Where) -> GridRule:
        """The quadrature of the box, of the boundary with that name, or of a point."""
        if where not in self._rules:
            if isinstance(where, str):
                self._rules[where] = self._face_rule(*self.sides[where])
            elif where is not None:
                rules = list(map(LineRule.at, self.lines, np.array(where)[:, None]))
                self._rules[where] = GridRule(rules)
        return self._rules[where]

    def _face_rule(self, axis: int, side: int) -> GridRule:
        rules = list(self.inside.rules)
        rules[axis] = LineRule.at(self.lines[axis], self.lines[axis].nodes[[-side]])
        if axis == 0:
            self._weigh(rules[0])
        return GridRule(rules, self._normal(axis, side))

    def _normal(self, axis: int, side: int) -> list[float]:
        return [2.0 * side - 1 if k == axis else 0.0 for k in range(len(self.lines))]

    def matrix(self, terms: Sequence[Term], time: float) -> TensorMatrix:
        total = TensorMatrix(self.lines)
        for where, by_coefficient in grouped(terms).items():
            for alike in by_coefficient.values():
                total += self.rule(where).matrix(alike, time)
        return total

    def vector(self, terms: Sequence[Term], time: float) -> Array:
        if not terms:
            return np.zeros(self.size)
        loads = (self.rule(term.where).load(term, time) for term in terms)
        return from_local(self.lines, reduce(np.add, loads))

    def matrix_at(self, terms: Sequence[Weighted], iterate: Iterate) -> TensorMatrix:
        rules = by_place(terms).items()
        parts = (self.rule(where).matrix_at(each, iterate) for where, each in rules)
        return TensorMatrix(self.lines, rest=reduce(np.add, parts))

    def vector_at(self, terms: Sequence[Weighted], iterate: Iterate, trial_field: str) -> Array:
        rules = by_place(terms).items()
        parts = (self.rule(where).load_at(each, iterate, trial_field) for where, each in rules)
        return from_local(self.lines, reduce(np.add, parts))

    def sparse(self, matrix: TensorMatrix) -> Sparse:
        if self.lines[0].combination is None:
            return matrix.local
        combination: Sparse = reduce(sparse.kron, [line.combination for line in self.lines])
        return sparse.csr_array(combination.T @ matrix.local @ combination)

    def points(self, where: Where) -> Iterator[Points]:
        rule = self.rule(where)
        return map(rule.points_in, rule.slabs())

    def lumped(self, matrix: TensorMatrix) -> TensorMatrix:
        return matrix.lumped()

    def constraints(self, dirichlet: Collection[str], periodic: Collection[int]) -> Constraints:
        ends = {self.sides[name] for name in dirichlet}
        factors = []
        for axis, line in enumerate(self.lines):
            if axis in periodic:
                factors.append(Factor(line.size, slice(None), line.periodic_functions()))
            else:
                first = 1 if (axis, 0) in ends else 0
                stop = line.size - 1 if (axis, 1) in ends else line.size
                factors.append(Factor(line.size, slice(first, stop)))
        return Constraints(factors)

    def operator(
        self,
        matrix: TensorMatrix,
        constraints: Constraints,
        terms: Sequence[Weighted],
        time: float,
        iterate: Iterate | None = None,
    ) -> Operator:
        approximation = partial(
            separable_approximation,
            self.rule,
            constraints,
            terms,
            iterate or Iterate({}, time, True),
            self.spacing,
        )
        symmetric = is_symmetric([term for _, term in terms])
        return TensorOperator(matrix, constraints, symmetric, approximation)

    def solve_mass(self, mass: TensorMatrix, constraints: Constraints, load: Array) -> Array:
        if len(mass.products) == 1 and mass.rest is None:
            return self._solve_product(mass, constraints, load)
        # The plain mass matrix, scaled to the same diagonal, is the preconditioner (Loli, Sangalli
        # and Tani, Comput. Math. Appl. 116, 2022).
        plain = self.matrix([Term(ONE)], 0.0)
        matrix, unit = constraints.reduced(self.sparse(mass)), largest(load) or 1.0
        scaling = np.sqrt(constraints.reduced(self.sparse(plain)).diagonal() / matrix.diagonal())

        def precondition(residual: Array) -> Array:
            return np.asarray(scaling * self._solve_product(plain, constraints, scaling * residual))

        inverse = LinearOperator(matrix.shape, precondition, dtype=float)
        return np.asarray(unit * cg(matrix, load / unit, rtol=1e-15, maxiter=1000, M=inverse)[0])

    def _solve_product(self, mass: TensorMatrix, constraints: Constraints, load: Array) -> Array:
        (product,) = mass.products
        values = load.reshape(constraints.free_shape)
        matrices = map(Line.reduced, self.lines, product.pairs, constraints.factors)
        for axis, matrix in enumerate(matrices):
            values = solve_along(matrix, values, axis)
        return values.ravel()

    def interpolant(self, function: Coefficient, constraints: Constraints) -> Array:
        points = at(open_grid([line.anchors for line in self.lines]))
        values = np.broadcast_to(function(points), self.shape)
        for axis, line in enumerate(self.lines):
            values = line.interpolate(values, axis)
        return constraints.unknowns_of(values)

    def boundary_values(self, name: str, function: Coefficient, time: float) -> tuple[Index, Array]:
        across, side = self.sides[name]
        anchors = [line.anchors for line in self.lines]
        numbers = [np.arange(size) for size in self.shape]
        anchors[across] = self.lines[across].nodes[[-side]]
        numbers[across] = numbers[across][[-side]]
        dofs = np.ravel_multi_index(open_grid(numbers), self.shape)
        points = at(open_grid(anchors), self._normal(across, side))
        values = np.broadcast_to(function(points, time), dofs.shape)
        for axis, line in enumerate(self.lines):
            if axis != across:
                values = line.interpolate(values, axis)
        return dofs.ravel(), values.ravel()

    def _side(self, name: str) -> Side:
        return Side(self.lines, *self.sides[name])

    def boundary_functions(self, name: str) -> tuple[Index, Array]:
        side = self._side(name)
        return side.dofs, side.weights_of_one

    def on_boundaries(self, names: Sequence[str], vector: Array) -> dict[str, Array]:
        return {name: self._side(name).of_vector(vector) for name in names}

    def boundary_products(
        self, names: Sequence[str], matrix: TensorMatrix, state: Array
    ) -> dict[str, Array]:
        is_local = self.lines[0].combination is None
        is_formed = matrix.is_small and "local" in vars(matrix)
        if is_local and matrix.products and matrix.rest is None and not is_formed:
            return {name: self._side(name).product(matrix, state) for name in names}
        return super().boundary_products(names, matrix, state)

    def boundary_vectors(
        self, names: Sequence[str], terms: Sequence[Weighted], iterate: Iterate, trial_field: str
    ) -> dict[str, Array]:
        parts = [
            self._boundary_vectors_of(where, names, alike, iterate, trial_field)
            for where, alike in by_place(terms).items()
        ]
        nothing = {name: np.zeros(len(self._side(name).dofs)) for name in names}
        return {name: sum((part[name] for part in parts), nothing[name]) for name in names}

    def _boundary_vectors_of(
        self,
        where: Where,
        names: Sequence[str],
        terms: Sequence[Weighted],
        iterate: Iterate,
        trial_field: str,
    ) -> dict[str, Array]:
        """For terms in one place. In the domain, only the layer of cells along a side counts."""
        is_on_the_side = list(names) == [where]
        is_in_a_layer = where is None and len(self.lines) > 1 and self.lines[0].combination is None
        if not (is_on_the_side or is_in_a_layer):
            return super().boundary_vectors(names, terms, iterate, trial_field)
        found = {}
        for name in names:
            side = self._side(name)
            rule = self.rule(name) if is_on_the_side else side.layer_of(self.inside)
            integrands = side.integrands(rule, terms, iterate, trial_field)
            found[name] = side.load(rule, integrands, is_on_the_side)
        return found

    def boundary_integral(
        self, name: str, terms: Sequence[Weighted], iterate: Iterate, trial_field: str
    ) -> float:
        if not terms:
            return 0.0
        rule = self.rule(name)
        (values,) = self._side(name).integrands(rule, terms, iterate, trial_field).values()
        return float((values * rule.weights_in(slice(None))).sum())

    def position(self, dof: int) -> Array:
        numbers = np.unravel_index(dof, self.shape)
        return np.array([line.anchors[k] for line, k in zip(self.lines, numbers, strict=True)])

    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        tables = list(map(Line.values_at, self.lines, points))
        return lambda state: pointwise.contracted(to_local(self.lines, state), tables)

    def gradients_at(self, state: Array, points: Array) -> Array:
        return pointwise.gradients_at(self.lines, to_local(self.lines, state), points)

    def peaks(self, state: Array) -> Peaks:
        return pointwise.peaks(self.lines, state, to_local(self.lines, state))

    def _on_grid(self, state: Array, axes: Sequence[Array]) -> Array:
        tables = list(map(Line.table_at, self.lines, axes))
        return mode_products(tables, to_local(self.lines, state))

    def values_at(self, state: Array, coordinates: Sequence[Array]) -> Array:
        is_open_grid = all(
            np.ndim(x) == len(self.lines) and x.size == x.shape[axis]
            for axis, x in enumerate(coordinates)
        )
        if is_open_grid:
            return self._on_grid(state, [x.ravel() for x in coordinates])
        return super().values_at(state, coordinates)

    def embedded(self, other: "TensorSpace", state: Array) -> Array:
        weights = state.reshape(other.shape)
        for axis, (source, line) in enumerate(zip(other.lines, self.lines, strict=True)):
            weights = embedded(weights, source, line, axis)
        return weights.ravel()

    def vertices(self, state: Array) -> tuple[Points, Array]:
        axes = [line.nodes for line in self.lines]
        return at(open_grid(axes)), self._on_grid(state, axes)

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        rule, local = self.inside, to_local(self.lines, state)
        derivatives = [VALUE]
        if gradient:
            derivatives += [(axis,) for axis in range(len(self.lines))]
        for slab in rule.slabs():
            values, *parts = rule.values_in(slab, local, derivatives)
            yield Sample(rule.points_in(slab), rule.weights_in(slab), values, parts)

    @cached_property
    def _integrals(self) -> list[Array]:
        return [rule.load(1.0)[None] for rule in self.inside.rules]

    def integral(self, state: Array) -> float:
        if len(self.lines) == 1:  # a heat run asks at every step
            return dot(self._integrals[0][0], to_local(self.lines, state))
        return float(mode_products(self._integrals, to_local(self.lines, state)).sum())

    @cached_property
    def volume(self) -> float:
        return math.prod(float(rule.weights.sum()) for rule in self.inside.rules)

    def quadrature(self) -> Rule | None:
        if math.prod(self.inside.shape) >= _WHOLE_RULE_UP_TO:
            return None
        return self.inside.points, outer([rule.weights for rule in self.inside.rules])

    def cell_lengths(self) -> tuple[Points, Sequence[Array]]:
        centres = open_grid([(line.nodes[1:] + line.nodes[:-1]) / 2 for line in self.lines])
        return at(centres), open_grid([np.diff(line.nodes) / line.stride for line in self.lines])

    def drawing(self, state: Array) -> Drawing:
        cuts = 1 if self.family.simplex_degree == 1 else max(self.family.width, 3)
        axes = []
        for line in self.lines:
            places = np.arange(line.cells * cuts + 1) / cuts
            axes.append(np.interp(places, np.arange(line.cells + 1), line.nodes))
        return grid_drawing(axes, self._on_grid(state, axes))

    def some_functions(self) -> Array:
        nodes = self.lines[0].nodes[: max(2, _DRAWN_FUNCTIONS // self.family.stride) + 1]
        line = Line(self.family, nodes)
        x = np.linspace(nodes[0], nodes[-1], 241)
        functions = line.table_at(x) @ line.to_local(np.eye(line.size), 0)
        return np.vstack([(x - nodes[0]) / (nodes[1] - nodes[0]), functions.T])


def embedded(weights: Array, source: Line, line: Line, axis: int) -> Array:
    """Along one axis of a tensor, the weights on `line` that interpolate those on `source`."""
    values = mode_product(source.table_at(line.anchors), source.to_local(weights, axis), axis)
    return line.interpolate(values, axis)
