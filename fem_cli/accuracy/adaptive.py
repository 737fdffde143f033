"""Solve, estimate and refine, until an accuracy is reached or is seen to be out of reach."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from fem_cli.accuracy.clock import MOST_STEPS, Clock
from fem_cli.accuracy.collocation import CollocationRefiner
from fem_cli.accuracy.estimate import Estimate, estimate
from fem_cli.accuracy.fluxes import with_fluxes
from fem_cli.accuracy.limits import (
    Progress,
    no_progress,
    no_smaller_cells,
    observed_order,
    stalls,
    too_costly,
    unbounded_norm,
)
from fem_cli.accuracy.meshes import Meshes
from fem_cli.accuracy.reference import own_degree
from fem_cli.accuracy.refiner import Aim, order_in
from fem_cli.accuracy.target import Target
from fem_cli.analysis.eigenvalues import as_norms
from fem_cli.analysis.errors import errors_and_energy
from fem_cli.assemblers.assembler import Assembler, Request
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.errors import SolveError, point_text
from fem_cli.nonlinear.softening import Softening, Stage, has_wandered
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import Solution
from fem_cli.procedures.recipe import Recipe
from fem_cli.record import FLUX, PHASES, Cycle, Norms

# The last cycle aims for this share of the accuracy, and for this share of that if it misses.
_SAFETY = 0.75
# What a cycle may multiply the unknowns by, by dimension; and divide the error by, if the degree
# rises too. A longer stride would rest on too coarse a picture of the error.
_GROWTH, _REDUCTION_WITH_THE_DEGREE = {1: 8.0, 2: 3.5, 3: 5.0}, 300.0
# If the mesh for a goal is too large, this power of the reduction is tried, so many times.
_SHORTER_STRIDE, _SHORTER_STRIDES = 0.6, 3
_FIRST_GOAL = 1e-3  # for the time steps on the first mesh
_RETRIES = 3  # on halved meshes, after a nonlinear solve or an estimate has failed
_MOST_CYCLES = 60


class OutOfReach(Exception):
    """The message says why no further mesh is tried."""


@dataclass(frozen=True)
class Attempt:
    """The solution on one mesh.

    Attributes:
        log: Its own.
        solution: What the procedure gave.
        estimate: None if the solve failed, or the reference's did.
        error: The relative estimate that is held against the accuracy.
        failure: Why a solution has no estimate.
    """

    log: Log
    solution: Solution
    estimate: Estimate | None = None
    error: float = math.inf
    failure: str | None = None


class Adaptive:
    """Wraps the procedure of a run. The arguments from `target` on are those of `Meshes`."""

    def __init__(
        self,
        recipe: Recipe,
        log: Log,
        target: Target,
        request: Request,
        kind: type[Assembler],
        memory_share: Callable[[Request], float],
    ) -> None:
        self.recipe, self.log, self.target = recipe, log, target
        self.dimension = request.problem.dimension
        with log.timed("assemble"):
            self.meshes = Meshes(target, request, kind, memory_share)
        self.clock: Clock | None = None
        if recipe.time:
            self.clock = Clock(recipe.time, max(target.accuracy, _FIRST_GOAL))
        self._has_softened = False
        self.history: list[Progress] = []
        self.cycles: list[Cycle] = []
        self.best: Attempt | None = None
        self._last_goal = _SAFETY * target.accuracy
        self._obstacle: str | None = None  # if the present mesh is as fine as the limits allow

    def run(self) -> tuple[Solution, Estimate | None]:
        """The record gets the facts of the mesh that is returned, and the seconds of all."""
        self.log.record["adaptation"] = self.cycles
        try:
            attempt = self._until_accurate()
        except OutOfReach as reason:
            assert self.best is not None
            attempt = self.best
            message = f"accuracy {self.target.accuracy:g} is not reached"
            if self.target.accuracy < attempt.error < math.inf:
                message += f", only {attempt.error:.2g}"
            attempt.log.record["status"] = "max-iterations"
            attempt.log.record["message"] = f"{message}: {reason}"
        record = attempt.log.record
        if attempt.estimate:
            # Graded meshes raise the floor of the residual, and the estimate tells if that matters.
            record["warnings"] = [each for each in record["warnings"] if each["code"] != "rounding"]
        self.log.take_over(attempt.log)
        return attempt.solution, attempt.estimate

    def _until_accurate(self) -> Attempt:
        meshes, retries = self.meshes, 0
        last: Solution | Stage | None = None
        for _ in range(_MOST_CYCLES):
            # Two solutions can miss the same feature, so the data must be resolved first.
            with self.log.timed("assemble"):
                misses = meshes.resolve()
            attempt = self._attempt(last, is_estimated=not misses)
            has_a_solution = attempt.log.record["status"] == "converged"
            if misses and has_a_solution:
                self.best = attempt
                place = point_text(misses[0].spot.mean(axis=1))
                fault = f"the mesh misses some of {misses[0].coefficient.name} near {place}"
                raise OutOfReach(f"{fault}, and one that does not {meshes.obstacle}")
            if self._is_doubtful(attempt) and (last := self._softened()):
                continue
            if attempt.estimate is None:
                retries += 1
                may_help = has_a_solution or self.recipe.nonlinear
                if may_help and retries <= _RETRIES and meshes.move_to(meshes.refiner.halved()):
                    last = None
                    continue
                if not has_a_solution:
                    return attempt
                self.best = self.best or attempt
                raise OutOfReach(f"the error cannot be estimated, as {attempt.failure}")
            if self.best is None or attempt.error <= self.best.error:
                self.best = attempt
            if attempt.error <= self.target.accuracy:
                return attempt
            self._give_up_if_hopeless()
            with self.log.timed("errors"):
                self._refine(attempt)
            last = attempt.solution
        raise OutOfReach(f"{_MOST_CYCLES} meshes were tried; ask for less")

    def _is_doubtful(self, attempt: Attempt) -> bool:
        """Whether a nonlinear solve has failed, or has wandered far from the default start."""
        record, problem = attempt.log.record, self.meshes.assembler.problem
        if record["nonlinear"] is None or record["status"] != "converged":
            return record["nonlinear"] is not None
        is_first = len(self.cycles) == 1 and record["folds"] is None
        return is_first and has_wandered(problem, record["nonlinear"]["iterations"])

    def _softened(self) -> Stage | None:
        """Once, for a nonlinear ODE: a rough solution by way of easier ones, and a mesh for it."""
        meshes, assembler = self.meshes, self.meshes.assembler
        if self._has_softened or not self.recipe.nonlinear:
            return None
        if not isinstance(meshes.refiner, CollocationRefiner):
            return None
        assert isinstance(assembler, CollocationAssembler)
        self._has_softened, before = True, meshes.refiner

        def remesh(stage: Stage) -> CollocationAssembler | None:
            assert isinstance(meshes.refiner, CollocationRefiner)
            has_moved = meshes.move_to(meshes.refiner.following(stage))
            assert isinstance(meshes.assembler, CollocationAssembler)
            return meshes.assembler if has_moved else None

        with self.log.timed("solve"):
            stage = Softening(self.recipe.nonlinear, remesh).solution(assembler)
        if stage is None:
            meshes.move_to(before)
        return stage

    def _attempt(self, last: Solution | Stage | None, is_estimated: bool) -> Attempt:
        log, clock = Log.aside(is_read=True), self.clock
        recipe = clock.for_the_run(self.recipe) if clock else self.recipe
        if isinstance(self.meshes.refiner, CollocationRefiner):
            recipe = self.meshes.refiner.for_the_run(recipe)
        try:
            solution = recipe.procedure(self.meshes.assembler, log, last).run()
        except SolveError:
            self.log.take_over(log)
            raise
        finally:
            for phase in PHASES:
                self.log.record["seconds"][phase] += log.record["seconds"][phase]
        attempt = Attempt(log, solution)
        with self.log.timed("errors"):
            if is_estimated and log.record["status"] == "converged":
                attempt = self._estimated(attempt)
            self._note(attempt)
        return attempt

    def _estimated(self, attempt: Attempt) -> Attempt:
        clock, recipe, tolerance = self.clock, self.recipe, 0.0
        if clock:
            recipe, tolerance = clock.for_the_reference(recipe), clock.reference_tolerance
        try:
            found = estimate(attempt.solution, recipe, lambda _: True, tolerance)
        except SolveError as error:
            return replace(attempt, failure=str(error))
        assert found is not None
        if self.target.norm == FLUX:
            found = with_fluxes(found, attempt.solution)
        return replace(attempt, estimate=found, error=found.relative(self.target.norm))

    def _note(self, attempt: Attempt) -> None:
        assembler, norm = attempt.solution.first.assembler, self.target.norm
        unknowns = attempt.log.record["unknowns"] or 0
        cycle: Cycle = {
            "unknowns": unknowns,
            "estimate": None,
            "relative": None,
            "error": None,
            "basis": assembler.basis.label,
        }
        if attempt.estimate:
            cycle["estimate"] = attempt.estimate.errors(assembler.problem.name)[norm]
            cycle["relative"] = attempt.error
            cycle["error"] = _true_errors(attempt.solution, self.recipe).get(norm)
            degree = own_degree(assembler)
            self.history.append(Progress(unknowns, assembler.spacing, degree, attempt.error))
        self.cycles.append(cycle)
        self.log.watcher.adapted(cycle, self.target.accuracy)

    def _give_up_if_hopeless(self) -> None:
        target, history, recipe, meshes = self.target, self.history, self.recipe, self.meshes
        if self._obstacle:
            raise OutOfReach(f"a finer mesh {self._obstacle}")
        is_direct = self.best is not None and self.best.log.record["iterations"] is None
        tolerance = 0.0 if is_direct else recipe.solver.tolerance
        if recipe.nonlinear:
            tolerance = max(tolerance, recipe.nonlinear.tolerance)
        reason = (
            unbounded_norm(target, meshes.assembler)
            or no_progress(history, self.dimension, tolerance)
            or no_smaller_cells(history, meshes.refiner.smallest_cell())
        )
        highest = target.highest_degree(meshes.assembler.request)
        if not (reason or (target.raises_degree and history[-1].degree < highest)):
            reason = too_costly(target, history, self.dimension, meshes.unknowns_in_memory)
        if reason:
            raise OutOfReach(reason)

    def _goal(self, error: float, degree: int) -> float:
        """The way that is left is cut into equal strides."""
        order = order_in(self.target.norm, degree)
        stride = _GROWTH[self.dimension] ** (order / self.dimension)
        if self.target.raises_degree:
            stride = max(stride, _REDUCTION_WITH_THE_DEGREE)
        way = error / self._last_goal
        strides = math.ceil(math.log(way) / math.log(stride))
        if strides == 1:
            self._last_goal *= _SAFETY
        return float(error / way ** (1 / strides))

    def _refine(self, attempt: Attempt) -> None:
        """Move on to the next mesh, or to the finest one within the limits."""
        assert attempt.estimate is not None
        target, meshes, error = self.target, self.meshes, attempt.error
        assembler, degree = meshes.assembler, own_degree(meshes.assembler)
        goal = self._goal(error, degree)
        if self.clock:
            error = self._advance_the_clock(self.clock, attempt, goal)
        for _ in range(_SHORTER_STRIDES + 1):
            raised = target.degree_for(goal, assembler.request) if target.raises_degree else None
            aim = Aim(
                assembler,
                attempt.estimate,
                target.norm,
                max(error, 1e-3 * goal),
                goal,
                raised or degree,
                observed_order(self.history),
                self.recipe.probes,
                stalls(self.history),
            )
            if meshes.move_to(meshes.refiner.improved(aim), raised):
                return
            self._obstacle = meshes.obstacle
            goal = attempt.error * (goal / attempt.error) ** _SHORTER_STRIDE
        raise OutOfReach(f"a finer mesh {meshes.obstacle}")

    def _advance_the_clock(self, clock: Clock, attempt: Attempt, goal: float) -> float:
        """Choose the next cycle's steps, and return the error that is due to the mesh."""
        facts, norm = attempt.log.record["time"], self.target.norm
        assert attempt.estimate is not None and facts is not None
        in_space, in_time = clock.split(attempt.solution, attempt.estimate, self.recipe, norm)
        self.clock = clock.following(goal, attempt.error, in_time, facts["steps"])
        if (self.clock.section.steps or 0) > max(MOST_STEPS, facts["steps"]):
            raise OutOfReach(f"{facts['scheme']} would take over {MOST_STEPS:,} steps; use sdirk")
        return in_space


def _true_errors(solution: Solution, recipe: Recipe) -> Norms:
    """Of the first field, for the record alone. Empty without an exact solution."""
    if solution.spectrum:
        return as_norms(recipe.eigenvalue_errors(solution.spectrum)) or {}
    field, time = solution.first, solution.time
    exact = field.comparable_exact(field.state, time)
    if exact is None:
        return {}
    states = {name: each.state for name, each in solution.fields.items()}
    return errors_and_energy(field.assembler, states, time, exact, recipe.probes)[0] or {}
