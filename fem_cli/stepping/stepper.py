"""What an integration needs of a problem, linear or not, and what it gives back."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import Array
from fem_cli.problem.problem import Problem
from fem_cli.record import Status, TimeSteps
from fem_cli.solvers.driver import LinearResult
from fem_cli.stepping.crossings import Crossings
from fem_cli.stepping.schemes import Step

HISTORY_ROWS = 10_000  # a longer run keeps every so many steps


class Position(NamedTuple):
    """Where an integration stands.

    Attributes:
        time: That of the state's Dirichlet values.
        unknowns: Those of the state. In a stage of sdirk, they are only where its solve starts.
        state: What the next step sets out from.
        previous: The state a step or a stage before.
        derivative: That of the state in time, if a step of sdirk has led here.
    """

    time: float
    unknowns: Array
    state: Array
    previous: Array
    derivative: Array | None = None


class StepFailure(Exception):
    """A step has no solution, for the reason in the message."""

    def __init__(self, status: Status, message: str) -> None:
        super().__init__(message)
        self.status, self.message = status, message


@dataclass
class Course:
    """The course of an integration.

    Attributes:
        position: The last one reached.
        steps: The record's `time`.
        status: `converged`, `diverged` or `max-iterations`.
        message: Why it did not converge.
        is_complete: Whether the position is the one at the end.
        history: Rows of the time, the mean and the probes.
        snapshots: The times asked for, each with its state.
        growth: The last increment over the first.
        oscillation: The last increment over the range of u, if the last three alternate.
        rate: The derivative in time of the last state, to the order of the scheme.
        crossings: Of the levels by the probes of one field after another, if there are levels.
    """

    position: Position
    steps: TimeSteps
    status: Status = "converged"
    message: str | None = None
    is_complete: bool = False
    history: list[list[float]] = field(default_factory=list)
    snapshots: list[tuple[float, Array]] = field(default_factory=list)
    growth: float = 0.0
    oscillation: float = 0.0
    rate: Array | None = None
    crossings: Crossings | None = None


class Stepper(ABC):
    """Solves the equation of any `Step` for one problem.

    Attributes:
        initial: The unknowns at time 0.
        fields: How many fields a state holds, one after another and equally long.
        is_linear: Whether the equations are.
        has_changing_data: Whether any datum or coefficient depends on the time.
        latest: The result of the last solve, with the iterations of all.
    """

    def __init__(self, problem: Problem, initial: Array) -> None:
        self.initial, self.fields = initial, len(problem.fields)
        self.is_linear = not any(each.is_nonlinear for each in problem.fields)
        self.has_changing_data = any(
            coefficient.depends_on("t")
            for each in problem.fields
            for coefficient in each.data + each.operator_coefficients
        )
        self.latest = LinearResult(initial)

    @abstractmethod
    def state(self, unknowns: Array, time: float) -> Array:
        """The state with these unknowns and the Dirichlet values of that time."""

    @abstractmethod
    def solve(self, step: Step, position: Position) -> LinearResult:
        """Find the increment of the position's unknowns. Raises OverflowError."""

    @abstractmethod
    def observe(self, state: Array) -> list[float]:
        """What the history keeps of a state."""

    @abstractmethod
    def reached(self, time: float) -> None:
        """Hear that the last solve has completed a step, which is kept."""

    def start(self, tolerance: float | None = None) -> Position:
        """Begin an integration. A `tolerance` is the relative error that its solves may leave."""
        state = self.state(self.initial, 0.0)
        return Position(0.0, self.initial, state, state)

    def advance(self, step: Step, position: Position) -> Position:
        """The position after a step. Raises StepFailure."""
        try:
            result = self.solve(step, position)
        except OverflowError:
            message = f"the solution overflows at time {step.start:.6g}"
            raise StepFailure("diverged", message) from None
        if result.iterations is not None:
            result.iterations += self.latest.iterations or 0
        result.hidden = result.hidden or self.latest.hidden
        self.latest = result
        if result.status != "converged":
            message = f"in the step to time {step.stop:.6g}, {result.message}"
            raise StepFailure(result.status, message)
        unknowns = position.unknowns + result.values
        return Position(step.stop, unknowns, self.state(unknowns, step.stop), position.state)

    def at_the_probes(self, state: Array) -> Array:
        """What `observe` gives, without each field's mean."""
        return np.reshape(self.observe(state), (self.fields, -1))[:, 1:].ravel()

    def set_out(self, position: Position, steps: TimeSteps, levels: Sequence[float]) -> Course:
        """The course of an integration that stands at its start."""
        course = Course(position, steps, history=[[0.0, *self.observe(position.state)]])
        if levels:
            course.crossings = Crossings(levels, self.at_the_probes(position.state))
        return course

    def move_on(self, course: Course, position: Position) -> None:
        """Keep a step that has led to this position."""
        course.position, course.rate = position, position.derivative
        if course.crossings and not course.crossings.is_done:
            rates = None if course.rate is None else self.at_the_probes(course.rate)
            course.crossings.note(position.time, self.at_the_probes(position.state), rates)

    def sizes(self, state: Array) -> Array:
        """The largest absolute entry of each field."""
        sizes: Array = np.abs(state).reshape(self.fields, -1).max(axis=1, initial=0.0)
        return sizes

    def result(self, course: Course) -> LinearResult:
        """That of the last solve, with the iterations of all, and the status of the course."""
        return replace(self.latest, status=course.status, message=course.message)
