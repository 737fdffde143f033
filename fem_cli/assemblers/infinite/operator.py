"""The operator of a mesh, with the combined elements of its patches added."""

from functools import cached_property

import numpy as np
from scipy import sparse

from fem_cli.algebra.cellwise import CellMatrices, CellOperator
from fem_cli.algebra.condensation import Condensation, assembled
from fem_cli.algebra.operator import MatrixOperator, Operator
from fem_cli.arrays import Array, Sparse


def with_elements(on_mesh: Operator, elements: Sparse) -> Operator:
    """The sum. The elements join only unknowns on the edges of cells."""
    operator: Operator
    if isinstance(on_mesh, CellOperator):
        operator = _Condensable(on_mesh, elements)
    else:
        operator = MatrixOperator(on_mesh.matrix + elements, 2, on_mesh.symmetric, on_mesh.blocks)
    operator.linear_functions = on_mesh.linear_functions
    return operator


class _Condensation(Condensation):
    """That of the cells, with the elements added to the skeleton's matrix."""

    def __init__(self, cells: CellMatrices, inner: int, elements: Sparse) -> None:
        super().__init__(cells.local, cells.numbers, cells.size, inner)
        self._elements = elements

    def schur_complement(self) -> Sparse:
        return super().schur_complement() + self._elements[self.skeleton][:, self.skeleton]


class _Condensable(CellOperator):
    """Static condensation still removes the unknowns inside the mesh's cells."""

    def __init__(self, on_mesh: CellOperator, elements: Sparse) -> None:
        super().__init__(
            on_mesh._cells, on_mesh._inner, on_mesh.dimension, on_mesh.symmetric, on_mesh._blocks
        )
        self._elements = elements

    @cached_property
    def matrix(self) -> Sparse:
        return sparse.csr_array(super().matrix + self._elements)

    def apply(self, vector: Array) -> Array:
        return np.asarray(super().apply(vector) + self._elements @ vector)

    def diagonal(self) -> Array:
        return np.asarray(super().diagonal() + self._elements.diagonal())

    @cached_property
    def nonzeros(self) -> int:
        # Of the elements' pairs, those are counted already that share a cell.
        is_joined = np.append(np.diff(self._elements.indptr) > 0, False)
        numbers = self._cells.numbers[is_joined[self._cells.numbers].any(axis=1)]
        in_cells = assembled(np.ones((*numbers.shape, numbers.shape[1])), numbers, self.size)
        return int(super().nonzeros + self._elements.nnz - in_cells.multiply(self._elements).nnz)

    def condensation(self) -> Condensation:
        return _Condensation(self._cells, self._inner, self._elements)
