"""Finds where a mesh touches or overlaps itself without sharing nodes.

In a conforming mesh, two cells meet only in the vertices, edges and facets that they share. The
tests here look for a point that breaks this rule, so a valid mesh passes them all.
"""

from itertools import combinations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_cli.arrays import EPSILON, Array, Index, Mask
from fem_cli.geometry.box_pairs import overlapping_boxes
from fem_cli.geometry.domain import SLACK
from fem_cli.geometry.mesh import Mesh, area_normals
from fem_cli.geometry.topology import NONE

# Where cells are tiny or thin, a distance counts as contact only below this part of their height.
_HEIGHT_FRACTION = 1e-3
# Far from the origin, a node that was written with 16 digits is off by a few roundings.
_ROUNDINGS = 8


def find_contact(mesh: Mesh) -> Array | None:
    """A point where parts of the mesh meet without being joined, or None."""
    topology = mesh.topology
    facets = topology.boundary_facets()
    uses = topology.t2f != NONE
    # Cells that were meshed twice within the same curves lie three at a facet, or close up.
    if np.count_nonzero(uses) > 2 * topology.facets.shape[1] - len(facets) or not facets.size:
        cells_at_facet = np.bincount(topology.t2f[uses])
        return np.asarray(
            mesh.facet_corners(cells_at_facet.argmax(keepdims=True)).mean(axis=(1, 2))
        )
    contact = _Boundary(mesh, facets).find_contact()
    return _find_enclosed_node(mesh, facets) if contact is None else contact


class _Boundary:
    """The boundary facets, each with a frame in which to measure distances from it."""

    def __init__(self, mesh: Mesh, facets: Index) -> None:
        self.nodes, facets = mesh.facet_simplices(facets)
        self.corners = mesh.topology.p[:, self.nodes]
        self.tolerances = _tolerances(mesh, facets)
        spans = self.corners[:, 1:] - self.corners[:, :1]
        normals = area_normals(spans)
        normals /= np.linalg.norm(normals, axis=0)
        # The rows of each inverse give a point's reference coordinates, and then its height.
        inverses = np.linalg.inv(np.moveaxis(np.hstack([spans, normals[:, None]]), 2, 0))
        first_barycentric = -inverses[:, :-1].sum(axis=1, keepdims=True)
        gradients = np.concatenate([first_barycentric, inverses], axis=1)
        lengths = np.linalg.norm(gradients, axis=2, keepdims=True)
        self.directions = gradients / lengths
        self.first_altitudes = 1 / lengths[:, 0]

    def find_contact(self) -> Array | None:
        """A point where the boundary touches or crosses itself."""
        lows = self.corners.min(axis=1) - self.tolerances
        highs = self.corners.max(axis=1) + self.tolerances
        for first, second in overlapping_boxes(lows, highs):
            for facets, others in ((first, second), (second, first)):
                contacts = self._contacts(facets, others)
                if contacts.size:
                    return np.asarray(contacts[:, 0])
        return None

    def _contacts(self, facets: Index, others: Index) -> Array:
        """Points at which a vertex or an edge of one of `others` meets its facet in `facets`."""
        corners = self.corners[:, :, others]
        distances = self._distances(facets, corners)
        within, heights = distances[:, :-1], distances[:, -1]
        tolerances = np.minimum(self.tolerances[facets], self.tolerances[others])[:, None]
        is_foreign = self._is_foreign(facets, others)
        is_level = np.abs(heights) <= tolerances
        pairs, vertices = np.nonzero(is_foreign & is_level)
        is_on_facet = (within[pairs, :, vertices] >= -tolerances[pairs]).all(axis=1)
        contacts = [corners[:, vertices[is_on_facet], pairs[is_on_facet]]]
        is_clear = is_foreign & ~is_level
        for start, end in combinations(range(len(self.nodes)), 2):
            changes_side = (heights[:, start] > 0) != (heights[:, end] > 0)
            pairs = np.flatnonzero(is_clear[:, start] & is_clear[:, end] & changes_side)
            fractions = heights[pairs, start] / (heights[pairs, start] - heights[pairs, end])
            crossings = _between(corners[:, start, pairs], corners[:, end, pairs], fractions)
            at_crossings = _between(within[pairs, :, start].T, within[pairs, :, end].T, fractions)
            contacts.append(crossings[:, (at_crossings >= -tolerances[pairs, 0]).all(axis=0)])
        return np.hstack(contacts)

    def _distances(self, facets: Index, corners: Array) -> Array:
        """How far each corner is inside each side of its facet, and last how far above it.

        The result has the axes (facet, side or height, corner).
        """
        offsets = np.moveaxis(corners - self.corners[:, :1, facets], 2, 0)
        distances: Array = self.directions[facets] @ np.ascontiguousarray(offsets)
        distances[:, 0] += self.first_altitudes[facets]
        return distances

    def _is_foreign(self, facets: Index, others: Index) -> Mask:
        """(pair, corner): whether that node of the other facet is not one of the facet's own."""
        return np.asarray((self.nodes[:, None, facets] != self.nodes[:, others]).all(axis=0).T)


def _between(start: Array, end: Array, fractions: Array) -> Array:
    return start + fractions * (end - start)


def _tolerances(mesh: Mesh, facets: Index) -> Array:
    """The distance from each facet that counts as none."""
    points = mesh.topology.p
    noise = SLACK * np.ptp(points, axis=1).max() + _ROUNDINGS * EPSILON * np.abs(points).max()
    owners = mesh.topology.f2t[0, facets]
    heights = np.empty(len(owners))
    for rows, cells in mesh.alike(owners):
        # The gradient of a reference coordinate is the reciprocal of one of the cell's heights.
        gradients = mesh.maps(cells).jacobians(mesh.cell_type_of(cells).centre).inverses
        heights[rows] = 1 / np.linalg.norm(gradients[..., 0], axis=1).max(axis=0)
    return np.asarray(np.minimum(noise, _HEIGHT_FRACTION * heights))


def _find_enclosed_node(mesh: Mesh, facets: Index) -> Array | None:
    """A boundary node that lies in a cell to which it does not belong.

    The boundary does not cross itself, so one node speaks for each connected piece of it.
    """
    topology = mesh.topology
    nodes = topology.facets[:, facets]
    links = (nodes[:-1].ravel(), nodes[1:].ravel())
    graph = sparse.coo_array((np.ones(len(links[0])), links), shape=(topology.p.shape[1],) * 2)
    pieces = connected_components(graph, directed=False)[1]
    samples = nodes[0, np.unique(pieces[nodes[0]], return_index=True)[1]]
    if len(samples) == 1:
        return None
    numbers, cells, outside = mesh.cells_near(topology.p[:, samples])
    is_foreign = (topology.t[:, cells] != samples[numbers]).all(axis=0)
    enclosed = samples[numbers[is_foreign & (outside <= SLACK)]]
    return np.asarray(topology.p[:, enclosed[0]]) if enclosed.size else None
