"""Products and Gauss-Seidel sweeps with sparse matrices, and the search that renumbers them.

Indices are unsigned, so that Numba need not allow for negative ones that wrap around. A row of
`blocks` holds the start, the stop and the number of a block of rows. Sums are kept for each block,
so that their total is the same on any number of threads.
"""

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.kernels.runtime import inlined, kernel, scalar_kernel, unsigned

Rows = tuple[Index, Index, Array]  # a CSR matrix: where each row starts, the columns, the entries
DROPPED = 2**32 - 1  # the place of a column that is left out


@inlined
def entries_of(starts: Index, row: int) -> range:
    return range(unsigned(starts[unsigned(row)]), unsigned(starts[unsigned(row) + unsigned(1)]))


@inlined
def _row_times(rows: Rows, row: int, vector: Array) -> float:
    starts, columns, entries = rows
    total = 0.0
    for k in entries_of(starts, row):
        total += entries[k] * vector[columns[k]]
    return total


@scalar_kernel
def product(rows: Rows, vector: Array, out: Array, start: int, stop: int) -> None:
    """out = M vector"""
    for row in range(unsigned(start), unsigned(stop)):
        out[row] = _row_times(rows, row, vector)


@scalar_kernel
def sweep_forward(lower: Rows, diagonal: Array, load: Array, out: Array, blocks: Index) -> None:
    """Solve (L + D) out = load."""
    for block in range(len(blocks)):
        for row in range(unsigned(blocks[block, 0]), unsigned(blocks[block, 1])):
            inverse = 1 / diagonal[row]  # first, so that the division does not wait for the sum
            out[row] = inverse * (load[row] - _row_times(lower, row, out))


@scalar_kernel
def sweep_backward(
    diagonal: Array,
    upper: Rows,
    transfer: Rows,
    coarse: Array,
    work: Array,
    out: Array,
    blocks: Index,
) -> None:
    """Replace `work` by D work + transfer coarse, and solve (D + U) out = work."""
    for block in range(len(blocks)):
        for signed in range(blocks[block, 1] - 1, blocks[block, 0] - 1, -1):
            row = unsigned(signed)
            inverse = 1 / diagonal[row]
            load = diagonal[row] * work[row] + _row_times(transfer, row, coarse)
            work[row] = load
            out[row] = inverse * (load - _row_times(upper, row, out))


@scalar_kernel
def turn_direction(
    lower: Rows,
    step: Array,
    upper_image: Array,
    kept: float,
    direction: Array,
    image: Array,
    sums: Array,
    blocks: Index,
) -> None:
    """direction = step + kept direction, and the same for their products with A.

    `upper_image` is (D + U) step. Each block's part of direction . image goes to `sums`.
    """
    for block in range(len(blocks)):
        total = 0.0
        for row in range(unsigned(blocks[block, 0]), unsigned(blocks[block, 1])):
            turned = step[row] + kept * direction[row]
            mapped = upper_image[row] + _row_times(lower, row, step) + kept * image[row]
            direction[row], image[row] = turned, mapped
            total += turned * mapped
        sums[blocks[block, 2]] = total


@kernel
def advance(
    length: float,
    direction: Array,
    image: Array,
    values: Array,
    residual: Array,
    sums: Array,
    blocks: Index,
) -> None:
    """Step along a direction. Each block's part of the squared residual goes to `sums`."""
    for block in range(len(blocks)):
        total = 0.0
        for row in range(unsigned(blocks[block, 0]), unsigned(blocks[block, 1])):
            values[row] += length * direction[row]
            left = residual[row] - length * image[row]
            residual[row] = left
            total += left * left
        sums[blocks[block, 2]] = total


@kernel
def inner_product(first: Array, second: Array, sums: Array, blocks: Index) -> None:
    for block in range(len(blocks)):
        total = 0.0
        for row in range(unsigned(blocks[block, 0]), unsigned(blocks[block, 1])):
            total += first[row] * second[row]
        sums[blocks[block, 2]] = total


@scalar_kernel
def sum_products(
    lefts: tuple[Rows, ...], rights: tuple[Rows, ...], width: int, out: Rows, start: int, stop: int
) -> int:
    """Rows of the sum of left @ right, by Gustavson's method (ACM Trans. Math. Softw. 4, 1978).

    It returns how many rows it has written. It stops early if `out` may not hold another.
    """
    lengths, columns, entries = out
    sums, last_rows = np.zeros(width), np.full(width, -1, dtype=np.int32)
    end = unsigned(0)
    for row in range(start, stop):
        if len(columns) - end <= width:
            return row - start
        first = end
        for term in range(len(lefts)):
            left, right = lefts[term], rights[term]
            for k in entries_of(left[0], row):
                factor = left[2][k]
                for m in entries_of(right[0], left[1][k]):
                    # A column is kept only if it is new. A branch on that is hard to predict.
                    column = columns[end] = right[1][m]
                    end += unsigned(last_rows[column] != row)
                    last_rows[column] = row
                    sums[column] += factor * right[2][m]
        for place in range(first, end):
            entries[place] = sums[columns[place]]
            sums[columns[place]] = 0.0
        lengths[row - start] = end - first
    return stop - start


