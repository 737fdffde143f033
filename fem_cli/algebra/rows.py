"""Compiled, threaded work on CSR matrices: products and renumbering. It loads Numba."""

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


def threads_for(entries: int) -> int:
    """How many threads a pass over that many entries is worth."""
    return max(1, min(thread_count(), entries // _ENTRIES_PER_THREAD))


def cuts(count: int, parts: int) -> list[tuple[int, int]]:
    """The start and the stop of nearly equal parts of range(count)."""
    return list(pairwise(count * k // parts for k in range(parts + 1)))


def row_ranges(rows: Rows) -> list[tuple[int, int]]:
    """The start and the stop of each thread's rows."""
    return cuts(len(rows[0]) - 1, threads_for(len(rows[1])))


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
    threads = threads_for(work)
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

    parts = chain.from_iterable(threaded_map(pieces, cuts(count, threads)))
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
    out = with_room_for(np.append(np.uint32(0), np.diff(rows[0]).take(order)))
    run(kernels.renumber, (rows, order, places, out), row_ranges(out))
    return out


def without_small(rows: Rows, fraction: float, scale: Array) -> Rows:
    """Drop the entries below fraction scale[row] scale[column], and the zeros, in place."""
    kernels.drop_small(rows, fraction, scale)
    starts, columns, entries = rows
    return starts, columns[: starts[-1]], entries[: starts[-1]]


def principal_submatrix(rows: Rows, kept: Index) -> Rows:
    """Those rows and columns, in that order."""
    order = kept.astype(np.uint32)
    places = np.full(len(rows[0]) - 1, kernels.DROPPED, dtype=np.uint32)
    places[kept] = np.arange(len(kept), dtype=np.uint32)
    ranges = cuts(len(kept), threads_for(len(rows[1])))
    counts = np.zeros(len(kept) + 1, dtype=np.uint32)
    run(kernels.count_kept, (rows, order, places, counts[1:]), ranges)
    out = with_room_for(counts)
    run(kernels.renumber, (rows, order, places, out), ranges)
    return out


def places_in(order: Index) -> Index:
    """The inverse of a permutation."""
    places = np.empty(len(order), dtype=np.uint32)
    places[order] = np.arange(len(order), dtype=np.uint32)
    return places


def with_room_for(counts: Index) -> Rows:
    """`counts` starts with 0, and goes on with the length of each row."""
    starts = np.cumsum(counts, dtype=np.uint32)
    return starts, np.empty(starts[-1], dtype=np.uint32), np.empty(starts[-1])
