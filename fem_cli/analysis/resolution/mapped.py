"""The cells or boundary faces of an unstructured mesh, whatever their shape, as `Cells`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_cli.analysis.resolution.cells import Cells, collapsed
from fem_cli.arrays import Array, Index, Mask
from fem_cli.geometry.cell_types import CellType
from fem_cli.geometry.mesh import Mesh
from fem_cli.geometry.points import Points

_WHOLE = -1  # in place of the number of a facet in its cell


@dataclass(frozen=True, kw_only=True)
class MappedCells(Cells):
    """Cells that are curved or skew. Their origins and spans give only their rough extent.

    Among quadrilaterals, a triangle is a collapsed square.

    Attributes:
        mesh: Where they are.
        numbers: The mesh's cell for each.
        facets: Which of that cell's facets each is, or _WHOLE.
        measures: Their lengths, areas or volumes.
    """

    mesh: Mesh
    numbers: Index
    facets: Index
    measures: Array

    def __getitem__(self, chosen: Index | Mask | slice) -> Self:
        rough = super().__getitem__(chosen)
        return replace(
            self,
            origins=rough.origins,
            spans=rough.spans,
            extras=rough.extras,
            numbers=self.numbers[chosen],
            facets=self.facets[chosen],
            measures=self.measures[chosen],
        )

    @property
    def sizes(self) -> Array:
        return self.measures

    @property
    def bulges(self) -> Array:
        return self.mesh.bulges[self.numbers]

    @property
    def centres(self) -> Array:
        middle = 1 / (self.dimension + 1) if self.is_simplex else 0.5
        return self.place(np.full((self.dimension, 1, 1), middle))[:, 0]

    @property
    def boxes(self) -> tuple[Array, Array]:
        topology = self.mesh.topology
        if self.dimension == self.mesh.dimension:
            corners = topology.p[:, topology.t[:, self.numbers]]
        else:
            corners = self.mesh.facet_corners(topology.t2f[self.facets, self.numbers])
        return corners.min(axis=1) - self.bulges, corners.max(axis=1) + self.bulges

    def place(self, reference: Array) -> Array:
        reference = np.broadcast_to(reference, (*reference.shape[:2], len(self)))
        places = np.empty((self.mesh.dimension, *reference.shape[1:]))
        for cell_type, cells in self.mesh.topology.blocks:
            is_in_block = (self.numbers >= cells.start) & (self.numbers < cells.stop)
            for facet in np.unique(self.facets[is_in_block]):
                chosen = np.flatnonzero(is_in_block & (self.facets == facet))
                own = self._in_cell(cell_type, facet, reference[..., chosen]).swapaxes(1, 2)
                found = self.mesh.true_places(cell_type, self.numbers[chosen], own)
                places[..., chosen] = found.swapaxes(1, 2)
        return places

    def _in_cell(self, cell_type: CellType, facet: int, reference: Array) -> Array:
        if facet != _WHOLE:
            points = cell_type.on_facet(facet, reference.reshape(len(reference), -1))
            return points.reshape(-1, *reference.shape[1:])
        is_collapsed = cell_type.is_simplex and not self.is_simplex
        return collapsed(reference)[0] if is_collapsed else reference


def cells_of_mesh(mesh: Mesh, boundary: str | None) -> Cells:
    """The faces on the boundary of a name, or the cells for None."""
    topology = mesh.topology
    cell_type = topology.cell_types[-1]
    if boundary is None:
        rough = _spanned(cell_type, mesh.corners, mesh.indicators(slice(None)))
    else:
        named = mesh.boundaries[boundary]
        points, weights = mesh.boundary(boundary, 0)
        extras = {name: values for name, values in points.items() if name.startswith("@")}
        rough = _spanned(cell_type.facet_type, mesh.facet_corners(named), extras)
    if mesh.has_only_simplices and not mesh.curved:
        return rough
    facets = np.full(len(rough), _WHOLE)
    if boundary is None:
        numbers, measures = np.arange(mesh.cell_count), mesh.volumes
    else:
        numbers, measures = topology.f2t[0, named], weights.sum(axis=1)
        for _, facet, _, places in topology.cells_on(named):
            facets[places] = facet
    return MappedCells(
        rough.origins,
        rough.spans,
        rough.is_simplex,
        rough.extras,
        mesh=mesh,
        numbers=numbers,
        facets=facets,
        measures=measures,
    )


def _spanned(cell_type: CellType, corners: Array, extras: Points) -> Cells:
    """The affine cells that the edges at each first corner span."""
    spans = corners[:, cell_type.axis_corners] - corners[:, :1]
    extras = {name: values[:, 0] for name, values in extras.items()}
    return Cells(corners[:, 0].copy(), spans, cell_type.is_simplex, extras)
