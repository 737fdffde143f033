"""An unstructured mesh with named parts, whose cells may be curved."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from fem_cli.arrays import EPSILON, Array, Index, Mask, chunks, grid_points
from fem_cli.geometry.cell_types import TRIANGLE, CellType, simplex
from fem_cli.geometry.curves import Arc, CurvedCells, cells_on_arcs
from fem_cli.geometry.lagrange import lattice, map_functions
from fem_cli.geometry.maps import AffineMaps, CellMaps, PolynomialMaps
from fem_cli.geometry.point_search import PointSearch
from fem_cli.geometry.points import Points, Rule, at, group_variable
from fem_cli.geometry.quadrature import quadrature
from fem_cli.geometry.subdivision import Subdivision
from fem_cli.geometry.topology import NONE, Topology

Cells: TypeAlias = Index | slice

# The degrees that the quadrature rules of each level integrate exactly.
_CELL_DEGREES = (2, 4, 6, 8)
_FACET_DEGREES = (3, 7, 11, 15)
# The box round a cell is a little wider than the cell, so that rounding loses no vertex.
_MARGIN = 1e-3
_EXTRAPOLATED = 1e-3  # in cell heights; a function is continued so far beyond its cell
_NUDGE = 1e-6  # of a cell's size: a step that tells the two faces of a crack apart
# Of a cell's size: a departure from an affine cell that counts as none. Meshers leave that much.
_STRAIGHT = 1e-12
_ROUNDINGS = 4  # of the coordinates: likewise
# A Jacobian may touch 0, as in a quarter-point cell. Below this part of its mean it is negative.
_INVERTED = -1e-6
_BULGE_STEPS, _BULGE_SAFETY = 4, 1.25  # a lattice of so many steps finds a bulge within this factor
# The simplices of a grid's cell, by dimension. Its corners count in binary, with x as lowest digit.
# Stored results depend on their order.
_GRID_SIMPLICES: dict[int, list[tuple[int, ...]]] = {
    2: [(0, 2, 3), (0, 1, 3)],
    3: [(0, 2, 6, 7), (0, 2, 3, 7), (0, 1, 3, 7), (0, 4, 6, 7), (0, 1, 5, 7), (0, 4, 5, 7)],
}


def simplices(points: Array, cells: Index) -> Topology:
    """The topology of triangles or tetrahedra, with each point and each cell as a column."""
    return Topology(points, {simplex(len(points)): cells})


class _Kind(NamedTuple):
    """What cells have in common whose maps are computed together."""

    cell_type: CellType
    is_affine: bool
    curved: CurvedCells | None = None


@dataclass(frozen=True)
class Mesh:
    """Triangles, quadrilaterals or both; tetrahedra; or hexahedra.

    Attributes:
        topology: The vertices `p`, the cells `t` and their facets.
        boundaries: The facet numbers of each named part of the boundary. No facet is in two.
        groups: Which cells are in each named group.
        arcs: The edges of triangles that follow circles.
        curved: The cells that are curved, by type. By default they are those on `arcs`.
    """

    topology: Topology
    boundaries: dict[str, Index] = field(default_factory=dict)
    groups: dict[str, Mask] = field(default_factory=dict)
    arcs: tuple[Arc, ...] = ()
    curved: tuple[CurvedCells, ...] = ()

    def __post_init__(self) -> None:
        if not self.curved and any(len(arc.facets) for arc in self.arcs):
            object.__setattr__(self, "curved", (cells_on_arcs(self.topology, self.arcs),))

    def at_degree(self, degree: int) -> "Mesh":
        """With polynomials of that degree in place of the arcs. The cells of a file stay."""
        if not self.arcs or all(each.degree == degree for each in self.curved):
            return self
        return replace(self, curved=tuple(replace(each, degree=degree) for each in self.curved))

    @property
    def dimension(self) -> int:
        return len(self.topology.p)

    @property
    def cell_count(self) -> int:
        return int(self.topology.t.shape[1])

    @property
    def has_only_simplices(self) -> bool:
        return all(cell_type.is_simplex for cell_type in self.topology.cell_types)

    @property
    def geometric_degree(self) -> int:
        """The highest degree of a cell's map."""
        return max((each.degree for each in self.curved), default=1)

    @property
    def corners(self) -> Array:
        """(coordinate, corner, cell). A triangle among quadrilaterals repeats its last corner."""
        return self.topology.p.take(self.topology.t, axis=1)

    @property
    def jacobians(self) -> Array:
        """Of straight simplices: (cell, coordinate, reference coordinate)."""
        corners = self.corners
        return np.moveaxis(corners[:, 1:] - corners[:, :1], 2, 0)

    @property
    def inverse_jacobians(self) -> Array:
        """Of straight simplices: (cell, reference coordinate, coordinate)."""
        return np.asarray(np.linalg.inv(self.jacobians))

    def facet_corners(self, facets: Index) -> Array:
        """(coordinate, corner, facet)"""
        return np.asarray(self.topology.p[:, self.topology.facets[:, facets]])

    def facet_simplices(self, facets: Index) -> tuple[Index, Index]:
        """Facets with their squares cut in two: the vertices (corner, piece), and each's facet."""
        vertices = self.topology.facets[:, facets]
        if len(vertices) == self.dimension:
            return vertices, facets
        return np.hstack([vertices[:3], vertices[1:]]), np.tile(facets, 2)

    def numbers_of(self, cells: Cells) -> Index:
        return np.arange(*cells.indices(self.cell_count)) if isinstance(cells, slice) else cells

    def indicators(self, cells: Cells) -> Points:
        """For each group, the variable that says which of the cells are in it."""
        return {group_variable(name): inside[cells, None] for name, inside in self.groups.items()}

    @cached_property
    def _kinds(self) -> tuple[list[_Kind], Index]:
        """The kinds of cell, and the number of each cell's kind."""
        kinds: list[_Kind] = []
        numbers = np.empty(self.cell_count, dtype=np.int8)

        def note(cells: Cells, kind: _Kind) -> None:
            numbers[cells] = len(kinds)
            kinds.append(kind)

        for block in self.topology.blocks:
            cell_type = block.cell_type
            note(block.cells, _Kind(cell_type, is_affine=True))
            if not cell_type.is_simplex:
                corners = self.topology.p[:, self.topology.corners_of(block)]
                skew = block.cells.start + np.flatnonzero(_is_skew(cell_type, corners))
                note(skew, _Kind(cell_type, is_affine=False))
        for curved in self.curved:
            if curved.degree > 1:
                note(curved.cells, _Kind(curved.cell_type, is_affine=False, curved=curved))
        return kinds, numbers

    def alike(self, cells: Cells = slice(None)) -> Iterator[tuple[Cells, Cells]]:
        """Sort cells into those that share `maps`. Yields their places in `cells`, and them."""
        kinds, numbers = self._kinds
        numbers = numbers[cells]
        if numbers.size and numbers.min() == numbers.max():
            yield slice(None), cells
            return
        everyone = self.numbers_of(cells)
        for kind in range(len(kinds)):
            if (places := np.flatnonzero(numbers == kind)).size:
                yield places, everyone[places]

    def chunks(self, size_each: int) -> Iterator[Cells]:
        """All cells, in runs that share `maps` and have about CHUNK numbers at so many a cell."""
        for _, cells in self.alike():
            if isinstance(cells, slice):
                yield from chunks(self.cell_count, size_each)
            else:
                yield from (cells[part] for part in chunks(len(cells), size_each))

    def cell_type_of(self, cells: Cells) -> CellType:
        """That of some cells that are `alike`."""
        return self._kind_of(cells).cell_type

    def _kind_of(self, cells: Cells) -> _Kind:
        kinds, numbers = self._kinds
        return kinds[numbers[(cells.start or 0) if isinstance(cells, slice) else cells[0]]]

    def maps(self, cells: Cells) -> CellMaps:
        """From the reference cell onto some cells that are `alike`."""
        cell_type, is_affine, curved = self._kind_of(cells)
        vertices = self.topology.t[: cell_type.corner_count, cells]
        if is_affine:
            frame = vertices if cell_type.is_simplex else vertices[[0, *cell_type.axis_corners]]
            return AffineMaps(cell_type, self.topology.p.take(frame, axis=1))
        corners = self.topology.p.take(vertices.T, axis=1)
        functions = map_functions(cell_type, curved.degree if curved else 1)
        nodes = (corners - corners[..., :1]) @ cell_type.corner_functions(functions.nodes)
        if curved:
            rows, copies = np.unique(curved.rows_of(self.numbers_of(cells)), return_inverse=True)
            nodes += curved.offsets(rows, functions.nodes[:, None])[:, copies]
        return PolynomialMaps(functions, corners[..., 0], nodes)

    @cached_property
    def volume(self) -> float:
        return float(self.volumes.sum())

    @property
    def volumes(self) -> Array:
        """Of each cell. They are computed anew each time, to spare the memory."""
        volumes = np.empty(self.cell_count)
        for cells in self.chunks(self.dimension**2 * self.geometric_degree):
            maps = self.maps(cells)
            degree = 0 if maps.is_affine else self.dimension * self.geometric_degree
            points, weights = quadrature(maps.cell_type, degree)
            determinants = maps.jacobians(points).determinants
            volumes[cells] = maps.cell_type.volume * np.abs((determinants * weights).sum(axis=1))
        return volumes

    def inverted_cell(self, reference: Mapping[CellType, Array]) -> int | None:
        """The first cell whose Jacobian changes its sign among the reference points of its type.

        A whole cell may be a mirror image of the reference cell.
        """
        for cells in self.chunks(max(points.shape[1] for points in reference.values())):
            cell_type, is_affine, _ = self._kind_of(cells)
            if is_affine:
                continue
            determinants = self.maps(cells).jacobians(reference[cell_type]).determinants
            signed = determinants * np.where(determinants.sum(axis=1, keepdims=True) < 0, -1, 1)
            is_inverted = signed.min(axis=1) < _INVERTED * np.abs(determinants).mean(axis=1)
            if is_inverted.any():
                return int(self.numbers_of(cells)[is_inverted.argmax()])
        return None

    @property
    def centres(self) -> Array:
        """The image of the centre of each cell's reference cell, as columns."""
        centres = np.empty((self.dimension, self.cell_count))
        for cells in self.chunks(len(self.topology.t)):
            maps = self.maps(cells)
            centres[:, cells] = maps.places(maps.cell_type.centre)[..., 0]
        return centres

    @cached_property
    def bulges(self) -> Array:
        """For each cell, a bound on how far its true shape lies from the straight cell."""
        bulges = np.zeros(self.cell_count)
        for curved in self.curved:
            points = lattice(curved.cell_type, _BULGE_STEPS)
            offsets = curved.offsets(np.arange(len(curved.cells)), points[:, None])
            bulges[curved.cells] = _BULGE_SAFETY * np.linalg.norm(offsets, axis=0).max(axis=1)
        return bulges

    def boxes(self, cells: Cells = slice(None), of_corners: bool = False) -> tuple[Array, Array]:
        """The least and the greatest coordinates, as columns, of cells or just their corners."""
        points, vertices = self.topology.p, self.topology.t[:, cells]
        low = points.take(vertices[0], axis=1)
        high = low.copy()
        for row in vertices[1:]:
            corner = points.take(row, axis=1)
            np.minimum(low, corner, out=low)
            np.maximum(high, corner, out=high)
        if self.curved and not of_corners:
            return low - self.bulges[cells], high + self.bulges[cells]
        return low, high

    def place(self, reference: Array, cells: Cells) -> Array:
        """Reference points in each of some cells of one type: (coordinate, cell, point)."""
        places = np.empty((self.dimension, len(self._kinds[1][cells]), reference.shape[1]))
        for rows, some in self.alike(cells):
            places[:, rows] = self.maps(some).places(reference)
        return places

    def true_places(self, cell_type: CellType, cells: Index, reference: Array) -> Array:
        """As `place`, on the arcs themselves, for points that differ: (axis, cell, point)."""
        corners = self.topology.p[:, self.topology.t[: cell_type.corner_count, cells]]
        weights = cell_type.corner_functions(reference)
        spans = corners - corners[:, :1]
        places: Array = corners[:, 0, :, None] + np.einsum("akc,kcp->acp", spans, weights)
        for curved in self.curved:
            rows = curved.rows_of(cells)
            if (is_bent := rows >= 0).any():
                places[:, is_bent] += curved.offsets(rows[is_bent], reference[:, is_bent])
        return places

    def interior(self, level: int) -> Rule:
        """A quadrature rule over all cells, with a row for each."""
        degree = _CELL_DEGREES[level]
        rules = {each: quadrature(each, degree) for each in self.topology.cell_types}
        count = max(len(weights) for _, weights in rules.values())
        places = np.empty((self.dimension, self.cell_count, count))
        weights = np.zeros((self.cell_count, count))
        for cells in self.chunks(count):
            maps = self.maps(cells)
            reference, shares = rules[maps.cell_type]
            # A shorter rule repeats points, with no weight.
            places[:, cells] = maps.places(reference.take(range(count), axis=1, mode="wrap"))
            sizes = maps.cell_type.volume * np.abs(maps.jacobians(reference).determinants)
            weights[cells, : len(shares)] = sizes * shares
        return at(places) | self.indicators(slice(None)), weights

    def boundary(self, name: str, level: int) -> Rule:
        """A quadrature rule over a part of the boundary, with outward normals."""
        return self.facet_rule(self.boundaries[name], level)

    def facet_rule(self, facets: Index, level: int) -> Rule:
        """A quadrature rule with a row for each facet. The normals point out of its first cell."""
        points, shares = quadrature(self.topology.cell_types[0].facet_type, _FACET_DEGREES[level])
        is_flat = self.geometric_degree == 1 and len(self.topology.facets) == self.dimension
        places = np.empty((self.dimension, len(facets), len(shares)))
        normals = np.empty((self.dimension, len(facets), 1 if is_flat else len(shares)))
        weights = np.empty(places.shape[1:])
        for cell_type, facet, cells, rows in self.topology.cells_on(facets):
            reference = cell_type.on_facet(facet, points)
            for part, some in self.alike(cells):
                maps = self.maps(some)
                places[:, rows[part]] = maps.places(reference)
                jacobians = maps.jacobians(reference[:, : normals.shape[2]])
                normals[:, rows[part]], areas = jacobians.on_facet(cell_type, facet)
                weights[rows[part]] = areas * shares
        if is_flat:
            # Exactly on a side that lies across an axis, as a formula may have no value beyond it.
            corners = self.facet_corners(facets)[..., None]
            places = places.clip(corners.min(axis=1), corners.max(axis=1))
        return at(places, normals) | self.indicators(self.topology.f2t[0, facets]), weights

    def reference_of(self, points: Array, cells: Index) -> Array:
        """The reference coordinates of each column of `points` in its own cell."""
        reference = np.empty(points.shape)
        for rows, some in self.alike(cells):
            reference[:, rows] = self.maps(some).reference_of(points[:, rows])
        return reference

    def _outside(self, points: Array, cells: Index) -> Array:
        """How far each point lies outside its cell, in heights of the cell."""
        outside = np.empty(len(cells))
        for rows, some in self.alike(cells):
            maps = self.maps(some)
            outside[rows] = maps.cell_type.outside(maps.reference_of(points[:, rows]))
        return outside

    def cells_near(self, points: Array, towards: Array | None = None) -> tuple[Index, Index, Array]:
        """Pair each column of `points` with every cell that may hold it.

        Args:
            points: As columns.
            towards: For each, a unit vector to the side from which it is approached.

        Returns:
            For each pair the point's number, the cell's, and how far the point lies outside the
            cell, in heights of the cell. That is negative inside.
        """
        search = PointSearch(points)
        found = []
        for some in chunks(self.cell_count, self.dimension):
            low, high = self.boxes(some)
            sizes = (high - low).max(axis=0)
            numbers, rows = search.in_boxes(low - _MARGIN * sizes, high + _MARGIN * sizes)
            places, cells = points[:, numbers], some.start + rows
            if towards is not None:
                places += _NUDGE * sizes[rows] * towards[:, numbers]
            found.append((numbers, cells, self._outside(places, cells)))
        numbers, cells, outside = map(np.concatenate, zip(*found, strict=True))
        return numbers, cells, outside

    def locate(self, points: Array, towards: Array | None = None) -> tuple[Index, Array]:
        """The cell that best holds each point, and how far outside it is, in cell heights."""
        cells = np.zeros(points.shape[1], dtype=np.intp)
        outside = np.full(points.shape[1], np.inf)
        if points.size:
            numbers, candidates, gaps = self.cells_near(points, towards)
            worst_first = np.argsort(-gaps, kind="stable")  # the last assignment stays
            cells[numbers[worst_first]] = candidates[worst_first]
            outside[numbers[worst_first]] = gaps[worst_first]
        return cells, outside

    def reference_points(self, points: Array, towards: Array | None = None) -> tuple[Index, Array]:
        """A cell for each point of the domain, and the point's reference coordinates in it.

        A point that counts as on the boundary may be many cell heights outside a graded mesh. It
        is moved into a cell nearby, since a polynomial is no guide so far from its cell.
        """
        from scipy.spatial import KDTree

        cells, outside = self.locate(points, towards)
        if (is_lost := np.isinf(outside)).any():
            cells[is_lost] = KDTree(self.centres.T).query(points[:, is_lost].T)[1]
        reference = self.reference_of(points, cells)
        far = np.flatnonzero(outside > _EXTRAPOLATED)
        for rows, some in self.alike(cells[far]):
            reference[:, far[rows]] = self.cell_type_of(some).clamped(reference[:, far[rows]])
        return cells, reference

    def refined(self, times: int) -> "Mesh":
        """Halve every edge `times` times. Facets and cells keep the names of their parents."""
        mesh = self
        for _ in range(times):
            halved = Subdivision(mesh.topology, mesh.curved)
            mesh = Mesh(
                halved.topology,
                {name: halved.facets_in(facets) for name, facets in mesh.boundaries.items()},
                {name: inside[halved.parents] for name, inside in mesh.groups.items()},
                tuple(replace(arc, facets=halved.facets_in(arc.facets)) for arc in mesh.arcs),
                tuple(halved.curved),
            )
        return mesh

    @property
    def straight_triangles(self) -> Mask:
        """Which cells are."""
        is_one = np.zeros(self.cell_count, dtype=bool)
        for cell_type, cells in self.topology.blocks:
            is_one[cells] = cell_type is TRIANGLE
        return np.asarray(is_one & (self.bulges == 0))

    def without(self, removed: Mask, new_boundaries: Mapping[str, Index]) -> "Mesh":
        """The other cells, with their names and shapes, and only the vertices that they use.

        Args:
            removed: Which cells to leave out.
            new_boundaries: More named facets, by their numbers in this mesh.
        """
        old, is_kept = self.topology, ~removed
        cells = {
            block.cell_type: old.corners_of(block)[:, is_kept[block.cells]]
            for block in old.blocks
            if is_kept[block.cells].any()
        }
        topology = Topology(old.p, cells).remove_unused_nodes()
        # The cells keep the order of their corners. A facet that is NONE lands in the last place.
        numbers = np.full(old.facets.shape[1] + 1, NONE)
        numbers[old.t2f[: len(topology.t2f), is_kept]] = topology.t2f

        def facets_left(facets: Index) -> Index:
            return np.setdiff1d(numbers[facets], [NONE])

        named = {**self.boundaries, **new_boundaries}
        arcs = [replace(arc, facets=facets_left(arc.facets)) for arc in self.arcs]
        return Mesh(
            topology,
            {name: facets_left(facets) for name, facets in named.items()},
            {name: inside[is_kept] for name, inside in self.groups.items()},
            tuple(arc for arc in arcs if arc.facets.size),
            tuple(each.among(is_kept) for each in self.curved if is_kept[each.cells].any()),
        )

    def edges(self) -> Array:
        """Every edge of a 2D mesh as a straight segment: (edges, 2 ends, 2 coordinates)."""
        return np.asarray(self.topology.p[:, self.topology.facets].T)


