"""What step families share on any cells: states that are plain cell values, and their integrals."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, Sparse, grid_points
from fem_cli.assemblers.assembler import Assembler, Feature, Range, Request, cached_in_time
from fem_cli.assemblers.instant import Instant
from fem_cli.assemblers.step.fluxes import Values
from fem_cli.errors import Unsuitable
from fem_cli.geometry.box import Box
from fem_cli.geometry.points import Points, Rule, at, shape_of
from fem_cli.geometry.region import Region
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Problem
from fem_cli.spaces.iterate import Iterate
from fem_cli.spaces.peaks import Peak, Peaks, sampled_extremes

ON_ANY_CELLS = frozenset(
    {Feature.DIAGONAL_TENSOR, Feature.RADIAL, Feature.POINT_SOURCES, Feature.UPWIND}
)
ELEMENT_BYTES = 50  # for each entry of an element's dense block, while its rows are found


def refuse_uneven_cells(request: Request) -> None:
    if request.mesh.is_uneven:
        raise Unsuitable(
            f"{request.basis.name} needs equal cells; give mesh.cells, or use a Galerkin family "
            "such as hat",
            "mesh.nodes" if request.mesh.nodes else "mesh.grading",
        )
    domain = request.problem.domain
    box = domain.box if isinstance(domain, Region) else domain
    if isinstance(box, Box) and not box.has_equal_cells(request.mesh):
        fix = "use a Galerkin family such as hat"
        if counts := box.fitting_counts(request.mesh):
            fix = f"set mesh.cells: {counts[0] if len(set(counts)) == 1 else counts}, or {fix}"
        message = f"{request.basis.name} needs equal cells, and a material ends inside one of these"
        raise Unsuitable(f"{message}; {fix}", "mesh.size" if request.mesh.size else "mesh.cells")


def diffusions_of(problem: Problem) -> list[Coefficient]:
    """The diffusion along each axis. A tensor is diagonal here, so no entry may be negative."""
    if problem.tensor is None:
        return [problem.diffusion] * problem.dimension
    return [replace(row[axis], nonnegative=True) for axis, row in enumerate(problem.tensor)]


def sampled(coefficient: Coefficient, points: Points, time: float) -> Array:
    """A coefficient's values. One that is frozen at a solution counts as it did in the solve."""
    if coefficient.unknowns:
        return Iterate({}, time, is_for_a_matrix=True).evaluate(coefficient, points)
    return coefficient(points, time)


class BoundaryState(NamedTuple):
    """The solution on the faces of one boundary.

    Attributes:
        name: Of the boundary.
        points: Where `values` hold.
        values: Those of u that the closure implies.
        flux: All that diffusion brings in through the faces.
    """

    name: str
    points: Points
    values: Array
    flux: float


