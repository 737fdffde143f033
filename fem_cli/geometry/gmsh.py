"""A Gmsh file as a domain, with its physical groups as names."""

from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fem_cli.arrays import Array, Index, Mask
from fem_cli.config.sections import AXES, MeshSection
from fem_cli.errors import InputError, Unsuitable
from fem_cli.geometry.domain import SLACK, Domain
from fem_cli.geometry.gmsh_mesh import GmshMesh, gmsh_mesh
from fem_cli.geometry.lagrange import lattice
from fem_cli.geometry.mesh import Mesh
from fem_cli.geometry.mesh_lines import edge_lines
from fem_cli.geometry.msh import MshError, read_msh
from fem_cli.geometry.points import NORMAL, Points, Rule, at
from fem_cli.heap import release_free_memory

KEY = ("problem", "domain", "file")
UNGROUPED = "(faces in no group)"
# SLACK is relative to the domain. This is relative to a cell, of which a thousand may span it.
_CELL_SLACK = 1000 * SLACK
_BOUNDING_STEPS = 6  # along the edges of a curved cell, to find how far it reaches


class MeshFile(Domain):
    """The domain that the cells of a Gmsh file fill.

    Args:
        content: The whole file.
        name: The file's name, for messages.
        named: The boundary names to which the config gives a condition. A face in several groups
            belongs to the one that is among these.

    Attributes:
        no_groups_advice: What to tell a user who names a group, if the file has none at all.

    Raises:
        InputError: The file cannot be used, or the named groups cannot take a condition.
    """

    mesh: Mesh
    has_own_names = True

    def __init__(self, content: bytes, name: str, named: Collection[str]) -> None:
        self.name = name
        try:
            source = _read(content)
        except MshError as error:
            raise InputError(f"{name}: {error}", KEY) from None
        self._axes = source.axes
        self.no_groups_advice = source.no_groups_advice
        wanted = [group for group in named if group.lower() != "default"]
        if wanted and self.no_groups_advice:
            raise InputError(
                f"unknown boundary name; {self.no_groups_advice}",
                ("problem", "boundary", wanted[0]),
            )
        topology = source.mesh.topology
        outer = topology.boundary_facets()
        self.face_groups = [
            group for group, facets in source.facet_groups.items() if np.isin(facets, outer).any()
        ]
        boundaries = _divide_boundary(outer, source.facet_groups, named)
        self.mesh = replace(source.mesh, boundaries=boundaries)
        self.names = list(boundaries)
        self.bounds = _bounds(self.mesh)

    def simplex_mesh(self, mesh: MeshSection) -> Mesh:
        """The file's mesh, refined `mesh.refine` times."""
        return self.mesh.refined(mesh.refine)

    def simplex_count(self, mesh: MeshSection) -> float:
        """The number of cells of `simplex_mesh`, without making it."""
        if stray := sorted(mesh.model_fields_set & {"cells", "nodes", "size"}):
            raise Unsuitable(
                "a Gmsh file fixes the mesh; use mesh.refine to halve it", ("mesh", stray[0])
            )
        return self.mesh.cell_count * 2.0 ** (self.dimension * mesh.refine)

    def interior(self, level: int = 0) -> Rule:
        return self.mesh.interior(level)

    def boundary(self, name: str, level: int = 0) -> Rule:
        return self.mesh.boundary(name, level)

    def contains(self, points: Array) -> Mask:
        return self.mesh.locate(points)[1] <= _CELL_SLACK

    def describe(self) -> str:
        cells = " and ".join(
            f"{block.count:,} {block.cell_type.plural}" for block in self.mesh.topology.blocks
        )
        text = f"{self.name}, {cells}"
        if self.mesh.curved:
            text += f", curved at order {self.mesh.geometric_degree}"
        first, second = self._axes[:2]
        if (first, second) != ("x", "y"):
            text += (
                f" in the {first}{second} plane, whose {first} and {second} are taken as x and y"
            )
        return text

    def outline(self) -> Array:
        return edge_lines(self.mesh, self.mesh.topology.boundary_facets())

    def locate_groups(self, points: Array) -> Points:
        indicators = self.mesh.indicators(self.mesh.locate(points)[0])
        return at(points) | {name: inside[:, 0] for name, inside in indicators.items()}

    def group_interfaces(self) -> tuple[Array, Array]:
        first, second = self.mesh.topology.f2t
        differs = np.zeros(len(first), dtype=bool)
        for inside in self.mesh.groups.values():
            differs |= inside[first] != inside[second]
        points, _ = self.mesh.facet_rule(np.flatnonzero(differs & (second >= 0)), 0)
        places = [points[axis][:, 0] for axis in AXES[: self.dimension]]
        normals = [points[component][:, 0] for component in NORMAL[: self.dimension]]
        return np.stack(places), np.stack(normals)


@lru_cache(maxsize=2)
def _read(content: bytes) -> GmshMesh:
    """The runs of a study that differ in their problem still read their file only once."""
    source = gmsh_mesh(read_msh(content))
    release_free_memory()
    return source


def _bounds(mesh: Mesh) -> Array:
    """Of the vertices, and of the curved cells where they reach further."""
    low, high = mesh.topology.p.min(axis=1), mesh.topology.p.max(axis=1)
    rounding = SLACK * (high - low).max()
    for curved in mesh.curved:
        places = mesh.place(lattice(curved.cell_type, _BOUNDING_STEPS), curved.cells)
        least, greatest = places.min(axis=(1, 2)), places.max(axis=(1, 2))
        low = np.where(least < low - rounding, least, low)
        high = np.where(greatest > high + rounding, greatest, high)
    return np.stack([low, high], axis=1)


def _divide_boundary(
    outer: Index, groups: dict[str, Index], named: Collection[str]
) -> dict[str, Index]:
    """Give each facet in `outer` to one group. Groups with a condition choose first."""
    boundaries: dict[str, Index] = {}
    left = outer
    for group in sorted(groups, key=lambda group: group not in named):
        if group in named:
            _refuse_ambiguity(group, groups[group], outer, boundaries)
        own = np.intersect1d(groups[group], left)
        if own.size:
            boundaries[group] = own
            left = np.setdiff1d(left, own)
    if left.size:
        boundaries[UNGROUPED] = left
    return boundaries


def _refuse_ambiguity(group: str, facets: Index, outer: Index, taken: dict[str, Index]) -> None:
    key = ("problem", "boundary", group)
    for other, others in taken.items():
        if np.isin(facets, others).any():
            raise InputError(
                f'it shares faces with "{other}", which has a condition too; keep one', key
            )
    if not np.isin(facets, outer).all():
        raise InputError(
            "the group has faces inside the mesh, where no condition can hold; remove it", key
        )
