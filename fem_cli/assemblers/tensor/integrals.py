"""Integrals of a coefficient against tensor products, by sum factorisation in pieces of bounded size."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_cli.arrays import Array, Sparse, along, crossed, outer, pieces
from fem_cli.assemblers.tensor.line import Line
from fem_cli.config.sections import AXES
from fem_cli.formula import evaluate, product_factors
from fem_cli.geometry.domain import Points, at
from fem_cli.problem.field import Field


@dataclass(frozen=True)
class Place:
    """The inside of the box, or the `face` (axis, side) of it."""

    lines: Sequence[Line]
    face: tuple[int, int] | None = None

    def is_flat(self, axis: int) -> bool:
        return self.face is not None and self.face[0] == axis

    def points(self, axes: Sequence[Array] | None = None) -> Points:
        """The quadrature points, or those of another grid, that lie in this place."""
        axes = list(axes or [line.points for line in self.lines])
        normal = np.zeros(len(axes))
        if self.face:
            axis, side = self.face
            axes[axis], normal[axis] = self.lines[axis].nodes[[-side]], 2 * side - 1
        return at(crossed(axes), normal)

    def factors(self, field: Field, time: float) -> list[Array] | None:
        """The field as a product of one vector per axis, if it is written as one."""
        points = self.points()
        if len(self.lines) == 1:
            return [field(points, time).ravel()]
        factors = [np.ones(1) for _ in self.lines]
        for tree in product_factors(field.tree):
            axes = [
                axis
                for axis in range(len(self.lines))
                if AXES[axis] in tree.variables and not self.is_flat(axis)
            ]
            if len(axes) > 1:
                return None
            with np.errstate(all="ignore"):
                factors[sum(axes)] = factors[sum(axes)] * evaluate(tree, {**points, "t": time}).ravel()
        # The general path mends a value that is not finite, or says where it is, as it does a negative one.
        sound = all(np.isfinite(f).all() and not (field.nonnegative and f.min() < 0) for f in factors)
        return factors if sound else None

    def slabs(self, field: Field, time: float) -> Iterator[tuple[slice, Array]]:
        """The field's values on runs of whole cells along the first axis."""
        points = self.points()
        shape = [np.size(points[name]) for name in AXES[: len(self.lines)]]
        count = 1 if self.is_flat(0) else self.lines[0].count
        for cells in pieces(shape[0] // count, count * math.prod(shape[1:])):
            rows = slice(cells.start * count, cells.stop * count)
            values = field({**points, "x": points["x"][rows]}, time)
            yield rows, np.broadcast_to(values, [rows.stop - rows.start, *shape[1:]])

    def contract(self, field: Field, time: float, tables: Sequence[Sparse]) -> Array:
        """The field's values, summed against one table (points, results) per axis."""
        result = np.zeros([table.shape[1] for table in tables])
        later = [table.T.tocsr() for table in tables[1:]]
        for rows, values in self.slabs(field, time):
            first = tables[0][rows]
            reached = slice(first.indices.min(), first.indices.max() + 1)
            values = along(first[:, reached].T, values, 0)
            for axis, table in enumerate(later, start=1):
                values = along(table, values, axis)
            result[reached] += values
        return result

    def moments(self, field: Field, time: float) -> Array:
        """The integral of the field times each tensor product of local functions."""
        if factors := self.factors(field, time):
            vectors = [
                self._end(line.local_size) * factor if self.is_flat(axis) else line.moments(factor)
                for axis, (line, factor) in enumerate(zip(self.lines, factors, strict=True))
            ]
            return outer(vectors)
        tables = [
            sparse.csr_array(self._end(line.local_size)[None])
            if self.is_flat(axis)
            else line.tables[0] * line.weights[:, None]
            for axis, line in enumerate(self.lines)
        ]
        return self.contract(field, time, [table.tocsr() for table in tables])

    def _end(self, size: int) -> Array:
        assert self.face is not None
        vector = np.zeros(size)
        vector[-self.face[1]] = 1.0
        return vector

    def products(self, field: Field, time: float, test: int | None, trial: int | None) -> list[Array] | Array:
        """The integral of the field times each pair, differentiated along the axes `test` and `trial`.

        This is one vector per axis if the field is a product, and else the whole tensor.
        """
        if factors := self.factors(field, time):
            return [
                self._end(len(line.pair_rows)) * factor
                if self.is_flat(axis)
                else line.pairs(factor, axis == test, axis == trial)
                for axis, (line, factor) in enumerate(zip(self.lines, factors, strict=True))
            ]
        tables = [
            sparse.csr_array(self._end(len(line.pair_rows))[None])
            if self.is_flat(axis)
            else line.pair_table(axis == test, axis == trial)
            for axis, line in enumerate(self.lines)
        ]
        return self.contract(field, time, tables)
