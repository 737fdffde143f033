"""How cells depart from the straight cells on their corners.

The cells of a first mesh are curved by arcs, or by the nodes in a file. They are the *roots*. Every
cell of a refined mesh is a part of its root's image, so all the meshes fill the same domain.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fem_cli.arrays import Array, Index, Mask, chunks
from fem_cli.geometry.cell_types import TRIANGLE, CellType
from fem_cli.geometry.lagrange import LagrangeFunctions
from fem_cli.geometry.topology import Topology

# Polynomials of this degree follow an arc of 45 degrees to rounding.
EXACT_ARC_DEGREE = 10


@dataclass(frozen=True)
class Arc:
    """Edges of a mesh that follow one circle.

    Attributes:
        centre: The circle's centre.
        radius: Its radius.
        facets: The edges' numbers, on the boundary or inside. Both ends of each lie on the circle,
            and it follows the shorter arc between them.
    """

    centre: Array
    radius: float
    facets: Index


class Roots(Protocol):
    """The curved cells of a first mesh."""

    def offsets(self, roots: Index, reference: Array) -> Array:
        """From the straight cell to the curved one. Both arrays are (axis, root, point)."""


@dataclass(frozen=True)
class NodalRoots:
    """Cells that are polynomial images.

    Attributes:
        functions: The polynomials.
        at_nodes: The offsets at their nodes: (coordinate, root, node).
    """

    functions: LagrangeFunctions
    at_nodes: Array

    def offsets(self, roots: Index, reference: Array) -> Array:
        offsets = np.empty(reference.shape)
        for part in chunks(len(roots), reference.shape[2] * self.at_nodes.shape[2]):
            points = reference[:, part]
            table = self.functions.table(points.reshape(len(points), -1))
            table = table.reshape(*points.shape[1:], -1)
            offsets[:, part] = np.einsum("cpn,acn->acp", table, self.at_nodes[:, roots[part]])
        return offsets


@dataclass(frozen=True)
class ArcRoots:
    """Triangles with edges that are arcs.

    An edge's offset is blended into the cell as in Szabo and Babuska, Finite Element Analysis
    (1991), chapter 6. The k-th derivatives of that map are of the size h^k, which interpolants of
    every degree need to keep their order (Lenoir, SIAM J. Numer. Anal. 23 (1986), 562-580).

    Attributes:
        chords: Half of each edge, from its first corner to its second: (edge, coordinate, root).
        angles: Half the angle of each arc: (edge, root). It is positive if the arc runs to the
            left of its chord, and 0 for a straight edge.
    """

    chords: Array
    angles: Array

    def offsets(self, roots: Index, reference: Array) -> Array:
        barycentric = TRIANGLE.corner_functions(reference)
        offsets = np.zeros(reference.shape)
        for edge, (start, end) in enumerate(TRIANGLE.edges):
            bent = np.flatnonzero(self.angles[edge, roots])
            angle = self.angles[edge, roots[bent], None]
            chord = self.chords[edge][:, roots[bent], None]
            first, second = barycentric[start, bent], barycentric[end, bent]
            position = second - first  # from -1 to 1 along the edge
            # The arc less the chord, in half chords. The product of sines does not cancel.
            along = np.sin(angle * position) / np.sin(angle) - position
            sines = np.sin(angle * (1 + position) / 2) * np.sin(angle * (1 - position) / 2)
            across = 2 * sines / np.sin(angle)
            on_edge = (1 + position) * (1 - position)
            blend = np.divide(
                4 * first * second, on_edge, out=np.zeros_like(on_edge), where=on_edge > 0
            )
            left = np.stack([-chord[1], chord[0]])
            offsets[:, bent] += blend.clip(0, 1) * (along * chord + across * left)
        return offsets


@dataclass(frozen=True)
class CurvedCells:
    """The curved cells of one type in a mesh.

    Attributes:
        cell_type: Theirs, and their roots'.
        degree: Of the polynomials that stand for their shape.
        cells: Their numbers in the mesh, rising.
        shapes: The shapes of the roots.
        roots: The root of each cell.
        corners: Each cell's corners in the reference cell of its root: (axis, cell, corner).
    """

    cell_type: CellType
    degree: int
    cells: Index
    shapes: Roots
    roots: Index
    corners: Array

    @classmethod
    def first(cls, cell_type: CellType, degree: int, cells: Index, shapes: Roots) -> "CurvedCells":
        """Cells that are their own roots."""
        corners = np.repeat(cell_type.corners[:, None], len(cells), axis=1)
        return cls(cell_type, degree, cells, shapes, np.arange(len(cells)), corners)

    def rows_of(self, cells: Index) -> Index:
        """Where some cells of the mesh are in `cells`; -1 for those that are not."""
        rows = np.searchsorted(self.cells, cells).clip(max=len(self.cells) - 1)
        return np.where(self.cells[rows] == cells, rows, -1)

    def offsets(self, rows: Index, reference: Array) -> Array:
        """From the straight cells on their own corners: (coordinate, cell, point).

        Args:
            rows: Places in `cells`.
            reference: (axis, cell or 1, point)
        """
        weights = np.moveaxis(self.cell_type.corner_functions(reference), 0, 1)
        roots, corners = self.roots[rows], self.corners[:, rows]
        at_points = self.shapes.offsets(roots, _combined(corners, weights))
        return at_points - _combined(self.shapes.offsets(roots, corners), weights)

    def among(self, is_kept: Mask) -> "CurvedCells":
        """In the mesh that is left of some cells."""
        rows = is_kept[self.cells]
        cells = (np.cumsum(is_kept) - 1)[self.cells[rows]]
        return replace(self, cells=cells, roots=self.roots[rows], corners=self.corners[:, rows])

    def parts(self, cells: Index, rows: Index, corners: Array, vertices: Index) -> "CurvedCells":
        """The curved cells of a refined mesh.

        Args:
            cells: Their numbers.
            rows: The place in `self.cells` of the parent of each.
            corners: Each one's corners in its parent's reference cell: (axis, cell, corner).
            vertices: The vertex numbers of those corners: (corner, cell).
        """
        if self.cell_type is TRIANGLE:  # a mesh sorts the corners of triangles
            corners = np.take_along_axis(corners, np.argsort(vertices, axis=0).T[None], axis=2)
        weights = np.moveaxis(self.cell_type.corner_functions(corners), 0, 1)
        in_roots = _combined(self.corners[:, rows], weights)
        return replace(self, cells=cells, roots=self.roots[rows], corners=in_roots)


def _combined(at_corners: Array, weights: Array) -> Array:
    """Weigh vectors (axis, cell, corner) by (cell or 1, corner, point)."""
    return np.asarray((at_corners[:, :, None] @ weights)[:, :, 0])


def cells_on_arcs(topology: Topology, arcs: tuple[Arc, ...]) -> CurvedCells:
    """The triangles that have an edge on one of the arcs."""
    numbers = np.full(topology.facets.shape[1], -1)
    for number, arc in enumerate(arcs):
        numbers[arc.facets] = number
    cells = np.flatnonzero((numbers[topology.t2f] >= 0).any(axis=0))
    on_edges = numbers[topology.t2f[:, cells]]
    ends = topology.p[:, topology.t[:, cells][np.transpose(TRIANGLE.edges)]]
    chords = (ends[:, 1] - ends[:, 0]) / 2
    to_centres = np.transpose([arc.centre for arc in arcs])[:, on_edges] - ends[:, 0]
    centre_is_left = chords[0] * to_centres[1] > chords[1] * to_centres[0]
    sines = np.hypot(*chords) / np.array([arc.radius for arc in arcs])[on_edges]
    angles = np.arcsin(np.where(on_edges >= 0, sines.clip(max=1), 0.0))
    shapes = ArcRoots(chords.swapaxes(0, 1), np.where(centre_is_left, -angles, angles))
    return CurvedCells.first(TRIANGLE, EXACT_ARC_DEGREE, cells, shapes)
