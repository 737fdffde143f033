"""A sparse matrix laid out for threaded products and Gauss-Seidel sweeps. It loads Numba.

A banded matrix is cut into blocks of rows, each at least as long as the band is wide. Then only
neighbouring blocks are coupled. A sweep takes all even blocks at once, and then all odd ones. That
is true Gauss-Seidel in an order that the matrix alone fixes, on any number of threads.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_cli.arrays import Array, Index, Sparse
from fem_cli.kernels import sparse as kernels
from fem_cli.kernels.runtime import run
from fem_cli.kernels.sparse import Rows
from fem_cli.threads import thread_count, threaded_map

_ENTRIES_PER_THREAD = 100_000  # below this, waking a thread costs more than it saves
_MOST_BLOCKS = 32
_NARROW = 16  # a matrix keeps its numbering if it has this many times more rows than its bandwidth


def rows_of(matrix: Sparse) -> Rows:
    """The arrays of a CSR matrix as the kernels take them. Short indices are not copied."""
    starts, columns = (
        np.ascontiguousarray(indices, dtype=np.int32).view(np.uint32)
        for indices in (matrix.indptr, matrix.indices)
    )
    return starts, columns, np.ascontiguousarray(matrix.data, dtype=float)


def matrix_of(rows: Rows, width: int) -> Sparse:
    """The CSR array that shares these arrays."""
    starts, columns, entries = rows
    arrays = entries, columns.view(np.int32), starts.view(np.int32)
    return sparse.csr_array(arrays, shape=(len(starts) - 1, width))


def _threads_for(entries: int) -> int:
    return max(1, min(thread_count(), entries // _ENTRIES_PER_THREAD))


def _cuts(count: int, parts: int) -> list[tuple[int, int]]:
    return list(pairwise(count * k // parts for k in range(parts + 1)))


def row_ranges(rows: Rows) -> list[tuple[int, int]]:
    """The start and the stop of each thread's rows."""
    return _cuts(len(rows[0]) - 1, _threads_for(len(rows[1])))


def product(rows: Rows, vector: Array) -> Array:
    out = np.empty(len(rows[0]) - 1)
    run(kernels.product, (rows, vector, out), row_ranges(rows))
    return out


def built_rows(kernel: Callable[..., int], count: int, work: int, longest: int) -> Rows:
    """A matrix that a kernel writes row by row, on threads.

    Args:
        kernel: Takes a place for the rows' lengths, columns and entries, then a start and a stop.
            It returns how many rows it has written, which are fewer if it ran out of room.
        count: The number of rows.
        work: About the number of entries.
        longest: A bound on the length of a row.
    """
    threads = _threads_for(work)
    room = work // threads + longest + 1

    def pieces(cut: tuple[int, int]) -> list[Rows]:
        start, stop = cut
        written: list[Rows] = []
        while start < stop or not written:
            lengths, columns = np.empty(stop - start, np.uint32), np.empty(room, np.uint32)
            entries = np.empty(room)
            done = kernel((lengths, columns, entries), start, stop)
            end = int(lengths[:done].sum())
            written.append((lengths[:done], columns[:end], entries[:end]))
            start += done
        return written

    parts = chain.from_iterable(threaded_map(pieces, _cuts(count, threads)))
    lengths, columns, entries = map(np.concatenate, zip(*parts, strict=True))
    return np.append(np.uint32(0), lengths).cumsum(dtype=np.uint32), columns, entries


def sum_of_products(pairs: Sequence[tuple[Rows, Rows]], width: int) -> Rows:
    """The sum of left @ right, where each right factor has `width` columns."""
    lefts, rights = zip(*pairs, strict=True)
    kernel = partial(kernels.sum_products, lefts, rights, width)
    return built_rows(kernel, len(lefts[0][0]) - 1, sum(len(left[1]) for left in lefts), width)


def transposed(rows: Rows, width: int) -> Rows:
    return rows_of(sparse.csr_array(matrix_of(rows, width).T))


