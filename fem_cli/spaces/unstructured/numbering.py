"""Number the degrees of freedom of a mesh: on vertices, then on edges, on faces and in cells."""

from collections.abc import Mapping
from functools import cache
from itertools import permutations

import numpy as np

from fem_cli.arrays import Array, Index, index_type
from fem_cli.geometry.cell_types import CellType, Entity
from fem_cli.geometry.topology import Topology
from fem_cli.spaces.unstructured.element import Element

_DIGITS = 9  # to which the places of two nodes agree if they are the same


class Numbering:
    """The degree of freedom of each function of each cell.

    Attributes:
        size: The number of degrees of freedom.
        table: (cell, function). A row has the functions on the cell's boundary first and the inner
            ones last. Between them, a triangle among quadrilaterals is padded with `size`.
        inner_size: How many functions at the end of every row are inner ones.
    """

    def __init__(self, topology: Topology, elements: Mapping[CellType, Element]) -> None:
        self._elements = elements
        width = max(each.size for each in elements.values())
        self.inner_size = min(each.inner_size for each in elements.values())
        self.size = topology.nvertices
        self.table: Index = topology.t.T
        if width == len(topology.t) and len(elements) == 1:
            return  # the functions are those of the vertices
        cell_count = topology.t.shape[1]
        self.table = np.empty((cell_count, width), dtype=index_type(cell_count * width))
        for block in topology.blocks:
            self.table[block.cells, : block.cell_type.corner_count] = topology.corners_of(block).T
        some = next(iter(elements.values()))
        if some.degree > 1:
            self._number_shared(topology, topology.t2e, {each: each.edges for each in elements})
        if some.dimension == 3 and some.functions.inside(some.cell_type.facets[0]):
            self._number_shared(topology, topology.t2f, {each: each.facets for each in elements})
        for block in topology.blocks:
            inner = elements[block.cell_type].inner_size
            numbers = np.arange(block.count * inner).reshape(block.count, inner)
            self.table[block.cells, width - inner :] = self.size + numbers
            self.size += numbers.size
        for cell_type, cells in topology.blocks:
            own = elements[cell_type]
            self.table[cells, own.size - own.inner_size : width - own.inner_size] = self.size

    def _number_shared(
        self, topology: Topology, numbers: Index, entities: Mapping[CellType, tuple[Entity, ...]]
    ) -> None:
        """The functions inside the edges or the faces, whose `numbers` are (entity, cell)."""
        count = 0
        for cell_type, cells in topology.blocks:
            element = self._elements[cell_type]
            for corners, own in zip(entities[cell_type], numbers[:, cells], strict=False):
                functions = element.functions.inside(corners)
                count = len(functions)
                places = _places(element, corners, topology.t[list(corners), cells])
                first = self.size + count * own.astype(self.table.dtype)
                self.table[cells, functions] = first[:, None] + places
        self.size += count * (int(numbers.max()) + 1)

    def of(self, element: Element, cells: Index | slice) -> Index:
        """For some cells with that element, without padding: (cell, function)."""
        rows = self.table[cells]
        return rows if element.size == rows.shape[1] else rows[:, self._columns(element)]

    def padded(self, element: Element, local: Array) -> Array:
        """Cells' vectors or matrices, with zeros where `table` is padded."""
        width = self.table.shape[1]
        if element.size == width:
            return local
        padded = np.zeros((len(local), *[width] * (local.ndim - 1)))
        columns = self._columns(element)
        if local.ndim == 2:
            padded[:, columns] = local
        else:
            padded[:, columns[:, None], columns] = local
        return padded

    def _columns(self, element: Element) -> Index:
        width = self.table.shape[1]
        outer = np.arange(element.size - element.inner_size)
        return np.append(outer, np.arange(width - element.inner_size, width))


def _places(element: Element, corners: Entity, vertices: Index) -> Index:
    """For one edge or face of each cell, its functions' places in the order that cells share."""
    table = _places_by_corner_order(element, corners)
    if table.shape[-1] == 1:
        return np.zeros((1, 1), dtype=np.intp)
    return np.asarray(table[tuple(np.argsort(vertices, axis=0))])


@cache
def _places_by_corner_order(element: Element, corners: Entity) -> Index:
    """Nodes are sorted by how near they are to the vertex with the lowest number, then the next.

    The nodes are symmetric, so every cell finds the same order, however it is turned or mirrored.
    """
    functions = element.functions.inside(corners)
    nearness = element.corner_functions[np.ix_(corners, functions)].round(_DIGITS)
    table = np.zeros((len(corners),) * len(corners) + (len(functions),), dtype=np.intp)
    for order in permutations(range(len(corners))):
        table[order] = np.argsort(np.lexsort(-nearness[list(order[::-1])]))
    return table