@scalar_kernel
def bandwidth(rows: Rows, enough: int) -> int:
    """The greatest distance of an entry from the diagonal, or the first found above `enough`."""
    starts, columns, _ = rows
    width = np.int64(0)
    for row in range(len(starts) - 1):
        for k in entries_of(starts, row):
            width = max(width, abs(np.int64(columns[k]) - row))
        if width > enough:
            break
    return int(width)


@scalar_kernel
def breadth_first(rows: Rows, first: int, order: Index, is_seen: Index) -> None:
    """Fill `order` with the rows by their distance from `first`, and then with other components."""
    starts, columns, _ = rows
    count, seed = 0, first
    for place in range(len(order)):
        if place == count:
            while is_seen[seed]:
                seed = (seed + 1) % len(order)
            order[count], is_seen[seed] = seed, 1
            count += 1
        row = order[place]
        for k in entries_of(starts, row):
            column = columns[k]
            if not is_seen[column]:
                order[count], is_seen[column] = column, 1
                count += 1


@scalar_kernel
def drop_small(rows: Rows, fraction: float, scale: Array) -> None:
    """Close up the entries that are neither 0 nor below fraction scale[row] scale[column]."""
    starts, columns, entries = rows
    start = end = unsigned(0)
    for row in range(len(starts) - 1):
        stop, bound = unsigned(starts[row + 1]), fraction * scale[row]
        for k in range(start, stop):
            column, entry = columns[k], entries[k]
            columns[end], entries[end] = column, entry
            end += unsigned(not (abs(entry) < bound * scale[column] or entry == 0))
        starts[row + 1] = end
        start = stop


@scalar_kernel
def count_kept(rows: Rows, order: Index, places: Index, out: Index, start: int, stop: int) -> None:
    """For the rows in that order, the number of columns whose place is not DROPPED."""
    starts, columns, _ = rows
    for row in range(start, stop):
        count = 0
        for k in entries_of(starts, order[row]):
            count += int(places[columns[k]] != DROPPED)
        out[row] = count


@scalar_kernel
def renumber(rows: Rows, order: Index, places: Index, out: Rows, start: int, stop: int) -> None:
    """Copy the rows in that order, with each column moved to its place. `out` has its starts."""
    starts, columns, entries = rows
    for row in range(start, stop):
        end = unsigned(out[0][row])
        for k in entries_of(starts, order[row]):
            place = places[columns[k]]
            if place != DROPPED:
                out[1][end], out[2][end] = place, entries[k]
                end += unsigned(1)


@inlined
def _is_swept_before(column: int, row: int, start: int, stop: int, is_late: bool) -> bool:
    return column < row if start <= column < stop else is_late


@scalar_kernel
def count_triangles(
    rows: Rows, is_late: bool, lower: Index, diagonal: Array, upper: Index, blocks: Index
) -> None:
    """Take the diagonal, and count each row's entries in L and in U, at the next row's place.

    L has the columns that a forward sweep visits before the row. The neighbouring blocks come
    before a block that `is_late`, and after any other.
    """
    starts, columns, entries = rows
    for block in range(len(blocks)):
        start, stop = blocks[block, 0], blocks[block, 1]
        for row in range(start, stop):
            before, after, own = 0, 0, 0.0
            for k in entries_of(starts, row):
                if columns[k] == row:
                    own += entries[k]
                elif _is_swept_before(columns[k], row, start, stop, is_late):
                    before += 1
                else:
                    after += 1
            lower[row + 1], diagonal[row], upper[row + 1] = before, own, after


@scalar_kernel
def fill_triangles(rows: Rows, is_late: bool, lower: Rows, upper: Rows, blocks: Index) -> None:
    """Copy the entries that `count_triangles` has made room for."""
    starts, columns, entries = rows
    for block in range(len(blocks)):
        start, stop = blocks[block, 0], blocks[block, 1]
        for row in range(start, stop):
            before, after = unsigned(lower[0][row]), unsigned(upper[0][row])
            for k in entries_of(starts, row):
                if columns[k] == row:
                    continue
                if _is_swept_before(columns[k], row, start, stop, is_late):
                    lower[1][before], lower[2][before] = columns[k], entries[k]
                    before += unsigned(1)
                else:
                    upper[1][after], upper[2][after] = columns[k], entries[k]
                    after += unsigned(1)
