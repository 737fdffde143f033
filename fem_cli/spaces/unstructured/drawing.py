"""A function on straight cells, for a viewer. High degrees and curved cells are cut into pieces."""

import math
from collections.abc import Mapping

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.geometry.cell_types import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE, CellType
from fem_cli.geometry.mesh import Mesh
from fem_cli.geometry.subdivision import reference_pieces
from fem_cli.spaces.sampling import Drawing
from fem_cli.spaces.unstructured.element import Element
from fem_cli.spaces.unstructured.numbering import Numbering

_DRAWN_PIECES = 200_000  # cells of a high degree are cut finer only while there are fewer pieces
_HIGH_DEGREE = 5  # from here on, a picture gets two points for each node
# meshio's name for each type, and its corners in VTK's order: as they are, and mirrored.
_VTK_CELLS = {
    TRIANGLE: ("triangle", [0, 1, 2], [1, 0, 2]),
    QUADRILATERAL: ("quad", [0, 1, 3, 2], [0, 2, 3, 1]),
    TETRAHEDRON: ("tetra", [0, 1, 2, 3], [1, 0, 2, 3]),
    HEXAHEDRON: ("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6], [0, 2, 3, 1, 4, 6, 7, 5]),
}


def drawing(
    mesh: Mesh, elements: Mapping[CellType, Element], numbering: Numbering, state: Array
) -> Drawing:
    topology = mesh.topology
    degree = max(mesh.geometric_degree, *(each.degree for each in elements.values()))
    if degree == 1:
        pieces = {block.cell_type: topology.corners_of(block).T for block in topology.blocks}
        return _in_vtk_order(topology.p, pieces, state)
    points: list[Array] = []
    values = []
    pieces = {}
    for block in topology.blocks:
        element = elements[block.cell_type]
        fine = reference_pieces(block.cell_type, _halvings(mesh, degree))
        first = sum(part.shape[1] for part in points)
        starts = first + fine.p.shape[1] * np.arange(block.count)
        pieces[block.cell_type] = (fine.t.T + starts[:, None, None]).reshape(-1, len(fine.t))
        points.append(mesh.place(fine.p, block.cells).reshape(mesh.dimension, -1))
        local = state[numbering.of(element, block.cells)]
        values.append((local @ element.at(fine.p).shapes().T).ravel())
    return _in_vtk_order(np.hstack(points), pieces, np.concatenate(values))


def _halvings(mesh: Mesh, degree: int) -> int:
    if degree < _HIGH_DEGREE:
        return math.ceil(math.log2(degree))
    halvings = math.ceil(math.log2(2 * degree))
    while halvings > 2 and mesh.cell_count * 2 ** (mesh.dimension * halvings) > _DRAWN_PIECES:
        halvings -= 1
    return halvings


def _in_vtk_order(points: Array, pieces: Mapping[CellType, Index], values: Array) -> Drawing:
    """A drawing has one type of cell, so quadrilaterals among triangles are cut in two."""
    if len(pieces) > 1:
        squares = pieces[QUADRILATERAL]
        pieces = {TRIANGLE: np.vstack([pieces[TRIANGLE], squares[:, :3], squares[:, 1:]])}
    ((cell_type, cells),) = pieces.items()
    kind, order, mirrored = _VTK_CELLS[cell_type]
    # VTK takes a cell's volume with the sign of its orientation. This is the sign at its centre.
    if cell_type.is_simplex:
        directions = np.hstack([-np.ones((len(points), 1)), np.eye(len(points))])
    else:
        directions = cell_type.corners - cell_type.centre
    corners = points.T[cells]
    is_mirrored = np.linalg.det(directions @ (corners - corners[:, :1])) < 0
    cells = np.where(is_mirrored[:, None], cells[:, mirrored], cells[:, order])
    return Drawing(points, kind, cells, values)
