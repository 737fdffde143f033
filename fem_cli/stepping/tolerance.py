"""Integrate to a tolerance for the error at the snapshots and at the end.

The error of one step says little about that: it may die out, add up with others, or grow. So the
integration is repeated with ever tighter control of its steps, until two passes agree well enough.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array
from fem_cli.config.time import TimeSection
from fem_cli.stepping.adaptive import DECAYED, Pass, Stop, stops_of
from fem_cli.stepping.stepper import Course, Stepper

_LOOSEST, _TIGHTEST = 3e-3, 1e-14  # tolerances for one step; rounding is as large as the last
_LEAST_TIGHTENING, _MOST_TIGHTENING = 10.0, 100.0  # from one pass to the next
# The error is about proportional to a pass's tolerance. Only this power of that gain is relied on.
# The first pass has so few steps that its error may be small by luck.
_TRUSTED_GAIN, _TRUSTED_FIRST_GAIN = 0.75, 0.5
_FIRST_TRIALS = 200_000  # of steps, beyond those that the stops and the longest step force
# A later pass that needs this many times the steps of the last, and the spare ones, fights noise.
_TRIALS_FACTOR, _SPARE_TRIALS = 15, 2000
_EXPECTED_SHARE = 0.1  # of the size that a rough pass finds


def integrate_to_tolerance(
    stepper: Stepper, time: TimeSection, switches: Sequence[float], tolerance: float
) -> Course:
    """Integrate with `sdirk` and chosen steps.

    Args:
        stepper: It solves the problem's steps.
        time: Its end, snapshots and levels count, and its `step` as the longest.
        switches: The times at which the data switch or pulse.
        tolerance: For the error at each snapshot and at the end, relative to each field then.

    Returns:
        The last pass. If rounding forbids the tolerance, it has the status `max-iterations`.
    """
    stops = stops_of(time.end, time.snapshots, switches)
    longest = time.step or time.end
    trials = _FIRST_TRIALS + 10 * len(stops) + 2 * math.ceil(time.end / longest)
    expected = _expected_sizes(stepper, stops, trials)
    coarse = Pass(stepper, stops, _LOOSEST, longest, expected, trials, levels=time.levels)
    coarse.run()
    if coarse.is_out_of_steps:
        return coarse.course
    error, is_lenient = _LOOSEST, True
    measured = math.inf  # the last error that two passes have shown
    while coarse.tolerance > _TIGHTEST * (1 + 1e-9):
        tightening = min(max(2 * error / tolerance, _LEAST_TIGHTENING), _MOST_TIGHTENING)
        if not coarse.course.is_complete:
            tightening = _MOST_TIGHTENING
        local = max(coarse.tolerance / tightening, _TIGHTEST)
        if coarse.course.is_complete:
            trials = _TRIALS_FACTOR * coarse.course.steps["steps"] + _SPARE_TRIALS
        fine = Pass(stepper, stops, local, longest, expected, trials, is_lenient, time.levels)
        fine.run(coarse)
        if fine.is_out_of_steps and coarse.course.is_complete:
            break
        if not fine.course.is_complete:
            return fine.course
        if coarse.course.is_complete:
            power = _TRUSTED_FIRST_GAIN if coarse.tolerance == _LOOSEST else _TRUSTED_GAIN
            gain = (coarse.tolerance / local) ** power
            error = _difference(stepper, coarse, fine) / max(gain - 1, 1.0)
            if error <= tolerance:
                return fine.course
            # An error that falls this slowly was made soon after a switch, and has not died out.
            is_lenient = is_lenient and error < measured / gain
            measured = error
        coarse = fine
    message = (
        f"rounding keeps the error in time at about {error:.1g} of the solution, above the "
        f"{tolerance:.1g} that is needed; ask for less accuracy"
    )
    return replace(coarse.course, status="max-iterations", message=message)


def _expected_sizes(stepper: Stepper, stops: Sequence[Stop], trials: int) -> Array:
    """For each field that starts at 0, about the least size at which it is reported; else 0.

    The first rise of such a field cannot be followed relative to its own size. A rough pass, which
    leaves its errors unchecked, finds what to measure them against.
    """
    starts_at_zero = stepper.sizes(stepper.start().state) == 0
    if not starts_at_zero.any():
        return np.zeros(stepper.fields)
    unchecked = np.where(starts_at_zero, np.inf, 0.0)
    rough = Pass(stepper, stops, _LOOSEST, stops[-1].time / 3, unchecked, trials)
    rough.run()
    outputs = rough.outputs[1:] if stops[0].snapshots else rough.outputs
    if not outputs or not rough.course.is_complete:
        # The peak of a blow-up is no measure.
        return np.zeros(stepper.fields)
    least = np.min([stepper.sizes(state) for state in outputs], axis=0)
    return np.where(starts_at_zero, np.maximum(_EXPECTED_SHARE * least, DECAYED * rough.peaks), 0.0)


def _difference(stepper: Stepper, coarse: Pass, fine: Pass) -> float:
    """The largest between two passes, relative to the field at that time."""
    floors = np.maximum(DECAYED * fine.peaks, np.finfo(float).tiny)
    at_the_outputs = max(
        float((stepper.sizes(ours - theirs) / np.maximum(stepper.sizes(ours), floors)).max())
        for ours, theirs in zip(fine.outputs, coarse.outputs, strict=True)
    )
    crossings, others = fine.course.crossings, coarse.course.crossings
    if crossings is None or others is None:
        return at_the_outputs
    # A time is judged by the error in u that it stands for, so that a slow approach does no harm.
    gaps = np.nan_to_num(np.abs(crossings.times - others.times) * crossings.slopes)
    worst = gaps.reshape(len(gaps), stepper.fields, -1).max(axis=(0, 2), initial=0.0)
    return max(at_the_outputs, float((worst / np.maximum(fine.peaks, floors)).max()))
