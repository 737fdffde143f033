"""Domains that the config draws. A patch is cut out of the outline, and the rest is meshed."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.infinite.site import Ground, Site, refusal
from fem_cli.config.sections import MeshSection
from fem_cli.geometry.domain import Corner
from fem_cli.geometry.edges import Edge
from fem_cli.geometry.part import Part
from fem_cli.geometry.plane import Loop, distances
from fem_cli.geometry.polygon import Polygon

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

_FAN_ANGLE = math.pi / 4  # the most that one straight part of a patch's outer edge spans
_SAME_RAY = 1e-9  # radians


def _fan(site: Site) -> Array:
    """The vertices of a patch's outer edge as rows, from the second side back to the first.

    The patch has a fixed size, so that it does not shrink with the mesh.
    """
    rays = site.wedge.rays[::-1]
    angles = [rays[:1]]
    for start, stop in pairwise(rays):
        count = math.ceil((start - stop) / _FAN_ANGLE - _SAME_RAY)
        angles.append(np.linspace(start, stop, max(count, 1) + 1)[1:])
    directions = site.direction(np.concatenate(angles)).T
    # The ends of a fan on an edge along an axis must lie on it exactly.
    directions[np.abs(directions) < 1e-15] = 0.0
    return np.asarray(site.corner.point + site.radius * directions)


class PolygonGround(Ground):
    """A polygon of one material."""

    def __init__(self, polygon: Polygon) -> None:
        self.polygon, self.corners = polygon, polygon.corners()

    def rays(self, corner: Corner) -> Array:
        return np.zeros(0)

    def clearance(self, corner: Corner) -> float:
        gaps = distances(corner.point[None], self.polygon.segments)[0]
        return float(gaps[gaps > 1e-10 * self.polygon.size].min())

    def cell_count(self, section: MeshSection) -> float:
        return self.polygon.simplex_count(section)

    def edge_length(self, section: MeshSection, site: Site) -> float:
        return self.polygon.edge_length(section)

    def mesh(self, section: MeshSection, sites: Sequence[Site]) -> "Mesh":
        from fem_cli.geometry.triangulate import triangulate

        by_vertex = {tuple(site.corner.point): site for site in sites}
        loops = []
        for vertices, names in self.polygon.loops:
            points, edges = [], []
            for vertex, name in zip(vertices, names, strict=True):
                if site := by_vertex.get(tuple(vertex)):
                    fan = _fan(site)
                    points += list(fan)
                    edges += [site.ring] * (len(fan) - 1)
                else:
                    points.append(vertex)
                edges.append(name)
            loops.append((np.array(points), edges))
        return triangulate(loops, self.polygon.edge_length(section)).refined(section.refine)


class PartGround(Ground):
    """A domain with cracks, arcs or materials."""

    def __init__(self, part: Part) -> None:
        self.part, self.corners = part, part.corners()

    def _leaving(self, corner: Corner) -> list[tuple[float, Edge]]:
        """The edges that leave a corner along its sides or between them, by their polar angles."""
        place, found = complex(*corner.point), []
        for piece in self.part.pieces_at(corner.point):
            for edge in (piece.edge, piece.edge.reversed()):
                turn = np.angle(edge.tangent) - corner.heading
                theta = float((turn + _SAME_RAY) % (2 * math.pi) - _SAME_RAY)
                if abs(edge.start - place) <= self.part.slack and theta <= corner.angle + _SAME_RAY:
                    found.append((theta, edge))
        return found

    def rays(self, corner: Corner) -> Array:
        angles = np.unique([theta for theta, _ in self._leaving(corner)])
        return np.asarray(angles[(angles > _SAME_RAY) & (angles < corner.angle - _SAME_RAY)])

    def clearance(self, corner: Corner) -> float:
        edges = [edge for _, edge in self._leaving(corner)]
        if any(edge.centre is not None for edge in edges):
            raise refusal(corner, "an arc ends there, and similar layers need straight edges")
        return min(self.part.clearance(corner.point), *(edge.length for edge in edges))

    def cell_count(self, section: MeshSection) -> float:
        return self.part.simplex_count(section)

    def edge_length(self, section: MeshSection, site: Site) -> float:
        return self.part.edge_length(section)

    def mesh(self, section: MeshSection, sites: Sequence[Site]) -> "Mesh":
        loops: list[Loop] = []
        for site in sites:
            vertices = _fan(site)[::-1]
            if site.corner.angle == 2 * math.pi:
                vertices = vertices[:-1]
            else:
                vertices = np.vstack([vertices, site.corner.point])
            loops.append((vertices, [site.ring] * len(vertices)))
        return self.part.without(loops).simplex_mesh(section)
