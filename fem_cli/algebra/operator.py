"""A linear operator that builds its sparse matrix only when asked."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_cli.algebra.separable import Separable
from fem_cli.algebra.splitting import Splitting, block_splitting, point_splitting, without_rounding
from fem_cli.algebra.stencil import Stencil
from fem_cli.arrays import Array, Index, Sparse, dot, norm

UNEVEN = 300.0  # rows that differ by more than this factor may hide one another in a norm


@dataclass(frozen=True)
class Size:
    """What is known of a system before it is built, for checking that it fits in memory.

    Attributes:
        unknowns: Their number.
        row: The entries in a row of the matrix.
        dimension: Of the domain.
        memory: The bytes needed to assemble it.
        structured: Whether a fast solver will do without the sparse matrix.
        separable: Whether fast diagonalisation will solve it.
        element: The unknowns in an element of a step family.
        skeleton: The fraction of the unknowns that static condensation leaves.
        on_mesh: Whether it is one field of Lagrange functions on an unstructured mesh.
    """

    unknowns: float
    row: float
    dimension: int
    memory: float
    structured: bool = False
    separable: bool = False
    element: float = 1
    skeleton: float = 1
    on_mesh: bool = False


class Operator(ABC):
    """A in A u = b. A subclass sets the first three attributes, and gives `matrix` and `blocks`.

    For step families u holds cell values. The matrix in the chosen basis is then U A U^T, where U
    is `basis`. For all others A is that matrix already.

    Attributes:
        size: The number of unknowns.
        dimension: Of the domain.
        symmetric: Whether A equals its transpose.
        on_cells: Whether the unknowns are the cell values of a step family.
        coercive: True if A is known not to be indefinite.
        null: A unit vector with A null = 0, if there is one.
        may_amplify: Whether a regular matrix may have solutions many orders larger than its loads,
            as for an ODE whose solution grows. Their size is then no sign of a singular matrix.
        linear_functions: For a degree above 1 on a mesh, it makes the functions of degree 1 as the
            columns of a sparse matrix, with a row for each unknown. Multigrid coarsens to them.
    """

    size: int
    dimension: int
    symmetric: bool
    on_cells = False
    coercive: bool = True
    null: Array | None = None
    may_amplify: bool = False
    linear_functions: Callable[[], Sparse] | None = None

    @property
    @abstractmethod
    def matrix(self) -> Sparse:
        """A as a SciPy CSR array. On a large grid, `apply` costs far less than building it."""

    def apply(self, vector: Array) -> Array:
        """Multiply by the operator.

        Args:
            vector: One value for each unknown.

        Returns:
            A vector, as a new array.
        """
        return np.asarray(self.matrix @ vector)

    def residual_norm(self, values: Array, load: Array) -> float:
        """Measure how well a vector solves the system.

        Args:
            values: One for each unknown.
            load: The right-hand side.

        Returns:
            The 2-norm of load - A values.
        """
        return norm(load - self.apply(values))

    def diagonal(self) -> Array:
        """Take the diagonal, without building the matrix if that can be avoided.

        Returns:
            One entry for each unknown.
        """
        return np.asarray(self.matrix.diagonal())

    def banded_inverse(self) -> Callable[[Array], Array] | None:
        """Factorise a 1D operator from its own blocks, without building the matrix.

        Returns:
            The map from a load to the solution. By default None: `matrix` is then factorised.

        Raises:
            LinAlgError: If the operator is singular.
        """
        return None

    @cached_property
    def uneven_rows(self) -> Array | None:
        """The size of each row if they differ so widely that a few may hide the rest, else None."""
        sizes = np.abs(self.diagonal())
        if not self.coercive:
            sizes = np.maximum(sizes, np.median(sizes))  # a negative reaction may cancel a diagonal
        return sizes if 0 < UNEVEN * sizes.min() < sizes.max() else None

    def without_null(self, vector: Array) -> Array:
        """Project the nullspace out.

        Args:
            vector: One value for each unknown.

        Returns:
            Its part that is orthogonal to `null`; the vector itself if there is no nullspace.
        """
        return vector if self.null is None else vector - dot(self.null, vector) * self.null

    @abstractmethod
    def blocks(self, merge: int) -> Index:
        """Sort the unknowns into the blocks of block Jacobi.

        Args:
            merge: How many elements a block joins along each axis.

        Returns:
            For each unknown, a label that it shares with the others of its block.
        """

    def jacobi(self) -> Splitting:
        """Split off the diagonal of the matrix in the chosen basis.

        Returns:
            The splitting, which acts on the unknowns.

        Raises:
            Unsuitable: If the diagonal has a zero.
        """
        return point_splitting(self.galerkin, self.basis)

    def block_jacobi(self, merge: int) -> Splitting:
        """Split off the diagonal blocks.

        Args:
            merge: As for `blocks`.

        Returns:
            The splitting, which acts on the unknowns.

        Raises:
            Unsuitable: If a block is singular.
        """
        return block_splitting(self.matrix, self.blocks(merge))

    @property
    def basis(self) -> Sparse | None:
        """U, whose rows are the basis functions; None if the unknowns are their coefficients."""
        return None

    @cached_property
    def galerkin(self) -> Sparse:
        """The matrix in the chosen basis."""
        basis = self.basis
        return self.matrix if basis is None else without_rounding(basis @ self.matrix @ basis.T)

    @property
    def nonzeros(self) -> int:
        """The number of entries of `galerkin`."""
        return int(self.galerkin.nnz)

    @property
    def separable(self) -> Separable | None:
        """The operator, or a separable approximation of it, as a sum of Kronecker products."""
        return None

    @property
    def stencil(self) -> Stencil | None:
        """The operator as a difference stencil, if it is one on a box of cells."""
        return None

    def cell_pairs(self) -> tuple[Index, Index]:
        """Sort the cells into the elements that multigrid smooths, of two cells along each axis.

        Returns:
            For each cell, the label of its element, and that element's colour, 0 or 1.

        Raises:
            TypeError: Unless the operator is `on_cells`.
        """
        raise TypeError("this operator has no cells")


class MatrixOperator(Operator):
    """An operator with no structure but its entries.

    Args:
        matrix: A square matrix, in any form that SciPy's CSR array accepts.
        dimension: Of the domain. With 1, `direct` takes the matrix to be banded or cyclic banded.
        symmetric: Whether the matrix equals its transpose.
        blocks: Stands in for `Operator.blocks`. By default a block is `merge` unknowns in a row.
    """

    def __init__(
        self,
        matrix: Sparse,
        dimension: int,
        symmetric: bool,
        blocks: Callable[[int], Index] | None = None,
    ) -> None:
        self._matrix: Sparse | None = sparse.csr_array(matrix)
        self._entries = int(self._matrix.nnz)
        self._apply: Callable[[Array], Array] | None = None  # these two are set by `hand_over`
        self._rebuild: Callable[[], Sparse] | None = None
        self._blocks = blocks
        self.size, self.dimension, self.symmetric = matrix.shape[0], dimension, symmetric

    @property
    def matrix(self) -> Sparse:
        """The matrix that was given, as a CSR array."""
        if self._matrix is None and self._rebuild:
            self._matrix = self._rebuild()
        return self._matrix

    def hand_over(self, apply: Callable[[Array], Array], rebuild: Callable[[], Sparse]) -> None:
        """Free the matrix, since a solver has copied its entries into a layout of its own.

        Args:
            apply: Multiplies a vector by that copy.
            rebuild: Makes the matrix from it again, if that is asked for.
        """
        self.diagonal()  # so that it is known
        self._matrix = None
        self._apply = apply
        self._rebuild = rebuild

    def apply(self, vector: Array) -> Array:
        """The product with a vector, as a new array."""
        if self._apply and vector.ndim == 1:
            return self._apply(vector)
        return super().apply(vector)

    @property
    def nonzeros(self) -> int:
        """The number of entries."""
        return self._entries

    def diagonal(self) -> Array:
        """One entry for each unknown, as a new array. The matrix is searched only once."""
        return self._diagonal.copy()

    @cached_property
    def _diagonal(self) -> Array:
        return super().diagonal()

    def blocks(self, merge: int) -> Index:
        """A label for each unknown; see `Operator.blocks`."""
        return self._blocks(merge) if self._blocks else np.arange(self.size) // merge


def grid_labels(axes: list[Index]) -> Index:
    """One label per point of a grid, from rising labels along each axis."""
    labels = np.zeros(1, dtype=np.intp)
    for axis in axes:
        labels = (labels[:, None] * (int(axis.max(initial=0)) + 1) + axis).ravel()
    return labels
