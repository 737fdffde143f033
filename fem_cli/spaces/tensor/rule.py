"""Quadrature along one axis of a tensor grid."""

from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from fem_cli.arrays import Array, Index, Sparse, gauss
from fem_cli.spaces.sampling import as_matrix
from fem_cli.spaces.tensor.line import Line


class LineRule:
    """Weighted points in some cells of a line, as many in each, and the functions' values there.

    A Gauss rule covers the line. A face of the box, or a point source, has a single point instead.
    `order` is always that of a derivative: 0, 1 or 2.
    """

    def __init__(self, line: Line, cells: Index, s: Array, weights: Array) -> None:
        """`s` and `weights` are (cells, points in each), with s the local coordinate."""
        self.line, self.cells = line, cells
        self.count = s.shape[1]
        self.lengths = np.diff(line.nodes)[cells, None]
        self._s = np.broadcast_to(s, weights.shape)
        self.points: Array = (line.nodes[cells, None] + self.lengths * s).ravel()
        self.weights = weights.ravel()
        self._tables: dict[int, Sparse] = {}
        self._load_matrices: dict[int, Sparse] = {}

    @classmethod
    def gauss(cls, line: Line, count: int) -> "LineRule":
        s, weights = gauss(count)
        return cls(line, np.arange(line.cells), s[None], np.diff(line.nodes)[:, None] * weights)

    @classmethod
    def at(cls, line: Line, x: Array) -> "LineRule":
        """The given points, each with weight 1."""
        cells, s = line.locate(x)
        rule = cls(line, cells, s[:, None], np.ones((len(x), 1)))
        rule.points = x
        return rule

    def in_end_cell(self, side: int) -> "LineRule":
        """The part of this rule that lies in its first (side 0) or its last cell."""
        row = [-side]
        weights = self.weights.reshape(-1, self.count)[row]
        return LineRule(self.line, self.cells[row], self._s[row], weights)

    def _functions(self, s: Array) -> list[Array]:
        """Values and derivatives at local coordinates in each cell: (cells, points, functions)."""
        cells = np.repeat(self.cells, s.shape[1])
        parts = self.line.functions(cells, s.ravel())
        return [part.reshape(*s.shape, self.line.width) for part in parts]

    @cached_property
    def _values_and_derivatives(self) -> list[Array]:
        return self._functions(self._s)

    @cached_property
    def _second_derivatives(self) -> Array:
        """Families give only first derivatives, so interpolate those and differentiate.

        That is exact for polynomials, and as good as the quadrature for other functions.
        """
        count = self.line.family.gauss_points(float(self.lengths.max())) + 2
        s = gauss(count)[0]
        first = self._functions(np.broadcast_to(s, (len(self.cells), count)))[1]
        series = legendre.legder(np.linalg.inv(legendre.legvander(2 * s - 1, count - 1)))
        differentiation = 2 * legendre.legvander(2 * self._s - 1, count - 2) @ series
        return np.asarray(differentiation @ (first - first[:, :1]) / self.lengths[:, :, None])

    def shapes(self, order: int) -> Array:
        """(cells, points in each, functions on each)"""
        return self._second_derivatives if order == 2 else self._values_and_derivatives[order]

    def table(self, order: int) -> Sparse:
        """(points, local functions)"""
        if order not in self._tables:
            dofs = self.line.cell_dofs[self.cells].repeat(self.count, axis=0)
            self._tables[order] = as_matrix(dofs, self.shapes(order), self.line.local_size)
        return self._tables[order]

    def _weighted(self, factor: Array | float, order: int) -> Array:
        return self.shapes(order) * (self.weights * factor).reshape(-1, self.count, 1)

    def load(self, factor: Array | float, order: int = 0) -> Array:
        """The integral of `factor` times a derivative of each local function."""
        dofs = self.line.cell_dofs[self.cells].ravel()
        by_cell = self._weighted(factor, order).sum(axis=1)
        return np.bincount(dofs, by_cell.ravel(), self.line.local_size).astype(float)

    def load_matrix(self, order: int) -> Sparse:
        """The transpose of `load_table`, which is kept."""
        if order not in self._load_matrices:
            self._load_matrices[order] = self.load_table(order).T.tocsr()
        return self._load_matrices[order]

    def repeated_load(self, factor: Array, order: int) -> Array:
        """`load`, by a matrix that is kept, for an iteration that asks again and again."""
        if factor.shape != self.points.shape:
            factor = np.broadcast_to(factor, self.points.shape)
        load: Array = self.load_matrix(order) @ factor
        return load

    def pairs(self, factor: Array | float, test: int = 0, trial: int = 0) -> Array:
        """The integral of `factor` times each pair, differentiated to the two orders."""
        by_cell = self._weighted(factor, test).transpose(0, 2, 1) @ self.shapes(trial)
        places = self.line.cell_pairs[self.cells].ravel()
        return np.bincount(places, by_cell.ravel(), self.line.pair_count).astype(float)

    def load_table(self, order: int) -> Sparse:
        """`load` as a matrix that acts on the factor's values: (points, local functions)."""
        dofs = self.line.cell_dofs[self.cells].repeat(self.count, axis=0)
        return as_matrix(dofs, self._weighted(1.0, order), self.line.local_size)

    def pair_table(self, test: int, trial: int) -> Sparse:
        """`pairs` as a matrix that acts on the factor's values: (points, pairs)."""
        products = self._weighted(1.0, test)[..., None] * self.shapes(trial)[..., None, :]
        places = self.line.cell_pairs[self.cells].reshape(len(self.cells), -1)
        return as_matrix(places.repeat(self.count, axis=0), products, self.line.pair_count)

    @cached_property
    def metric(self) -> Array:
        """1 / (cell length)^2 at each point; a single number if the cells are equal."""
        if np.ptp(self.lengths) <= 1e-11 * self.lengths.max():
            return np.array([self.lengths.mean() ** -2])
        return np.repeat(self.lengths**-2, self.count)
