"""A mesh of triangles or tetrahedra with named parts, on scikit-fem's topology."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
from scipy.spatial import KDTree
from skfem.quadrature import get_quadrature

from fem_cli.arrays import Array, Index, Mask
from fem_cli.geometry.curves import Arc
from fem_cli.geometry.points import Points, Rule, at, group_variable
from fem_cli.geometry.topology import Topology, topology_type

# The degrees that the quadrature rules of each level integrate exactly.
_CELL_DEGREES = (2, 4, 6, 8)
_FACET_DEGREES = (3, 7, 11, 15)
# The ball round a cell is a little wider than the cell, so that rounding loses no vertex.
_BALL_MARGIN = 1.001
_EXTRAPOLATED = 1e-3  # in cell heights; a function is continued so far beyond its cell


def simplices(points: Array, cells: Index) -> Topology:
    """The topology of triangles or tetrahedra, with each point and each cell as a column."""
    return topology_type(len(points))(np.ascontiguousarray(points), np.ascontiguousarray(cells))


@dataclass(frozen=True)
class Mesh:
    """Triangles or tetrahedra with straight sides.

    Attributes:
        topology: scikit-fem's mesh: the points `p`, the cells `t` and their facets.
        boundaries: The facet numbers of each named part of the boundary. No facet is in two.
        groups: Which cells are in each named group.
        arcs: The edges that follow circles.
    """

    topology: Topology
    boundaries: dict[str, Index] = field(default_factory=dict)
    groups: dict[str, Mask] = field(default_factory=dict)
    arcs: tuple[Arc, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.topology.p)

    @property
    def cell_count(self) -> int:
        return int(self.topology.t.shape[1])

    @cached_property
    def corners(self) -> Array:
        """(coordinate, corner, cell)"""
        return np.asarray(self.topology.p[:, self.topology.t])

    @cached_property
    def jacobians(self) -> Array:
        """(cell, coordinate, reference coordinate)"""
        return np.moveaxis(self.corners[:, 1:] - self.corners[:, :1], 2, 0)

    @cached_property
    def inverse_jacobians(self) -> Array:
        return np.asarray(np.linalg.inv(self.jacobians))

    @cached_property
    def volumes(self) -> Array:
        return np.asarray(np.abs(np.linalg.det(self.jacobians)) / math.factorial(self.dimension))

    def place(self, reference: Array, cells: Index | slice) -> Array:
        """Reference points in each of the cells: (coordinate, cell, point)."""
        return (
            np.moveaxis(self.jacobians[cells] @ reference, 1, 0) + self.corners[:, 0, cells, None]
        )

    def indicators(self, cells: Index | slice) -> Points:
        """For each group, the variable that says which of the cells are in it."""
        return {group_variable(name): inside[cells, None] for name, inside in self.groups.items()}

    def interior(self, level: int) -> Rule:
        """A quadrature rule over all cells."""
        reference, weights = get_quadrature(self.topology.refdom, _CELL_DEGREES[level])
        points = at(self.place(reference, slice(None))) | self.indicators(slice(None))
        return points, self.volumes[:, None] * weights / weights.sum()

    def boundary(self, name: str, level: int) -> Rule:
        """A quadrature rule over a part of the boundary, with outward normals."""
        facets = self.boundaries[name]
        reference, weights = get_quadrature(self.topology.brefdom, _FACET_DEGREES[level])
        corners = self.facet_corners(facets)
        spans = corners[:, 1:] - corners[:, :1]
        normals = area_normals(spans)
        owners = self.topology.f2t[0, facets]
        from_centres = corners[:, 0] - self.corners[:, :, owners].mean(axis=1)
        outwards = np.sign((normals * from_centres).sum(axis=0))
        areas = np.linalg.norm(normals, axis=0)
        places = corners[:, 0, :, None] + np.einsum("crf,rq->cfq", spans, reference)
        points = at(places, (normals * outwards / areas)[..., None]) | self.indicators(owners)
        return points, areas[:, None] * weights / weights.sum()

    def facet_corners(self, facets: Index) -> Array:
        """(coordinate, corner, facet)"""
        return np.asarray(self.topology.p[:, self.topology.facets[:, facets]])

    def reference_of(self, points: Array, cells: Index) -> Array:
        """The reference coordinates of each column of `points` in its own cell."""
        offsets = points - self.corners[:, 0, cells]
        return np.asarray(np.einsum("nrc,cn->rn", self.inverse_jacobians[cells], offsets))

    def cells_near(self, points: Array) -> tuple[Index, Index, Array]:
        """Pair each column of `points` with every cell that may hold it.

        Returns:
            For each pair the point's number, the cell's, and how far the point lies outside the
            cell, in heights of the cell. That is negative inside.
        """
        centres = self.corners.mean(axis=1)
        radii = _BALL_MARGIN * np.linalg.norm(self.corners - centres[:, None], axis=0).max(axis=0)
        tree = KDTree(points.T)
        near = np.flatnonzero(tree.query(centres.T, distance_upper_bound=radii.max())[0] <= radii)
        found = tree.query_ball_point(centres.T[near], radii[near], return_sorted=False)
        cells = np.repeat(near, [len(in_ball) for in_ball in found])
        numbers = np.fromiter(chain.from_iterable(found), dtype=np.intp)
        reference = self.reference_of(points[:, numbers], cells)
        return numbers, cells, np.maximum(-reference.min(axis=0), reference.sum(axis=0) - 1)

    def locate(self, points: Array) -> tuple[Index, Array]:
        """The cell that best holds each point, and how far outside it is, in cell heights."""
        cells = np.zeros(points.shape[1], dtype=np.intp)
        outside = np.full(points.shape[1], np.inf)
        if points.size:
            numbers, candidates, gaps = self.cells_near(points)
            worst_first = np.argsort(-gaps, kind="stable")  # the last assignment stays
            cells[numbers[worst_first]] = candidates[worst_first]
            outside[numbers[worst_first]] = gaps[worst_first]
        return cells, outside

    def reference_points(self, points: Array) -> tuple[Index, Array]:
        """A cell for each point of the domain, and the point's reference coordinates in it.

        A point that counts as on the boundary may be many cell heights outside a graded mesh. It
        is moved into a cell nearby, since a polynomial is no guide so far from its cell.
        """
        cells, outside = self.locate(points)
        if (is_lost := np.isinf(outside)).any():
            centres = KDTree(self.corners.mean(axis=1).T)
            cells[is_lost] = centres.query(points[:, is_lost].T)[1]
        reference = self.reference_of(points, cells)
        is_far = outside > _EXTRAPOLATED
        far = reference[:, is_far]
        barycentric = np.vstack([1 - far.sum(axis=0), far]).clip(0)
        reference[:, is_far] = barycentric[1:] / barycentric.sum(axis=0)
        return cells, reference

    def refined(self, times: int) -> "Mesh":
        """Halve every edge `times` times. Facets and cells keep the names of their parents."""
        if not times:
            return self
        fine = Mesh(self.topology.refined(times))
        facets = fine.topology.boundary_facets()
        parent_facets = self._parent_facets(fine, facets)
        boundaries = {
            name: facets[np.isin(parent_facets, coarse)] for name, coarse in self.boundaries.items()
        }
        if not self.groups:
            return Mesh(fine.topology, boundaries)
        parents = self.locate(fine.corners.mean(axis=1))[0]
        groups = {name: inside[parents] for name, inside in self.groups.items()}
        return Mesh(fine.topology, boundaries, groups)

    def _parent_facets(self, fine: "Mesh", facets: Index) -> Index:
        """The facets of this mesh on which some boundary facets of its refinement lie."""
        owners = fine.topology.f2t[0, facets]
        parents = self.locate(fine.corners[:, :, owners].mean(axis=1))[0]
        reference = self.reference_of(fine.facet_corners(facets).mean(axis=1), parents)
        # On a facet, the barycentric coordinate of the opposite corner is 0.
        opposite_corners = np.vstack([1 - reference.sum(axis=0), reference]).argmin(axis=0)
        facet_opposite = np.empty(self.dimension + 1, dtype=np.intp)
        for local_facet, corners in enumerate(self.topology.refdom.facets):
            (missing,) = set(range(self.dimension + 1)) - set(corners)
            facet_opposite[missing] = local_facet
        return np.asarray(self.topology.t2f[facet_opposite[opposite_corners], parents])

    def edges(self) -> Array:
        """Every edge of a 2D mesh: (edges, 2 ends, 2 coordinates)."""
        return np.asarray(self.topology.p[:, self.topology.facets].T)


def area_normals(spans: Array) -> Array:
    """Normals as long as their facets are large, from the edges that leave each first corner."""
    if len(spans) == 3:
        return np.asarray(np.cross(spans[:, 0], spans[:, 1], axis=0) / 2)
    along_x, along_y = spans[:, 0]
    return np.stack([along_y, -along_x])


def box_mesh(nodes: list[Array], box_sides: dict[str, tuple[int, int]]) -> Mesh:
    """A grid cut into triangles or tetrahedra. `box_sides` gives each side's axis and end."""
    topology = topology_type(len(nodes)).init_tensor(*nodes)
    facets = topology.boundary_facets()
    corners = topology.p[:, topology.facets[:, facets]]
    sides = {
        name: (corners[axis] == nodes[axis][-side]).all(axis=0)
        for name, (axis, side) in box_sides.items()
    }
    return Mesh(topology, {name: facets[on_side] for name, on_side in sides.items()})
