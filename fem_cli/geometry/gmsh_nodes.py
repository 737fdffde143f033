"""Where Gmsh puts the nodes of a cell, up to order 3, and the shape that they give it.

See "Node ordering" in the Gmsh reference manual.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import Array
from fem_cli.geometry.cell_types import (
    HEXAHEDRON,
    QUADRILATERAL,
    TETRAHEDRON,
    TRIANGLE,
    CellType,
    entities,
)
from fem_cli.geometry.lagrange import lagrange_functions
from fem_cli.geometry.msh import ElementType, element_types

HIGHEST_ORDER = 3


class Layout(NamedTuple):
    """One of Gmsh's shapes.

    Attributes:
        cell_type: Ours.
        corners: Our number for each of Gmsh's corners, and also Gmsh's for each of ours.
        edges: Gmsh's corners of each, in the order and the direction of their nodes.
        interiors: Likewise for the faces, and then for the cell.
    """

    cell_type: CellType
    corners: list[int]
    edges: str
    interiors: str


LAYOUTS = {
    element_types.TRIANGLE: Layout(TRIANGLE, [0, 1, 2], "01 12 20", "012"),
    element_types.QUADRILATERAL: Layout(QUADRILATERAL, [0, 1, 3, 2], "01 12 23 30", "0123"),
    element_types.TETRAHEDRON: Layout(
        TETRAHEDRON, [0, 1, 2, 3], "01 12 20 30 32 31", "012 013 023 123"
    ),
    element_types.HEXAHEDRON: Layout(
        HEXAHEDRON,
        [0, 1, 3, 2, 4, 5, 7, 6],
        "01 03 04 12 15 23 26 37 45 47 56 67",
        "0321 0154 0473 1265 2376 4567 01234567",
    ),
}


@cache
def reference_nodes(kind: ElementType) -> Array:
    """The nodes in our reference cell, as columns in Gmsh's order."""
    layout = LAYOUTS[kind.shape]
    corners = layout.cell_type.corners[:, layout.corners]
    nodes = [corners]
    for part in entities(f"{layout.edges} {layout.interiors}"):
        own = corners[:, part]
        centre = own.mean(axis=1, keepdims=True)
        if len(part) == 3:
            if kind.order == 3:
                nodes.append(centre)
        elif kind.order == 2:
            nodes.append(centre)
        elif kind.order == 3:
            nodes.append(centre + (own - centre) / 3)
    return np.hstack(nodes)[:, : kind.node_count]


@cache
def interpolation(kind: ElementType, degree: int) -> Array:
    """From values at Gmsh's nodes to those at the nodes of our functions: (their node, ours).

    A serendipity cell has nodes only on its edges. Each edge is blended linearly into it.
    """
    cell_type = LAYOUTS[kind.shape].cell_type
    theirs, ours = reference_nodes(kind), lagrange_functions(cell_type, degree).nodes
    if kind.node_count == kind.shape.complete_nodes(kind.order):
        functions = lagrange_functions(cell_type, kind.order)
        tables = [functions.table(nodes).T for nodes in (theirs, ours)]
    else:
        tables = [_edge_functions(cell_type, kind.order, nodes) for nodes in (theirs, ours)]
    return np.asarray(np.linalg.solve(*tables))


def _edge_functions(cell_type: CellType, order: int, points: Array) -> Array:
    """Those of the corners, and `order` - 1 for each edge: (function, point)."""
    at_corners = cell_type.corner_functions(points)
    functions = list(at_corners)
    for start, end in cell_type.edges:
        if cell_type.is_simplex:
            position = at_corners[end] - at_corners[start]
            bubble = at_corners[start] * at_corners[end]
        else:
            along = (cell_type.corners[:, end] - cell_type.corners[:, start]) @ points
            position = 2 * along - 1
            bubble = at_corners[start] * along
        functions += [bubble * position**power for power in range(order - 1)]
    return np.stack(functions)
