"""Mesh a plain polygon. This is the only place that knows pythoncdt.

Users' expected values depend on these meshes, so they must stay the same, vertex for vertex.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pythoncdt as cdt

from fem_cli.arrays import Array, Index, chunks
from fem_cli.errors import SolveError
from fem_cli.geometry.lattice import SPACING, Lattice
from fem_cli.geometry.mesh import Mesh, simplices
from fem_cli.geometry.plane import Loop, clearance, distances, segments_of

SMALLEST_ANGLE = math.radians(25)
_ROUNDS = 30  # of splitting the edges that are still too long; a few suffice
_ENCLOSING = 3  # pythoncdt's first vertices are those of a triangle round all others


def triangulate(loops: Sequence[Loop], length: float) -> Mesh:
    """Well-shaped triangles with no edge longer than `length`.

    The first loop is the outer one, and the domain lies to the left of each.
    """
    outer = loops[0][0]
    bounds = np.stack([outer.min(axis=0), outer.max(axis=0)], axis=1)
    origin = bounds[:, 0]
    scale = float(np.ptp(bounds, axis=1).max())
    segments = np.concatenate([segments_of(vertices) for vertices, _ in loops])
    points, edges = _boundary_points(loops, length)
    points = np.vstack([points, _lattice(segments, points, bounds, SPACING * length)])
    for _ in range(_ROUNDS):
        added, cells = _refined_delaunay((points - origin) / scale, edges)
        # Points that were given keep their exact coordinates.
        vertices = np.vstack([points, added * scale + origin])
        middles = _middles_of_long_edges(vertices, cells, length)
        if not len(middles):
            return _named(*without_unused(vertices, cells), segments, loops)
        points = np.vstack([points, middles])
    raise SolveError(
        f"the polygon could not be meshed with edges of {length:g}; try another mesh.size"
    )


def constrained_delaunay(points: Array, edges: Index) -> tuple[Index, Index]:
    """Triangles among points, given as rows, that have all the edges as sides.

    Returns:
        The corners of each, anticlockwise; and its neighbour across the side from each corner to
        the next, or -1.
    """
    work = _triangulation(points, edges)
    work.erase_super_triangle()
    triangles = work.triangles_array()
    return triangles["vertices"].astype(np.int32), triangles["neighbors"].astype(np.int32)


def without_unused(vertices: Array, cells: Index) -> tuple[Array, Index]:
    """Drop the vertices that no cell has. Both come as rows, and keep their order."""
    is_used = np.zeros(len(vertices), dtype=bool)
    is_used[cells] = True
    if is_used.all():
        return vertices, cells
    return vertices[is_used], (np.cumsum(is_used, dtype=cells.dtype) - 1)[cells]


def _boundary_points(loops: Sequence[Loop], length: float) -> tuple[Array, Index]:
    points: list[Array] = []
    edges = []
    first = 0
    for vertices, _ in loops:
        parts = []
        for start, stop in segments_of(vertices):
            count = math.ceil(math.dist(start, stop) / length * (1 - 1e-12))
            parts.append(np.linspace(start, stop, count, endpoint=False))
        loop = np.vstack(parts)
        numbers = first + np.arange(len(loop))
        edges.append(np.stack([numbers, np.roll(numbers, -1)], axis=1))
        points.append(loop)
        first += len(loop)
    return np.vstack(points), np.vstack(edges)


def _lattice(segments: Array, on_boundary: Array, bounds: Array, spacing: float) -> Array:
    """The lattice's points that are inside, and half its spacing clear of the boundary."""
    lattice = Lattice(bounds, spacing)
    is_kept = lattice.within(segments)
    is_near = lattice.near(on_boundary, steps=3)
    is_kept[is_near] = clearance(segments, lattice.points[is_near]) > 0.5 * spacing
    return lattice.points.compress(is_kept, axis=0)


def _triangulation(points: Array, edges: Index) -> Any:
    work = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.NOT_ALLOWED, 0.0
    )
    work.insert_vertices(np.ascontiguousarray(points))
    work.insert_edges(np.ascontiguousarray(edges, dtype=np.uintc))
    return work


def _refined_delaunay(points: Array, edges: Index) -> tuple[Array, Index]:
    """A constrained Delaunay triangulation, refined as by Ruppert (J. Algorithms 18, 1995).

    Returns:
        The vertices that were added after the `points`, and the cells.
    """
    work = _triangulation(points, edges)
    outside = _outside(work.triangles_array(copy=False)["vertices"], edges)
    most_new_points = 10 * len(points) + 10_000
    criterion = cdt.RefinementCriterion.SMALLEST_ANGLE
    work.refine_triangles(most_new_points, criterion, SMALLEST_ANGLE, outside)
    # pythoncdt can erase the outer triangles itself, but it mends every neighbour as it does.
    corners = work.triangles_array(copy=False)["vertices"]
    is_inside = np.ones(len(corners), dtype=bool)
    is_inside[np.fromiter(outside, np.intp)] = False
    cells = corners.compress(is_inside, axis=0).view(np.int32) - _ENCLOSING
    added = work.vertices_array(copy=False)[_ENCLOSING + len(points) :]
    return np.stack([added["x"], added["y"]], axis=1), cells


def _outside(corners: Index, edges: Index) -> set[int]:
    """The triangles outside the loops. pythoncdt would find them by a walk over all the others.

    They have no corner inside the domain. A triangle with all corners on one loop is inside if it
    takes them in the loop's own order, since it goes anticlockwise.
    """
    first, second, third = corners.T
    numbers = np.flatnonzero(np.maximum(np.maximum(first, second), third) < _ENCLOSING + len(edges))
    vertices = corners[numbers].astype(np.intp) - _ENCLOSING
    loop_ends = np.flatnonzero(edges[:, 1] < edges[:, 0])
    is_on_one_loop = np.ptp(np.searchsorted(loop_ends, vertices), axis=1) == 0
    is_against_it = (vertices > np.roll(vertices, -1, axis=1)).sum(axis=1) == 2
    return set(numbers[(vertices < 0).any(axis=1) | (is_on_one_loop & is_against_it)].tolist())


def _middles_of_long_edges(vertices: Array, cells: Index, length: float) -> Array:
    """In the order of the edges' vertex numbers."""
    places = vertices.view(complex).ravel()
    found = []
    for part in chunks(len(cells), 3):
        first, second, third = ((each, places.take(each)) for each in cells[part].T)
        for (starts, here), (stops, there) in pairwise([first, second, third, first]):
            sides = there - here
            is_long = sides.real**2 + sides.imag**2 > (length * (1 + 1e-9)) ** 2
            found.append(np.stack([starts[is_long], stops[is_long]], axis=1))
    return np.asarray(vertices[np.unique(np.sort(np.vstack(found)), axis=0)].mean(axis=1))


def _named(vertices: Array, cells: Index, segments: Array, loops: Sequence[Loop]) -> Mesh:
    """Each boundary facet takes the name of the segment that its middle lies on."""
    topology = simplices(vertices.T, cells.T)
    facets = topology.boundary_facets()
    middles = topology.p[:, topology.facets[:, facets]].mean(axis=1).T
    parts = chunks(len(facets), len(segments))
    nearest = np.concatenate([distances(middles[part], segments).argmin(axis=1) for part in parts])
    names = [name for _, loop_names in loops for name in loop_names]
    facet_names = np.array(names, dtype=object)[nearest]
    return Mesh(topology, {name: facets[facet_names == name] for name in dict.fromkeys(names)})
