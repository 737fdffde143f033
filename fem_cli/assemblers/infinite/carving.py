"""Domains that come as a mesh. A patch takes the place of the triangles around its corner.

Its outer edge is a path along the mesh's own edges, which turns steadily about the corner.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from fem_cli.arrays import Array, Index, Mask
from fem_cli.assemblers.infinite.site import Ground, Site, refusal
from fem_cli.assemblers.infinite.wedge import polar_angle
from fem_cli.config.sections import MeshSection
from fem_cli.geometry.domain import SLACK, Corner, Domain
from fem_cli.geometry.mesh import Mesh
from fem_cli.geometry.plane import distances
from fem_cli.problem.regularity import direction

_STRAIGHT = 1e-6  # radians; files round their coordinates
_GENTLE = math.radians(46)  # edges that stand for a curve bend by less, as an octagon's do
_DOUBT = 1.25  # of the bends beside a vertex; on an even circle half of them would explain its own
_REACH = 1.2  # of a patch's radius; its outer edge may go so far, and stay clear of the others
_LEAST_SINE = 0.5  # of the angle between an outer edge and a ray, lest the layers' cells be flat
_ROUNDNESS = 10  # the weight of a path's distance from the circle, against that of its slant


def _places(mesh: Mesh, origin: Array) -> Array:
    """The vertices as complex numbers."""
    x, y = mesh.topology.p - origin[:, None]
    return np.asarray(x + 1j * y)


def _anticlockwise(mesh: Mesh, facets: Index) -> Index:
    """The ends of boundary facets, in the order that has the domain to the left."""
    topology, places = mesh.topology, _places(mesh, np.zeros(2))
    ends = topology.facets[:, facets]
    centres = places[topology.t[:, topology.f2t[0, facets]]].mean(axis=0)
    start, stop = places[ends]
    return np.where(((centres - start) / (stop - start)).imag > 0, ends, ends[::-1])


class MeshGround(Ground):
    """The triangles of a file."""

    def __init__(self, domain: Domain, mesh: Mesh) -> None:
        self._domain, self._mesh = domain, mesh
        topology = mesh.topology
        # Each facet has a label: the number of its boundary, one for all interfaces, or -1.
        self._names = list(mesh.boundaries)
        self._labels = np.full(topology.facets.shape[1], -1)
        for inside in mesh.groups.values():
            self._labels[inside[topology.f2t[0]] != inside[topology.f2t[1]]] = len(self._names)
        for label, facets in enumerate(mesh.boundaries.values()):
            self._labels[facets] = label
        self._is_plain = mesh.straight_triangles
        self.corners = []
        self._vertices: dict[int, int] = {}  # of each corner, by its id
        self._doubts: dict[int, float] = {}
        self._find_the_corners()

    def _find_the_corners(self) -> None:
        mesh = self._mesh
        facets = np.concatenate(list(mesh.boundaries.values()))
        starts, stops = _anticlockwise(mesh, facets)
        places = _places(mesh, np.zeros(2))
        steps = places[stops] - places[starts]
        leaving, arriving = np.empty((2, len(places)), dtype=np.intp)
        leaving[starts] = arriving[stops] = np.arange(len(facets))
        before, after = arriving[starts], leaving[stops]
        angles = np.angle(-steps[before] / steps) % (2 * math.pi)
        angles[np.minimum(angles, 2 * math.pi - angles) < _STRAIGHT] = 2 * math.pi
        angles[np.abs(angles - math.pi) < _STRAIGHT] = math.pi
        bends = np.abs(angles - math.pi)
        gentle = np.where(bends < _GENTLE, bends, 0.0)
        labels = self._labels[facets]
        is_pinch = np.bincount(starts)[starts] > 1
        for k in np.flatnonzero(((bends > 0) | (labels != labels[before])) & ~is_pinch):
            names = self._names[labels[k]], self._names[labels[before[k]]]
            point = mesh.topology.p[:, starts[k]]
            corner = Corner(point, float(np.angle(steps[k])), float(angles[k]), names)
            self.corners.append(corner)
            self._vertices[id(corner)] = int(starts[k])
            self._doubts[id(corner)] = _DOUBT * float(gentle[before[k]] + gentle[after[k]])

    def doubt(self, corner: Corner) -> float:
        return self._doubts[id(corner)]

    @cached_property
    def _edges_at(self) -> dict[int, list[tuple[int, int]]]:
        """For each vertex, its labelled facets, each with its other end."""
        edges: dict[int, list[tuple[int, int]]] = {}
        facets = np.flatnonzero(self._labels >= 0)
        ends = self._mesh.topology.facets.T[facets]
        for facet, (start, stop) in zip(facets.tolist(), ends.tolist(), strict=True):
            edges.setdefault(start, []).append((facet, stop))
            edges.setdefault(stop, []).append((facet, start))
        return edges

    def rays(self, corner: Corner) -> Array:
        edges = self._edges_at[self._vertices[id(corner)]]
        ends = [end for facet, end in edges if self._labels[facet] == len(self._names)]
        return np.sort(polar_angle(corner, self._mesh.topology.p[:, ends] - corner.point[:, None]))

    def clearance(self, corner: Corner) -> float:
        mesh, places = self._mesh, _places(self._mesh, corner.point)
        is_the_corner = np.abs(places) <= SLACK * self._domain.size
        if not self._is_plain[is_the_corner[mesh.topology.t].any(axis=0)].all():
            raise refusal(corner, "the cells there are not all straight triangles")
        is_other, lengths = self._labels >= 0, []
        # The mouth of a crack may have a vertex for each face.
        for vertex in np.flatnonzero(is_the_corner).tolist():
            for facet, end in self._edges_at.get(vertex, ()):
                facets, end = self._straight_run(places, facet, end)
                is_other[facets] = False
                lengths.append(abs(places[end]))
        others = mesh.topology.t2f[:, ~self._is_plain]
        is_other[others[others >= 0]] = True
        segments = mesh.topology.p[:, mesh.topology.facets[:, is_other]].T
        return float(min(*lengths, *distances(corner.point[None], segments)[0]))

    def _straight_run(self, places: Array, facet: int, end: int) -> tuple[list[int], int]:
        """Follow a facet away from the origin while nothing changes: the facets, and their end."""
        facets = [facet]
        while len(self._edges_at[end]) == 2:
            ((facet, further),) = (edge for edge in self._edges_at[end] if edge[0] != facets[-1])
            turn = np.angle((places[further] - places[end]) / places[end])
            if self._labels[facet] != self._labels[facets[0]] or abs(turn) > _STRAIGHT:
                break
            facets.append(facet)
            end = further
        return facets, end

    def cell_count(self, section: MeshSection) -> float:
        return self._domain.simplex_count(section)

    def edge_length(self, section: MeshSection, site: Site) -> float:
        ends = _places(self._mesh, site.corner.point)[self._mesh.topology.facets]
        crosses = (np.abs(ends) < site.radius).sum(axis=0) == 1
        return float(np.median(np.abs(ends[0] - ends[1])[crosses]))

    def mesh(self, section: MeshSection, sites: Sequence[Site]) -> Mesh:
        mesh = self._domain.simplex_mesh(section)
        rings = {site.ring: _ring(mesh, site) for site in sites}
        patches = [_enclosed(mesh, site, rings[site.ring]) for site in sites]
        covers = sum(patches, np.zeros(mesh.cell_count, dtype=int))
        for site in sites:
            # Each outer edge needs a triangle of the mesh on its other side.
            if (covers[mesh.topology.f2t[:, rings[site.ring]]].sum(axis=0) != 1).any():
                raise _too_coarse(site)
        return mesh.without(covers > 0, rings) if sites else mesh


def _too_coarse(site: Site) -> Exception:
    reason = "the triangles there are too large to make room for a patch, so raise mesh.refine"
    return refusal(site.corner, reason)


def _cells_at(mesh: Mesh, site: Site) -> Mask:
    """Those that have the corner as a vertex. Across a crack's mouth lie those of another."""
    places = _places(mesh, site.corner.point)[mesh.topology.t]
    centres = places.mean(axis=0)
    theta = site.theta(np.stack([centres.real, centres.imag]))
    is_at_the_corner = np.abs(places).min(axis=0) <= SLACK * site.radius
    return np.asarray(is_at_the_corner & (theta > 0) & (theta < site.corner.angle))


