"""Lagrange functions on a reference cell, from Basix. They shape both cells and solutions.

For Basix, see Scroggs, Baratta, Richardson and Wells, J. Open Source Software 7 (2022), 3982.
For the warped Gauss-Lobatto nodes, see Warburton, J. Engineering Mathematics 56 (2006), 247-262.
"""

from collections.abc import Sequence
from functools import cache

import basix
import numpy as np

from fem_cli.arrays import Array
from fem_cli.geometry.cell_types import CellType

# Up to this degree, by dimension, the nodes are evenly spaced. Stored results depend on that.
# Beyond it, even spacing is ill conditioned.
_EVEN_DEGREE = {2: 4, 3: 2}
_TABLE_ROUNDING = 4e-15  # of Basix's values, which are sums of orthogonal polynomials


def basix_cell(cell_type: CellType) -> basix.CellType:
    return basix.CellType[cell_type.name]


class LagrangeFunctions:
    """Those of one degree, which on a cube holds along each axis.

    They are numbered by corners, edges, faces and interior.

    Attributes:
        nodes: Where each function is 1, as columns.
        is_evenly_spaced: Whether the nodes are.
    """

    def __init__(self, cell_type: CellType, degree: int, is_lobatto: bool = False) -> None:
        self.cell_type = cell_type
        self.degree = degree
        self.is_evenly_spaced = not is_lobatto and degree <= _EVEN_DEGREE[cell_type.dimension]
        variants = basix.LagrangeVariant
        variant = variants.equispaced if self.is_evenly_spaced else variants.gll_warped
        cell = basix_cell(cell_type)
        # Only copies are kept. Basix reports an element that is alive at the exit as a leak.
        element = basix.create_element(basix.ElementFamily.P, cell, degree, variant)
        self.nodes: Array = np.array(element.points).T
        self._coefficients = np.array(element.coefficient_matrix)
        self._entity_dofs = element.entity_dofs

    def table(self, points: Array, derivative: Sequence[int] = ()) -> Array:
        """Each function, differentiated along some axes, at points: (point, function)."""
        tables = self._tabulate(len(derivative), points)
        orders = [derivative.count(axis) for axis in range(len(points))]
        table = tables[basix.index(*orders)]
        # With exact zeros and ones, a probe on a boundary gives the value there.
        whole = table.round()
        return np.asarray(np.where(np.abs(table - whole) < _TABLE_ROUNDING, whole, table))

    def values_and_gradients(self, points: Array) -> Array:
        """(value and then each axis, point, function)"""
        return self._tabulate(1, points)

    def inside(self, corners: Sequence[int]) -> list[int]:
        """The functions of the vertex, edge, face or cell with these corners, less its rim's."""
        entities = basix.topology(basix_cell(self.cell_type))
        for alike, functions in zip(entities, self._entity_dofs, strict=True):
            if sorted(corners) in alike:
                return list(functions[alike.index(sorted(corners))])
        raise ValueError(f"no part of a {self.cell_type.name} has the corners {corners}")

    def _tabulate(self, order: int, points: Array) -> Array:
        rows = np.ascontiguousarray(points.T, dtype=float)
        cell, kind = basix_cell(self.cell_type), basix.PolysetType.standard
        orthogonal = basix.polynomials.tabulate_polynomial_set(cell, kind, self.degree, order, rows)
        return np.asarray(np.swapaxes(orthogonal, 1, 2) @ self._coefficients.T)


@cache
def lagrange_functions(cell_type: CellType, degree: int) -> LagrangeFunctions:
    return LagrangeFunctions(cell_type, degree)


def lattice(cell_type: CellType, steps: int, is_even: bool = True) -> Array:
    """Points of the closed cell, `steps` + 1 on each edge. Uneven ones crowd towards the rim."""
    spacing = basix.LatticeType.equispaced if is_even else basix.LatticeType.gll
    method = basix.LatticeSimplexMethod.warp
    return np.asarray(basix.create_lattice(basix_cell(cell_type), steps, spacing, True, method)).T


@cache
def map_functions(cell_type: CellType, degree: int) -> LagrangeFunctions:
    """Those that interpolate the shape of a curved cell.

    An edge that meets its curve at the Gauss-Lobatto points misses the area by the order 2p only.
    With even spacing, cubic edges would hold eigenvalues and fluxes to the order 4.
    """
    return LagrangeFunctions(cell_type, degree, is_lobatto=degree > 2)
