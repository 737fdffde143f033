"""Step families on a curved region, a parallelogram or a triangle, by two-point fluxes."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import Array, Index, Sparse, chunks
from fem_cli.assemblers.assembler import Request, cached_in_time, register_assembler
from fem_cli.assemblers.step.base import (
    ELEMENT_BYTES,
    ON_ANY_CELLS,
    BoundaryState,
    StepAssembler,
    refuse_uneven_cells,
)
from fem_cli.assemblers.step.curved import Grid
from fem_cli.assemblers.step.cut import cut_layout
from fem_cli.assemblers.step.fluxes import (
    Values,
    boundary_convection,
    face_convection,
    harmonic_mean,
    normal_diffusion,
)
from fem_cli.assemblers.step.layout import Boundary, Layout
from fem_cli.assemblers.step.operator import CellOperator
from fem_cli.assemblers.step.slanted import Parallelogram, cell_counts, triangle_layout
from fem_cli.bases.family import StepFamily
from fem_cli.errors import Unsuitable
from fem_cli.geometry.domain import SLACK
from fem_cli.geometry.points import Points, at, coordinates_of, select
from fem_cli.geometry.polygon import Polygon
from fem_cli.geometry.region import Region
from fem_cli.problem.coefficient import Coefficient
from fem_cli.spaces.peaks import highest
from fem_cli.spaces.sampling import Drawing, Sample, as_matrix

_CELL_BYTES = 250  # for each cell and axis, measured
_STEEP_LINKS = 200  # a face shows only one component of the gradient, so many are tried
_TRACE = 1e-30  # the weight of a cell's centre in its mean, in case no Gauss point lies inside


class _BoundaryTerms(NamedTuple):
    """The outward derivatives on a boundary's faces are on_data g - on_cells u."""

    on_data: Sparse
    on_cells: Sparse
    entering: Sparse  # from those derivatives to what they add to the balances
    conductivity: Array  # of each face: its area times the diffusion across it


