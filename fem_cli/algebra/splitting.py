"""Splittings A = N - R, whose iteration is u <- u + N^-1 (b - A u)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_cli.algebra.submatrix import COMPILED_ENTRIES
from fem_cli.arrays import Array, Index, Mask, Sparse
from fem_cli.errors import Unsuitable

ZERO_DIAGONAL = "the matrix has a zero on its diagonal, which this method divides by; use direct"
_ROUNDING = 1e-14  # of the geometric mean of an entry's two diagonal entries
_DENSE_BLOCK = 64  # unknowns; larger blocks are factorised as sparse matrices, not inverted


class Splitting:
    """N, with a way to solve with it (Varga, Matrix Iterative Analysis, 1962, chapter 3).

    Args:
        solve: The map from a residual to N^-1 residual.
        build: Makes N as a sparse matrix, when that is first needed.

    Attributes:
        sweep: A compiled sweep (u, b, out) that returns |b - A u|, if there is one.
        two_cyclic: Whether the iteration's eigenvalues are known to pair up with opposite signs.
    """

    sweep: Callable[[Array, Array, Array], float] | None = None
    two_cyclic = False

    def __init__(self, solve: Callable[[Array], Array], build: Callable[[], Sparse]) -> None:
        self.solve, self._build = solve, build

    @cached_property
    def matrix(self) -> Sparse:
        """N as a sparse matrix."""
        return self._build()

    def apply(self, vector: Array) -> Array:
        """N vector"""
        return np.asarray(self.matrix @ vector)


def without_rounding(matrix: Sparse) -> Sparse:
    """Drop the entries that are zero but for rounding, judged against the diagonal."""
    matrix = sparse.csr_array(matrix)
    matrix.sum_duplicates()
    scale = np.sqrt(np.abs(matrix.diagonal()))
    if matrix.nnz in COMPILED_ENTRIES:
        from fem_cli.algebra.rows import matrix_of, rows_of, without_small  # it loads Numba

        return matrix_of(without_small(rows_of(matrix), _ROUNDING, scale), matrix.shape[1])
    bound = np.repeat(_ROUNDING * scale, np.diff(matrix.indptr)) * scale[matrix.indices]
    matrix.data[np.abs(matrix.data) < bound] = 0
    matrix.eliminate_zeros()
    return matrix


def nonzero_diagonal(matrix: Sparse) -> Array:
    diagonal = matrix.diagonal()
    if not diagonal.all():
        raise Unsuitable(ZERO_DIAGONAL, "solver")
    return np.asarray(diagonal)


def in_cells(matrix: Sparse, basis: Sparse | None) -> Sparse:
    """U^-1 matrix U^-T, for a U with orthogonal rows."""
    if basis is None:
        return matrix
    dual = dual_basis(basis)
    return sparse.csr_array(dual.T @ matrix @ dual)


def dual_basis(basis: Sparse) -> Sparse:
    """U^-T. Rows that were typed to a few digits are only nearly orthogonal.

    The Newton-Schulz iteration mends that, and doubles the correct digits with each step.
    """
    dual = sparse.diags_array(1 / basis.multiply(basis).sum(axis=1)) @ basis
    for _ in range(5):
        defect = sparse.eye_array(basis.shape[0]) - basis.T @ dual
        if abs(defect).max() < 1e-13:
            break
        dual = dual + dual @ defect
    return dual


def point_splitting(galerkin: Sparse, basis: Sparse | None) -> Splitting:
    """Jacobi on the matrix in the chosen basis."""
    diagonal = nonzero_diagonal(galerkin)
    if basis is None:
        return Splitting(
            lambda residual: residual / diagonal, lambda: sparse.diags_array(diagonal, format="csr")
        )
    inverse = without_rounding(basis.T @ sparse.diags_array(1 / diagonal) @ basis)
    return Splitting(inverse.__matmul__, lambda: in_cells(sparse.diags_array(diagonal), basis))


def padding(present: Mask) -> Array:
    """A stack of blocks, zero but for a row of the identity in each slot that is not present."""
    return np.where(present[:, None], 0.0, np.eye(present.shape[1]))


class Blocks:
    """Unknowns sorted into blocks, and moves between sparse matrices and stacks of dense blocks.

    Blocks are padded to one size; `slots` may fix each unknown's place in its block.
    """

    def __init__(self, labels: Index, slots: Index | None = None, size: int | None = None) -> None:
        self.labels = np.unique(labels, return_inverse=True)[1]
        counts = np.bincount(self.labels)
        if slots is None:
            slots = np.empty(len(labels), dtype=np.intp)
            starts = np.repeat(counts.cumsum() - counts, counts)
            slots[np.argsort(self.labels, kind="stable")] = np.arange(len(labels)) - starts
        self.slots = slots
        self.size = size or int(counts.max())
        self.count = len(counts)

    @cached_property
    def members(self) -> Index:
        """(block, slot): the unknown there, or -1."""
        members = np.full((self.count, self.size), -1)
        members[self.labels, self.slots] = np.arange(len(self.labels))
        return members

    @property
    def present(self) -> Mask:
        return self.members >= 0

    def inside(self, matrix: Sparse) -> Sparse:
        """The entries of a matrix that lie within blocks."""
        entries = matrix.tocoo()
        keep = self.labels[entries.row] == self.labels[entries.col]
        return sparse.coo_array(
            (entries.data[keep], (entries.row[keep], entries.col[keep])), shape=matrix.shape
        )

    def dense(self, matrix: Sparse) -> Array:
        """The diagonal blocks, with rows of the identity as padding."""
        entries = self.inside(matrix)
        stack = padding(self.present)
        places = self.labels[entries.row], self.slots[entries.row], self.slots[entries.col]
        stack[places] = entries.data
        return np.asarray(stack)

    def sparse(self, stack: Array) -> Sparse:
        """The block-diagonal matrix of a stack, without its padding."""
        block, row, column = np.nonzero(
            self.present[:, :, None] & self.present[:, None, :] & (stack != 0)
        )
        places = self.members[block, row], self.members[block, column]
        return sparse.csr_array((stack[block, row, column], places), shape=(len(self.labels),) * 2)

    def inverse(self, matrix: Sparse) -> Sparse:
        """The inverse of the block-diagonal part of a matrix."""
        return self.sparse(np.linalg.inv(self.dense(matrix)))


def block_splitting(matrix: Sparse, labels: Index) -> Splitting:
    """Block Jacobi, on the blocks of unknowns that share a label."""
    blocks = Blocks(labels)
    try:
        if blocks.size <= _DENSE_BLOCK:
            solve = blocks.inverse(matrix).__matmul__
        else:
            solve = splu(blocks.inside(matrix).tocsc()).solve
    except (np.linalg.LinAlgError, RuntimeError):
        raise Unsuitable(
            "a diagonal block of the matrix is singular; merge fewer elements, or use direct",
            "solver",
        ) from None
    return Splitting(solve, lambda: blocks.inside(matrix).tocsr())
