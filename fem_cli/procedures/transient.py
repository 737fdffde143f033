"""A linear heat problem: one system for each time step."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array, largest
from fem_cli.assemblers.assembler import Assembler
from fem_cli.config.time import TimeSection
from fem_cli.diagnostics.resolution import resolution_cautions
from fem_cli.diagnostics.solver import ringing_caution, unstable_caution
from fem_cli.diagnostics.waves import growth_caution
from fem_cli.errors import SolveError, Unsuitable
from fem_cli.problem.features import landmarks_in_time
from fem_cli.procedures.linear import LinearSystem
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import FieldSolution, Procedure, Solution, Table
from fem_cli.solvers.driver import LinearResult
from fem_cli.solvers.solver import Solver
from fem_cli.stepping.integrate import integrate
from fem_cli.stepping.schemes import Schedule, Step, schedule
from fem_cli.stepping.sdirk import STAGES
from fem_cli.stepping.stability import stable_step
from fem_cli.stepping.stepper import Course, Position, Stepper
from fem_cli.stepping.tolerance import integrate_to_tolerance

_STABLE_STEP_UP_TO = 2000  # unknowns, for schemes that do not need it
_BLOWN_UP = 1000  # the growth of the increment at which an unstable run counts as diverged
_OVERFLOW = 1e250  # of a residual; it leaves room for sums of squares after rescaling
_STEPS_TO_A_MATRIX = 3  # about how many chosen steps share one


class EulerGuard:
    """Keeps explicit Euler within its stable step, unless the config allows otherwise."""

    def __init__(self, assembler: Assembler, time: TimeSection, plan: Schedule, log: Log) -> None:
        self.time, self.plan, self.log = time, plan, log
        self.is_unstable = False
        has_convection = any(field.convection for field in assembler.problem.fields)
        self.has_a_limit = not (assembler.request.stabilisation == "supg" and has_convection)
        if plan.scheme == "euler" and not self.has_a_limit:
            message = "supg damps too little for explicit Euler, which then has no safe step"
            raise Unsuitable(f"{message}; use crank-nicolson or bdf2", "time.scheme")

    def check(self, limit: float | None) -> None:
        """Enter a stable step. Raises Unsuitable if explicit Euler passes it without leave."""
        plan, record = self.plan, self.log.record
        if limit is None:
            return
        record["stable_step"] = min(limit, record["stable_step"] or limit)
        if plan.scheme != "euler" or plan.length <= limit * (1 + 1e-9) or self.is_unstable:
            return
        fault = (
            f"explicit Euler is stable only up to a step of {limit:.6g} here, "
            f"and the step is {plan.length:.6g}"
        )
        if not self.time.allow_unstable:
            raise Unsuitable(
                f"{fault}; lower time.step (to {math.ceil(plan.end / limit):,} steps or more), "
                "use crank-nicolson, or set time.allow_unstable",
                ("time", "step" if self.time.step else "steps"),
            )
        self.is_unstable = True
        self.log.warn(unstable_caution(fault))

    def judge(self, course: Course) -> None:
        """Mark an unstable run that has blown up as diverged."""
        if self.is_unstable and course.status == "converged" and course.growth > _BLOWN_UP:
            course.status = "diverged"
            course.message = (
                f"past its stable step, explicit Euler grew the increment {course.growth:.3g} times"
            )


def observer(assembler: Assembler, probes: Array) -> Callable[[Array], list[float]]:
    """The map from a state to its mean and its values at the probes."""
    at_probes, volume = assembler.evaluator(probes), assembler.volume
    if not probes.size:
        return lambda state: [assembler.integral(state) / volume]
    return lambda state: [assembler.integral(state) / volume, *at_probes(state)]


def history_columns(fields: list[str], probes: Array) -> list[str]:
    """The first field's columns are plain, and those of the others have their names in front."""
    own = ["mean", *(f"probe{k}" for k in range(1, probes.shape[1] + 1))]
    return ["time", *own, *(f"{name}.{column}" for name in fields[1:] for column in own)]


def with_the_course(fields: dict[str, FieldSolution], course: Course) -> dict[str, FieldSolution]:
    """Each field with its part of the last rate of change, and of the crossings."""
    nothing = [None] * len(fields)
    rates = nothing if course.rate is None else np.split(course.rate, len(fields))
    times = np.hsplit(course.crossings.times, len(fields)) if course.crossings else nothing
    return {
        name: replace(field, rate=rate, crossings=own)
        for (name, field), rate, own in zip(fields.items(), rates, times, strict=True)
    }


class Timetable:
    """The steps of a run: those of its schedule or, with a tolerance, chosen ones.

    Attributes:
        plan: The schedule. If the steps are chosen, it only stands for a typical one.
        solves: About how many solves share a matrix, if no coefficient changes.
        length: That of the steps; None if they are chosen.
    """

    def __init__(self, assembler: Assembler, time: TimeSection, tolerance: float | None) -> None:
        self.problem, self.time, self.tolerance = assembler.problem, time, tolerance
        self.length: float | None = None
        if tolerance is None:
            self.plan = plan = schedule(time, assembler)
            self.solves = plan.count * (STAGES if plan.scheme == "sdirk" else 1)
            self.length = plan.length
        else:
            typical = TimeSection.model_validate({"end": time.end, "scheme": "sdirk"})
            self.plan = schedule(typical, assembler)
            self.solves = _STEPS_TO_A_MATRIX * STAGES

    def announce(self, log: Log) -> None:
        """Enter the steps, if they are known beforehand."""
        if self.tolerance is None:
            log.record["time"] = self.plan.facts()

    def follow(self, stepper: Stepper, guard: EulerGuard, log: Log) -> Course:
        """Integrate, and enter the steps that were taken."""
        if self.tolerance is None:
            course = integrate(stepper, self.plan, self.time.snapshots, self.time.levels)
        else:
            switches = landmarks_in_time(self.problem)
            course = integrate_to_tolerance(stepper, self.time, switches, self.tolerance)
        if self.time.levels:
            course.steps["levels"] = self.time.levels
        log.record["time"] = course.steps
        guard.judge(course)
        log.warn(ringing_caution(self.plan.scheme, course.oscillation))
        return course


