"""One pass from time 0 to the end, with steps that keep the error of each below a tolerance.

The control of the step is that of Hairer and Wanner, Solving Ordinary Differential Equations II,
section IV.8.
"""

import math
from bisect import bisect_right
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Array
from fem_cli.record import TimeSteps
from fem_cli.stepping.schemes import SAME_TIME, Step
from fem_cli.stepping.sdirk import sdirk_step, unseen_change
from fem_cli.stepping.stepper import HISTORY_ROWS, Position, StepFailure, Stepper

DECAYED = 1e-10  # of a field's peak: errors are relative to its size down to this, and no further

_ESTIMATE_ORDER = 4  # the embedded estimate goes with this power of the step
_SAFETY = 0.85  # of the step that would just meet the tolerance
_MOST_GROWTH, _MOST_SHRINKING = 5.0, 0.1
_WORTH_A_MATRIX = 1.3  # the least growth of the step for which a factorisation is given up
_AFTER_A_FAILURE = 0.25  # of a step that has no solution
_MOST_FAILURES = 15  # in a row, which have shortened the step a billion times
# So many failures within this fraction of the time show that u is stuck at the edge of its range.
_STUCK_FAILURES, _STUCK_WITHIN = 30, 1e-6
_SHORTEST = 1e-13  # of the time; the stages of a shorter step are hardly apart
_MINUTE = 1e-10  # of the time; data that are not smooth so soon after a switch never will be
_SOLVE_SHARE = 0.003  # of the tolerance, for a nonlinear solve, whose error the stages amplify
_NEAR_OVERFLOW = 1e100  # a step from so large a state fails for that reason
_BLOWN_UP = 1e6  # the rate of change, over the size and the time so far, that shows a blow-up


@dataclass(frozen=True)
class Stop:
    """A time on which a step must end.

    Attributes:
        time: When.
        snapshots: The times of those that are taken here.
        is_switch: Whether the data may jump here.
    """

    time: float
    snapshots: tuple[float, ...] = ()
    is_switch: bool = False


def stops_of(end: float, snapshots: Sequence[float], switches: Sequence[float]) -> list[Stop]:
    """In order, from 0 to the end. Times that differ only by rounding make one stop."""
    events = [Stop(0.0, is_switch=True), Stop(end)]
    events += [Stop(min(time, end), (time,)) for time in sorted(snapshots)]
    events += [
        Stop(min(t, end), is_switch=True) for t in switches if 0 < t <= end * (1 + SAME_TIME)
    ]
    stops: list[Stop] = []
    for event in sorted(events, key=lambda each: each.time):
        if stops and event.time <= stops[-1].time * (1 + 4 * SAME_TIME):
            same = stops.pop()
            time = same.time if same.is_switch and event.time < end else event.time
            event = Stop(time, same.snapshots + event.snapshots, same.is_switch or event.is_switch)
        stops.append(event)
    return stops


class OutOfSteps(StepFailure):
    """A pass has used up its trials."""


