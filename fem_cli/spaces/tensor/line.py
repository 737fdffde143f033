"""One axis of a tensor grid: a family's functions on an interval, and where their products lie."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from fem_cli.arrays import Array, Index, Sparse, mode_product
from fem_cli.bases.family import LineFamily
from fem_cli.spaces.constraints import Factor
from fem_cli.spaces.sampling import as_matrix, solve_along

_DENSE_UP_TO = 70  # functions of a family that is not local, whose matrix is then kept whole


class Line:
    """A space on an interval.

    Its *local* functions are those that the family gives on each cell. Most families have no
    others. For the rest, `combination` holds their own functions as columns of local weights.

    A matrix over the local functions is stored as one number for each *pair* of functions that
    overlap, in the order of a CSR matrix.
    """

    def __init__(self, family: LineFamily, nodes: Array, breaks: Iterable[float] = ()) -> None:
        """At the nodes among `breaks` a smooth family starts anew, and so is only continuous.

        For B-splines that is a knot as often as the degree.
        """
        self.family, self.nodes = family, nodes
        self.cells = len(nodes) - 1
        self.width, self.stride = family.width, family.stride
        continuous_derivatives = self.width - self.stride - 1
        inner = np.searchsorted(nodes, list(breaks)).tolist() if continuous_derivatives else []
        self._fences = [0, *inner, self.cells]
        self._stretches = [nodes[start : stop + 1] for start, stop in pairwise(self._fences)]
        starts = self.stride * np.arange(self.cells)
        for fence in inner:
            starts[fence:] += continuous_derivatives
        self.cell_dofs = starts[:, None] + np.arange(self.width)
        self.local_size = int(starts[-1]) + self.width
        self.combination = _joined([family.combination(each) for each in self._stretches])
        self.size = self.local_size if self.combination is None else self.combination.shape[1]

        # Each function overlaps those from `first` up to `stop`.
        function = np.arange(self.local_size)
        first = starts[np.searchsorted(starts + self.width, function, "right")]
        stop = starts[np.searchsorted(starts, function, "right") - 1] + self.width
        self.pair_starts = np.concatenate([[0], (stop - first).cumsum()])
        self.pair_count = int(self.pair_starts[-1])
        self.pair_rows = np.repeat(function, stop - first)
        offsets = self.pair_starts[:-1] - first
        self.pair_columns = np.arange(self.pair_count) - offsets[self.pair_rows]
        self.cell_pairs = offsets[self.cell_dofs][:, :, None] + self.cell_dofs[:, None, :]

    def functions(self, cell: Index, s: Array) -> tuple[Array, Array]:
        """The values and derivatives of each cell's local functions, as the family gives them."""
        if len(self._stretches) == 1:
            return self.family.functions(self.nodes, cell, s)
        values, derivatives = np.empty((2, len(s), self.width))
        for (start, stop), nodes in zip(pairwise(self._fences), self._stretches, strict=True):
            if (here := (cell >= start) & (cell < stop)).any():
                found = self.family.functions(nodes, cell[here] - start, s[here])
                values[here], derivatives[here] = found
        return values, derivatives

    def locate(self, x: Array) -> tuple[Index, Array]:
        """The cell of each point, and its local coordinate there, from 0 to 1."""
        cell = np.clip(np.searchsorted(self.nodes, x, "right") - 1, 0, self.cells - 1)
        start = self.nodes[cell]
        return cell, np.clip((x - start) / (self.nodes[cell + 1] - start), 0, 1)

    def values_at(self, x: Array) -> tuple[Index, Array]:
        """The local functions that are not zero at each point, and their values."""
        cell, s = self.locate(x)
        return self.cell_dofs[cell], self.functions(cell, s)[0]

    def table_at(self, x: Array) -> Sparse:
        """(points, local functions)"""
        return as_matrix(*self.values_at(x), self.local_size)

    def to_local(self, weights: Array, axis: int) -> Array:
        """Weights of the local functions from those of the family's own, along one axis."""
        if self.combination is None:
            return weights
        return mode_product(self.combination, weights, axis)

    def from_local(self, load: Array, axis: int) -> Array:
        """A load on the family's own functions from that on the local ones, along one axis."""
        return load if self.combination is None else mode_product(self.combination.T, load, axis)

    def matrix(self, pairs: Array) -> Sparse:
        """Over the local functions."""
        shape = (self.local_size, self.local_size)
        return sparse.csr_array((pairs, self.pair_columns, self.pair_starts), shape=shape)

    def reduced(self, pairs: Array, factor: Factor) -> Sparse:
        """The matrix on the unknowns that a constraint leaves."""
        if self.combination is None:
            return factor.reduced(self.matrix(pairs))
        columns = self.combination[:, factor.free]
        full = sparse.coo_array(sparse.csr_array(columns.T) @ (self.matrix(pairs) @ columns))
        near = np.abs(full.row - full.col) <= self._bandwidth
        places = full.row[near], full.col[near]
        return sparse.csr_array((full.data[near], places), shape=full.shape)

    @cached_property
    def _bandwidth(self) -> int:
        """How far from the diagonal a matrix of combined functions exceeds rounding."""
        assert self.combination is not None
        if self.size <= _DENSE_UP_TO:
            return int(self.size)
        return int(np.diff(self.combination.indptr).max()) // 2 + self.width

    def nonzeros(self, factor: Factor) -> int:
        """How many entries of `reduced` can be non-zero."""
        if self.combination is None:
            return int(factor.reduced(self.matrix(np.ones(self.pair_count))).nnz)
        rows = np.arange(factor.count)
        last = np.minimum(rows + self._bandwidth, factor.count - 1)
        return int((last - np.maximum(rows - self._bandwidth, 0) + 1).sum())

    @cached_property
    def anchors(self) -> Array:
        """The interpolation points, one for each of the family's own functions."""
        first, *others = map(self.family.anchors, self._stretches)
        return np.concatenate([first, *(anchors[1:] for anchors in others)])

    @cached_property
    def _collocation(self) -> Sparse | None:
        """The functions' values at the anchors; None if that is the identity."""
        if self.combination is not None:
            return None  # its own functions are cardinal
        table = self.table_at(self.anchors)
        return None if abs(table - sparse.eye_array(self.size)).max() < 1e-9 else table

    def interpolate(self, values: Array, axis: int) -> Array:
        """Weights from values at the anchors, along one axis of a tensor."""
        return values if self._collocation is None else solve_along(self._collocation, values, axis)

    def at_anchors(self, weights: Array, axis: int) -> Array:
        """The inverse of `interpolate`."""
        if self.family.simplex_degree is not None or self._collocation is None:
            return weights
        return mode_product(self._collocation, weights, axis)

    def periodic_functions(self) -> Sparse:
        """The family's functions on the closed ring of cells, as columns of local weights.

        Continuing the nodes periodically moves the ends of the interval away, so the functions
        there are as smooth as anywhere. Only the first and the last cell have special functions,
        and on each of them the two sets are related by a small matrix.

        A line with breaks gets one more where its ends meet, since materials may differ there.
        """
        if len(self._stretches) > 1:
            count = self.local_size - 1
            return as_matrix(np.arange(count + 1)[:, None] % count, np.ones(count + 1), count)
        margin, period = self.width, self.nodes[-1] - self.nodes[0]
        turns, numbers = np.divmod(np.arange(-margin, self.cells + margin + 1), self.cells)
        continued = self.nodes[numbers] + turns * period
        s = (1 - np.cos(np.pi * (np.arange(2 * margin) + 0.5) / (2 * margin))) / 2
        count = self.stride * self.cells
        # Row k has the weights with which local function k enters the continued ones.
        columns = np.repeat(np.arange(self.local_size)[:, None], self.width, axis=1)
        weights = np.zeros(columns.shape)
        weights[:, 0] = 1.0
        for cell in (0, self.cells - 1):
            cells = np.full(len(s), cell)
            own = self.family.functions(self.nodes, cells, s)[0]
            periodic = self.family.functions(continued, cells + margin, s)[0]
            block = np.linalg.lstsq(own, periodic)[0]
            block = np.where(np.abs(block - block.round()) < 1e-11, block.round(), block)
            dofs = self.cell_dofs[cell]
            columns[dofs], weights[dofs] = dofs, block
        joining = as_matrix(columns % count, weights, count)
        joining.sum_duplicates()
        joining.eliminate_zeros()
        return joining


def _joined(combinations: Sequence[Sparse | None]) -> Sparse | None:
    """The combination of a whole line. Each stretch shares its first function with the last."""
    if len(combinations) == 1 or combinations[0] is None:
        return combinations[0]
    rows, columns, weights = [], [], []
    row = column = 0
    for part in map(sparse.coo_array, combinations):
        is_new = (part.row > 0) | (row == 0)
        rows.append(row + part.row[is_new])
        columns.append(column + part.col[is_new])
        weights.append(part.data[is_new])
        row += part.shape[0] - 1
        column += part.shape[1] - 1
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(weights), places), shape=(row + 1, column + 1))