def step_residual(assembler: Assembler, step: Step, position: Position) -> Array:
    """What is left of a linear step's equation if only the Dirichlet values move.

    Raises:
        OverflowError: If that is too large to go on with.
    """
    unknowns, state = position.unknowns, position.state
    with np.errstate(all="ignore"):
        guess = assembler.state(unknowns, step.stop)
        residual = np.zeros(len(unknowns))
        if step.explicit:
            residual += step.explicit * assembler.residual(state, step.middle or step.start)
        if step.implicit:
            residual += step.implicit * assembler.residual(guess, step.time)
        moved = guess - state
        if step.memory:
            moved -= step.memory * (state - position.previous)
        if moved.any():
            residual -= assembler.mass_action(moved, step.time)
    if not largest(residual) < _OVERFLOW:
        raise OverflowError
    return residual


class LinearStepper(Stepper):
    """Solves each step with the run's linear solver.

    Attributes:
        system: That of the schedule's last step or, if the steps are chosen, of the latest one.
    """

    def __init__(
        self,
        assembler: Assembler,
        system: LinearSystem,
        timetable: Timetable,
        probes: Array,
        log: Log,
    ) -> None:
        initial = assembler.initial_unknowns(timetable.time.initial == "project")
        super().__init__(assembler.problem, initial)
        self.assembler, self.system, self.watcher = assembler, system, log.watcher
        self.plan, self.is_scheduled = timetable.plan, timetable.tolerance is None
        self._observe = observer(assembler, probes)
        self._operator_changes = assembler.problem.operator_changes
        self._key = self._key_of(self.plan.end, self.plan.gamma)
        self._systems = {self._key: system}

    def _key_of(self, time: float, weight: float) -> tuple[float, float]:
        """What tells the matrix M + weight * A at a time from others."""
        return time if self._operator_changes else 0.0, weight

    def _system_of(self, step: Step) -> LinearSystem:
        key = self._key_of(step.time, step.implicit)
        if key not in self._systems:
            operator = self.assembler.system(step.time, step.implicit, 1.0)
            system = LinearSystem(operator, self.system.solver, self.system.solves)
            if not self.is_scheduled:
                self._key, self.system = key, system
            self._systems = {self._key: self.system, key: system}
        return self._systems[key]

    def state(self, unknowns: Array, time: float) -> Array:
        return self.assembler.state(unknowns, time)

    def solve(self, step: Step, position: Position) -> LinearResult:
        residual = step_residual(self.assembler, step, position)
        try:
            return self._system_of(step).solve(residual)
        except SolveError as error:
            if self.is_scheduled:
                raise
            return LinearResult(residual, "diverged", str(error))  # a shorter step may do

    def observe(self, state: Array) -> list[float]:
        return self._observe(state)

    def reached(self, time: float) -> None:
        self.watcher.stepped(time, self.plan.end)


class Transient(Procedure):
    """A linear heat problem.

    Args:
        assembler: That of the problem.
        solver: For the system of each step.
        log: Where the facts of the run go.
        time: The config's `time`.
        probes: The points, as columns, at which the history is kept.
        tolerance: If given, sdirk chooses the steps. The error in time at each snapshot and at the
            end is then about this share of the largest |u| at that time, or less.
    """

    def __init__(
        self,
        assembler: Assembler,
        solver: Solver,
        log: Log,
        time: TimeSection,
        probes: Array,
        tolerance: float | None = None,
    ) -> None:
        super().__init__(assembler, solver, log)
        self.probes = probes
        self.timetable = Timetable(assembler, time, tolerance)
        self.timetable.announce(log)
        plan = self.timetable.plan
        with log.timed("assemble"):
            operator = assembler.system(plan.end, plan.gamma, 1.0)
        solves = 1 if self.problem.operator_changes else self.timetable.solves
        self.last_system = LinearSystem(operator, solver, solves)
        self.last_system.check()
        self.guard = EulerGuard(assembler, time, plan, log)
        is_worth_finding = plan.scheme == "euler" or assembler.unknowns <= _STABLE_STEP_UP_TO
        if tolerance is None and self.guard.has_a_limit and is_worth_finding:
            with log.timed("spectrum"):
                limit = stable_step(assembler)
            self.guard.check(limit)

    def run(self) -> Solution:
        assembler, timetable, log = self.assembler, self.timetable, self.log
        is_scheduled = timetable.tolerance is None
        with log.timed("spectrum"):
            log.warn(*resolution_cautions(assembler, timetable.length))
            log.warn(growth_caution(assembler, timetable.plan) if is_scheduled else None)
        if is_scheduled:
            self.last_system.measure(log, timetable.solves)
        log.watcher.solving(log.record, self.solver.tolerance)
        with log.timed("solve"):
            stepper = LinearStepper(assembler, self.last_system, timetable, self.probes, log)
            course = timetable.follow(stepper, self.guard, log)
        system, result = stepper.system, stepper.result(course)
        if not is_scheduled:
            system.measure(log)
        system.report(result, log)
        name = self.problem.name
        field = FieldSolution(assembler, course.position.state, course.snapshots)
        return Solution(
            with_the_course({name: field}, course),
            course.is_complete,
            system.operator,
            None,
            result,
            system.method,
            history=Table(history_columns([name], self.probes), course.history),
        )
