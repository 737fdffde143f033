"""Each assembler's mesh as cells, with the points at which it samples the data in them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.analysis.resolution.cells import (
    Cells,
    Grid,
    Integrand,
    Listed,
    Tiling,
    UnitRule,
    collapsed,
    gauss_rule,
)
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.simplex import SimplexAssembler
from fem_cli.assemblers.step.base import StepAssembler
from fem_cli.assemblers.step.cells import CellSteps
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.geometry.box import Box
from fem_cli.geometry.points import at
from fem_cli.geometry.polygon import Polygon
from fem_cli.geometry.region import Region

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh


def tilings_of(assembler: Assembler) -> Callable[[str | None], Tiling]:
    """What gives the faces of the mesh on the boundary of a name, or its cells for None.

    Of an assembler whose mesh is not known, or does not cover the domain, they are those that the
    config asks of the domain. Nothing is built before it is asked for.
    """
    stand_in = cache(lambda: assembler.problem.domain.simplex_mesh(assembler.request.mesh))
    return cache(lambda boundary: _tiling(assembler, boundary, stand_in))


def _tiling(assembler: Assembler, boundary: str | None, stand_in: Callable[[], "Mesh"]) -> Tiling:
    domain, section = assembler.problem.domain, assembler.request.mesh
    if isinstance(assembler, CollocationAssembler):
        return Grid([assembler.nodes])
    if isinstance(assembler, SimplexAssembler):
        return Listed(_cells_of(assembler.space.mesh, boundary))
    if isinstance(assembler, CellSteps) and isinstance(domain, Polygon):
        if boundary is None:
            return Listed(_step_cells(assembler))
        return Listed(_divided_edges(domain, boundary, assembler.spacing))
    box = domain.box if isinstance(domain, Region) else domain
    if not isinstance(box, Box) or domain.takes_simplices(section):
        return Listed(_cells_of(stand_in(), boundary))
    nodes = box.nodes(section)
    if isinstance(assembler, TensorAssembler):
        nodes = [line.nodes for line in assembler.space.lines]
    if boundary is None:
        return Grid(nodes)
    if isinstance(domain, Region) and boundary not in box.sides:
        return _Band(Grid(nodes, at((), np.ones(len(nodes)))), domain)
    axis, side = box.sides[boundary]
    nodes[axis] = box.bounds[axis, side : side + 1]
    return Grid(nodes, at((), box.normal(boundary)))


def degree_of(assembler: Assembler) -> int:
    """The number of unknowns for each cell along an axis."""
    return 1 if isinstance(assembler, StepAssembler) else int(getattr(assembler.basis, "stride", 1))


def sampling_rule(assembler: Assembler, cells: Cells, is_interpolated: bool) -> UnitRule:
    """The points at which an assembler takes data in a cell, or as many if they are not known."""
    count = degree_of(assembler)
    if not (is_interpolated or isinstance(assembler, StepAssembler | CollocationAssembler)):
        count += 2
        if isinstance(assembler, TensorAssembler):
            count = assembler.space.inside.rules[0].count
        elif isinstance(assembler, SimplexAssembler) and cells.dimension == len(cells.origins):
            # Those of the quadrilaterals stand for the triangles among them too.
            rule = list(assembler.space.elements.values())[-1].cell_rule
            return rule.points, rule.weights
    if cells.is_simplex and count == 1:
        return np.full((cells.dimension, 1), 1 / (cells.dimension + 1)), np.ones(1)
    points, weights = gauss_rule(cells.dimension, count)
    if cells.is_simplex:
        points, density = collapsed(points)
        return points, weights * density
    return points, weights


@dataclass(frozen=True)
class _Band(Tiling):
    """The cells that the curve of a region crosses, which stand for the curve."""

    grid: Grid
    region: Region

    def rough_cells(self, integrand: Integrand) -> tuple[Cells, float]:
        band = self.grid.rough_cells(replace(integrand, tree=self.region.condition))[0]
        normals = at((), self.region.normal(band.centres))
        return Listed(replace(band, extras=normals)).rough_cells(integrand)


def _cells_of(mesh: "Mesh", boundary: str | None) -> Cells:
    from fem_cli.analysis.resolution.mapped import cells_of_mesh  # a grid need not load Basix

    return cells_of_mesh(mesh, boundary)


def _step_cells(assembler: CellSteps) -> Cells:
    layout = assembler.layout
    corners = layout.around(layout.outline[:, [0, 1, -1]], slice(None)).transpose(0, 2, 1)
    return Cells(corners[:, 0], corners[:, 1:] - corners[:, :1], layout.outline.shape[1] == 3)


def _divided_edges(polygon: Polygon, name: str, spacing: float) -> Cells:
    origins: list[Array] = []
    steps: list[Array] = []
    for (start, stop), label in zip(polygon.segments, polygon.segment_names, strict=True):
        if label == name:
            count = max(1, round(math.dist(start, stop) / spacing))
            origins.append(np.linspace(start, stop, count, endpoint=False))
            steps.append(np.tile((stop - start) / count, (count, 1)))
    along = np.concatenate(steps).T
    normals = np.stack([along[1], -along[0]]) / np.hypot(*along)
    return Cells(np.concatenate(origins).T, along[:, None], extras=at((), normals))