def _ring(mesh: Mesh, site: Site) -> Index:
    """The facets of the best path from the first side to the second (Dijkstra)."""
    topology, places = mesh.topology, _places(mesh, site.corner.point)
    radii = np.abs(places)
    is_near = (radii > SLACK * site.radius) & (radii <= _REACH * site.radius)
    is_allowed = is_near[topology.facets].all(axis=0)
    nearest = topology.t2f[:, _cells_at(mesh, site)]
    is_allowed[nearest[nearest >= 0]] = True  # for a mesh that is coarse
    is_allowed &= (topology.f2t[1] >= 0) & (radii[topology.facets] > SLACK * site.radius).all(
        axis=0
    )
    facets = np.flatnonzero(is_allowed)
    ends = topology.facets[:, facets]
    steps = np.log(places[ends[1]] / places[ends[0]])
    starts, stops = np.where(steps.imag > 0, ends, ends[::-1])
    sines = np.maximum(np.abs(steps.imag) / np.abs(steps), SLACK)
    off_the_circle = (np.log(radii[ends] / site.radius) ** 2).mean(axis=0)
    costs = np.abs(steps) / sines * (1 + _ROUNDNESS * off_the_circle)
    costs[sines < _LEAST_SINE] /= SLACK  # a last resort
    graph = sparse.csr_array((costs, (starts, stops)), shape=(len(places), len(places)))
    first, second = (_vertices_on(mesh, site, side) for side in (0, 1))
    totals, previous, _ = csgraph.dijkstra(
        graph, indices=first, min_only=True, return_predecessors=True
    )
    if not np.isfinite(totals[second]).any():
        raise _too_coarse(site)
    numbers = dict(zip(zip(starts, stops, strict=True), facets, strict=True))
    path, vertex = [], second[totals[second].argmin()]
    while previous[vertex] >= 0:
        path.append(numbers[previous[vertex], vertex])
        vertex = previous[vertex]
    on_the_boundary = topology.facets[:, topology.boundary_facets()]
    if np.isin(topology.facets[:, path], on_the_boundary).sum() > 2:  # more than its two ends
        raise _too_coarse(site)
    return np.array(path)


def _vertices_on(mesh: Mesh, site: Site, side: int) -> Index:
    """Those of a side of the corner. Its direction tells it from the other face of a crack."""
    ends = _anticlockwise(mesh, mesh.boundaries[site.corner.edges[side]])
    near, far = ends[::-1] if side else ends
    along = complex(*direction(site.corner.heading + side * site.corner.angle))
    places = _places(mesh, site.corner.point) / along
    is_on_the_ray = np.abs(np.angle(places[far])) < 2 * _STRAIGHT
    return np.asarray(far[is_on_the_ray & (places[far].real > places[near].real)])


def _enclosed(mesh: Mesh, site: Site, ring: Index) -> Mask:
    """The cells that can be reached from the corner without crossing its ring."""
    is_open = mesh.topology.f2t[1] >= 0
    is_open[ring] = False
    pairs, count = mesh.topology.f2t[:, is_open], mesh.cell_count
    neighbours = sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(count, count))
    parts = csgraph.connected_components(neighbours, directed=False)[1]
    return np.asarray(parts == parts[_cells_at(mesh, site).argmax()])
