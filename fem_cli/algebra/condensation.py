"""Static condensation: eliminate the unknowns inside each cell, and solve for the skeleton.

See Wilson, Int. J. Numer. Methods Eng. 8 (1974), 198-203. Throughout, `numbers` holds the unknown
of each function of each cell. The number after the last unknown marks a function that has none.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_cli.algebra.cell_sums import CellSums
from fem_cli.arrays import Array, Index, Sparse


def gathered(vector: Array, numbers: Index) -> Array:
    """Each cell's part of a vector, as a column: (cell, function, 1)."""
    return np.append(vector, 0.0)[numbers][..., None]


def summed(local: Array, numbers: Index, size: int) -> Array:
    """The sum of the cells' vectors."""
    return np.asarray(np.bincount(numbers.ravel(), local.ravel(), size + 1)[:size], dtype=float)


def assembled(local: Array, numbers: Index, size: int) -> Sparse:
    """The sum of the cells' matrices, as a CSR array."""
    return CellSums(numbers, size).matrix([(slice(None), local)])


class Condensation:
    """A cell's matrix is [[A, B], [C, D]], inner functions last. It leaves A - B D^-1 C.

    Attributes:
        skeleton: The unknowns that are left: those on the cells' boundaries.
    """

    def __init__(self, local: Array, numbers: Index, size: int, inner: int) -> None:
        self._local, self._size = local, size
        self._outer, self._inner = slice(None, -inner), slice(-inner, None)
        self._inner_unknowns = numbers[:, self._inner]
        is_left = np.ones(size + 1, dtype=bool)
        is_left[self._inner_unknowns] = False
        self.skeleton: Index = np.flatnonzero(is_left[:size])
        self._numbers = (np.cumsum(is_left, dtype=numbers.dtype) - 1)[numbers[:, self._outer]]

    @cached_property
    def _inverses(self) -> Array:
        """D^-1"""
        return np.asarray(np.linalg.inv(self._local[:, self._inner, self._inner]))

    @cached_property
    def _extensions(self) -> Array:
        """D^-1 C"""
        return self._inverses @ self._local[:, self._inner, self._outer]

    def schur_complement(self) -> Sparse:
        """The matrix for the skeleton.

        Raises:
            LinAlgError: If the inner block of a cell is singular.
        """
        rows = self._local[:, self._outer]
        local = rows[..., self._outer] - rows[..., self._inner] @ self._extensions
        return assembled(local, self._numbers, len(self.skeleton))

    def solve(self, solve_skeleton: Callable[[Array], Array], load: Array) -> Array:
        """Solve the whole system, given a way to solve with the `schur_complement`."""
        inside = self._inverses @ load[self._inner_unknowns][..., None]
        coupled = self._local[:, self._outer, self._inner] @ inside
        on_skeleton = solve_skeleton(
            load[self.skeleton] - summed(coupled, self._numbers, len(self.skeleton))
        )
        inside -= self._extensions @ gathered(on_skeleton, self._numbers)
        values = np.empty(self._size)
        values[self.skeleton] = on_skeleton
        values[self._inner_unknowns] = inside[..., 0]
        return values
