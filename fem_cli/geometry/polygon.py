"""Polygons with named edges and holes."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import Array, Mask
from fem_cli.config.sections import MeshSection
from fem_cli.config.settings import DEFAULT_CELLS
from fem_cli.errors import Unsuitable
from fem_cli.geometry.domain import SLACK, Corner, Domain
from fem_cli.geometry.plane import Loop, clearance, cross, segments_of, signed_area
from fem_cli.geometry.points import Rule

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh


_TRIANGLES_PER_SQUARE = 3.2  # in a square whose side is the longest edge
_SHORTEST_EDGE = 1e-30  # of the size: past any memory, yet the count of cells does not overflow


class Triangulated(Domain):
    """A plane domain that has no grid. Its sample points lie in its mesh of the default size."""

    @abstractmethod
    def edge_length(self, mesh: MeshSection) -> float:
        """The longest edge of the mesh before it is refined."""

    @abstractmethod
    def _triangulated(self, length: float) -> "Mesh":
        """With that longest edge."""

    @cached_property
    def _sample_mesh(self) -> "Mesh":
        return self._triangulated(self.size / DEFAULT_CELLS)

    def simplex_mesh(self, mesh: MeshSection) -> "Mesh":
        length = self.edge_length(mesh)
        is_the_sample = length == self.size / DEFAULT_CELLS
        coarse = self._sample_mesh if is_the_sample else self._triangulated(length)
        return coarse.refined(mesh.refine)

    def interior(self, level: int = 0) -> Rule:
        return self._sample_mesh.interior(level + 1)

    def boundary(self, name: str, level: int = 0) -> Rule:
        return self._sample_mesh.boundary(name, level + 1)


class Polygon(Triangulated):
    """A polygon, perhaps with holes.

    Attributes:
        loops: The outer loop and then the holes, each turned so that the domain lies to its left.
        segments: All their edges: (edges, 2 ends, 2 coordinates).
        segment_names: The name of each edge.
        area: Without the holes.
    """

    def __init__(self, loops: Sequence[Loop], has_own_names: bool = True) -> None:
        self.has_own_names = has_own_names
        self.was_clockwise = signed_area(loops[0][0]) < 0  # as the config lists the outer loop
        self.loops: list[Loop] = []
        for position, (vertices, names) in enumerate(loops):
            is_anticlockwise = signed_area(vertices) > 0
            is_outer = position == 0
            if is_anticlockwise != is_outer:
                vertices = np.roll(vertices[::-1], 1, axis=0)
                names = names[::-1]
            self.loops.append((vertices, names))
        self.segments = np.concatenate([segments_of(vertices) for vertices, _ in self.loops])
        self.segment_names = [name for _, names in self.loops for name in names]
        self.names = list(dict.fromkeys(name for _, names in loops for name in names))
        self.bounds = np.stack([loops[0][0].min(axis=0), loops[0][0].max(axis=0)], axis=1)
        self.area = sum(signed_area(vertices) for vertices, _ in self.loops)

    def _triangulated(self, length: float) -> "Mesh":
        from fem_cli.geometry.triangulate import triangulate

        return triangulate(self.loops, length)

    def contains(self, points: Array) -> Mask:
        return clearance(self.segments, points.T) >= -SLACK * self.size

    def describe(self) -> str:
        text = f"a polygon with {len(self.loops[0][1])} edges"
        holes = len(self.loops) - 1
        if holes:
            text += " and 1 hole" if holes == 1 else f" and {holes} holes"
        return text

    def outline(self) -> Array:
        return self.segments

    def corners(self) -> list[Corner]:
        found = []
        for vertices, names in self.loops:
            for position, point in enumerate(vertices):
                ahead = vertices[(position + 1) % len(names)] - point
                behind = vertices[position - 1] - point
                angle = float(np.arctan2(cross(ahead, behind), ahead @ behind) % (2 * np.pi))
                heading = float(np.arctan2(ahead[1], ahead[0]))
                found.append(Corner(point, heading, angle, (names[position], names[position - 1])))
        return found

    def edge_length(self, mesh: MeshSection) -> float:
        return longest_edge(mesh, self.size, "a polygon has")

    def simplex_count(self, mesh: MeshSection) -> float:
        coarse = triangle_count(self.area, self.edge_length(mesh), self.size) + len(self.segments)
        return coarse * 4.0**mesh.refine


def longest_edge(mesh: MeshSection, size: float, subject: str) -> float:
    """What the settings ask of triangles in a domain of some size. `subject` starts a refusal."""
    if mesh.nodes or len(mesh.cells or []) > 1:
        message = f"{subject} no axes to divide; give mesh.size, the longest edge"
        raise Unsuitable(message, "mesh.nodes" if mesh.nodes else "mesh.cells")
    return mesh.size or size / (mesh.cells or [DEFAULT_CELLS])[0]


def triangle_count(area: float, length: float, size: float) -> float:
    """About how many triangles with that longest edge fill an area, in a domain of some size."""
    return _TRIANGLES_PER_SQUARE * area / max(length, _SHORTEST_EDGE * size) ** 2
