"""The sum of the cells' dense matrices, as a sparse matrix.

`numbers` holds the row of each function of each cell: (cell, function). The number `size` marks a
function that has none.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from fem_cli.arrays import Array, Index, Sparse, index_type
from fem_cli.heap import release_free_memory

# Some cells, none of them twice, and their matrices: (cell, test function, trial function).
CellPart: TypeAlias = tuple[Index | slice, Array]

# Entries of the cells' matrices. SciPy sorts fewer sooner than the compiled kernels are loaded.
_COMPILED_FROM = 3_000_000


class CellSums:
    """Sums matrices over the same cells. Large ones share a pattern and come a part at a time."""

    def __init__(self, numbers: Index, size: int) -> None:
        self._numbers = numbers
        self._size = size
        self.is_compiled = numbers.size * numbers.shape[1] >= _COMPILED_FROM
        self._has_summed = False

    def matrix(self, parts: Iterable[CellPart]) -> Sparse:
        """A CSR array with rising columns."""
        if self.is_compiled:
            return self._scattered(parts)
        numbers, size = self._numbers, self._size
        functions = numbers.shape[1]
        local = cell_matrices(parts, *numbers.shape)
        places = numbers.repeat(functions, axis=1).ravel(), np.tile(numbers, functions).ravel()
        matrix = sparse.csr_array((local.ravel(), places), shape=(size + 1, size + 1))
        matrix.resize(size, size)
        return matrix

    def _scattered(self, parts: Iterable[CellPart]) -> Sparse:
        from fem_cli.kernels.scatter import add_cells

        # Most runs need one matrix, which then has the only copy of the pattern.
        starts, columns = map(np.copy, self._kept_pattern) if self._has_summed else self._pattern()
        entries = np.zeros(len(columns))
        places = np.empty(self._size, dtype=starts.dtype)
        for cells, local in parts:
            numbers = np.ascontiguousarray(self._numbers[cells])
            add_cells(starts, columns, entries, places, numbers, np.ascontiguousarray(local))
        if not self._has_summed:
            release_free_memory()
        self._has_summed = True
        shape = (self._size, self._size)
        matrix = sparse.csr_array((entries, columns, starts), shape=shape)
        matrix.has_canonical_format = True
        return matrix

    @cached_property
    def _kept_pattern(self) -> tuple[Index, Index]:
        return self._pattern()

    def _pattern(self) -> tuple[Index, Index]:
        """Where each row starts, and the columns."""
        from fem_cli.kernels.scatter import cells_of_rows, list_columns

        index = index_type(self._numbers.size * self._numbers.shape[1])
        numbers = np.ascontiguousarray(self._numbers)
        cell_starts = np.zeros(self._size + 3, dtype=index)
        cells = np.empty(numbers.size, dtype=index)
        cells_of_rows(numbers, cell_starts, cells)
        starts = np.zeros(self._size + 1, dtype=index)
        list_columns(numbers, cell_starts, cells, starts[1:], starts[:0], True)
        np.cumsum(starts, out=starts)
        columns = np.empty(starts[-1], dtype=index)
        list_columns(numbers, cell_starts, cells, starts[:-1].copy(), columns, False)
        return starts, columns


def cell_matrices(parts: Iterable[CellPart], cell_count: int, functions: int) -> Array:
    """The sum of the parts for each cell: (cell, test function, trial function)."""
    local = np.zeros((cell_count, functions, functions))
    for cells, part in parts:
        local[cells] += part
    return local
