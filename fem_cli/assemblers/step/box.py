"""Step families on a box: the 3, 5 or 7 point difference scheme, as a stencil.

Large grids are worked through in slabs, which are some layers of cells along the first axis.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from fem_cli.algebra.operator import Operator, Size
from fem_cli.algebra.stencil import Stencil
from fem_cli.arrays import Array, Index, Sparse, chunks, end, gauss, grid_points, open_grid, outer
from fem_cli.assemblers.assembler import Feature, Request, cached_in_time, register_assembler
from fem_cli.assemblers.instant import Instant
from fem_cli.assemblers.step.base import (
    ELEMENT_BYTES,
    ON_ANY_CELLS,
    BoundaryState,
    StepAssembler,
    diffusions_of,
    refuse_uneven_cells,
    sampled,
)
from fem_cli.assemblers.step.fluxes import (
    BoundaryGradient,
    Values,
    boundary_convection,
    boundary_gradient,
    face_convection,
    harmonic_mean,
)
from fem_cli.assemblers.step.groups import element_rows
from fem_cli.assemblers.step.interpolation import faces_round, multilinear
from fem_cli.assemblers.step.operator import StencilOperator
from fem_cli.bases.family import StepFamily
from fem_cli.formula import switches
from fem_cli.geometry.box import SIDES, Box
from fem_cli.geometry.points import Points, at, shape_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Problem
from fem_cli.problem.unknowns import meaning_of
from fem_cli.spaces.peaks import SHORTLIST, steepest_on_a_grid
from fem_cli.spaces.sampling import Drawing, Sample, as_matrix, grid_drawing
from fem_cli.threads import threaded_map

_FINE_RULE_UP_TO = 1_600_000  # points; a grid that would need more takes two Gauss points, not four
_BESIDE = 1e-9  # of a cell; a point on an interface is looked at from this far on both sides
_DRAWN_SPAN = 16  # cells in the largest element whose functions are drawn
# For each cell of a nonlinear problem, measured: the iterates, and the derivatives of any fluxes.
_NONLINEAR_BYTES, _FLUX_BYTES = 120, 300
_WIDE_ENTRY_BYTES = 130  # for each entry of a Jacobian that is wider than the stencil


def uses_a_gradient(coefficient: Coefficient) -> bool:
    return any(meaning_of(name)[1] for name in coefficient.unknowns)


def has_nonlinear_fluxes(problem: Problem) -> bool:
    """Whether the solution enters a coefficient on faces, or its gradient enters one in cells."""
    on_faces = [*diffusions_of(problem), *problem.convection]
    for condition in problem.conditions.values():
        on_faces += [condition.a, condition.g]
    in_cells = (problem.reaction, problem.source, problem.capacity)
    return any(each.unknowns for each in on_faces) or any(map(uses_a_gradient, in_cells))


def _varies_along(problem: Problem, axis: str) -> bool:
    return any(coefficient.depends_on(axis) for coefficient in problem.operator_coefficients)


def _is_uniform(problem: Problem) -> bool:
    """Whether the matrix is the same everywhere. A Jacobian varies with the solution."""
    return not (problem.is_nonlinear or any(_varies_along(problem, axis) for axis in problem.axes))


def _slab(points: Points, layers: slice | Array) -> Points:
    return {**points, "x": points["x"][layers]}


@dataclass(frozen=True)
class _Side:
    """The faces on one side of the box. `diffusion` and `outflow` are those of their cells."""

    points: Points
    gradient: BoundaryGradient
    diffusion: Array
    outflow: Values
    entering: Array  # what a unit of outward derivative adds to the cell's balance


@register_assembler
class BoxSteps(StepAssembler):
    name = "step"
    supports = ON_ANY_CELLS | {Feature.PERIODIC, Feature.NONLINEAR}

    @classmethod
    def accepts(cls, request: Request) -> bool:
        return isinstance(request.basis, StepFamily) and request.is_grid

    @classmethod
    def estimate(cls, request: Request) -> Size:
        refuse_uneven_cells(request)
        problem = request.problem
        assert isinstance(problem.domain, Box)
        cells = math.prod(map(float, problem.domain.cell_counts(request.mesh)))
        row = 2 * problem.dimension + 1
        element = float(request.basis.span) ** problem.dimension
        structured = problem.dimension > 1 and not problem.convection
        cell_bytes = 30  # the load and the solution, with their temporaries
        if problem.coordinates.is_radial:
            cell_bytes += 30  # rows differ in size, so residuals are checked row by row too
        if not _is_uniform(problem) or (problem.coordinates.is_radial and problem.dimension == 1):
            cell_bytes += 16 * row  # every cell has its own weights, in two stencils
        if problem.is_nonlinear:
            cell_bytes += _NONLINEAR_BYTES
        if any(source.strength.unknowns for source in problem.point_sources):
            structured = False
        if has_nonlinear_fluxes(problem):
            structured = False
            cell_bytes += _FLUX_BYTES
            on_faces = [*diffusions_of(problem), *problem.convection]
            if problem.dimension > 1 and any(map(uses_a_gradient, on_faces)):
                row = 2 * problem.dimension**2 + 1  # a face sees the cells along it too
                cell_bytes += _WIDE_ENTRY_BYTES * row
        return Size(
            unknowns=cells,
            row=row,
            dimension=problem.dimension,
            memory=cells * cell_bytes + ELEMENT_BYTES * element**2,
            structured=structured,
            separable=structured and _is_uniform(problem),
            element=element,
        )

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        assert isinstance(self.problem.domain, Box)
        self.box = self.problem.domain
        self.nodes = self.box.nodes(request.mesh)
        self.axes = [(nodes[1:] + nodes[:-1]) / 2 for nodes in self.nodes]
        self.shape = [len(axis) for axis in self.axes]
        self.steps = (self.box.extents / self.shape).tolist()
        self.centres = at(open_grid(self.axes))
        self.unknowns = math.prod(self.shape)
        self.cell_volume = math.prod(self.steps)
        self.spacing = self.cell_volume ** (1 / len(self.shape))
        self.balance_volumes = self.cell_weight(self.centres)
        self.volumes = self.balance_volumes * self.cell_volume

    def cell_weight(self, centres: Points) -> Values:
        """The mean over a cell of the coordinates' weight. Two Gauss points give it exactly."""
        if not self.problem.coordinates.is_radial:
            return 1.0
        weight, offset = self.problem.coordinates.weight, self.steps[0] / math.sqrt(12)
        return (weight(centres["x"] - offset) + weight(centres["x"] + offset)) / 2

    def face_weight(self, centres: Points, axis: int, side: int) -> Values:
        """The mean of the coordinates' weight over one face of each cell."""
        if axis > 0 or not self.problem.coordinates.is_radial:
            return self.cell_weight(centres)
        return self.problem.coordinates.weight(centres["x"] + (side - 0.5) * self.steps[0])

    def boundary_distance(self, axis: int) -> float:
        """From the outermost centre to where the closure puts the boundary's value."""
        step: float = self.steps[axis]
        return step / 2 if self.basis.closure == "face" else step

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def least_diffusions(self, time: float) -> list[float]:
        """Along each axis."""
        return [float(values.min()) for values in self.diffusions_at(self.centres, time)]

    def _outflow(self, centres: Points, axis: int, side: int, time: float) -> Values:
        """The velocity of each cell towards one of its faces."""
        if not self.problem.convection:
            return 0.0
        return sampled(self.problem.convection[axis], centres, time) * (2 * side - 1)

    def _conductances(self, grid: Points, layers: slice, time: float) -> list[list[Array]]:
        """[axis][side]: the coupling by diffusion across that face of each cell in a slab.

        On a boundary the cell is its own neighbour. The value there is not meant to be used.
        """
        periodic, centres = self.problem.periodic, _slab(grid, layers)
        wide = np.arange(layers.start - 1, layers.stop + 1)
        with_neighbours = grid["x"].take(wide, axis=0, mode="wrap" if 0 in periodic else "clip")
        found = []
        for axis, cells in enumerate(self.diffusions_at({**grid, "x": with_neighbours}, time)):
            if axis > 0 and cells.ndim and len(cells) > 1:
                cells = cells[1:-1]
            sides = [cells, cells]
            if cells.ndim and cells.shape[axis] > 1:
                if axis > 0:
                    padding = [(1, 1) if k == axis else (0, 0) for k in range(cells.ndim)]
                    cells = np.pad(cells, padding, "wrap" if axis in periodic else "edge")
                behind = (slice(None),) * axis + (slice(-1),)
                ahead = (slice(None),) * axis + (slice(1, None),)
                faces = harmonic_mean(cells[behind], cells[ahead])
                sides = [faces[behind], faces[ahead]]
            scales = (self.face_weight(centres, axis, k) / self.steps[axis] ** 2 for k in (0, 1))
            found.append([faces * scale for faces, scale in zip(sides, scales, strict=True)])
        return found

    def _side(self, name: str, axes: Sequence[Array], time: float) -> _Side:
        """The named side of the grid whose centres along each axis are `axes`."""
        axis, side = self.box.sides[name]
        condition, step = self.problem.conditions[name], self.steps[axis]
        layer = list(axes)
        layer[axis] = self.axes[axis][[-side]]
        centres = at(open_grid(layer))
        layer[axis] = self.nodes[axis][[-side]]
        points = at(open_grid(layer), self.box.normal(name))
        distance = self.boundary_distance(axis)
        diffusion = sampled(diffusions_of(self.problem)[axis], centres, time)
        outflow = self._outflow(centres, axis, side, time)
        convected = boundary_convection(outflow, step / 2, distance, self.is_upwind)
        entering = diffusion * self.face_weight(centres, axis, side)
        entering = (entering + convected * self.cell_weight(centres)) / step
        a = sampled(condition.a, points, time)
        gradient = boundary_gradient(condition.is_dirichlet, diffusion, a, distance)
        return _Side(points, gradient, diffusion, outflow, entering)

    def _operator(self, time: float, stiffness: float, mass: float) -> Operator:
        problem = self.problem
        # Along an axis on which nothing varies, three cells stand for all.
        examples: list[Array] = []
        classes: list[Index] = []
        for axis, (name, x) in enumerate(zip(problem.axes, self.axes, strict=True)):
            is_radius = axis == 0 and problem.coordinates.is_radial
            if len(x) <= 3 or is_radius or _varies_along(problem, name):
                examples.append(x)
                classes.append(np.arange(len(x)))
            else:
                examples.append(x[[0, 1, -1]])
                classes.append(np.repeat([0, 1, 2], [1, len(x) - 2, 1]))
        grid = at(open_grid(examples))
        weights = np.empty((1 + 2 * len(classes), *shape_of(grid)))
        widths: list[Index] = [np.ones(count, dtype=np.intp) for count in self.shape]
        stencil = Stencil(weights, classes, widths, problem.periodic)
        slabs = chunks(weights.shape[1], weights[0, 0].size)
        list(threaded_map(partial(self._fill, stencil, grid, time), slabs))
        for name in problem.conditions:
            faces, place = self._side(name, examples, time), self.box.sides[name]
            scale, a = faces.gradient
            stencil.coupling(*place)[end(*place)] = faces.entering * scale * a
        if (stiffness, mass) != (1, 0):
            weights *= stiffness
            weights[0] += mass * self.cell_weight(grid) * problem.capacity(grid, time)
        return StencilOperator(
            stencil.without_short_seams(),
            self.basis,
            symmetric=not (stiffness and problem.convection),
            uniform=_is_uniform(problem),
            radial_weights=np.ravel(self.balance_volumes)
            if problem.coordinates.is_radial
            else None,
        )

    def _fill(self, stencil: Stencil, grid: Points, time: float, layers: slice) -> None:
        """Write the reaction and the couplings between cells into one slab of a stencil."""
        centres = _slab(grid, layers)
        weight = self.cell_weight(centres)
        np.multiply(self.problem.reaction(centres, time), weight, out=stencil.weights[0, layers])
        for axis, conductances in enumerate(self._conductances(grid, layers, time)):
            forward = self._outflow(centres, axis, 1, time) * (weight / self.steps[axis])
            for side, outflow in enumerate((-forward, forward)):
                convected = face_convection(outflow, self.is_upwind)
                np.add(conductances[side], convected, out=stencil.coupling(axis, side)[layers])

    def _distributed_load(self, time: float) -> Array:
        load = np.empty(self.shape)
        for layers in chunks(self.shape[0], load[0].size):
            centres = _slab(self.centres, layers)
            source = self.problem.source(centres, time)
            np.multiply(source, self.cell_weight(centres), out=load[layers])
        for name, condition in self.problem.conditions.items():
            if not condition.g.is_zero:
                faces = self._side(name, self.axes, time)
                data = condition.g(faces.points, time)
                load[end(*self.box.sides[name])] += faces.entering * faces.gradient.scale * data
        return load.ravel()

    def _robin_values(self, name: str, time: float) -> list[Array]:
        a = self.problem.conditions[name].a
        return [] if a.is_zero else [sampled(a, self._side(name, self.axes, time).points, time)]

    def _places(self, points: Array) -> Array:
        """Coordinates counted in cells from the box's corner."""
        return np.asarray((points - self.box.bounds[:, :1]) / np.array(self.steps)[:, None])

    def interpolation(self, points: Array) -> Sparse:
        cells, weights = multilinear(self._places(points), self.shape, self.problem.periodic)
        return as_matrix(cells, weights, self.unknowns)

    def within_the_centres(self, points: Array) -> tuple[Array, dict[str, Array]]:
        """Sources moved in to the outermost centres, and how far beyond them they lay on each side.

        With upwinding no side is listed. The nearest cell is then right to first order.
        """
        inner, distances = points.copy(), {}
        for name in self.problem.conditions:
            axis, side = self.box.sides[name]
            outermost = self.axes[axis][-side]
            distances[name] = (points[axis] - outermost) * (2 * side - 1)
            inner[axis, distances[name] > 0] = outermost
        return inner, {} if self.is_upwind else distances

    def _source_fractions(self, points: Array, time: float) -> Sparse:
        """A source beyond the outermost centres is split between those cells and the boundary.

        Extrapolation would give the next cells a negative source. The boundary's part acts as flux
        data there, so some of it reaches the cell; none does from a Dirichlet boundary.
        """
        inner = self.within_the_centres(points)[0]
        return sparse.diags_array(self._source_shares(points, time)[0]) @ self.interpolation(inner)

    def _source_shares(self, points: Array, time: float) -> tuple[Array, dict[str, Array]]:
        """Of each source, the fraction that the cells keep, and those that the sides take."""
        distances = self.within_the_centres(points)[1]
        kept = np.ones(points.shape[1])
        lost: dict[str, Array] = {name: np.zeros(len(kept)) for name in distances}
        for name, beyond in distances.items():
            for source in np.flatnonzero(beyond > 0):
                faces = self._side(name, list(points[:, [source]]), time)
                scale, a = faces.gradient
                loss = a if self.problem.conditions[name].is_dirichlet else a + faces.outflow
                lost[name][source] = kept[source] * beyond[source] * np.asarray(scale * a).item()
                kept[source] *= 1 - beyond[source] * np.asarray(scale * loss).item()
        return kept, lost

    def face_areas(self, axis: int, side: int) -> Values:
        """Of the faces on one side of the box, in the real body."""
        weight = self.face_weight(_slab(self.centres, end(axis, side)[0]), axis, side)
        return weight * (self.cell_volume / self.steps[axis])

    def _boundary_states(self, state: Array, time: float) -> list[BoundaryState]:
        found = []
        for name, condition in self.problem.conditions.items():
            faces, (axis, side) = self._side(name, self.axes, time), self.box.sides[name]
            cells, data = self._on_cells(state)[end(axis, side)], condition.g(faces.points, time)
            slopes = faces.gradient.scale * (data - faces.gradient.a * cells)
            values = data if condition.is_dirichlet else cells + slopes * self.steps[axis] / 2
            flux = float((faces.diffusion * slopes * self.face_areas(axis, side)).sum())
            found.append(BoundaryState(name, faces.points, values, flux))
        return found

    def _seam_flux(self, state: Array, axis: int, time: float) -> float:
        """What enters through the high side of a periodic axis."""
        ends = list(self.axes)
        ends[axis] = self.axes[axis][[0, -1]]
        centres = at(open_grid(ends))
        diffusion = sampled(diffusions_of(self.problem)[axis], centres, time)
        first, last = np.split(np.broadcast_to(diffusion, shape_of(centres)), 2, axis)
        jumps = self._on_cells(state)[end(axis, 0)] - self._on_cells(state)[end(axis, 1)]
        densities = harmonic_mean(first, last) * jumps / self.steps[axis]
        return float((densities * self.face_areas(axis, 1)).sum())

    def fluxes(self, instant: Instant) -> dict[str, float]:
        fluxes, time = super().fluxes(instant), instant.time
        for axis in self.problem.periodic:
            through = self._seam_flux(instant.states[self.problem.name], axis, time)
            fluxes |= dict(zip(SIDES[axis], (-through, through), strict=True))
        if sources := self.problem.point_sources:
            points = np.array([source.at for source in sources], dtype=float).T
            strengths = [sampled(each.strength, at(each.at), time).item() for each in sources]
            for name, fractions in self._source_shares(points, time)[1].items():
                fluxes[name] -= float(fractions @ strengths)
        return fluxes

    def gradients(self, state: Array, points: Array) -> Array:
        """The differences across the faces, interpolated between them."""
        values, places, gradients = self._on_cells(state), self._places(points), []
        for axis, diffusion in enumerate(diffusions_of(self.problem)):
            below, above, weights = faces_round(places, self.shape, self.problem.periodic, axis)
            if any(switches(diffusion.tree)) and diffusion.tree.variables <= set(self.problem.axes):
                weights = weights * self._contrasts(diffusion, below, above, axis, points[axis])
            slopes = (values[above] - values[below]) / self.steps[axis]
            gradients.append((slopes * weights).sum(axis=1))
        return np.array(gradients)

    def _contrasts(
        self,
        diffusion: Coefficient,
        below: Sequence[Index],
        above: Sequence[Index],
        axis: int,
        x: Array,
    ) -> Array:
        """The diffusion on some faces, over that at the coordinates `x` along their axis.

        Where the diffusion jumps, it is the flux that is smooth enough to be interpolated.
        """
        lower, upper = (list(map(np.take, self.axes, cells)) for cells in (below, above))
        on_faces, contrasts = harmonic_mean(diffusion(at(lower)), diffusion(at(upper))), []
        for shift in (-_BESIDE, _BESIDE):
            lower[axis] = np.clip(x[:, None] + shift * self.steps[axis], *self.box.bounds[axis])
            there = diffusion.raw(at(lower))
            contrasts.append(np.where(there > 0, on_faces / np.where(there > 0, there, 1.0), 1.0))
        return np.asarray((contrasts[0] + contrasts[1]) / 2)

    def _steep_places(self, state: Array) -> Array:
        cells = steepest_on_a_grid(self._on_cells(state), list(map(np.diff, self.axes)), SHORTLIST)
        # The differences were those to the next cells, whose far faces may be the boundary.
        offsets = grid_points([np.array([0.0, 0.5, 1.0, 2.0])] * len(self.shape))
        places = np.array(np.unravel_index(cells, self.shape))[:, :, None] + offsets[:, None]
        low, high = np.hsplit(self.box.bounds, 2)
        points = low + places.reshape(len(low), -1) * np.array(self.steps)[:, None]
        return np.asarray(np.minimum(points, high))

    def _slabs(self, offsets: Array) -> Iterator[tuple[slice, Points]]:
        """Points at these local coordinates of each cell, slab by slab.

        A cell's own points run along axes in front of the grid's.
        """
        dimension = len(self.shape)
        grid = open_grid([offsets] * dimension + self.axes)
        local, centres = grid[:dimension], grid[dimension:]
        for layers in chunks(self.shape[0], len(offsets) ** dimension * math.prod(self.shape[1:])):
            own = [centres[0][(slice(None),) * dimension + (layers,)], *centres[1:]]
            parts = zip(own, local, self.steps, strict=True)
            yield layers, at(centre + (offset - 0.5) * step for centre, offset, step in parts)

    def _rules(self) -> Iterator[tuple[slice, Points, Array]]:
        """Gauss points in each cell, slab by slab, with weights that sum to its volume."""
        dimension = len(self.shape)
        offsets, weights = gauss(4 if self.unknowns * 4**dimension <= _FINE_RULE_UP_TO else 2)
        plain = outer([weights] * dimension + [np.ones(1)] * dimension) * self.cell_volume
        for layers, points in self._slabs(offsets):
            yield layers, points, plain * self.problem.coordinates.weight(points["x"])

    def _averages(self, function: Coefficient) -> Array:
        integrals, within_cell = np.empty(self.shape), tuple(range(len(self.shape)))
        for layers, points, weights in self._rules():
            integrals[layers] = (function(points) * (weights / self.cell_volume)).sum(within_cell)
        integrals /= self.balance_volumes
        return integrals.ravel()

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        for layers, points, weights in self._rules():
            yield Sample(points, weights, state.reshape(self.shape)[layers])

    def extremes(self, state: Array) -> Iterator[tuple[Points, Array]]:
        # Just inside the corners, so that data which jump at a face come from the cell's own side.
        for layers, points in self._slabs(np.array([1e-9, 1 - 1e-9])):
            yield points, state.reshape(self.shape)[layers]

    def extra_energy(self, state: Array, time: float) -> float:
        values, total = state.reshape(self.shape), 0.0
        for layers in chunks(self.shape[0], values[0].size):
            for axis, (_, upper) in enumerate(self._conductances(self.centres, layers, time)):
                total += float((upper * self._jumps(values, layers, axis) ** 2).sum())
        for name, condition in self.problem.conditions.items():
            faces, place = self._side(name, self.axes, time), self.box.sides[name]
            scale, a = faces.gradient
            gradients = scale * (condition.g(faces.points, time) - a * values[end(*place)])
            weight = self.face_weight(_slab(self.centres, end(*place)[0]), *place)
            total += float((faces.diffusion * weight * gradients**2).sum()) / 2  # on half a cell
        return total * self.cell_volume + self.reaction_energy(state, time)

    def _jumps(self, values: Array, layers: slice, axis: int) -> Array:
        """From each cell of a slab to the next along an axis; 0 at a boundary."""
        own, is_periodic = values[layers], axis in self.problem.periodic
        if axis == 0:
            following = values.take([layers.stop], axis=0, mode="wrap" if is_periodic else "clip")
        else:
            following = own[end(axis, 0 if is_periodic else 1)]
        return np.diff(own, axis=axis, append=following)

    def drawing(self, state: Array) -> Drawing:
        return grid_drawing(self.nodes, state, grid_points(self.axes))

    def some_functions(self) -> Array | None:
        span = self.basis.span
        if span > _DRAWN_SPAN:
            return None
        second_difference = 2 * np.eye(span) - np.eye(span, k=1) - np.eye(span, k=-1)
        present = np.ones((1, span), dtype=bool)
        rows = element_rows(self.basis, 1, second_difference[None], present)[0]
        steps = np.pad(rows.repeat(2, axis=1), ((0, 0), (1, 1)))
        return np.vstack([np.arange(span + 1).repeat(2), steps])
