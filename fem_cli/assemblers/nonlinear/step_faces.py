"""The fluxes of a step family on a box, where coefficients depend on the solution.

A coefficient on a face takes its place from a cell, as in the linear scheme, and u from the face:
it is averaged over the values between those on the two sides. For a diffusion k(u) that is
Kirchhoff's transformation, which lets a front move into cells where k is 0. For an upwinded
velocity it is the flux of Engquist and Osher (Math. Comp. 36, 1981), so shocks move at their speed.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_cli.arrays import Array, gauss, open_grid
from fem_cli.assemblers.nonlinear.dual import Dual, Sampler, State, chained, joined, state_of
from fem_cli.assemblers.nonlinear.elimination import implicit, quotient, reciprocal, root
from fem_cli.assemblers.step.box import BoxSteps
from fem_cli.assemblers.step.fluxes import boundary_convection, harmonic_mean
from fem_cli.geometry.box import SIDES
from fem_cli.geometry.points import Points, at
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.unknowns import meaning_of

_FRACTIONS, _WEIGHTS = gauss(3)  # of the means over u, which are exact up to u^5


@dataclass(frozen=True)
class _Faces:
    """Faces across one axis: u on their two sides, and the derivatives of u that are needed."""

    lower: Dual
    upper: Dual
    gradient: dict[int, Dual]

    def mean(self, function: Callable[[State], Dual], coefficient: Coefficient) -> Dual:
        """Over the values between the two sides, of a function of a coefficient's values."""
        if all(meaning_of(name)[1] for name in coefficient.unknowns):
            return function(state_of(self.lower, self.gradient.__getitem__))
        jump, total = self.upper - self.lower, Dual(np.zeros(()))
        for fraction, weight in zip(_FRACTIONS, _WEIGHTS, strict=True):
            state = state_of(self.lower + jump * fraction, self.gradient.__getitem__)
            total += function(state) * weight
        return total

    def of_cells(self, axis: int, side: int) -> "_Faces":
        """The lower (side 0) or the upper face of each cell."""
        gradient = {k: each.pairs(axis)[side] for k, each in self.gradient.items()}
        return _Faces(self.lower.pairs(axis)[side], self.upper.pairs(axis)[side], gradient)


def _harmonic_mean(first: Dual, second: Dual) -> Dual:
    share = reciprocal(first.values + second.values)
    slopes = [(2 * (second.values * share) ** 2, first), (2 * (first.values * share) ** 2, second)]
    return chained(harmonic_mean(first.values, second.values), slopes)


def _axes_used(coefficients: Sequence[Coefficient]) -> set[int]:
    """Those along which the coefficients differentiate u."""
    return {axis for each in coefficients for name in each.unknowns for axis in meaning_of(name)[1]}


class Fluxes:
    """The faces of a grid at one state.

    Attributes:
        u: The cell values.
        padded: For each axis, those values between the boundary's, or a periodic axis's own.
        slopes: For each axis, the derivative along it on the faces across it.
    """

    def __init__(
        self, grid: BoxSteps, diffusions: Sequence[Coefficient], sample: Sampler, u: Dual
    ) -> None:
        self.grid, self.diffusions, self.sample, self.u = grid, diffusions, sample, u
        self.problem = problem = grid.problem
        on_faces = [*diffusions, *problem.convection]
        for condition in problem.conditions.values():
            on_faces += [condition.a, condition.g]
        axes = _axes_used(on_faces) if problem.dimension > 1 else ()
        self._tangential = {axis: self._inner_derivative(axis) for axis in axes}
        self.padded = [self._with_boundary_values(axis) for axis in range(problem.dimension)]
        self.slopes = [
            padded.differences(axis) * (1 / self._distances(axis))
            for axis, padded in enumerate(self.padded)
        ]

    def derivative(self, axis: int) -> Dual:
        """At the centres. It is the central difference that convection takes."""
        return self.slopes[axis].means(axis)

    def diffusive(self, axis: int) -> Dual:
        """The diffusion times the slope, on each face across an axis."""
        faces, diffusion = self._faces(axis), self.diffusions[axis]
        centres = self.grid.axes[axis]
        ends = centres[[-1, 0]] if axis in self.problem.periodic else centres[[0, -1]]
        padded = np.concatenate([ends[:1], centres, ends[1:]])

        def of_side(side: int) -> Dual:
            points = self._points(axis, padded[1:] if side else padded[:-1])
            return faces.mean(partial(self.sample, diffusion, points), diffusion)

        if diffusion.depends_on(self.problem.axes[axis]):
            return _harmonic_mean(of_side(0), of_side(1)) * self.slopes[axis]
        return of_side(0) * self.slopes[axis]

    def convected(self, axis: int) -> Iterator[Dual]:
        """What convection brings into each cell through its two faces, per volume."""
        faces, distances = self._faces(axis), Dual(self._distances(axis))
        for side, sign in enumerate((-1.0, 1.0)):
            own = faces.of_cells(axis, side)
            entering = partial(self._entering, axis, sign, distances.pairs(axis)[side].values)
            mean = own.mean(entering, self.problem.convection[axis])
            yield mean * own.gradient[axis] * (sign / self.grid.steps[axis])

    def _entering(self, axis: int, sign: float, distances: Array, state: State) -> Dual:
        """`boundary_convection` holds for inner faces too. It is linear on each side of 0."""
        grid = self.grid
        outflow = self.sample(self.problem.convection[axis], grid.centres, state) * sign
        unit = np.where(outflow.values < 0, -1.0, 1.0)
        per_unit = boundary_convection(unit, grid.steps[axis] / 2, distances, grid.is_upwind)
        return outflow * (unit * per_unit)

    def _points(self, axis: int, places: Array, normal: Sequence[float] | Array = ()) -> Points:
        """The centres, but for other coordinates along one axis."""
        axes: list[Array] = list(self.grid.axes)
        axes[axis] = places
        return at(open_grid(axes), normal)

    def _distances(self, axis: int) -> Array:
        """Between the values on the two sides of each face."""
        grid = self.grid
        distances = np.full(grid.shape[axis] + 1, grid.steps[axis])
        if axis not in self.problem.periodic:
            distances[[0, -1]] = grid.boundary_distance(axis)
        return distances.reshape([-1 if k == axis else 1 for k in range(len(grid.shape))])

    def _faces(self, axis: int) -> _Faces:
        gradient = {axis: self.slopes[axis]}
        for other, derivative in self._tangential.items():
            if other != axis:
                gradient[other] = derivative.padded(axis, axis in self.problem.periodic).means(axis)
        return _Faces(*self.padded[axis].pairs(axis), gradient)

    def _inner_derivative(self, axis: int) -> Dual:
        """At the centres, without the boundary's values, since those may depend on it."""
        step = self.grid.steps[axis]
        if axis in self.problem.periodic or self.grid.shape[axis] == 1:
            return self.u.padded(axis, True).differences(axis).means(axis) * (1 / step)
        return self.u.differences(axis).padded(axis, False).means(axis) * (1 / step)

    def _with_boundary_values(self, axis: int) -> Dual:
        if axis in self.problem.periodic:
            return self.u.padded(axis, True)
        low, high = (self._boundary_value(axis, side) for side in (0, 1))
        return joined([low, self.u, high], axis)

    def _boundary_value(self, axis: int, side: int) -> Dual:
        grid, name, time = self.grid, SIDES[axis][side], self.sample.time
        condition, cells = self.problem.conditions[name], self.u.outermost(axis, side)
        if condition.a.is_zero and condition.g.is_zero and not condition.is_dirichlet:
            return cells
        points = self._points(axis, grid.nodes[axis][[-side]], grid.box.normal(name))
        if condition.is_dirichlet:
            return Dual(np.broadcast_to(condition.g(points, time), cells.values.shape))
        tangential = {
            other: (each.outermost(axis, side), each.outermost(axis, side, depth=1))
            for other, each in self._tangential.items()
            if other != axis
        }
        centres = self._points(axis, grid.axes[axis][[-side]])
        boundary = _FluxBoundary(
            grid, name, self.diffusions[axis], centres, points, cells, tangential
        )
        return cells + boundary.slope(self.sample) * grid.boundary_distance(axis)


