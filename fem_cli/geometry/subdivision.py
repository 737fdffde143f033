"""Halve every edge of a mesh. The new vertices are the centres of the edges, squares and cubes."""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import EPSILON, Array, Index
from fem_cli.geometry.cell_types import HEXAHEDRON, TETRAHEDRON, TRIANGLE, CellType, Entity
from fem_cli.geometry.curves import CurvedCells
from fem_cli.geometry.topology import Block, Topology

# The children's corners, as places in `_centred`. Stored results depend on their order.
_TRIANGLE_CHILDREN = [(0, 3, 5), (1, 3, 4), (2, 5, 4), (3, 4, 5)]
_TETRAHEDRON_TIPS = [(0, 4, 6, 7), (1, 4, 5, 8), (2, 5, 6, 9), (3, 7, 8, 9)]
# The octahedron between the tips is cut round one of its diagonals, which each row begins with.
_OCTAHEDRON_CUTS = [
    [(6, 8, 4, 5), (6, 8, 4, 7), (6, 8, 5, 9), (6, 8, 7, 9)],
    [(5, 7, 4, 8), (5, 7, 8, 9), (5, 7, 9, 6), (5, 7, 6, 4)],
    [(4, 9, 5, 8), (4, 9, 8, 7), (4, 9, 7, 6), (4, 9, 6, 5)],
]
_ROUNDINGS = 4  # of the coordinates; a smaller offset would only move a vertex off a straight side


class _Children(NamedTuple):
    """The same child of each of some cells.

    Attributes:
        corners: Its corners, as places in `_centred`.
        parents: Those cells, counted within their block.
    """

    corners: Entity
    parents: Index


class Subdivision:
    """A mesh's topology, halved. In one of triangles alone, cell k has the children k + j n.

    Attributes:
        topology: The finer one. The old vertices keep their numbers.
        parents: The old cell of each new one.
        curved: The new curved cells.
    """

    def __init__(self, coarse: Topology, curved: tuple[CurvedCells, ...]) -> None:
        self._coarse = coarse
        points, self._vertices = _new_vertices(coarse)
        curved_by_type = {each.cell_type: each for each in curved}
        for block in coarse.blocks:
            if bent := curved_by_type.get(block.cell_type):
                corner_count = block.cell_type.corner_count
                new = self._vertices[block.cell_type][corner_count:, bent.cells - block.cells.start]
                centres = _centres(block.cell_type)[:, None, corner_count:]
                move_vertices(points, new.T, bent.offsets(np.arange(len(bent.cells)), centres))
        cells: dict[CellType, Index] = {}
        parents: list[Index] = []
        self.curved: list[CurvedCells] = []
        for block in coarse.blocks:
            cell_type, vertices = block.cell_type, self._vertices[block.cell_type]
            children = list(_children(block, points, vertices))
            cells[cell_type] = np.hstack([vertices[list(c)][:, some] for c, some in children])
            own_parents = block.cells.start + np.concatenate([some for _, some in children])
            if bent := curved_by_type.get(cell_type):
                rows = bent.rows_of(own_parents)
                chosen = np.flatnonzero(rows >= 0)
                kinds = np.repeat(np.arange(len(children)), [len(some) for _, some in children])
                corners = _centres(cell_type)[:, np.array([c for c, _ in children])[kinds[chosen]]]
                numbers = sum(map(len, parents)) + chosen
                self.curved.append(
                    bent.parts(numbers, rows[chosen], corners, cells[cell_type][:, chosen])
                )
            parents.append(own_parents)
        self.topology = Topology(points, cells)
        self.parents: Index = np.concatenate(parents)

    def facets_in(self, facets: Index) -> Index:
        """The new facets that make up some old ones, rising."""
        starts = {block.cell_type: block.cells.start for block in self._coarse.blocks}
        pieces = [
            self._vertices[cell_type][:, cells - starts[cell_type]][list(piece)]
            for cell_type, facet, cells, _ in self._coarse.cells_on(facets)
            for piece in _pieces_of_facet(cell_type, facet)
        ]
        return np.sort(self.topology.find_facets(np.hstack(pieces))) if pieces else facets


