"""Refine triangles locally, by newest-vertex bisection.

A triangle is cut from its newest vertex to the middle of the opposite edge, its refinement edge.
That middle is the newest vertex of both children. All descendants of a triangle have one of four
shapes, so the angles stay bounded. See Mitchell, ACM Trans. Math. Software 15 (1989), 326-347.
For the closure by marked edges, see Funken, Praetorius and Wissgott, Comput. Methods Appl. Math.
11 (2011), 460-490.

A curved cell is cut as if it were straight, and its map then carries the pieces to their places.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import Array, Index, Mask
from fem_cli.geometry.cell_types import TRIANGLE
from fem_cli.geometry.curves import CurvedCells
from fem_cli.geometry.maps import AffineMaps
from fem_cli.geometry.mesh import Mesh, simplices
from fem_cli.geometry.subdivision import move_vertices
from fem_cli.geometry.topology import Topology

_NONE = -1  # in place of a facet's or a vertex's number
# Edge k of a cell is opposite its corner k. These are the corners at its two ends.
_STARTS, _ENDS = [1, 2, 0], [2, 0, 1]


class _Cells(NamedTuple):
    """Triangles, along the last axis of each array.

    Attributes:
        corners: Three vertex numbers, the newest first. So edge 0 is the refinement edge.
        facets: For each of the three edges, the facet of the first mesh in which it lies.
        ancestors: The cell of the first mesh in which each lies.
        due: How many bisections each still needs.
    """

    corners: Index
    facets: Index
    ancestors: Index
    due: Index

    def chosen(self, which: Mask) -> "_Cells":
        return _Cells(*(part.compress(which, axis=-1) for part in self))


def _joined(parts: Sequence[_Cells]) -> _Cells:
    return _Cells(*(np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True)))


class Bisection:
    """A mesh of triangles that knows how each is to be bisected next.

    Args:
        mesh: The first mesh. Its cells are cut across their longest edges first.
        periodic: The axes along which the opposite sides of a box are to stay matched.
    """

    def __init__(self, mesh: Mesh, periodic: Collection[int] = ()) -> None:
        self.mesh = mesh
        self._first_mesh = mesh
        self._periodic = tuple(periodic)
        self._points: Array = mesh.topology.p
        corners = mesh.topology.t.astype(np.int64)
        longest = _edge_lengths(self._points, corners).argmax(axis=0)
        corners = np.take_along_axis(corners, (longest + np.arange(3)[:, None]) % 3, axis=0)
        cells = np.arange(mesh.cell_count)
        self._cells = _Cells(
            corners, _facets_of(mesh.topology, corners), cells, np.zeros_like(cells)
        )

    @property
    def diameters(self) -> Array:
        """The longest edge of each cell of `mesh`, before it is curved."""
        return np.asarray(_edge_lengths(self._points, self._cells.corners).max(axis=0))

    def refined(
        self, counts: Index, towards: Mapping[int, int] = MappingProxyType({})
    ) -> "Bisection":
        """A conforming refinement, in which the vertices keep their numbers.

        Args:
            counts: How often each cell is bisected at least. Two bisections halve it.
            towards: For some vertices, how often the cells at that vertex are then halved.
        """
        points, cells = self._points, self._cells._replace(due=np.asarray(counts, dtype=np.int64))
        while (cells.due > 0).any():
            is_marked = np.stack([cells.due > 0, cells.due > 1, cells.due > 1])
            points, cells = _bisected(points, cells, is_marked, self._periodic)
        points, cells = _graded(points, cells, towards, self._periodic)
        finer = copy(self)
        finer._points, finer._cells = points, cells
        finer.mesh = _as_mesh(points, cells, self._first_mesh)
        return finer


def _edge_lengths(points: Array, corners: Index) -> Array:
    """(edge, cell)"""
    return np.asarray(np.hypot(*(points[:, corners[_STARTS]] - points[:, corners[_ENDS]])))


def _facets_of(topology: Topology, corners: Index) -> Index:
    """The mesh's number for the edge opposite each corner."""
    # The mesh sorts a cell's corners. Its facets are then opposite the third, first and second.
    ranks = (corners[:, None] > corners).sum(axis=1)
    return np.take_along_axis(topology.t2f, (ranks + 1) % 3, axis=0)


