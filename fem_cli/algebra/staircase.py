"""The staircase, or almost block diagonal, matrices of boundary value problems.

The unknowns are z_0, w_0, z_1, w_1, ..., z_N: a vector z at each node, and w inside each cell. The
rows are the conditions on z_0 alone, then those of each cell, and then the other conditions. See
Ascher, Mattheij and Russell, Numerical Solution of Boundary Value Problems for Ordinary
Differential Equations (SIAM, 1995), chapter 7.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_cli.algebra.banded import Band, banded_lu
from fem_cli.algebra.operator import Operator
from fem_cli.arrays import EPSILON, Array, Index, Sparse


class Staircase(Operator):
    """It is factorised as one band, so that pivoting may cross from cell to cell.

    Args:
        first: The conditions on z_0 alone: (row, entry of z).
        cells: Each cell's rows, on its z and w: (cell, row, column).
        links: The last rows of a cell each also hold one entry of the next z: (cell, entry of z).
        last: The other conditions: (row, 2 ends, entry of z).
        scales: About how large each unknown is for a smooth solution of size 1.
    """

    dimension, symmetric, coercive, may_amplify = 1, False, False, True

    def __init__(
        self, first: Array, cells: Array, links: Array, last: Array, scales: Array
    ) -> None:
        self.first, self.cells, self.links, self.last = first, cells, links, last
        self.scales = scales
        self.size = len(scales)

    def apply(self, vector: Array) -> Array:
        return _product(self.first, self.cells, self.links, self.last, vector)

    def magnitudes(self, vector: Array) -> Array:
        """|A| |vector|: the size of the terms that each entry of a product sums."""
        return _product(*self._absolute, np.abs(vector))

    @cached_property
    def _absolute(self) -> tuple[Array, Array, Array, Array]:
        return np.abs(self.first), np.abs(self.cells), np.abs(self.links), np.abs(self.last)

    @cached_property
    def row_sizes(self) -> Array:
        """What pivots are measured against (Skeel, J. ACM 26, 1979).

        A row that passes on a derivative thus never takes the rounding errors of a lower one.
        """
        sizes = self.magnitudes(self.scales)
        sizes[sizes == 0] = 1.0
        return sizes

    def rounding_effect(self, values: Array) -> Array:
        """How a solution changes with one rounding error in each row.

        Unlike a condition number, this does not hold it against a solution that it grows.
        """
        signs = np.sin(np.arange(1.0, self.size + 1) ** 2)  # as good as random, and repeatable
        with np.errstate(all="ignore"):
            return self._inverse(EPSILON * signs * self.magnitudes(values))

    def diagonal(self) -> Array:
        top, carried = self.first.shape
        width = self.cells.shape[1]
        inside = np.zeros((len(self.cells), width))
        inside[:, : width - top] = self.cells.diagonal(top, 1, 2)
        if top == carried:
            inside[:, width - top :] = self.links
        parts = self.first.diagonal(), inside.ravel(), self.last[:, 1].diagonal(top)
        return np.concatenate(parts)

    def blocks(self, merge: int) -> Index:
        return np.arange(self.size) // int(merge * self.cells.shape[1])

    @property
    def nonzeros(self) -> int:
        parts = self.first, self.cells, self.links, self.last
        return sum(int(np.count_nonzero(part)) for part in parts)

    @cached_property
    def matrix(self) -> Sparse:
        count, width, _ = self.cells.shape
        top, carried = self.first.shape
        entry, starts = np.arange(carried), width * np.arange(count)[:, None]
        own = starts + np.arange(width)
        last_rows = np.arange(top + count * width, self.size)
        parts = [
            (self.first, np.arange(top)[:, None], entry),
            (self.cells, top + own[..., None], own[:, None]),
            (self.links, top + own[:, -carried:], starts + width + entry),
            (self.last, last_rows[:, None, None], np.array([entry, count * width + entry])),
        ]
        values, rows, columns = (
            np.concatenate([each.ravel() for each in same])
            for same in zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
        )
        is_entry = values != 0
        places = rows[is_entry], columns[is_entry]
        return sparse.csr_array((values[is_entry], places), shape=(self.size, self.size))

    def banded_inverse(self) -> Callable[[Array], Array]:
        return self._inverse

    @cached_property
    def _inverse(self) -> Callable[[Array], Array]:
        factors = 1 / self.row_sizes
        if not self.last[:, 0].any():
            solve = banded_lu(self._bands(factors))
            return lambda load: solve(factors * load)
        # Conditions that join the two ends make the band cyclic.
        entries = (sparse.diags_array(factors) @ self.matrix).tocoo()
        band = Band.of(entries)
        solve = banded_lu(band.storage(entries, 2 * band.width))
        return lambda load: band.solve(solve, factors * load)

    def _bands(self, factors: Array) -> Array:
        """As `Band.storage` for LU, with the rows multiplied by the factors."""
        count, width, _ = self.cells.shape
        top, carried = self.first.shape
        reach = top + width - 1
        bands = np.zeros((self.size, 3 * reach + 1))
        item, column = bands.itemsize, 3 * reach * bands.itemsize
        cell = width * (item + column)

        def view(row: int, col: int, shape: tuple[int, ...], strides: tuple[int, ...]) -> Array:
            """An entry's place in `bands` is linear in its row and its column."""
            start = (2 * reach + row) * item + col * column
            return np.ndarray(shape, float, bands, start, strides)

        end = count * width
        inside = factors[top : top + end].reshape(count, width)
        view(0, 0, self.first.shape, (item, column))[:] = factors[:top, None] * self.first
        view(top, 0, self.cells.shape, (cell, item, column))[:] = inside[..., None] * self.cells
        links = view(top + width - carried, width, self.links.shape, (cell, item + column))
        links[:] = inside[:, -carried:] * self.links
        if top < carried:
            last = factors[top + end :, None] * self.last[:, 1]
            view(top + end, end, last.shape, (item, column))[:] = last
        return bands


def _product(first: Array, cells: Array, links: Array, last: Array, vector: Array) -> Array:
    count, width, _ = cells.shape
    carried = first.shape[1]
    inside = (cells @ vector[:-carried].reshape(count, width, 1))[..., 0]
    inside[:, -carried:] += links * vector[carried:].reshape(count, width)[:, -carried:]
    ends = np.concatenate([vector[:carried], vector[-carried:]])
    at_the_last = last.reshape(len(last), 2 * carried) @ ends
    return np.concatenate([first @ vector[:carried], inside.ravel(), at_the_last])
