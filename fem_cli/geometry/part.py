"""A plane domain with arcs, materials or cracks, whose triangles follow all of them."""

import cmath
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations, product
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import EPSILON, Array, Mask
from fem_cli.config.sections import MeshSection
from fem_cli.config.settings import DEFAULT_CELLS
from fem_cli.formula import variable
from fem_cli.geometry.domain import Corner, Material
from fem_cli.geometry.edges import (
    Edge,
    area_within,
    as_places,
    as_rows,
    bounds_of,
    polygon_edges,
    slack_of,
    surround,
)
from fem_cli.geometry.overlay import OUTSIDE, REST, Layout, Piece, Shape
from fem_cli.geometry.plane import Loop
from fem_cli.geometry.points import Points, at, group_variable
from fem_cli.geometry.polygon import Triangulated, longest_edge, triangle_count

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

# Each face of a crack moves aside by this part of the domain, and by some roundings.
_OPENING, _OPENING_ROUNDINGS = 1e-12, 64
_ON_A_CRACK = 10  # openings, within which a point belongs to neither face
_SMOOTH = 1e-5  # radians; an arc that bends off its neighbour by less continues it
_DRAWN_ARC = math.radians(3)  # the angle of each segment of a drawn arc
_SAMPLES = np.array([0.13, 0.37, 0.61, 0.89])  # fractions of an edge that are not round


