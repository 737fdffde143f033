"""The cells of a Gmsh file as a mesh, which is curved where their nodes say so."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Array, Index, chunks
from fem_cli.errors import point_text
from fem_cli.geometry.curves import CurvedCells, NodalRoots
from fem_cli.geometry.gmsh_nodes import LAYOUTS, interpolation, reference_nodes
from fem_cli.geometry.lagrange import lagrange_functions, lattice
from fem_cli.geometry.mesh import Mesh, is_negligible
from fem_cli.geometry.msh import ElementType, MshError
from fem_cli.geometry.topology import Topology

# A cell with less volume than this, relative to a cube on its longest side, is flat to rounding.
_FLAT_VOLUME = 1e-13
_STEPS_PER_DEGREE = 3  # of the lattice on which the Jacobian's sign is tested


@dataclass(frozen=True)
class FileCells:
    """Cells of one kind: Gmsh's number for each, and their nodes in its order, as columns."""

    kind: ElementType
    tags: Index
    nodes: Index

    @property
    def corners(self) -> Index:
        """The nodes at the corners, in our order."""
        return self.nodes[LAYOUTS[self.kind.shape].corners]


def mesh_of(points: Array, vertex_numbers: Index, parts: Sequence[FileCells]) -> Mesh:
    """The cells in the order of `parts`, in which those of one shape follow each other.

    Args:
        points: All nodes, as columns.
        vertex_numbers: For each node its number as a vertex, or -1 if it is no cell's corner.
        parts: The cells.

    Raises:
        MshError: A cell is flat or inverted.
    """
    cells, curved = {}, []
    first = 0
    for shape in dict.fromkeys(part.kind.shape for part in parts):
        alike = [part for part in parts if part.kind.shape == shape]
        corners = np.hstack([vertex_numbers[part.corners] for part in alike])
        cells[LAYOUTS[shape].cell_type] = corners
        if bent := _curved_cells(points, alike, corners, first):
            curved.append(bent)
        first += corners.shape[1]
    mesh = Mesh(Topology(points[:, vertex_numbers >= 0], cells), curved=tuple(curved))
    tags = np.concatenate([part.tags for part in parts])
    _refuse_inverted_cells(mesh, tags)
    _refuse_flat_cells(mesh, tags)
    return mesh


def _curved_cells(
    points: Array, parts: Sequence[FileCells], vertices: Index, first: int
) -> CurvedCells | None:
    """Among cells of one shape, which are numbered from `first` on."""
    cell_type = LAYOUTS[parts[0].kind.shape].cell_type
    degree = max(part.kind.order for part in parts)
    numbers, at_nodes = [], []
    start = 0
    for part in parts:
        if part.kind.order > 1:
            corners = points[:, part.corners]
            weights = cell_type.corner_functions(reference_nodes(part.kind))
            offsets = points[:, part.nodes] - corners[:, :1]
            offsets -= weights.T @ (corners - corners[:, :1])
            bent = np.flatnonzero(~is_negligible(offsets, corners))
            numbers.append(start + bent)
            at_nodes.append(offsets[..., bent].swapaxes(1, 2) @ interpolation(part.kind, degree))
        start += len(part.tags)
    if not sum(map(len, numbers)):
        return None
    cells = np.concatenate(numbers)
    shapes = NodalRoots(lagrange_functions(cell_type, degree), np.concatenate(at_nodes, axis=1))
    as_listed = CurvedCells.first(cell_type, degree, first + cells, shapes)
    # Each is the one part of itself, with its corners in the mesh's order.
    return as_listed.parts(first + cells, as_listed.roots, as_listed.corners, vertices[:, cells])


def _refuse_inverted_cells(mesh: Mesh, tags: Index) -> None:
    steps = _STEPS_PER_DEGREE * mesh.geometric_degree
    cell = mesh.inverted_cell({each: lattice(each, steps) for each in mesh.topology.cell_types})
    if cell is None:
        return
    if mesh.bulges[cell]:
        fault, fix = "its curved sides cross", "mesh finer there, or set Mesh.HighOrderOptimize = 2"
    else:
        fault, fix = "it is twisted or not convex", "mesh again, or move its corners"
    raise MshError(f"{_named(mesh, tags, cell)} is inverted ({fault}); {fix}")


def _refuse_flat_cells(mesh: Mesh, tags: Index) -> None:
    with np.errstate(all="ignore"):  # the determinant of a flat cell may underflow
        volumes = mesh.volumes
    for cells in chunks(mesh.cell_count, mesh.dimension):
        low, high = mesh.boxes(cells)
        has_volume = volumes[cells] > _FLAT_VOLUME * (high - low).max(axis=0) ** mesh.dimension
        if not has_volume.all():
            cell = _named(mesh, tags, cells.start + int(has_volume.argmin()))
            raise MshError(f"{cell} is degenerate (it has no volume); mesh again")


def _named(mesh: Mesh, tags: Index, cell: int) -> str:
    corners = mesh.topology.p[:, np.unique(mesh.topology.t[:, cell])]
    return f"cell {tags[cell]}, at {point_text(corners.mean(axis=1))},"
