"""Take the steps of a schedule, and keep what is reported over time."""

import math
from collections import deque
from collections.abc import Sequence
from itertools import pairwise

from fem_cli.arrays import Array, dot, largest, norm
from fem_cli.stepping.schemes import SAME_TIME, SCHEMES, Schedule, Step
from fem_cli.stepping.sdirk import sdirk_step
from fem_cli.stepping.stepper import HISTORY_ROWS, Course, Position, StepFailure, Stepper


def integrate(
    stepper: Stepper, plan: Schedule, snapshots: Sequence[float], levels: Sequence[float] = ()
) -> Course:
    """Integrate with fixed steps.

    Args:
        stepper: It solves the problem's steps.
        plan: The steps.
        snapshots: The times at which to keep the state.
        levels: The values whose first crossings by the probes are wanted.
    """
    first = position = stepper.start()
    course = stepper.set_out(position, plan.facts(), levels)
    pending = deque(sorted(snapshots))
    every = math.ceil(plan.count / HISTORY_ROWS)
    first_increment = 0.0
    latest = deque([position], maxlen=4)
    for number, step in enumerate(plan.steps(), start=1):
        due = []
        while pending and pending[0] <= step.stop * (1 + SAME_TIME):
            due.append(pending.popleft())
        try:
            if plan.scheme == "sdirk":
                position, states = _take_sdirk(stepper, step, position, due, plan.length)
            else:
                position, states = _take(stepper, step, position, due)
        except StepFailure as failure:
            course.status, course.message = failure.status, failure.message
            return course
        stepper.move_on(course, position)
        course.snapshots += zip(due, states, strict=True)
        latest.append(position)
        first_increment = first_increment or largest(position.unknowns - latest[-2].unknowns)
        if number % every == 0 or step.stop == plan.end:
            course.history.append([step.stop, *stepper.observe(position.state)])
        stepper.reached(step.stop)
    increments = [after.unknowns - before.unknowns for before, after in pairwise(latest)]
    if course.rate is None:
        course.rate = _backward_difference(list(latest)[-SCHEMES[plan.scheme].order - 1 :])
    course.is_complete = True
    course.growth = largest(increments[-1]) / (first_increment or 1.0)
    course.oscillation = _oscillation(increments, first.state, position.state)
    return course


def _take(
    stepper: Stepper, step: Step, position: Position, times: list[float]
) -> tuple[Position, list[Array]]:
    """The position after a step, and the states at some times in it, by linear interpolation."""
    after = stepper.advance(step, position)
    fractions = [(time - step.start) / (step.stop - step.start) for time in times]
    return after, [(1 - part) * position.state + part * after.state for part in fractions]


def _take_sdirk(
    stepper: Stepper, step: Step, position: Position, times: list[float], length: float
) -> tuple[Position, list[Array]]:
    """As `_take`. Interpolation would cost the order, so each time gets a step of its own."""
    states = [
        sdirk_step(stepper, position, time - step.start, time)[0].state if time else position.state
        for time in times
        if time < step.stop * (1 - SAME_TIME)
    ]
    after = sdirk_step(stepper, position, length, step.stop)[0]
    return after, states + [after.state] * (len(times) - len(states))


def _backward_difference(positions: Sequence[Position]) -> Array:
    """The derivative at the last of two or three positions, of the polynomial through them."""
    slopes = [(b.state - a.state) / (b.time - a.time) for a, b in pairwise(positions)]
    if len(slopes) == 1:
        return slopes[0]
    first, middle, last = (position.time for position in positions)
    return slopes[1] + (slopes[1] - slopes[0]) * ((last - middle) / (last - first))


def _oscillation(increments: Sequence[Array], first: Array, last: Array) -> float:
    if len(increments) < 3 or not 0 < largest(increments[-1]) < 1e100:
        return 0.0
    if not all(dot(a, b) < -0.5 * norm(a) * norm(b) for a, b in pairwise(increments)):
        return 0.0
    spread = max(first.max(), last.max()) - min(first.min(), last.min()) + 1e-9 * largest(last)
    return float(largest(increments[-1]) / (spread or math.inf))
