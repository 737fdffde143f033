"""Add the dense matrices of cells into a sparse matrix by rows.

`numbers` holds the row of each function of each cell. The number `size` marks one that has none.
"""

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.kernels.runtime import kernel, unsigned


@kernel
def cells_of_rows(numbers: Index, starts: Index, cells: Index) -> None:
    """List the cells of row i as cells[starts[i] : starts[i + 1]]. `starts` is size + 3 zeros."""
    for cell in range(len(numbers)):
        for function in range(numbers.shape[1]):
            starts[unsigned(numbers[cell, function] + 2)] += 1
    for row in range(1, len(starts)):
        starts[row] += starts[row - 1]
    for cell in range(len(numbers)):
        for function in range(numbers.shape[1]):
            end = unsigned(numbers[cell, function] + 1)
            cells[unsigned(starts[end])] = cell
            starts[end] += 1


@kernel
def list_columns(
    numbers: Index, starts: Index, cells: Index, ends: Index, columns: Index, is_counting: bool
) -> None:
    """Append each column to the rows with which it shares a cell, so that their columns rise.

    Row i is written from ends[i] on, which advances. If `is_counting`, nothing else happens.
    """
    size = len(ends)
    latest = np.full(size + 1, -1, dtype=numbers.dtype)
    for column in range(size):
        latest[size] = column
        for place in range(starts[column], starts[column + 1]):
            cell = unsigned(cells[unsigned(place)])
            for function in range(numbers.shape[1]):
                row = unsigned(numbers[cell, function])
                if latest[row] != column:
                    latest[row] = column
                    if not is_counting:
                        columns[unsigned(ends[row])] = column
                    ends[row] += 1


@kernel
def add_cells(
    starts: Index, columns: Index, entries: Array, places: Index, numbers: Index, local: Array
) -> None:
    """Add `local` (cell, row, column). `places` is room for a number for each column."""
    size = len(starts) - 1
    for cell in range(len(numbers)):
        for test in range(numbers.shape[1]):
            row = numbers[cell, test]
            if row == size:
                continue
            for place in range(starts[unsigned(row)], starts[unsigned(row + 1)]):
                places[unsigned(columns[unsigned(place)])] = place
            for trial in range(numbers.shape[1]):
                column = numbers[cell, trial]
                if column != size:
                    entries[unsigned(places[unsigned(column)])] += local[cell, test, trial]
