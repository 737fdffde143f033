"""The vertices and cells of a mesh, and the edges and facets that the cells share.

Edges and facets are numbered in the lexicographic order of their sorted vertices. That, the names
of the tables and the sorted corners of triangles are the conventions of scikit-fem (Gustafsson and
McBain, J. Open Source Software 5 (2020), 2369). Stored results depend on them.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import Array, Index, index_type
from fem_cli.geometry.cell_types import TRIANGLE, CellType, Entity

NONE = -1  # in place of the number of a cell or a facet


class Block(NamedTuple):
    """All the cells of one type, which have consecutive numbers."""

    cell_type: CellType
    cells: slice

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.cells.stop - self.cells.start)


class Topology:
    """Cells of one type, or triangles and quadrilaterals.

    Args:
        points: The vertices, as columns.
        cells: For each type, the vertex numbers of each cell's corners, as columns.

    Attributes:
        p: The vertices, as columns.
        t: (corner, cell). A triangle among quadrilaterals repeats its last corner.
        blocks: Which cells have which type.
    """

    def __init__(self, points: Array, cells: Mapping[CellType, Index]) -> None:
        self.p: Array = np.ascontiguousarray(points, dtype=float)
        width = max(len(corners) for corners in cells.values())
        count = sum(corners.shape[1] for corners in cells.values())
        self.t: Index = np.empty((width, count), dtype=np.int32)
        self.blocks: list[Block] = []
        start = 0
        for cell_type, corners in cells.items():
            block = Block(cell_type, slice(start, start + corners.shape[1]))
            rows = _sorted_rows(corners) if cell_type is TRIANGLE else list(corners)
            for corner in range(width):
                self.t[corner, block.cells] = rows[min(corner, len(rows) - 1)]
            self.blocks.append(block)
            start = block.cells.stop

    @property
    def nvertices(self) -> int:
        return int(self.t.max()) + 1

    @property
    def cell_types(self) -> list[CellType]:
        return [block.cell_type for block in self.blocks]

    def corners_of(self, block: Block) -> Index:
        """Vertex numbers: (corner, cell)."""
        return self.t[: block.cell_type.corner_count, block.cells]

    @property
    def facets(self) -> Index:
        """Vertex numbers: (corner, facet). They rise, but a square has them in its own order."""
        return self._facets[0]

    @property
    def t2f(self) -> Index:
        """The facets of each cell: (facet, cell). A triangle's fourth is NONE."""
        return self._facets[1]

    @property
    def edges(self) -> Index:
        """Rising vertex numbers: (end, edge)."""
        return self._edges[0]

    @property
    def t2e(self) -> Index:
        """The edges of each cell: (edge, cell)."""
        return self._edges[1]

    @cached_property
    def _facets(self) -> tuple[Index, Index]:
        return self._entities([cell_type.facets for cell_type in self.cell_types])

    @cached_property
    def _edges(self) -> tuple[Index, Index]:
        if len(self.p) == 2:
            return self._facets
        return self._entities([cell_type.edges for cell_type in self.cell_types])

    def _entities(self, local: Sequence[Sequence[Entity]]) -> tuple[Index, Index]:
        """The vertices of each entity, and the entities of each cell, from those of each block."""
        uses = [
            (row, block.cells, corners)
            for block, entities in zip(self.blocks, local, strict=True)
            for row, corners in enumerate(entities)
        ]
        vertices = np.hstack([self.t[list(corners), cells] for _, cells, corners in uses])
        first, numbers = distinct_sets(vertices)
        entities = vertices.take(first, axis=1)
        if len(entities) < 4:
            entities = np.stack(_sorted_rows(entities))
        of_cells = np.full((max(map(len, local)), self.t.shape[1]), NONE, dtype=numbers.dtype)
        ends = np.cumsum([cells.stop - cells.start for _, cells, _ in uses])
        for (row, cells, _), part in zip(uses, np.split(numbers, ends[:-1]), strict=True):
            of_cells[row, cells] = part
        return entities, of_cells

    @cached_property
    def f2t(self) -> Index:
        """The two cells at each facet: (side, facet). The second is NONE on the boundary."""
        cells = np.arange(self.t.shape[1], dtype=np.int32)
        # One more column takes the facets that are NONE. The last assignment stays.
        sides = np.empty((2, self.facets.shape[1] + 1), dtype=np.int32)
        for facets in self.t2f[::-1]:
            sides[0, facets[::-1]] = cells[::-1]
        for facets in self.t2f:
            sides[1, facets] = cells
        sides[1, sides[0] == sides[1]] = NONE
        return sides[:, :-1]

    def boundary_facets(self) -> Index:
        return np.flatnonzero(self.f2t[1] == NONE).astype(np.int32)

    def cells_on(self, facets: Index) -> Iterator[tuple[CellType, int, Index, Index]]:
        """Sort some facets by where they lie in their first cell.

        Yields:
            A type of cell, the number of one of its facets, the cells in which that is one of
            `facets`, and which one.
        """
        owners = self.f2t[0, facets]
        for cell_type, cells in self.blocks:
            is_in_block = (owners >= cells.start) & (owners < cells.stop)
            for facet in range(len(cell_type.facets)):
                places = np.flatnonzero(is_in_block & (self.t2f[facet, owners] == facets))
                if places.size:
                    yield cell_type, facet, owners[places], places

    def find_facets(self, vertices: Index) -> Index:
        """The facet that each column of vertex numbers is, or NONE. A vertex may be NONE too."""
        numbers = np.full(vertices.shape[1], NONE)
        sought = np.flatnonzero((vertices != NONE).all(axis=0))
        is_named = np.zeros(self.p.shape[1], dtype=bool)
        is_named[vertices[:, sought]] = True
        candidates = np.flatnonzero(is_named[self.facets].all(axis=0))
        first, sets = distinct_sets(np.hstack([self.facets[:, candidates], vertices[:, sought]]))
        facet_of_set = np.full(len(first), NONE)
        facet_of_set[sets[: len(candidates)]] = candidates
        numbers[sought] = facet_of_set[sets[len(candidates) :]]
        return numbers

    def remove_unused_nodes(self) -> "Topology":
        """The same cells without the vertices that belong to none. The rest keep their order."""
        is_used = np.zeros(self.p.shape[1], dtype=bool)
        is_used[self.t] = True
        numbers = np.cumsum(is_used, dtype=np.int32) - 1
        cells = {block.cell_type: numbers[self.corners_of(block)] for block in self.blocks}
        return Topology(self.p[:, is_used], cells)


