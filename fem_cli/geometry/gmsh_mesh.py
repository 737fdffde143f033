"""From the contents of a Gmsh file to a mesh with named groups."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_cli.arrays import Array, Index, Mask
from fem_cli.config.sections import AXES
from fem_cli.geometry.domain import SLACK
from fem_cli.geometry.gmsh_cells import FileCells, mesh_of
from fem_cli.geometry.gmsh_nodes import HIGHEST_ORDER, LAYOUTS
from fem_cli.geometry.mesh import Mesh
from fem_cli.geometry.msh import ElementBlock, ElementType, MshContents, MshError
from fem_cli.geometry.topology import NONE, Topology, distinct_sets

# Beyond these, the powers of lengths in volumes and their norms leave the range of a double.
_LARGEST_COORDINATE = 1e60
_SMALLEST_SIZE = 1e-60


@dataclass(frozen=True)
class GmshMesh:
    """A file's mesh, before a config has divided its boundary.

    Attributes:
        mesh: The cells and their groups.
        facet_groups: The facet numbers in each group. Groups may overlap, or lie inside the mesh.
        axes: The names in the file of the coordinates that serve as x, y and z.
        no_groups_advice: What to tell a user who names a group, if the file has none at all.
    """

    mesh: Mesh
    facet_groups: dict[str, Index]
    axes: list[str]
    no_groups_advice: str | None


def gmsh_mesh(contents: MshContents) -> GmshMesh:
    """Keep the elements of the highest dimension as cells, and the nodes that they use.

    Raises:
        MshError: They are of an unsupported kind, or do not fill a part of a plane or of space.
    """
    dimension = max((block.type.dimension for block in contents.blocks), default=0)
    if dimension < 2:
        raise MshError(_no_cells_advice(contents))
    kinds = sorted(
        {block.type for block in contents.blocks if block.type.dimension == dimension},
        key=lambda kind: (kind.shape.vertices, kind.node_count),
    )
    _refuse_unsupported(kinds)
    parts, groups = _distinct_cells(contents, kinds)
    is_used, is_vertex = np.zeros((2, len(contents.points)), dtype=bool)
    for part in parts:
        is_used[part.nodes] = True
        is_vertex[part.nodes[: part.kind.shape.vertices]] = True
    vertex_numbers = np.where(is_vertex, np.cumsum(is_vertex, dtype=np.int32) - 1, NONE)
    used = contents.points[is_used].T
    _refuse_wild_coordinates(used)
    axes = _plane_axes(used, kinds) if dimension == 2 else [0, 1, 2]
    mesh = mesh_of(contents.points.T[axes], vertex_numbers, parts)
    del parts, used  # the search for facets makes the peak of memory
    return GmshMesh(
        replace(mesh, groups=groups),
        _facet_groups(contents, mesh.topology, vertex_numbers),
        [AXES[axis] for axis in axes],
        _no_groups_advice(contents),
    )


def _distinct_cells(
    contents: MshContents, kinds: Sequence[ElementType]
) -> tuple[list[FileCells], dict[str, Mask]]:
    """The cells of each kind, and which of them all are in each group."""
    parts = []
    members: dict[str, list[Index]] = {}
    count = 0
    for kind in kinds:
        blocks = [block for block in contents.blocks if block.type == kind]
        nodes = np.hstack([block.nodes.T for block in blocks], dtype=np.int32)
        # Version 2 repeats a cell for each group that holds it, and an appended view repeats all.
        first, numbers = distinct_sets(nodes[: kind.shape.vertices])
        tags = np.concatenate([block.tags for block in blocks])
        parts.append(FileCells(kind, tags[first], nodes.take(first, axis=1)))
        for name, rows in _members(contents, blocks):
            members.setdefault(name, []).append(count + numbers[rows])
        count += len(first)
    return parts, {name: _mask(np.concatenate(cells), count) for name, cells in members.items()}


def _facet_groups(
    contents: MshContents, topology: Topology, vertex_numbers: Index
) -> dict[str, Index]:
    """The facets in each group of faces. A face that is no facet of a cell is passed over."""
    corner_count = len(topology.facets)
    blocks = [block for block in contents.blocks if block.type.dimension == len(topology.p) - 1]
    faces: list[Index] = [np.zeros((corner_count, 0), dtype=np.int32)]
    for block in blocks:
        if block.type.shape.vertices == corner_count:
            faces.append(vertex_numbers[block.nodes[:, :corner_count].T])
        else:
            faces.append(np.full((corner_count, len(block.tags)), NONE))
    facets = topology.find_facets(np.hstack(faces))
    members: dict[str, list[Index]] = {}
    for name, rows in _members(contents, blocks):
        members.setdefault(name, []).append(facets[rows])
    return {name: np.setdiff1d(np.concatenate(parts), [NONE]) for name, parts in members.items()}


def _members(contents: MshContents, blocks: Sequence[ElementBlock]) -> Iterator[tuple[str, Index]]:
    """Each block's groups: the name, and the elements in it, counted through all the blocks."""
    start = 0
    for block in blocks:
        for tag, rows in block.groups.items():
            yield contents.group_name(block.type.dimension, tag), start + rows
        start += len(block.tags)