def banded_order(rows: Rows) -> Index | None:
    """An order of the unknowns that brings the entries near the diagonal; None if they are.

    It goes breadth first, as do Cuthill and McKee (Proc. 24th ACM National Conference, 1969).
    """
    size = len(rows[0]) - 1
    if kernels.bandwidth(rows, size // _NARROW) <= size // _NARROW:
        return None
    order = np.empty(size, dtype=np.uint32)
    corner = int(np.diff(rows[0]).argmin())
    kernels.breadth_first(rows, corner, order, np.zeros(size, dtype=np.uint8))
    return order


class Numbering(NamedTuple):
    """An order of the unknowns, or None for their own."""

    order: Index | None

    def inward(self, vector: Array) -> Array:
        """A copy, in that order."""
        if self.order is None:
            return vector.astype(float)
        return vector.take(self.order).astype(float, copy=False)

    def outward(self, vector: Array) -> Array:
        """A copy, back in the unknowns' own order."""
        if self.order is None:
            return vector.copy()
        out = np.empty(len(vector))
        out[self.order] = vector
        return out


def renumbered(rows: Rows, order: Index, places: Index) -> Rows:
    """The matrix with its rows in that order, and with each column moved to its place."""
    out = _with_room_for(np.append(np.uint32(0), np.diff(rows[0]).take(order)))
    run(kernels.renumber, (rows, order, places, out), row_ranges(out))
    return out


def principal_submatrix(rows: Rows, kept: Index) -> Rows:
    """Those rows and columns, in that order."""
    order = kept.astype(np.uint32)
    places = np.full(len(rows[0]) - 1, kernels.DROPPED, dtype=np.uint32)
    places[kept] = np.arange(len(kept), dtype=np.uint32)
    ranges = _cuts(len(kept), _threads_for(len(rows[1])))
    counts = np.zeros(len(kept) + 1, dtype=np.uint32)
    run(kernels.count_kept, (rows, order, places, counts[1:]), ranges)
    out = _with_room_for(counts)
    run(kernels.renumber, (rows, order, places, out), ranges)
    return out


def places_in(order: Index) -> Index:
    """The inverse of a permutation."""
    places = np.empty(len(order), dtype=np.uint32)
    places[order] = np.arange(len(order), dtype=np.uint32)
    return places


def _with_room_for(counts: Index) -> Rows:
    """`counts` starts with 0, and goes on with the length of each row."""
    starts = np.cumsum(counts, dtype=np.uint32)
    return starts, np.empty(starts[-1], dtype=np.uint32), np.empty(starts[-1])


def _blocks(rows: Rows) -> Index:
    """The start, stop and number of each block. A multiple of four shares well among threads."""
    size = len(rows[0]) - 1
    most = min(_MOST_BLOCKS, 2 * len(rows[1]) // _ENTRIES_PER_THREAD)
    count = min(most, size // max(1, kernels.bandwidth(rows, size)))
    cuts = _cuts(size, max(1, count - count % 4))
    return np.column_stack([cuts, np.arange(len(cuts))])


def _shares(blocks: Index, threads: int) -> list[tuple[Index]]:
    return [(share.copy(),) for share in np.array_split(blocks, min(len(blocks), threads))]


class SweptMatrix:
    """A = L + D + U, where L holds the columns that a forward sweep visits before the row."""

    def __init__(self, rows: Rows) -> None:
        self.size = len(rows[0]) - 1
        self.entries = len(rows[1])
        blocks, threads = _blocks(rows), _threads_for(self.entries)
        self._block_count = len(blocks)
        self._all_blocks = _shares(blocks, threads)
        self._stages = [_shares(own, threads) for own in (blocks[0::2], blocks[1::2]) if len(own)]
        self.diagonal: Array = np.empty(self.size)
        before, after = np.zeros((2, self.size + 1), dtype=np.uint32)
        self._split(kernels.count_triangles, rows, before, self.diagonal, after)
        self.lower, self.upper = _with_room_for(before), _with_room_for(after)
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