def distinct_sets(vertices: Index) -> tuple[Index, Index]:
    """Number the distinct sets among columns of vertex numbers, in lexicographic order.

    Each set becomes one integer, which sorts many times faster than a record.

    Returns:
        The first column with each set, and the number of each column's set.
    """
    return _distinct_keys(_keys(vertices))


def _keys(vertices: Index) -> Index:
    keys, *rows = _sorted_rows(vertices)
    keys = keys.astype(np.int64)
    base = int(vertices.max(initial=0)) + 1
    for row in rows:
        if (int(keys.max(initial=0)) + 1) * base > np.iinfo(np.int64).max:
            keys = _distinct_keys(keys)[1].astype(np.int64)  # in the same order, but small
        keys *= base
        keys += row
    return keys


def _sorted_rows(vertices: Index) -> list[Index]:
    """Sort each column. For so few rows, an insertion sort of whole rows is the fastest."""
    rows = list(vertices)
    for last in range(1, len(rows)):
        for upper in range(last, 0, -1):
            pair = rows[upper - 1], rows[upper]
            rows[upper - 1] = np.minimum(*pair)
            rows[upper] = np.maximum(*pair)
    return rows


def _sorted_with_order(keys: Index) -> tuple[Index, Index]:
    """The keys in rising order, and the position that each had. `keys` is overwritten."""
    number_type = index_type(len(keys))
    bits = len(keys).bit_length()
    if int(keys.max(initial=0)).bit_length() + bits >= 64:
        order = np.argsort(keys).astype(number_type)
        return keys[order], order
    # Sorting is several times faster than argsort, so each key carries its position along.
    keys <<= bits
    keys |= np.arange(len(keys), dtype=number_type)
    keys.sort()
    order = (keys & ((1 << bits) - 1)).astype(number_type)
    keys >>= bits
    return keys, order


def _distinct_keys(keys: Index) -> tuple[Index, Index]:
    # np.unique needs a stable sort to find first occurrences, and that is slower.
    keys, order = _sorted_with_order(keys)
    number_type = order.dtype
    is_new = np.ones(len(keys), dtype=bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    del keys  # on a large mesh, these arrays make the run's peak of memory
    numbers = np.empty(len(order), dtype=number_type)
    numbers[order] = np.cumsum(is_new, dtype=number_type) - 1
    return np.minimum.reduceat(order, np.flatnonzero(is_new)), numbers