def _mask(members: Index, size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    mask[members] = True
    return mask


def _plane_axes(points: Array, kinds: Sequence[ElementType]) -> list[int]:
    """The two axes along which a flat mesh extends."""
    extents = np.ptp(points, axis=1)
    across = min((2, 1, 0), key=lambda axis: extents[axis])
    if extents[across] > SLACK * np.ptp(points):
        cells = " and ".join(dict.fromkeys(kind.shape.plural for kind in kinds))
        raise MshError(
            f"the {cells} do not lie in a plane of constant x, y or z, and a surface in space is "
            "unsupported; for a solid, mesh the volume (gmsh -3) and put it in a physical group; "
            "for a flat part, rotate it"
        )
    return [axis for axis in range(3) if axis != across]


def _refuse_unsupported(kinds: Sequence[ElementType]) -> None:
    shapes = dict.fromkeys(kind.shape for kind in kinds)
    only_one = "mesh with tetrahedra alone (no Recombine), or with hexahedra alone"
    if others := [shape.plural for shape in shapes if shape not in LAYOUTS]:
        raise MshError(f"{' and '.join(sorted(others))} are unsupported; {only_one}")
    if len(shapes) > 1 and kinds[0].dimension == 3:
        raise MshError(f"tetrahedra and hexahedra together are unsupported; {only_one}")
    if others := [kind.describe() for kind in kinds if kind.order > HIGHEST_ORDER]:
        raise MshError(
            f"{' and '.join(others)} are unsupported; mesh with Mesh.ElementOrder = "
            f"{HIGHEST_ORDER} or less"
        )


def _refuse_wild_coordinates(points: Array) -> None:
    if not np.isfinite(points).all():
        raise MshError("a node's coordinates are not numbers; export it again")
    if np.abs(points).max() > _LARGEST_COORDINATE or np.ptp(points) < _SMALLEST_SIZE:
        raise MshError("its coordinates are too large or too small to compute with; scale them")


def _no_cells_advice(contents: MshContents) -> str:
    """A file with only lines is either a 1D mesh, or lacks the cells inside its curves."""
    mesh_the_inside = (
        "mesh the surface or volume (gmsh -2 or -3) and put it in a physical group, since Gmsh "
        "saves only the groups once there are any"
    )
    lines = [block.nodes.ravel() for block in contents.blocks if block.type.dimension == 1]
    if not lines or contents.model_dimension > 1:
        return f"it has no triangles or tetrahedra; {mesh_the_inside}"
    use_an_interval = (
        "a 1D problem needs no file: write domain: {x: [a, b]}, and list any nodes of your own "
        "under mesh.nodes"
    )
    if contents.model_dimension == 1:
        return f"it is a 1D mesh, with no triangles or tetrahedra; {use_an_interval}"
    # Version 2 does not record whether the geometry has surfaces.
    return (
        f"it has lines but no triangles or tetrahedra; {use_an_interval}; "
        f"for 2D or 3D, {mesh_the_inside}"
    )


def _no_groups_advice(contents: MshContents) -> str | None:
    if any(block.groups for block in contents.blocks):
        return None
    save_again = "export it in format 4.1, or without Mesh.SaveAll (-save_all)"
    if contents.version < 3 and contents.names:
        return (
            "the file names groups but has no element in any, since format 2.2 loses them when "
            f"all elements are saved; {save_again}"
        )
    define = "the file has no physical groups; define them in Gmsh, or use only default"
    if contents.version < 3:
        return f"{define}. If the model has groups, {save_again}"
    return define