def is_negligible(offsets: Array, corners: Array) -> Mask:
    """For each cell, whether offsets (coordinate, point, cell) are lost beside its corners."""
    sizes = np.ptp(corners, axis=1).max(axis=0)
    noise = _STRAIGHT * sizes + _ROUNDINGS * EPSILON * np.abs(corners).max(axis=(0, 1))
    return np.asarray(np.abs(offsets).max(axis=(0, 1)) <= noise)


def _is_skew(cube: CellType, corners: Array) -> Mask:
    """Whether each quadrilateral or hexahedron differs from every affine image of the cube."""
    affine = AffineMaps(cube, corners[:, [0, *cube.axis_corners]]).places(cube.corners)
    return ~is_negligible(corners - affine.swapaxes(1, 2), corners)


def area_normals(spans: Array) -> Array:
    """Normals as long as their facets are large, from the edges that leave each first corner."""
    if len(spans) == 3:
        return np.asarray(np.cross(spans[:, 0], spans[:, 1], axis=0) / 2)
    along_x, along_y = spans[:, 0]
    return np.stack([along_y, -along_x])


def box_mesh(nodes: list[Array], box_sides: dict[str, tuple[int, int]]) -> Mesh:
    """A grid cut into triangles or tetrahedra. `box_sides` gives each side's axis and end."""
    dimension = len(nodes)
    shape = [len(axis) for axis in nodes]
    # The vertices count along y first, then along x, and then along z. So do the grid's cells.
    slowest_first = [0, 1] if dimension == 2 else [2, 0, 1]
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape([shape[k] for k in slowest_first])
    points = grid_points([nodes[k] for k in slowest_first])[np.argsort(slowest_first)]
    corners = np.stack(
        [
            numbers[tuple(slice(1, None) if corner >> k & 1 else slice(-1) for k in slowest_first)]
            for corner in range(2**dimension)
        ]
    ).reshape(2**dimension, -1)
    topology = simplices(points, np.hstack([corners[list(c)] for c in _GRID_SIMPLICES[dimension]]))
    facets = topology.boundary_facets()
    ends = topology.p[:, topology.facets[:, facets]]
    sides = {
        name: (ends[axis] == nodes[axis][-side]).all(axis=0)
        for name, (axis, side) in box_sides.items()
    }
    return Mesh(topology, {name: facets[on_side] for name, on_side in sides.items()})
