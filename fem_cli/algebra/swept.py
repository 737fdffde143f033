"""A sparse matrix laid out for threaded products and Gauss-Seidel sweeps. It loads Numba.

A banded matrix is cut into blocks of rows, each at least as long as the band is wide. Then only
neighbouring blocks are coupled. A sweep takes all even blocks at once, and then all odd ones. That
is true Gauss-Seidel in an order that the matrix alone fixes, on any number of threads.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fem_cli.algebra.rows import (
    Numbering,
    cuts,
    matrix_of,
    places_in,
    product,
    renumbered,
    rows_of,
    threads_for,
    with_room_for,
)
from fem_cli.arrays import Array, Index, Sparse
from fem_cli.kernels import sparse as kernels
from fem_cli.kernels.runtime import run
from fem_cli.kernels.sparse import Rows

_MOST_BLOCKS = 32  # enough for 16 threads
_ENTRIES_PER_BLOCK = 50_000  # at least; the even blocks of a small level are not worth sharing


def _blocks(rows: Rows) -> Index:
    """The start, stop and number of each block. A multiple of four shares well among threads."""
    size = len(rows[0]) - 1
    most = min(_MOST_BLOCKS, len(rows[1]) // _ENTRIES_PER_BLOCK)
    count = min(most, size // max(1, kernels.bandwidth(rows, size)))
    ranges = cuts(size, max(1, count - count % 4))
    return np.column_stack([ranges, np.arange(len(ranges))])


def _shares(blocks: Index, threads: int) -> list[tuple[Index]]:
    return [(share.copy(),) for share in np.array_split(blocks, min(len(blocks), threads))]


class SweptMatrix:
    """A = L + D + U, where L holds the columns that a forward sweep visits before the row."""

    def __init__(self, rows: Rows) -> None:
        self.size = len(rows[0]) - 1
        self.entries = len(rows[1])
        blocks, threads = _blocks(rows), threads_for(self.entries)
        self._block_count = len(blocks)
        self._all_blocks = _shares(blocks, threads)
        self._stages = [_shares(own, threads) for own in (blocks[0::2], blocks[1::2]) if len(own)]
        self.diagonal: Array = np.empty(self.size)
        before, after = np.zeros((2, self.size + 1), dtype=np.uint32)
        self._split(kernels.count_triangles, rows, before, self.diagonal, after)
        self.lower, self.upper = with_room_for(before), with_room_for(after)
        self._split(kernels.fill_triangles, rows, self.lower, self.upper)

    def _split(
        self, kernel: Callable[..., None], rows: Rows, *outputs: Array | Index | Rows
    ) -> None:
        for is_late, shares in zip((False, True), self._stages, strict=False):
            run(kernel, (rows, is_late, *outputs), shares)

    def total(self, kernel: Callable[..., None], *arguments: Rows | Array | float) -> float:
        """Run a kernel that sums over blocks of rows, and add up its sums."""
        sums = np.empty(self._block_count)
        run(kernel, (*arguments, sums), self._all_blocks)
        return float(sums.sum())

    def apply(self, numbering: Numbering, vector: Array) -> Array:
        """A vector, for a vector and a result in the order that A had before that numbering."""
        inner = numbering.inward(vector)
        out = product(self.lower, inner)
        out += product(self.upper, inner)
        inner *= self.diagonal
        out += inner
        return out if numbering.order is None else numbering.outward(out)

    def original(self, numbering: Numbering) -> Sparse:
        """A as a CSR array, in the order that it had before that numbering."""
        coupled = matrix_of(self.lower, self.size) + matrix_of(self.upper, self.size)
        matrix = sparse.csr_array(coupled + sparse.diags_array(self.diagonal))
        if numbering.order is not None:
            order = numbering.order
            matrix = matrix_of(renumbered(rows_of(matrix), places_in(order), order), self.size)
        matrix.sort_indices()
        return matrix

    def sweep_forward(self, load: Array, out: Array) -> None:
        """Solve (L + D) out = load."""
        for shares in self._stages:
            run(kernels.sweep_forward, (self.lower, self.diagonal, load, out), shares)

    def sweep_backward(self, transfer: Rows, coarse: Array, work: Array, out: Array) -> None:
        """Replace `work` by D work + transfer coarse, and solve (D + U) out = work."""
        arguments = self.diagonal, self.upper, transfer, coarse, work, out
        for shares in reversed(self._stages):
            run(kernels.sweep_backward, arguments, shares)
