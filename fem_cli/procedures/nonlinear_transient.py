"""A heat problem that is nonlinear or has several fields: one nonlinear solve for each step."""

from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.config.time import TimeSection
from fem_cli.errors import Inadmissible, Unsuitable
from fem_cli.nonlinear.failure import Cause
from fem_cli.nonlinear.inner import Inner
from fem_cli.nonlinear.simplified import KeptFactors, UndampedNewton
from fem_cli.nonlinear.system import NonlinearResult
from fem_cli.problem.coefficient import Coefficient
from fem_cli.procedures.log import Log
from fem_cli.procedures.nonlinear import METHODS, NonlinearProcedure
from fem_cli.procedures.procedure import Solution, Table
from fem_cli.procedures.transient import (
    EulerGuard,
    Timetable,
    history_columns,
    observer,
    with_the_course,
)
from fem_cli.solvers.driver import LinearResult
from fem_cli.solvers.solver import Solver
from fem_cli.stepping.prediction import Predictor
from fem_cli.stepping.schemes import Step
from fem_cli.stepping.stability import linearised_stable_step
from fem_cli.stepping.stepper import Position, Stepper
from fem_cli.stepping.system import StepSystem

# Of the solutions from which the next is predicted. Stages of sdirk lie on no very smooth curve.
_PREDICTOR_POINTS, _PREDICTOR_POINTS_FOR_STAGES = 5, 3
_STABILITY_CHECKS = 16  # of explicit Euler in a run, since its limit moves with the solution
_UNDAMPED_FAILURES = 4  # in one chosen step, after which the run needs damping at any length
_ROUNDING = 1e-14  # no solve is asked for a smaller relative error


