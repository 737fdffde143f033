"""Polygons with named edges and holes."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import Array, Mask, chunks
from fem_cli.config.domain import LONGEST, DomainSection
from fem_cli.config.sections import MeshSection
from fem_cli.config.settings import DEFAULT_CELLS
from fem_cli.errors import InputError, Key, Unsuitable, point_text
from fem_cli.geometry.domain import SLACK, Corner, Domain
from fem_cli.geometry.plane import (
    Loop,
    clearance,
    cross,
    distances,
    encloses,
    segments_of,
    signed_area,
)
from fem_cli.geometry.points import Rule

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh


_TRIANGLES_PER_SQUARE = 3.2  # in a square whose side is the longest edge
_SHORTEST_EDGE = 1e-30  # of the size: past any memory, yet the count of cells does not overflow


class Polygon(Domain):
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

    @cached_property
    def _sample_mesh(self) -> "Mesh":
        return self._triangulated(self.size / DEFAULT_CELLS)

    def interior(self, level: int = 0) -> Rule:
        return self._sample_mesh.interior(level + 1)

    def boundary(self, name: str, level: int = 0) -> Rule:
        return self._sample_mesh.boundary(name, level + 1)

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
        """The longest edge of the mesh before it is refined."""
        if mesh.nodes or len(mesh.cells or []) > 1:
            message = "a polygon has no axes to divide; give mesh.size, the longest edge"
            raise Unsuitable(message, "mesh.nodes" if mesh.nodes else "mesh.cells")
        return mesh.size or self.size / (mesh.cells or [DEFAULT_CELLS])[0]

    def simplex_count(self, mesh: MeshSection) -> float:
        length = max(self.edge_length(mesh), _SHORTEST_EDGE * self.size)
        coarse = _TRIANGLES_PER_SQUARE * self.area / length**2 + len(self.segments)
        return coarse * 4.0**mesh.refine

    def simplex_mesh(self, mesh: MeshSection) -> "Mesh":
        return self._triangulated(self.edge_length(mesh)).refined(mesh.refine)


def read_polygon(section: DomainSection) -> Polygon:
    """The polygon of a config, or an error that names what is wrong with it."""
    keys: list[Key] = [("problem", "domain")]
    loops = [_loop(np.array(section.polygon or []), section.edges, keys[0], 0)]
    for position, hole in enumerate(section.holes or []):
        keys.append(("problem", "domain", "holes", position))
        edges_before = sum(len(names) for _, names in loops)
        loops.append(_loop(np.array(hole.polygon), hole.edges, keys[-1], edges_before))
    _refuse_contact(loops, keys)
    _refuse_misplaced_holes(loops, keys)
    return Polygon(loops, has_own_names=section.edges is not None)


def _refuse_misplaced_holes(loops: list[Loop], keys: list[Key]) -> None:
    """The loops do not cross, so one vertex tells where a whole hole lies."""
    for position, (hole, _) in enumerate(loops[1:], start=1):
        is_within = [encloses(segments_of(vertices), hole[:1])[0] for vertices, _ in loops]
        around = [other for other in range(1, len(loops)) if other != position and is_within[other]]
        if is_within[0] and not around:
            continue
        place = f"inside hole {around[0]}" if is_within[0] else "outside the polygon"
        raise InputError(f"hole {position} lies {place}; move or remove it", keys[position])


def _loop(vertices: Array, edges: list[str] | None, key: Key, before: int) -> Loop:
    """One checked loop. Default names count on from the `before` edges of earlier loops."""
    if len(vertices) > 3 and (vertices[0] == vertices[-1]).all():
        vertices = vertices[:-1]
    if len(vertices) < 3:
        raise InputError("a polygon needs at least three vertices", (*key, "polygon"))
    names = edges if edges is not None else [f"edge{before + k + 1}" for k in range(len(vertices))]
    if len(names) != len(vertices):
        message = (
            f"{len(names)} names for {len(vertices)} edges; name each edge, the closing one too"
        )
        raise InputError(message, (*key, "edges"))
    if not 1 / LONGEST < np.abs(vertices).max() < LONGEST:
        message = f"the coordinates must be between {1 / LONGEST:g} and {LONGEST:g} in size"
        raise InputError(f"{message}; change units", (*key, "polygon"))
    lengths = np.linalg.norm(vertices - np.roll(vertices, -1, axis=0), axis=1)
    if lengths.min() <= SLACK * lengths.max():
        short = int(lengths.argmin())
        message = (
            f"edge {short + 1} has no length: the vertex {point_text(vertices[short])} is repeated"
        )
        raise InputError(f"{message}; remove one", (*key, "polygon"))
    return vertices, list(names)


def _refuse_contact(loops: list[Loop], keys: list[Key]) -> None:
    """Refuse edges that touch or cross, other than neighbours at their common vertex."""
    segments = np.concatenate([segments_of(vertices) for vertices, _ in loops])
    owners = [(loop, edge) for loop, (_, names) in enumerate(loops) for edge in range(len(names))]
    previous = np.array(
        [at - edge + (edge - 1) % len(loops[loop][1]) for at, (loop, edge) in enumerate(owners)]
    )
    start, step = segments[:, 0], segments[:, 1] - segments[:, 0]
    slack = SLACK * float(np.ptp(start, axis=0).max())

    def fault(first: int, second: int, verb: str, fix: str) -> InputError:
        (loop, edge), (other_loop, other_edge) = sorted([owners[first], owners[second]])
        of = ["the polygon", *(f"hole {position}" for position in range(1, len(loops)))]
        message = f"edge {edge + 1} of {of[loop]} {verb} edge {other_edge + 1} of {of[other_loop]}"
        return InputError(f"{message}; {fix}", (*keys[other_loop], "polygon"))

    for part in chunks(len(segments), len(segments)):
        rows = np.arange(part.start, part.stop)
        touches = distances(start[part], segments) <= slack
        touches[rows - part.start, rows] = touches[rows - part.start, previous[part]] = False
        if touches.any():
            row, column = np.argwhere(touches)[0]
            place = point_text(start[rows[row]])
            fix = f"a slit or pinch, as at {place}, cannot be meshed: open it to a thin wedge"
            raise fault(rows[row], column, "touches", fix)
        offset = start[part, None] - start
        ends_apart = cross(step, offset) * cross(step, offset + step[part, None]) < 0
        others_apart = cross(step[part, None], -offset) * cross(step[part, None], step - offset) < 0
        is_before = previous[part, None] == np.arange(len(segments))
        is_after = previous == rows[:, None]
        crosses = ends_apart & others_apart & ~(is_before | is_after)
        if crosses.any():
            row, column = np.argwhere(crosses)[0]
            fix = "list the vertices in order around the boundary, with holes wholly inside"
            raise fault(rows[row], column, "crosses", fix)