@dataclass(frozen=True)
class _FluxBoundary:
    """A side with a Neumann or Robin condition, which fixes the outward slope in its half cells.

    Attributes:
        centres: Of the outermost cells.
        points: The centres of their faces on this side.
        cells: Their values.
        tangential: The derivatives along the side, in those cells and in the next ones.
    """

    grid: BoxSteps
    name: str
    diffusion: Coefficient
    centres: Points
    points: Points
    cells: Dual
    tangential: dict[int, tuple[Dual, Dual]]

    def slope(self, sample: Sampler) -> Dual:
        axis = self.grid.box.sides[self.name][0]
        tangential = {
            other: (Dual(own.values), Dual(far.values))
            for other, (own, far) in self.tangential.items()
        }
        fixed = replace(self, cells=Dual(self.cells.values), tangential=tangential)
        roots = root(
            partial(fixed.imbalance, sample.aside(frozen=False)),
            np.abs(self.cells.values) / self.grid.boundary_distance(axis),
            f"no value of u on {self.name} carries the flux that its condition asks for",
        )
        if not self.cells.partials:
            return Dual(roots)
        return implicit(partial(self.imbalance, sample), roots)

    def imbalance(self, sample: Sampler, slope: Dual) -> Dual:
        """diffusion du/dn + a u - g, for an outward slope."""
        problem, (axis, side) = self.grid.problem, self.grid.box.sides[self.name]
        condition, sign = problem.conditions[self.name], 2.0 * side - 1
        value = self.cells + slope * self.grid.boundary_distance(axis)
        gradient = {other: own for other, (own, _) in self.tangential.items()}
        half_cells = _Faces(self.cells, value, gradient | {axis: slope * sign})
        diffusion = half_cells.mean(partial(sample, self.diffusion, self.centres), self.diffusion)

        gradient = {k: own * 1.5 - far * 0.5 for k, (own, far) in self.tangential.items()}
        gradient[axis] = slope * sign
        on_faces = state_of(value, gradient.__getitem__)
        if axis in _axes_used([condition.a, condition.g]):
            gradient[axis] += self._correction(sample, diffusion, on_faces)
        a, g = (sample(each, self.points, on_faces) for each in (condition.a, condition.g))
        imbalance = diffusion * slope + a * value - g
        if self.diffusion.unknowns or not condition.a.is_zero or condition.g.unknowns:
            return imbalance
        # Where there is no diffusion, a Neumann condition says nothing, and the slope counts as 0.
        is_void = np.where(diffusion.values == 0, 1.0, 0.0)
        return imbalance * (1 - is_void) + slope * is_void

    def _correction(self, sample: Sampler, half_cell_diffusion: Dual, on_faces: State) -> Dual:
        """From the half cell's slope to the derivative on the face that carries the same flux.

        They differ by O(h), so one step of Newton's method gives second order.
        """
        axis = self.grid.box.sides[self.name][0]
        slope = on_faces((axis,))
        diffusion = sample.aside(sample.frozen)(self.diffusion, self.points, on_faces)
        rate = diffusion + sample.derivative(self.diffusion, (axis,), self.points, on_faces) * slope
        return quotient((half_cell_diffusion - diffusion) * slope, rate)
