"""Whether one mesh is a refinement of another: of the same grading, or of the same shape."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import Array

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

_TYPED_DIGITS = 0.02  # nodes are typed to a few digits, so they may be off by this much of a cell
_CELL_DISTORTION = 2  # the factor by which a cell may differ from its image in a finer grid

_LEAST_REFINEMENT = 1.2  # in cell size; a mesher's own scatter would swamp the order below this
_NEIGHBOURS = 12  # facets that are searched around a node; enough to surround it in 3D
_SAGITTA = 0.3  # of a chord, over its length times the angle; 1/8 on a circle, with a margin
_FLAT = 1e-6  # how far a node may be from a flat facet, over the facet's diameter


class Grading:
    """The nodes of a grid along each axis, as a map from index fraction to coordinate."""

    def __init__(self, axes: Sequence[Sequence[float] | None]) -> None:
        """An axis with None has even cells."""
        self.axes = [None if nodes is None else _uneven(np.array(nodes)) for nodes in axes]

    @property
    def is_even(self) -> bool:
        return all(nodes is None for nodes in self.axes)

    def resembles(self, other: object) -> bool:
        """Whether both grids sample one map, with different numbers of cells."""
        if not isinstance(other, Grading):
            return False
        for own, others in zip(self.axes, other.axes, strict=True):
            if own is None or others is None:
                if own is not others:
                    return False
            elif not _sample_one_map(*sorted([own, others], key=len)):
                return False
        return True


def _uneven(nodes: Array) -> Array | None:
    even = np.linspace(nodes[0], nodes[-1], len(nodes))
    is_even = np.abs(nodes - even).max() <= _TYPED_DIGITS * (even[1] - even[0])
    return None if is_even else nodes


def _sample_one_map(coarse: Array, fine: Array) -> bool:
    """A rising map puts each coarse node between the fine nodes of the nearest index fractions."""
    if len(coarse) == len(fine):
        return False
    indices = np.arange(len(coarse)) * (len(fine) - 1) / (len(coarse) - 1)
    below, above = fine[np.floor(indices).astype(int)], fine[np.ceil(indices).astype(int)]
    lengths = np.diff(coarse)
    slack = _TYPED_DIGITS * np.minimum(np.append(lengths, np.inf), np.append(np.inf, lengths))
    is_bracketed = (below - slack <= coarse) & (coarse <= above + slack)
    stretch = np.diff(np.interp(indices, np.arange(len(fine)), fine)) / lengths
    is_alike = (stretch > 1 / _CELL_DISTORTION) & (stretch < _CELL_DISTORTION)
    return bool(is_bracketed.all() and is_alike.all())


class Shape:
    """The named surfaces of a mesh: the parts of its boundary, and the faces between groups."""

    def __init__(self, mesh: "Mesh") -> None:
        topology = mesh.topology
        first, second = topology.f2t
        parts = {("boundary", name): facets for name, facets in mesh.boundaries.items()}
        for name, inside in mesh.groups.items():
            parts["group", name] = np.flatnonzero((inside[first] != inside[second]) & (second >= 0))
        self.names = sorted(parts)
        self.dimension = mesh.dimension
        self.cell_count = mesh.cell_count
        self.cell_types = topology.cell_types
        # For each facet: the number of its part, and its corners as (facet, corner, coordinate).
        pieces = [mesh.facet_simplices(parts[name])[0] for name in self.names]
        self.labels = np.repeat(np.arange(len(parts)), [each.shape[1] for each in pieces])
        self.corners: Array = topology.p[:, np.hstack(pieces)].T

    def resembles(self, other: object) -> bool:
        """Whether both are meshes of one body with the same names, and one is clearly finer."""
        if not isinstance(other, Shape):
            return False
        if (self.cell_types, self.names) != (other.cell_types, other.names):
            return False
        fewer, more = sorted([self.cell_count, other.cell_count])
        if more < fewer * _LEAST_REFINEMENT**self.dimension:
            return False
        return self._holds_nodes_of(other) and other._holds_nodes_of(self)

    def _holds_nodes_of(self, other: "Shape") -> bool:
        """Whether each node of the other's surfaces lies on the surface of that name here.

        A mesher puts nodes on the true surface, and flat facets cut its curves short. So a node
        may be off a facet by as much as the angle to the facets around it explains.
        """
        from scipy.spatial import KDTree

        centres = self.corners.mean(axis=1)
        edges = self.corners - np.roll(self.corners, 1, axis=1)
        diameters = np.linalg.norm(edges, axis=2).max(axis=1)
        if self.dimension == 2:
            normals = edges[:, 0, ::-1] * [1, -1]
        else:
            normals = np.cross(edges[:, 0], edges[:, 1])
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)

        nodes = other.corners.reshape(-1, self.dimension)
        labels = np.repeat(other.labels, self.dimension)
        tree = KDTree(centres)
        count = min(_NEIGHBOURS, len(centres))
        cosines = np.einsum("fc,fnc->fn", normals, normals[tree.query(centres, count)[1]])
        sines = np.sqrt(1 - np.minimum(cosines**2, 1).min(axis=1))
        allowed = diameters * (_SAGITTA * sines + _FLAT)

        distances, near = tree.query(nodes, count)
        heights = np.abs(np.einsum("pnc,pnc->pn", nodes[:, None] - centres[near], normals[near]))
        is_on_facet = (
            (self.labels[near] == labels[:, None])
            & (distances <= diameters[near])
            & (heights <= allowed[near])
        )
        return bool(is_on_facet.any(axis=1).all())
