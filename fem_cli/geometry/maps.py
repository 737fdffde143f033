"""The maps from a reference cell onto some cells of a mesh.

In the arrays here, the last two axes are the cell and the point. An affine map's derivatives have
one column in place of the points.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import Array, chunks
from fem_cli.geometry.cell_types import CellType
from fem_cli.geometry.lagrange import LagrangeFunctions

_NEWTON_STEPS = 30  # a handful do, but at a cusp the convergence is only linear
_SETTLED = 1e-13  # a step of Newton's method in the reference cell, after which it stops
_ROUNDING = 2e-15  # of a cell's size
_REACH = 0.5  # how far beyond the reference cell a polynomial map is followed


class Jacobians(NamedTuple):
    """Of the maps at some points.

    Attributes:
        inverses: (reference axis, coordinate, cell, point)
        determinants: (cell, point). They are negative in a cell that the map mirrors.
    """

    inverses: Array
    determinants: Array

    @classmethod
    def of(cls, matrices: Array) -> "Jacobians":
        """Invert (coordinate, reference axis, ...) by cofactors, which beats LAPACK here."""
        adjugate = np.empty(matrices.shape)
        if len(matrices) == 2:
            adjugate[0, 0], adjugate[1, 1] = matrices[1, 1], matrices[0, 0]
            adjugate[0, 1], adjugate[1, 0] = -matrices[0, 1], -matrices[1, 0]
        else:
            for i, j in np.ndindex(3, 3):
                upper, lower = matrices[(i + 1) % 3], matrices[(i + 2) % 3]
                left, right = (j + 1) % 3, (j + 2) % 3
                adjugate[j, i] = upper[left] * lower[right] - upper[right] * lower[left]
        determinants = (adjugate[0] * matrices[:, 0]).sum(axis=0)
        with np.errstate(all="ignore"):  # a flat cell is for the caller to find
            adjugate /= determinants
        return cls(adjugate, determinants)

    def on_facet(self, cell_type: CellType, facet: int) -> tuple[Array, Array]:
        """By Nanson's formula, a facet's outward unit normals, and its area at each one's scale."""
        normals = np.tensordot(cell_type.area_normal(facet), self.inverses, axes=1)
        lengths = np.linalg.norm(normals, axis=0)
        return normals / lengths, lengths * np.abs(self.determinants)


class CellMaps(ABC):
    """Maps of one kind.

    Attributes:
        cell_type: What they map.
        origins: The first corner of each cell: (coordinate, cell).
        is_affine: Whether the Jacobians are constant in each cell.
    """

    cell_type: CellType
    origins: Array
    is_affine: bool

    def places(self, reference: Array) -> Array:
        """The same reference points in each cell: (coordinate, cell, point)."""
        return self.derivatives(reference, ()) + self.origins[..., None]

    def jacobians(self, reference: Array) -> Jacobians:
        columns = [self.derivatives(reference, (axis,)) for axis in range(len(reference))]
        return Jacobians.of(np.stack(columns, axis=1))

    @abstractmethod
    def derivatives(self, reference: Array, along: Sequence[int]) -> Array:
        """Of the place less the origin, along some reference axes: (coordinate, cell, point)."""

    @abstractmethod
    def own_jacobians(self, reference: Array) -> Jacobians:
        """At one reference point for each cell. They have no axis of points."""

    @abstractmethod
    def reference_of(self, points: Array) -> Array:
        """The reference coordinates of one point for each cell, which need not lie in it."""


class AffineMaps(CellMaps):
    """Onto straight simplices, parallelograms and parallelepipeds.

    Args:
        cell_type: What they map.
        corners: The first corner, and those on the reference axes: (coordinate, corner, cell).
    """

    is_affine = True

    def __init__(self, cell_type: CellType, corners: Array) -> None:
        self.cell_type = cell_type
        self.origins = corners[:, 0]
        self._spans = corners[:, 1:] - corners[:, :1]

    def derivatives(self, reference: Array, along: Sequence[int]) -> Array:
        if not along:
            return np.asarray(self._spans.swapaxes(1, 2) @ reference)
        first = self._spans[:, along[0], :, None]
        return first if len(along) == 1 else np.zeros_like(first)

    def jacobians(self, reference: Array) -> Jacobians:
        return Jacobians.of(self._spans[..., None])

    def own_jacobians(self, reference: Array) -> Jacobians:
        return Jacobians.of(self._spans)

    def reference_of(self, points: Array) -> Array:
        inverses = Jacobians.of(self._spans).inverses
        return np.asarray((inverses * (points - self.origins)).sum(axis=1))


class PolynomialMaps(CellMaps):
    """Onto curved cells, and onto all other quadrilaterals and hexahedra.

    Args:
        functions: The polynomials.
        origins: The first corner of each cell.
        nodes: The images of the functions' nodes, less the origin: (coordinate, cell, node).
    """

    is_affine = False

    def __init__(self, functions: LagrangeFunctions, origins: Array, nodes: Array) -> None:
        self.cell_type = functions.cell_type
        self.origins = origins
        self._functions = functions
        self._nodes = nodes

    def derivatives(self, reference: Array, along: Sequence[int]) -> Array:
        return np.asarray(self._nodes @ self._functions.table(reference, along).T)

    def own_jacobians(self, reference: Array) -> Jacobians:
        tables = self._functions.values_and_gradients(reference)[1:]
        return Jacobians.of(np.einsum("kcn,acn->akc", tables, self._nodes))

    def reference_of(self, points: Array) -> Array:
        reference = np.empty(points.shape)
        targets = points - self.origins
        for part in chunks(points.shape[1], self._nodes.shape[2]):
            reference[:, part] = self._inverted(self._nodes[:, part], targets[:, part])
        return reference

    def _inverted(self, nodes: Array, targets: Array) -> Array:
        """By Newton's method from the centre. Where that fails, by its first step alone.

        It fails only far outside a cell, where the map may fold. The point then stays outside.
        """
        centre = self.cell_type.centre
        reference = np.repeat(centre, targets.shape[1], axis=1)
        guess = reference
        active = np.arange(targets.shape[1])
        sizes = np.abs(nodes).max(axis=(0, 2))
        for count in range(_NEWTON_STEPS):
            tables = self._functions.values_and_gradients(reference[:, active])
            images = np.einsum("kcn,acn->akc", tables, nodes[:, active])
            misses = targets[:, active] - images[:, 0]
            with np.errstate(all="ignore"):
                steps = np.nan_to_num((Jacobians.of(images[:, 1:]).inverses * misses).sum(axis=1))
            # Where the map is singular, a step for a miss of mere rounding could lead anywhere.
            steps[:, np.abs(misses).max(axis=0) <= _ROUNDING * sizes[active]] = 0.0
            if count == 0:
                guess = centre + steps
            before = reference[:, active]
            reference[:, active] = (before + steps).clip(-_REACH, 1 + _REACH)
            active = active[np.abs(reference[:, active] - before).max(axis=0) > _SETTLED]
            if not active.size:
                break
        images = np.einsum("cn,acn->ac", self._functions.table(reference), nodes)
        misses = np.abs(targets - images).max(axis=0) / sizes
        is_lost = misses > _SETTLED**0.5
        away = guess[:, is_lost] - centre
        reference[:, is_lost] = centre + away / np.abs(away).max(axis=0).clip(_SETTLED, 1)
        return reference