class Pass:
    """One integration with chosen steps.

    Args:
        stepper: It solves the problem's steps.
        stops: As `stops_of` gives them.
        tolerance: For the error of one step, relative to each field's size.
        longest: The longest step allowed.
        expected: For each field, a size that counts as its own until it has grown that large.
        trials: How many steps may be tried.
        is_lenient: Whether steps soon after a switch may have larger errors. As a rule those lie
            in fast modes, which die out before the next stop.
        levels: The values whose first crossings by the probes are wanted.

    Attributes:
        course: The result, once `run` has returned.
        outputs: The states at the snapshots and at the end.
        peaks: The largest size of each field so far.
        is_out_of_steps: Whether it ended because the trials were used up.
        allowances: The start of each step, and the length that its error allowed it.
    """

    def __init__(
        self,
        stepper: Stepper,
        stops: Sequence[Stop],
        tolerance: float,
        longest: float,
        expected: Array,
        trials: int,
        is_lenient: bool = True,
        levels: Sequence[float] = (),
    ) -> None:
        self.stepper, self.stops, self.tolerance = stepper, stops, tolerance
        self.longest, self.expected, self.trials = longest, expected, trials
        self.is_lenient = is_lenient
        position = stepper.start(_SOLVE_SHARE * tolerance)
        facts: TimeSteps = {
            "scheme": "sdirk",
            "step": 0.0,
            "steps": 0,
            "smooth_start": False,
            "rejected": 0,
        }
        self.course = stepper.set_out(position, facts, levels)
        self.outputs: list[Array] = []
        self.peaks = self._sizes = stepper.sizes(position.state)
        self.is_out_of_steps = False
        self.allowances: list[tuple[float, float]] = []
        self._limits = [(0.0, math.inf)]  # on the length of a step, from each time on
        self._failed_at: deque[float] = deque(maxlen=_STUCK_FAILURES)
        self._switch = 0.0  # the time of the last one
        self._wanted = 0.0  # the length that the next step may have
        self._allowed = 0.0  # the length that the last step's error allows; 0 if it tells little
        self._length = 0.0  # that of the last trial

    def run(self, coarser: "Pass | None" = None) -> None:
        """Integrate. Each step is shorter than those of a `coarser` pass, so that errors differ."""
        course = self.course
        if coarser and coarser.course.is_complete:
            shrinking = (self.tolerance / coarser.tolerance) ** (1 / _ESTIMATE_ORDER)
            self._limits = [(time, shrinking * length) for time, length in coarser.allowances]
        try:
            for before, stop in zip([None, *self.stops], self.stops, strict=False):
                if before:
                    if before.is_switch:
                        self._cross(before, stop)
                    self._go_to(stop)
                course.snapshots += [(time, course.position.state) for time in stop.snapshots]
                if stop.snapshots or stop is self.stops[-1]:
                    self.outputs.append(course.position.state)
            course.is_complete = True
        except StepFailure as failure:
            course.status, course.message = failure.status, failure.message
            self.is_out_of_steps = isinstance(failure, OutOfSteps)
        every = math.ceil(len(course.history) / (HISTORY_ROWS + 1))
        course.history = course.history[:-1:every] + course.history[-1:]

    def _cross(self, switch: Stop, following: Stop) -> None:
        """Start afresh beyond a switch.

        A backward Euler step of next to no length lets all that jumps with the data do so: the
        Dirichlet values, and u where it has no capacity. No step is short enough to resolve that.
        """
        position = self.course.position
        beyond = switch.time + SAME_TIME * (switch.time or SAME_TIME * following.time)
        step = Step(position.time, beyond, beyond - position.time)
        try:
            self.stepper.move_on(self.course, self.stepper.advance(step, position))
        except StepFailure:
            # The steps that follow either get by without it, or fail for the same reason.
            self.course.position = position._replace(time=beyond, derivative=None)
        self._switch, self._allowed = switch.time, 0.0
        self._wanted = (following.time - switch.time) * math.sqrt(self.tolerance)

    def _go_to(self, stop: Stop) -> None:
        # The data are taken from just before a switch.
        target = stop.time * (1 - SAME_TIME) if stop.is_switch else stop.time
        while self.course.position.time < target:
            self._step_towards(target)
            time = self.course.position.time
            time = stop.time if time == target else time
            self.course.history.append([time, *self.stepper.observe(self.course.position.state)])
            self.stepper.reached(time)

    def _step_towards(self, target: float) -> None:
        """Take one step, after as many shorter and shorter trials as it needs."""
        position, facts = self.course.position, self.course.steps
        most_growth, failures = _MOST_GROWTH, 0
        while True:
            length, stop = self._next_step(position.time, target)
            failure = None
            try:
                with np.errstate(all="ignore"):
                    after, excess = self._try(length, stop, target)
                factor = _SAFETY * max(excess, 1e-30) ** (-1 / _ESTIMATE_ORDER)
            except StepFailure as fault:
                self._note(fault)
                failure, excess, factor = fault, math.inf, _AFTER_A_FAILURE
                failures += 1
            if excess <= 1:
                break
            facts["rejected"] += 1
            self._wanted, most_growth = length * max(_MOST_SHRINKING, factor), 1.0
            if failures == _MOST_FAILURES or self._wanted < _SHORTEST * position.time:
                raise self._collapse(failure)
        self.allowances.append((position.time, self._wanted))
        # If the step that the error allows is shrinking, expect that to go on (Gustafsson).
        allowed, before = length * factor, self._allowed
        self._allowed = allowed if factor < _MOST_GROWTH else 0.0
        if allowed < before:
            factor *= max(allowed / before, _AFTER_A_FAILURE)
        # A step that was cut short to land on a stop is no reason to keep the next ones short.
        wanted = min(length * factor, max(length * most_growth, self._wanted))
        self._wanted = length if _SAFETY < wanted / length < _WORTH_A_MATRIX else wanted
        self.stepper.move_on(self.course, after)
        self._sizes = self.stepper.sizes(after.state)
        self.peaks = np.maximum(self.peaks, self._sizes)
        facts["steps"] += 1
        facts["step"] = max(facts["step"], length)
        if self._wanted < _SHORTEST * stop < target - stop:
            raise self._collapse(None)

    def _note(self, failure: StepFailure) -> None:
        """Raise StepFailure if it is of no use to try a shorter step."""
        time = self.course.position.time
        if self._sizes.max() > _NEAR_OVERFLOW:
            raise StepFailure("diverged", f"the solution overflows at time {time:.4g}")
        self._failed_at.append(time)
        is_recent = time - self._failed_at[0] <= _STUCK_WITHIN * (time - self._switch)
        if len(self._failed_at) == _STUCK_FAILURES and is_recent:
            raise self._collapse(failure)

    def _next_step(self, time: float, target: float) -> tuple[float, float]:
        """The length and the end of the first of some equal steps that reach the target."""
        facts = self.course.steps
        if facts["steps"] + facts["rejected"] >= self.trials:
            message = f"{self.trials:,} steps have only reached time {time:.6g}"
            raise OutOfSteps("max-iterations", f"{message}; look for rough or noisy data there")
        _, limit = self._limits[max(bisect_right(self._limits, (time, math.inf)) - 1, 0)]
        self._wanted = min(self._wanted, limit)
        count = math.ceil((target - time) / min(self._wanted, self.longest) * (1 - 1e-9))
        length = (target - time) / count
        if abs(length - self._length) > 4 * math.ulp(target):  # or else the matrix is kept
            self._length = length
        return self._length, target if count == 1 else time + self._length

    def _try(self, length: float, stop: float, target: float) -> tuple[Position, float]:
        """The end of a step, and its estimated error over what is allowed, in the worst field."""
        stepper, position = self.stepper, self.course.position
        age = stop - self._switch
        is_minute = age < _MINUTE * target
        unseen = None
        if position.derivative is None and stepper.has_changing_data and not is_minute:
            unseen = unseen_change(stepper, position, length)
        after, error = sdirk_step(stepper, position, length, stop)
        floors = np.where(self.peaks < self.expected, self.expected, DECAYED * self.peaks)
        sizes = np.max([self._sizes, stepper.sizes(after.state), floors], axis=0)
        sizes = sizes.clip(np.finfo(float).tiny)
        allowed = self.tolerance
        if self.is_lenient or is_minute:
            allowed *= (target - self._switch) / age
        if not stepper.is_linear:
            allowed = min(allowed, math.sqrt(self.tolerance))  # a wrong turn may last
        excesses = stepper.sizes(error) / sizes / allowed
        if unseen is not None:
            excesses = np.maximum(excesses, stepper.sizes(unseen) / sizes / self.tolerance)
        return after, float(np.nan_to_num(excesses.max(), nan=math.inf))

    def _collapse(self, failure: StepFailure | None) -> StepFailure:
        """Why no step is short enough."""
        position = self.course.position
        time, derivative = position.time, position.derivative
        rates = 0 * self._sizes if derivative is None else self.stepper.sizes(derivative)
        is_runaway = rates * (time - self._switch) > _BLOWN_UP * self._sizes
        if is_runaway.any():
            field = int(is_runaway.argmax())
            message = (
                f"the solution blows up at about time {time:.3g}, where it has reached "
                f"{self._sizes[field]:.3g} and changes at a rate of {rates[field]:.3g}"
            )
            return StepFailure("diverged", f"{message}; end before that")
        if failure is None:
            message = f"no step is short enough to follow the solution at time {time:.4g}"
            return StepFailure("diverged", f"{message}; look for a pole of the data there")
        return StepFailure(failure.status, f"{failure.message}; shorter steps do not help")