class Part(Triangulated):
    """A polygon, a disc or a rectangle, with holes, arcs, materials and cracks.

    Args:
        layout: Its shapes.
        materials: The name of each of the layout's materials, and its shape in a few words.
        description: The outline in a few words.
        has_own_names: Whether the user chose the names of the boundary.
        is_rectangle: Whether the outline is a box, so that the mesh may have a count for each axis.
        periodic: The axes of such a box whose two sides must be meshed alike.

    Attributes:
        pieces: The boundary, the cracks, and the edges between materials.
        slack: The distance that counts as none.
    """

    def __init__(
        self,
        layout: Layout,
        materials: Mapping[str, str],
        description: str,
        has_own_names: bool = True,
        is_rectangle: bool = False,
        periodic: Sequence[int] = (),
    ) -> None:
        self.layout, self.description = layout, description
        self.has_own_names, self.is_rectangle, self.periodic = has_own_names, is_rectangle, periodic
        self.bounds = bounds_of(layout.outline.edges)
        self.slack = slack_of(self.bounds)
        self.pieces = layout.pieces(self.slack)
        self.names = list(dict.fromkeys(p.name for p in self.pieces if p.name is not None))
        self.materials = [
            Material(name, place, variable(group_variable(name)))
            for name, place in materials.items()
        ]
        self.has_rest = any(REST in (piece.left, piece.right) for piece in self.pieces)
        self._boundary = [piece for piece in self.pieces if piece.right == OUTSIDE]
        roundings = _OPENING_ROUNDINGS * EPSILON * float(np.abs(self.bounds).max())
        self._opening = _OPENING * self.size + roundings

    def without(self, loops: Sequence[Loop]) -> "Part":
        """What is left when some polygons are taken away, which may meet any edge or crack.

        Where their edges lie inside the domain, they become boundaries with their own names.
        """
        cutouts = [Shape.within(polygon_edges(vertices), names) for vertices, names in loops]
        return Part(
            replace(self.layout, cutouts=[*self.layout.cutouts, *cutouts]),
            {material.name: material.place for material in self.materials},
            self.description,
            self.has_own_names,
            self.is_rectangle,
            self.periodic,
        )

    def pieces_at(self, point: Array) -> list[Piece]:
        """The edges of the boundary, of cracks and of materials that reach a point."""
        place = complex(*point)
        return [piece for piece in self.pieces if piece.edge.distances(place) <= self.slack]

    def clearance(self, point: Array) -> float:
        """The distance from a point to the nearest of those edges that do not reach it."""
        gaps = (float(piece.edge.distances(complex(*point))) for piece in self.pieces)
        return min(gap for gap in gaps if gap > self.slack)

    def contains(self, points: Array) -> Mask:
        places = as_places(points)
        is_inside = surround([piece.edge for piece in self._boundary], places)
        for piece in self._boundary:
            is_inside[~is_inside] = piece.edge.distances(places[~is_inside]) <= self.slack
        return is_inside

    def on_cracks(self, points: Array) -> dict[str, Mask]:
        places, reach = as_places(points), _ON_A_CRACK * self._opening
        is_tip = np.zeros(len(places), dtype=bool)
        found: dict[str, Mask] = {}
        for crack in self.layout.cracks:
            found[crack.name] = found.get(crack.name, False) | (
                crack.edge.distances(places) <= reach
            )
        for corner in self.corners() if found else ():
            if corner.angle == 2 * math.pi:
                is_tip |= np.abs(places - complex(*corner.point)) <= reach
        return {name: is_on & ~is_tip for name, is_on in found.items()}

    def locate_groups(self, points: Array) -> Points:
        if not self.materials:
            return at(points)
        places = as_places(points)
        regions = self.layout.regions_at(places)
        for piece in self.pieces:
            regions[piece.edge.distances(places) <= self.slack] = piece.left
        indicators = {group_variable(m.name): regions == k for k, m in enumerate(self.materials)}
        return at(points) | indicators

    def group_interfaces(self) -> tuple[Array, Array]:
        edges = [piece.edge for piece in self.pieces if piece.name is None]
        places = np.array([edge.at(_SAMPLES) for edge in edges]).ravel()
        along = np.array([e.tangent * np.exp(1j * e.sweep * _SAMPLES) for e in edges]).ravel()
        return as_rows(places).T, as_rows(1j * along / np.abs(along)).T

    def junction(self) -> Array | None:
        leaving = defaultdict(list)
        for piece in self.pieces:
            for edge in (piece.edge, piece.edge.reversed()):
                leaving[edge.start].append((piece.name is None, edge.tangent))
        for vertex, edges in leaving.items():
            inner = [tangent for is_inner, tangent in edges if is_inner]
            outer = [tangent for is_inner, tangent in edges if not is_inner]
            wanted = math.pi / 2 if outer else math.pi
            pairs = product(inner, outer) if outer else combinations(inner, 2)
            if any(abs(abs(cmath.phase(a / b)) - wanted) > _SMOOTH for a, b in pairs):
                return as_rows(vertex)
        return None

    def describe(self) -> str:
        return self.description

    def outline(self) -> Array:
        lines = []
        for piece in self.pieces:
            count = max(1, math.ceil(abs(piece.edge.sweep) / _DRAWN_ARC))
            places = piece.edge.at(np.linspace(0, 1, count + 1))
            lines.append(as_rows(np.stack([places[:-1], places[1:]], axis=1)))
        return np.concatenate(lines)

    def corners(self) -> list[Corner]:
        """The vertices of the outline, the tips of cracks, and both sides of their mouths.

        A cusp is none, and neither is a point at which a circle merely goes on.
        """
        return self._corners

    @cached_property
    def _corners(self) -> list[Corner]:
        pieces = replace(self.layout, materials=()).pieces(self.slack)
        # Each face has the domain to its left.
        faces = [(piece.edge, str(piece.name)) for piece in pieces]
        faces += [(piece.edge.reversed(), str(piece.name)) for piece in pieces if piece.is_crack]
        arriving = defaultdict(list)
        for edge, name in faces:
            arriving[edge.stop].append((edge.reversed(), name))
        corners = []
        for edge, name in faces:
            turns = [(_turn(edge, back), back, other) for back, other in arriving[edge.start]]
            angle, back, other_name = min(turns, key=lambda turn: turn[0])
            is_curved = edge.centre is not None or back.centre is not None
            if is_curved and abs(angle - math.pi) < _SMOOTH:
                angle = math.pi
            if angle > 0 and not (is_curved and angle == math.pi and name == other_name):
                heading = cmath.phase(edge.tangent)
                corners.append(Corner(as_rows(edge.start), heading, angle, (name, other_name)))
        return corners

    def edge_length(self, mesh: MeshSection) -> float:
        if self.is_rectangle and len(mesh.cells or []) == self.dimension and not mesh.nodes:
            return float((self.extents / np.array(mesh.cells)).min())
        return longest_edge(mesh, self.size, "triangles that follow curves or cracks have")

    def simplex_count(self, mesh: MeshSection) -> float:
        """Small features add about as many cells to any mesh as they do to the sample mesh."""

        def even_count(length: float) -> float:
            inner = triangle_count(area_within([p.edge for p in self._boundary]), length, self.size)
            return inner + sum(piece.edge.length for piece in self.pieces) / max(length, self.slack)

        extra = max(self._sample_mesh.cell_count - even_count(self.size / DEFAULT_CELLS), 0)
        return (even_count(self.edge_length(mesh)) + extra) * 4.0**mesh.refine

    def _triangulated(self, length: float) -> "Mesh":
        from fem_cli.geometry.part_mesh import part_mesh

        periods = [self.extents[axis] * 1j**axis for axis in self.periodic]
        names = [material.name for material in self.materials]
        return part_mesh(self.pieces, names, min(length, 2 * self.size), periods, self._opening)


def _turn(first: Edge, second: Edge) -> float:
    """The anticlockwise angle between two edges that leave one point, from 0 to 2 pi."""
    angle = cmath.phase(second.tangent / first.tangent)
    is_curved = first.centre is not None or second.centre is not None
    if is_curved and abs(angle) < _SMOOTH:
        is_cusp = second.sweep / second.length > first.sweep / first.length
        return 0.0 if is_cusp else 2 * math.pi
    return 2 * math.pi if first == second else angle % (2 * math.pi)