def _as_mesh(points: Array, cells: _Cells, first_mesh: Mesh) -> Mesh:
    curved: tuple[CurvedCells, ...] = ()
    if first_mesh.curved:
        points, bent = _bent(points, cells, first_mesh)
        curved = (bent,)
    topology = simplices(points, cells.corners)
    is_inherited = cells.facets != _NONE
    old, new = cells.facets[is_inherited], _facets_of(topology, cells.corners)[is_inherited]

    def facets_in(facets: Index) -> Index:
        return np.unique(new[np.isin(old, facets)])

    return Mesh(
        topology,
        {name: facets_in(facets) for name, facets in first_mesh.boundaries.items()},
        {name: inside[cells.ancestors] for name, inside in first_mesh.groups.items()},
        tuple(replace(arc, facets=facets_in(arc.facets)) for arc in first_mesh.arcs),
        curved,
    )


def _bent(points: Array, cells: _Cells, first_mesh: Mesh) -> tuple[Array, CurvedCells]:
    """Carry the pieces of straight cells to the curved ones. Returns the vertices there too."""
    (curved,) = first_mesh.curved
    rows = curved.rows_of(cells.ancestors)
    chosen = np.flatnonzero(rows >= 0)
    vertices = cells.corners[:, chosen]
    straight = AffineMaps(TRIANGLE, points[:, first_mesh.topology.t[:, cells.ancestors[chosen]]])
    corners = np.stack([straight.reference_of(points[:, row]) for row in vertices], axis=2)
    points = points.copy()
    move_vertices(points, vertices.T, curved.offsets(rows[chosen], corners))
    return points, curved.parts(chosen, rows[chosen], corners, vertices)


def _graded(
    points: Array, cells: _Cells, towards: Mapping[int, int], periodic: Sequence[int]
) -> tuple[Array, _Cells]:
    """Halve the cells at some vertices again and again, by bisecting the edges that end there."""
    halvings = np.zeros(points.shape[1] + 1, dtype=np.intp)  # the last stands for all new vertices
    halvings[list(towards)] = list(towards.values())
    if not halvings.any():
        return points, cells
    for low, high in _opposite_pairs(points, np.arange(points.shape[1])[None], periodic):
        halvings[low] = halvings[high] = np.maximum(halvings[low], halvings[high])
    is_centre = halvings.take(cells.corners, mode="clip") > 0
    points, cells = _bisected(points, cells, is_centre[_STARTS] | is_centre[_ENDS], periodic)
    remaining = halvings.take(cells.corners, mode="clip") - 1
    is_near = (remaining > 0).any(axis=0)
    points, rings = _rings(points, cells.chosen(is_near), remaining[:, is_near])
    return points, _joined([cells.chosen(~is_near), rings])


def _rings(points: Array, cells: _Cells, halvings: Index) -> tuple[Array, _Cells]:
    """Halve cells towards one corner each, their centre: the one whose `halvings` are positive.

    They have been halved so before. So each has its refinement edge on a spoke, an edge that ends
    at the centre, and no other cell is affected. The half at the centre is then similar to the
    whole, so all levels can be cut at once.
    """
    count = points.shape[1]
    is_centre = halvings > 0
    centres, depths = (cells.corners * is_centre).sum(axis=0), halvings.max(axis=0)
    # A spoke is known by its two ends. It gets one new vertex for each level.
    is_spoke = ~is_centre
    keys, first, numbers = np.unique(
        (centres * count + cells.corners)[is_spoke], return_index=True, return_inverse=True
    )
    spoke_depths = np.broadcast_to(depths, is_spoke.shape)[is_spoke][first]
    spokes, levels = _repeated(spoke_depths)
    near, far = (points[:, ends] for ends in np.divmod(keys[spokes], count))
    points = np.hstack([points, near + (far - near) * 0.5 ** (levels + 1)])
    first_middles = np.zeros_like(cells.corners)
    first_middles[is_spoke] = count + (np.cumsum(spoke_depths) - spoke_depths)[numbers]

    # One copy of each cell for each level, and the middle of the spoke to each of its corners.
    originals, levels = _repeated(depths)
    copies = _Cells(*(part[..., originals] for part in cells))
    is_spoke, middles = is_spoke[:, originals], first_middles[:, originals] + levels
    corners = np.where(is_spoke & (levels > 0), middles - 1, copies.corners)
    on_edges = np.where(is_spoke[_STARTS], middles[_STARTS], middles[_ENDS])
    # The piece at the centre is the next level's copy, unless no bisections are due any more.
    copies = copies._replace(corners=corners, due=2 * (depths[originals] - levels))
    pieces = _split(copies, np.where(is_spoke, on_edges, _NONE))
    is_cut_further = np.isin(pieces.corners, centres).any(axis=0) & (pieces.due > 0)
    return points, pieces.chosen(~is_cut_further)