def move_vertices(points: Array, vertices: Index, offsets: Array) -> None:
    """Add offsets (coordinate, ...) to vertices (...), once to each however often it is named."""
    straight = points[:, vertices]
    is_real = np.abs(offsets) > _ROUNDINGS * EPSILON * np.abs(straight).max(axis=0)
    points[:, vertices] = np.where(is_real, straight + offsets, straight)


@cache
def _centred(cell_type: CellType) -> list[Entity]:
    """The parts of a cell whose centres are corners of its children."""
    everything = tuple(range(cell_type.corner_count))
    entities = [*((corner,) for corner in everything), *cell_type.edges]
    if cell_type is HEXAHEDRON:
        entities += cell_type.facets
    if not cell_type.is_simplex:
        entities.append(everything)
    return entities


@cache
def _centres(cell_type: CellType) -> Array:
    """Those centres in the reference cell, as columns."""
    return np.stack([cell_type.corners[:, part].mean(axis=1) for part in _centred(cell_type)], 1)


def _new_vertices(topology: Topology) -> tuple[Array, dict[CellType, Index]]:
    """All vertices, as if the cells were straight, and their numbers at `_centred` of each cell."""
    points = [topology.p]

    def first_of_new(corners: Index) -> int:
        first = sum(part.shape[1] for part in points)
        points.append(topology.p[:, corners].mean(axis=1))
        return first

    first_on_edges = first_of_new(topology.edges)
    vertices = {}
    for block in topology.blocks:
        cell_type, corners = block.cell_type, topology.corners_of(block)
        rows = [corners, first_on_edges + topology.t2e[: len(cell_type.edges), block.cells]]
        if cell_type is HEXAHEDRON:
            rows.append(first_of_new(topology.facets) + topology.t2f)
        if not cell_type.is_simplex:
            rows.append(first_of_new(corners) + np.arange(block.count, dtype=corners.dtype)[None])
        vertices[cell_type] = np.vstack(rows)
    return np.hstack(points), vertices


@cache
def _common_children(cell_type: CellType) -> list[Entity]:
    """The children that every cell of a type has."""
    if cell_type.is_simplex:
        return list(_TRIANGLE_CHILDREN if cell_type is TRIANGLE else _TETRAHEDRON_TIPS)
    places = {tuple(centre): place for place, centre in enumerate(_centres(cell_type).T)}
    corners = cell_type.corners.T
    return [tuple(places[tuple((own + corner) / 2)] for corner in corners) for own in corners]


def _children(block: Block, points: Array, vertices: Index) -> Iterator[_Children]:
    everyone = np.arange(block.count)
    for corners in _common_children(block.cell_type):
        yield _Children(corners, everyone)
    if block.cell_type is TETRAHEDRON:
        # The shortest diagonal as seen along z, and the last of those that are equal.
        ends = [points[:2, vertices[list(cut[0][:2])]] for cut in _OCTAHEDRON_CUTS]
        squares = np.stack([((end[:, 0] - end[:, 1]) ** 2).sum(axis=0) for end in ends])
        choices = len(squares) - 1 - squares[::-1].argmin(axis=0)
        for alternatives in zip(*_OCTAHEDRON_CUTS, strict=True):
            for choice, corners in enumerate(alternatives):
                yield _Children(corners, np.flatnonzero(choices == choice))


@cache
def _pieces_of_facet(cell_type: CellType, facet: int) -> list[Entity]:
    """The children's facets that lie in one of the cell's, as places in `_centred`."""
    children = _common_children(cell_type)
    if cell_type is TETRAHEDRON:
        children = children + _OCTAHEDRON_CUTS[0]  # every cut leaves the same faces outside
    parts, whole = _centred(cell_type), set(cell_type.facets[facet])
    pieces = [tuple(child[k] for k in side) for child in children for side in cell_type.facets]
    return [piece for piece in pieces if all(whole.issuperset(parts[k]) for k in piece)]


@cache
def reference_pieces(cell_type: CellType, halvings: int) -> Topology:
    """The reference cell, halved so often."""
    if not halvings:
        return Topology(cell_type.corners, {cell_type: np.arange(cell_type.corner_count)[:, None]})
    return Subdivision(reference_pieces(cell_type, halvings - 1), ()).topology