class StepAssembler(Assembler):
    """Each equation is the balance of one cell, divided by `cell_volume`.

    In radial coordinates the balance is that of the cell's ring or shell in the real body. As all
    balances have one divisor, the matrix of diffusion is symmetric.

    Attributes:
        centres: Where the cells' coefficients are sampled.
        steps: A cell's extent along each axis.
        cell_volume: Of a whole cell, without the weight of the coordinates.
        balance_volumes: The volume that each balance covers, divided by `cell_volume`.
        volumes: Of the part of the real body that each cell stands for in integrals.
    """

    smooth = False
    centres: Points
    steps: Sequence[float]
    cell_volume: float
    balance_volumes: Values
    volumes: Values

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        self.is_upwind = request.stabilisation == "upwind" and bool(self.problem.convection)
        if self.is_upwind:
            self.accuracy = 1.0

    @abstractmethod
    def _operator(self, time: float, stiffness: float, mass: float) -> Operator:
        """`operator`, built anew."""

    @abstractmethod
    def _distributed_load(self, time: float) -> Array:
        """What the source and the boundary data add to each balance, as a new vector."""

    @abstractmethod
    def _robin_values(self, name: str, time: float) -> list[Array]:
        """The Robin coefficient on the faces of a boundary."""

    @abstractmethod
    def _averages(self, function: Coefficient) -> Array:
        """The mean of a function over each cell."""

    @abstractmethod
    def interpolation(self, points: Array) -> Sparse:
        """The matrix from cell values to values at the columns of `points`."""

    @abstractmethod
    def _boundary_states(self, state: Array, time: float) -> list[BoundaryState]:
        """One for each boundary that has a condition and some faces."""

    @abstractmethod
    def _steep_places(self, state: Array) -> Array:
        """Points, as columns, among which the gradient is largest."""

    def _source_fractions(self, points: Array, time: float) -> Sparse:
        """(source, cell): the fraction of each point source that goes to a cell.

        With the weights of linear interpolation, a source keeps its total and its centre of mass.
        That is second order away from it (Tornberg and Engquist, J. Comput. Phys. 200, 2004).
        """
        return self.interpolation(points)

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def _point_loads(self, time: float) -> Sparse:
        """(cell, source): the load of a unit strength."""
        points = np.array([source.at for source in self.problem.point_sources], dtype=float).T
        return self._source_fractions(points, time).T / self.cell_volume

    @cached_in_time(lambda problem: problem.data + problem.operator_coefficients)
    def forcing(self, time: float) -> Array:
        load = self._distributed_load(time)
        if sources := self.problem.point_sources:
            strengths = [float(source.strength(at(source.at), time)) for source in sources]
            load += self._point_loads(time) @ np.array(strengths)
        return load

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def stiffness(self, time: float) -> Operator:
        return self._operator(time, 1.0, 0.0)

    def operator(self, time: float = 0.0, stiffness: float = 1.0, mass: float = 0.0) -> Operator:
        if (stiffness, mass) == (1, 0):
            return self.stiffness(time)
        return self._operator(time, stiffness, mass)

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def _reaction_range(self, time: float) -> Range:
        robin = [self._robin_values(name, time) for name in self.problem.conditions]
        reaction = self.problem.reaction(self.centres, time)
        return Range.of([reaction, *(values for each in robin for values in each)])

    def reaction_range(self, time: float = 0.0) -> Range:
        return self._reaction_range(time)

    def robin_range(self, name: str, time: float = 0.0) -> Range:
        return Range.of(self._robin_values(name, time))

    def diffusions_at(self, points: Points, time: float) -> list[Array]:
        """The diffusion along each axis. A scalar one is evaluated once."""
        diffusions = diffusions_of(self.problem)
        values = {each: sampled(each, points, time) for each in dict.fromkeys(diffusions)}
        return [values[each] for each in diffusions]

    def at_centres(self, function: Coefficient, time: float) -> Array:
        return np.broadcast_to(function(self.centres, time), shape_of(self.centres))

    def _on_cells(self, state: Array) -> Array:
        return state.reshape(shape_of(self.centres))

    def state(self, unknowns: Array, time: float = 0.0) -> Array:
        return unknowns

    def load(self) -> Array:
        return self.forcing(0.0)

    def residual(self, state: Array, time: float = 0.0) -> Array:
        return self.forcing(time) - self.stiffness(time).apply(state)

    def mass_action(self, state: Array, time: float = 0.0) -> Array:
        masses = self.balance_volumes * self.problem.capacity(self.centres, time)
        return (masses * self._on_cells(state)).ravel()

    def capacity_integral(self, state: Array) -> float:
        return self.integral(self.at_centres(self.problem.capacity, 0.0).ravel() * state**2)

    def approximate(self, function: Coefficient, project: bool) -> Array:
        return self._averages(function) if project else self.at_centres(function, 0.0).flatten()

    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        matrix = self.interpolation(points)
        return lambda state: np.asarray(matrix @ state)

    def vertices(self, state: Array) -> tuple[Points, Array]:
        return self.centres, self._on_cells(state)

    def fluxes(self, instant: Instant) -> dict[str, float]:
        fluxes = dict.fromkeys(self.problem.domain.names, 0.0)
        for faces in self._boundary_states(instant.states[self.problem.name], instant.time):
            fluxes[faces.name] += faces.flux
        return fluxes

    def peaks(self, instant: Instant) -> Peaks:
        state = instant.states[self.problem.name]
        on_faces = [
            (each.points, each.values) for each in self._boundary_states(state, instant.time)
        ]
        places = self._steep_places(state)
        slopes = np.hypot.reduce(self.gradients(state, places), initial=0.0)
        place = places[:, slopes.argmax()]
        # On a grid, the nearest vertex is among these points.
        corners = place[:, None] + grid_points([np.array([-h, 0.0, h]) / 2 for h in self.steps])
        steepest = Peak(float(slopes.max()), place.tolist(), corners)
        return Peaks(*sampled_extremes([*on_faces, self.vertices(state)]), steepest)

    def integral(self, state: Array) -> float:
        if isinstance(self.volumes, float):
            return float(state.sum() * self.volumes)
        # On a box, volumes vary only along the first axis.
        return float(
            np.einsum("ij,i->", state.reshape(self.volumes.size, -1), self.volumes.ravel())
        )

    @property
    def volume(self) -> float:
        return float(np.mean(self.volumes) * self.unknowns)

    def reaction_energy(self, state: Array, time: float) -> float:
        if self.problem.reaction.is_zero:
            return 0.0
        return self.integral(self.at_centres(self.problem.reaction, time).ravel() * state**2)

    def quadrature(self) -> Rule:
        return self.centres, np.asarray(self.volumes)

    def cell_lengths(self) -> tuple[Points, Sequence[Array]]:
        return self.centres, [np.asarray(step) for step in self.steps]