@register_assembler
class CellSteps(StepAssembler):
    name = "step-cells"
    supports = ON_ANY_CELLS

    @classmethod
    def accepts(cls, request: Request) -> bool:
        domain = request.problem.domain
        is_gridded_region = isinstance(domain, Region) and request.mesh.shape == "box"
        has_cells = is_gridded_region or isinstance(domain, Polygon)
        return isinstance(request.basis, StepFamily) and has_cells

    @classmethod
    def estimate(cls, request: Request) -> Size:
        refuse_uneven_cells(request)
        domain = request.problem.domain
        if isinstance(domain, Region):
            counts = domain.box.cell_counts(request.mesh)
        else:
            assert isinstance(domain, Polygon)
            counts = cell_counts(request, domain)
        cells, dimension = math.prod(map(float, counts)), len(counts)
        element = float(request.basis.span) ** dimension
        memory = _CELL_BYTES * dimension * cells + ELEMENT_BYTES * element**2
        return Size(cells, 2 * dimension + 1, dimension, memory, element=element)

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        domain = self.problem.domain
        self.slant: Parallelogram | None = None  # set if the scheme has a mixed derivative
        if isinstance(domain, Region):
            self.layout = self._region_layout(domain)
            self._refuse_a_missed_curve()
        else:
            assert isinstance(domain, Polygon)
            self.layout = self._polygon_layout(domain)
        layout = self.layout
        self.boundaries = [faces for faces in layout.boundaries if not self._is_axis(faces)]
        is_dirichlet = [
            self.problem.conditions[faces.name].is_dirichlet for faces in self.boundaries
        ]
        if self.slant and sum(is_dirichlet) < len(layout.boundaries):
            self.accuracy = 1.0  # a slanted edge that has a flux, or that lies on the axis
        self.centres = at(layout.centres if layout.stations is None else layout.stations)
        self.unknowns = layout.centres.shape[1]
        self.steps = np.ptp(layout.outline, axis=1).tolist()
        self.cell_volume = layout.cell_volume
        self.spacing = layout.cell_volume ** (1 / domain.dimension)
        # In the plane the weight is linear, so its mean over a cell is its value at the centroid.
        offsets, weights = layout.rule
        self.cell_weights = self._weight(self.centres["x"] + layout.facing * (offsets[0] @ weights))
        self.balance_volumes = layout.fractions * self.cell_weights
        self.volumes = layout.volumes * self.cell_weights

    def _region_layout(self, region: Region) -> Layout:
        grid, curve = Grid(self.request, region), self.problem.conditions.get("curve")
        if curve and not curve.is_dirichlet:
            self.accuracy = 1.0
            if not grid.ghost:
                return cut_layout(grid, self.problem.is_transient, self.is_upwind)
        return grid.layout(grid.volumes(), grid.boundaries())

    def _polygon_layout(self, polygon: Polygon) -> Layout:
        if len(polygon.segments) == 3:
            self.accuracy = 1.0
            return triangle_layout(self.request, polygon)
        shape = Parallelogram(self.request, polygon)
        if shape.has_mixed_derivative:
            self.slant = shape
        return shape.layout()

    @property
    def curve(self) -> Boundary | None:
        """The faces on a region's curve, if it has a condition."""
        if "curve" not in self.problem.conditions:
            return None
        return next((faces for faces in self.layout.boundaries if faces.name == "curve"), None)

    def _refuse_a_missed_curve(self) -> None:
        if "curve" in self.problem.conditions and not (self.curve and self.curve.cells.size):
            message = "the curve slips between the cells of this mesh; use more cells"
            raise Unsuitable(message, "mesh.cells")

    def _weight(self, radius: Array) -> Values:
        """The coordinates' weight. Points of a curve may fall just beyond the axis."""
        coordinates = self.problem.coordinates
        return coordinates.weight(np.maximum(radius, 0.0)) if coordinates.is_radial else 1.0

    def _is_axis(self, faces: Boundary) -> bool:
        """Faces on the axis have no area, whichever condition their name has elsewhere."""
        on_axis = faces.points["x"] <= SLACK * self.problem.domain.extents[0]
        return self.problem.coordinates.is_radial and bool(np.all(on_axis))

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def _cell_diffusions(self, time: float) -> list[Array]:
        """The diffusion of every cell, along each axis."""
        return [np.broadcast_to(k, self.unknowns) for k in self.diffusions_at(self.centres, time)]

    def _diffusion_across(self, normal: Array, cells: Index, time: float) -> Array:
        diffusions = self._cell_diffusions(time)
        if self.problem.tensor is None:
            return diffusions[0][cells]
        return normal_diffusion(normal, [along[cells] for along in diffusions])

    def _outflow(self, normal: Array, cells: Index, time: float) -> Values:
        """The velocity of some cells along a normal, times the cells' weight."""
        parts = (
            (self.cell_weights * self.at_centres(velocity, time))[cells] * component
            for velocity, component in zip(self.problem.convection, normal, strict=False)
        )
        return sum(parts, 0.0)

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def _boundary_terms(self, time: float) -> list[_BoundaryTerms]:
        found = []
        for faces in self.boundaries:
            condition = self.problem.conditions[faces.name]
            diffusions = [along[faces.cells] for along in self._cell_diffusions(time)]
            on_data, on_cells = faces.gradient(
                condition.is_dirichlet, diffusions, condition.a(faces.points, time), self.unknowns
            )
            area = faces.area * self._weight(faces.points["x"])
            conductivity = area * normal_diffusion(faces.normal, diffusions)
            outflow = self._outflow(faces.normal, faces.cells, time)
            convected = boundary_convection(outflow, faces.depth, faces.distance, self.is_upwind)
            per_face = conductivity + faces.area * convected
            entering = as_matrix(faces.cells[:, None], per_face, self.unknowns).T
            found.append(_BoundaryTerms(on_data, on_cells, entering, conductivity))
        return found

    def _boundary_data(self, faces: Boundary, time: float) -> Array:
        data = self.problem.conditions[faces.name].g(faces.points, time)
        return np.broadcast_to(data, faces.cells.shape)

    def _robin_values(self, name: str, time: float) -> list[Array]:
        a = self.problem.conditions[name].a
        return [a(faces.points, time) for faces in self.boundaries if faces.name == name]

    def _conductances(self, time: float) -> Array:
        """The coupling by diffusion across each link."""
        links, x = self.layout.links, self.layout.centres[0]
        diffusion = harmonic_mean(
            self._diffusion_across(links.normal, links.first, time),
            self._diffusion_across(links.normal, links.second, time),
        )
        conductances = diffusion * links.area / links.distance
        if self.problem.coordinates.is_radial:
            conductances *= self._weight((x[links.first] + x[links.second]) / 2)
        return conductances

    def _couplings(self, time: float) -> Sparse:
        """(cell, neighbour): the factor of u_cell - u_neighbour in the cell's balance."""
        links = self.layout.links
        cells = np.concatenate([links.first, links.second])
        neighbours = np.concatenate([links.second, links.first])
        values = np.tile(self._conductances(time), 2)
        if self.problem.convection:
            outflow = self._outflow(np.hstack([links.normal, -links.normal]), cells, time)
            values += face_convection(outflow, self.is_upwind) * np.tile(links.area, 2)
        return sparse.csr_array((values, (cells, neighbours)), shape=(self.unknowns,) * 2)

    def _operator(self, time: float, stiffness: float, mass: float) -> Operator:
        problem, couplings = self.problem, self._couplings(time)
        reaction = self.balance_volumes * self.at_centres(problem.reaction, time)
        matrix = sparse.diags_array(couplings.sum(axis=1) + reaction) - couplings
        for terms in self._boundary_terms(time):
            matrix = matrix + terms.entering @ terms.on_cells
        if self.slant:
            diffusions = self._cell_diffusions(time)
            matrix = matrix + self.slant.mixed_matrix(diffusions, self.cell_weights)
            matrix = matrix + self.slant.boundary_terms(self.boundaries, diffusions, time)[0]
        masses = mass * self.balance_volumes * self.at_centres(problem.capacity, time)
        matrix = sparse.csr_array(stiffness * matrix + sparse.diags_array(masses))
        is_two_point = all(faces.is_two_point for faces in self.boundaries)
        return CellOperator(
            lambda: matrix,
            self.layout.elements,
            self.basis,
            symmetric=not stiffness or (is_two_point and not problem.convection),
            size=self.unknowns,
            dimension=problem.dimension,
        )

    def _distributed_load(self, time: float) -> Array:
        load = self.balance_volumes * self.at_centres(self.problem.source, time)
        for faces, terms in zip(self.boundaries, self._boundary_terms(time), strict=True):
            load += terms.entering @ (terms.on_data @ self._boundary_data(faces, time))
        if self.slant:
            load += self.slant.boundary_terms(self.boundaries, self._cell_diffusions(time), time)[1]
        return load

    def interpolation(self, points: Array) -> Sparse:
        return self.layout.interpolation(points)

    def _boundary_states(self, state: Array, time: float) -> list[BoundaryState]:
        found = []
        for faces, terms in zip(self.boundaries, self._boundary_terms(time), strict=True):
            data = self._boundary_data(faces, time)
            slopes = terms.on_data @ data - terms.on_cells @ state
            flux = float(terms.conductivity @ slopes)
            if self.slant:
                matrix, load = self.slant.boundary_terms([faces], self._cell_diffusions(time), time)
                flux += float((load - matrix @ state).sum())
            if not self.problem.conditions[faces.name].is_dirichlet:
                data = state[faces.cells] + slopes * faces.depth
            found.append(BoundaryState(faces.name, faces.points, data, flux * self.cell_volume))
        return found

    def gradients(self, state: Array, points: Array) -> Array:
        """Central differences of the interpolant, over one cell."""
        steps = np.array(self.steps)
        shifts = np.hstack([np.diag(steps), -np.diag(steps)]) / 2
        shifted = (points[:, None] + shifts[:, :, None]).reshape(len(points), -1)
        ahead, behind = (self.interpolation(shifted) @ state).reshape(2, *points.shape)
        return np.asarray((ahead - behind) / steps[:, None])

    def _steep_places(self, state: Array) -> Array:
        links = self.layout.links
        slopes = np.abs(state[links.first] - state[links.second]) / links.distance
        steepest = highest(slopes, _STEEP_LINKS)
        cells = np.union1d(links.first[steepest], links.second[steepest]) if slopes.size else [0]
        return np.array([np.asarray(x)[cells] for x in coordinates_of(self.centres)])

    def _inside(self, offsets: Array) -> Iterator[tuple[Points, Index, Index]]:
        """The points at these offsets that lie in the domain, with each one's cell and offset."""
        domain = self.problem.domain
        for part in chunks(self.unknowns, offsets.shape[1]):
            points = at(self.layout.around(offsets, part))
            if isinstance(domain, Region):
                inside = domain.holds(points)
            else:
                inside = np.ones(points["x"].shape, dtype=bool)
            cells, which = np.nonzero(inside)
            yield select(points, inside), cells + part.start, which

    def _rules(self) -> Iterator[tuple[Points, Index, Array]]:
        """Gauss points in the domain, with each one's cell, and its weight over `cell_volume`."""
        offsets, weights = self.layout.rule
        for points, cells, which in self._inside(offsets):
            yield points, cells, weights[which] * self._weight(points["x"])

    def _averages(self, function: Coefficient) -> Array:
        volumes = np.full(self.unknowns, _TRACE) * self.cell_weights
        integrals = volumes * self.at_centres(function, 0.0)
        for points, cells, weights in self._rules():
            np.add.at(integrals, cells, function(points) * weights)
            np.add.at(volumes, cells, weights)
        return np.asarray(integrals / volumes)

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        for points, cells, weights in self._rules():
            yield Sample(points, weights * self.cell_volume, state[cells])

    def vertices(self, state: Array) -> tuple[Points, Array]:
        return at(self.layout.centres[:, self.layout.reported]), state[self.layout.reported]

    def extremes(self, state: Array) -> Iterator[tuple[Points, Array]]:
        # Just inside the corners, so that data which jump at a face come from the cell's own side.
        for points, cells, _ in self._inside(self.layout.outline * (1 - 1e-9)):
            yield points, state[cells]

    def extra_energy(self, state: Array, time: float) -> float:
        links = self.layout.links
        total = float(self._conductances(time) @ (state[links.first] - state[links.second]) ** 2)
        for faces, terms in zip(self.boundaries, self._boundary_terms(time), strict=True):
            gradients = terms.on_data @ self._boundary_data(faces, time) - terms.on_cells @ state
            reach = faces.distance if self.basis.closure == "face" else faces.depth
            total += float((terms.conductivity * gradients**2 * reach).sum())
        if self.slant:
            diffusions = self._cell_diffusions(time)
            mixed = self.slant.mixed_matrix(diffusions, self.cell_weights, up_to_boundary=True)
            total += float(state @ (mixed @ state))
        return total * self.cell_volume + self.reaction_energy(state, time)

    def drawing(self, state: Array) -> Drawing:
        corners = self.layout.around(self.layout.outline, slice(None))
        kind = {3: "triangle", 4: "quad", 8: "hexahedron"}[corners.shape[2]]
        cells = np.arange(corners[0].size).reshape(corners.shape[1:])
        return Drawing(corners.reshape(len(corners), -1), kind, cells, state, self.layout.centres)