class NonlinearStepper(Stepper):
    """Solves each step by Newton's or Picard's method.

    Attributes:
        iterations: The nonlinear ones of all solves.
        last: The latest system, and how its solve ended.
        undershoots: As those of the equations, over the steps that are kept.
    """

    def __init__(
        self,
        equations: Equations,
        settings: NonlinearSection,
        inner: Inner,
        guard: EulerGuard,
        probes: Array,
    ) -> None:
        project = guard.time.initial == "project"
        assemblers = equations.assemblers
        initial = {name: each.initial_unknowns(project) for name, each in assemblers.items()}
        super().__init__(equations.problem, equations.joined(initial))
        self.equations, self.settings, self.inner = equations, settings, inner
        self.guard, self.plan, self.log = guard, guard.plan, guard.log
        self.iterations = self._iterations_told = self._steps = 0
        self.undershoots: dict[Coefficient, float] = {}
        self._observers = [observer(each, probes) for each in assemblers.values()]
        points = _PREDICTOR_POINTS
        if self.plan.scheme == "sdirk":
            points = _PREDICTOR_POINTS_FOR_STAGES
        self._predictor = Predictor(self.plan.length, points)
        self._factors = KeptFactors(equations, inner)
        self._is_undamped = False
        self._failures = 0  # since the last step that was kept
        self._is_last_sharp = False  # whether the last solve left far less than the tolerance
        self._prepared_for: float | None = None  # the weight of R in the matrix that is kept
        position = self.start()
        first = StepSystem(equations, next(self.plan.steps()), position)
        self.last = first, NonlinearResult(self.initial)
        if self.plan.scheme == "euler":
            self._check_stability(position.state, 0.0)

    def start(self, tolerance: float | None = None) -> Position:
        if tolerance is not None:
            update = {"tolerance": max(tolerance, _ROUNDING)}
            self.settings = self.settings.model_copy(update=update)
            self._is_undamped = self.settings.method == "newton"
        self._failures = 0
        self.undershoots.clear()
        self._predictor.clear()
        self._predictor.add(0.0, self.initial)
        return super().start()

    def state(self, unknowns: Array, time: float) -> Array:
        return self.equations.state(unknowns, time)

    def observe(self, state: Array) -> list[float]:
        states = self.equations.split(state).values()
        pairs = zip(self._observers, states, strict=True)
        return [value for observe, own in pairs for value in observe(own)]

    def reached(self, time: float) -> None:
        self._steps += 1
        self._failures = 0
        for coefficient, fraction in self.equations.undershoots.items():
            self.undershoots[coefficient] = min(fraction, self.undershoots.get(coefficient, 0.0))
        self.log.watcher.nonlinear_stepped(self.iterations - self._iterations_told)
        self._iterations_told = self.iterations
        self.log.watcher.stepped(time, self.plan.end)

    def solve(self, step: Step, position: Position) -> LinearResult:
        checks_every = max(1, self.plan.count // _STABILITY_CHECKS)
        if self.plan.scheme == "euler" and (self._steps + 1) % checks_every == 0:
            try:
                self._check_stability(position.state, step.start)
            except Unsuitable as error:
                return LinearResult(position.unknowns, "diverged", error.message)
        system = StepSystem(self.equations, step, position, self._known_residual(step, position))
        with np.errstate(all="ignore"):
            kept = self._with_kept_factors(system)
            result = kept or self._afresh(system)
            self._learn(step.stop, result)
        self._is_last_sharp = kept is not None
        self.iterations += result.iterations
        self.last = system, result
        return LinearResult(result.values - position.unknowns, result.status, result.message)

    def _known_residual(self, step: Step, position: Position) -> Array | None:
        if self._is_last_sharp and step.explicit and step.implicit and step.middle is None:
            return self.last[0].residual_at_the_end(position)
        return None

    def _is_last(self, step: Step) -> bool:
        """That one is solved plainly, so that its residuals and its matrix can be reported."""
        return step.stop == self.plan.end

    def _with_kept_factors(self, system: StepSystem) -> NonlinearResult | None:
        step, settings = system.step, self.settings
        if settings.method != "newton" or self._prepared_for != step.implicit:
            return None
        start = self._predictor.at(step.stop)
        if start is None or self._is_last(step):
            return None
        sizes = self.sizes(system.position.previous)
        result = self._factors.solve(system, start, sizes, settings.tolerance)
        return None if result is None or self._pole_passed(system, result) else result

    def _afresh(self, system: StepSystem) -> NonlinearResult:
        method = METHODS[self.settings.method]
        if self._failures >= _UNDAMPED_FAILURES:
            self._is_undamped = False
        if self._is_undamped and not self._is_last(system.step):
            method = UndampedNewton
        result = method(system, system.position.unknowns, self.settings, self.inner).solve()
        if result.status == "converged" and (pole := self._pole_passed(system, result)):
            result.status, result.message, result.cause = "diverged", pole, Cause.OUT_OF_RANGE
        is_prepared = result.iterations and result.status == "converged"
        self._prepared_for = system.step.implicit if is_prepared else None
        self._failures += int(result.status != "converged")
        self._factors.renewed()
        return result

    def _pole_passed(self, system: StepSystem, result: NonlinearResult) -> str | None:
        """No iteration checks its last correction for one, nor a prediction."""
        return self._factors.pole_between(system, system.position.unknowns, result.values)

    def _learn(self, time: float, result: NonlinearResult) -> None:
        if result.status != "converged" or not self.inner.is_direct:
            self._predictor.clear()
            return
        if result.iterations > 1:
            self._predictor.choose_degree(time, result.values)
        self._predictor.add(time, result.values)

    def _check_stability(self, state: Array, time: float) -> None:
        with self.log.timed("spectrum"):
            try:
                limit = linearised_stable_step(self.equations, state, time)
            except Inadmissible:
                return  # the step itself will say what is wrong
        self.guard.check(limit)


class NonlinearTransient(NonlinearProcedure):
    """A heat problem that is nonlinear or has several fields.

    The arguments are those of `Transient`, with the config's `nonlinear` as `settings`. A
    `tolerance` holds for each field, and takes the place of the nonlinear one.
    """

    def __init__(
        self,
        assembler: Assembler,
        solver: Solver,
        log: Log,
        settings: NonlinearSection,
        time: TimeSection,
        probes: Array,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(assembler, solver, log, settings)
        self.probes = probes
        self.timetable = Timetable(assembler, time, tolerance)
        self.timetable.announce(log)
        self.inner.listen, self.inner.solves = None, self.timetable.solves
        self.guard = EulerGuard(assembler, time, self.timetable.plan, log)
        with log.timed("assemble"):
            self.stepper = NonlinearStepper(
                self.equations, settings, self.inner, self.guard, probes
            )

    def run(self) -> Solution:
        log, stepper = self.log, self.stepper
        log.watcher.solving(log.record, self.solver.tolerance)
        with log.timed("solve"):
            course = self.timetable.follow(stepper, self.guard, log)
        system, last = stepper.last
        result = replace(
            last, iterations=stepper.iterations, status=course.status, message=course.message
        )
        if course.is_complete:  # the last solve may belong to a later pass that was given up
            system = replace(system, step=replace(system.step, stop=course.position.time))
            result.values = course.position.unknowns
        self.equations.undershoots = stepper.undershoots
        solution = self.finish(system, result, course.snapshots, self.timetable.length)
        if self.timetable.tolerance is not None:
            log.record["message"] = course.message  # without the advice to take more steps
            solution = replace(solution, is_valid=course.is_complete)
        columns = history_columns(list(self.equations.assemblers), self.probes)
        fields = with_the_course(solution.fields, course)
        return replace(solution, fields=fields, history=Table(columns, course.history))