def _repeated(counts: Index) -> tuple[Index, Index]:
    """Each index as often as `counts` says, and the number of each repetition from 0."""
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) - (np.cumsum(counts) - counts)[indices]


def _opposite_pairs(
    points: Array, entities: Index, periodic: Sequence[int]
) -> Iterator[tuple[Index, Index]]:
    """For each periodic axis, the vertices or edges on its low side and their images.

    Each column of `entities` holds the vertex numbers of one.
    """
    for axis in periodic:
        across, along = points[axis, entities], points[1 - axis, entities].sum(axis=0)
        low = np.flatnonzero((across == points[axis].min()).all(axis=0))
        high = np.flatnonzero((across == points[axis].max()).all(axis=0))
        yield low[np.argsort(along[low])], high[np.argsort(along[high])]


def _bisected(
    points: Array, cells: _Cells, is_marked: Mask, periodic: Sequence[int]
) -> tuple[Array, _Cells]:
    """Bisect the marked edges (edge, cell), and as many others as conformity takes."""
    count = points.shape[1]
    starts, ends = cells.corners[_STARTS], cells.corners[_ENDS]
    keys, edges = np.unique(
        np.minimum(starts, ends) * count + np.maximum(starts, ends), return_inverse=True
    )
    edges = edges.reshape(starts.shape)
    vertices = np.stack(np.divmod(keys, count))
    is_cut = np.zeros(len(keys), dtype=bool)
    is_cut[edges[is_marked]] = True
    _close(is_cut, edges, list(_opposite_pairs(points, vertices, periodic)))
    middles = np.where(is_cut, count + np.cumsum(is_cut) - 1, _NONE)[edges]
    points = np.hstack([points, points[:, vertices[:, is_cut]].mean(axis=1)])
    return points, _split(cells, middles)


def _split(cells: _Cells, middles: Index) -> _Cells:
    """Bisect the edges that have a middle vertex: (edge, cell)."""
    is_split = middles[0] != _NONE
    children = _children(cells.chosen(is_split), middles[0, is_split])
    # The children's refinement edges are the parent's other two edges.
    child_middles = np.concatenate([middles[2, is_split], middles[1, is_split]])
    is_split_again = child_middles != _NONE
    grandchildren = _children(children.chosen(is_split_again), child_middles[is_split_again])
    return _joined([cells.chosen(~is_split), children.chosen(~is_split_again), grandchildren])


def _close(is_cut: Mask, edges: Index, opposite_pairs: Sequence[tuple[Index, Index]]) -> None:
    """Cut the refinement edge of each cell with an edge that is cut, until none is left."""
    known = 0
    while (count := int(np.count_nonzero(is_cut))) > known:
        known = count
        for low, high in opposite_pairs:
            is_cut[low] = is_cut[high] = is_cut[low] | is_cut[high]
        is_cut[edges[0, is_cut[edges[1]] | is_cut[edges[2]]]] = True


def _children(cells: _Cells, middles: Index) -> _Cells:
    """First all those at their parent's corner 1, then all those at its corner 2."""
    newest, left, right = cells.corners
    base, right_side, left_side = cells.facets
    inner = np.full_like(base, _NONE)
    inherited = cells.ancestors, cells.due - 1
    at_left = np.array([middles, newest, left]), np.array([left_side, base, inner])
    at_right = np.array([middles, right, newest]), np.array([right_side, inner, base])
    return _joined([_Cells(*at_left, *inherited), _Cells(*at_right, *inherited)])
