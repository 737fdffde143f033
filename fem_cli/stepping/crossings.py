"""The first time at which each observed quantity reaches each of some levels."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from fem_cli.arrays import Array

_SAME_VALUE = 1e-12  # relative; a quantity that starts this near a level has reached it
_BISECTIONS = 55  # enough to exhaust double precision


class Crossings:
    """Follows an integration from step to step.

    Between two steps a quantity is interpolated linearly, which keeps the order of a scheme of
    second order. If the scheme gives derivatives, it is Hermite's cubic instead (Hairer, Norsett
    and Wanner, Solving Ordinary Differential Equations I, section II.6).

    Args:
        levels: The values to look out for.
        start: The quantities at time 0.

    Attributes:
        is_done: Whether every quantity has reached every level.
        times: (level, quantity); NaN where the level has not been reached.
        slopes: About how fast the quantity moves there; 0 after a step without derivatives.
    """

    def __init__(self, levels: Sequence[float], start: Array) -> None:
        self._levels = np.array(levels, dtype=float)[:, None]
        self._time = 0.0
        self._values = start
        self._rates: Array | None = None
        is_there = np.abs(self._values - self._levels) <= _SAME_VALUE * np.abs(self._levels)
        self.times: Array = np.where(is_there, 0.0, np.nan)
        self.slopes = np.zeros(self.times.shape)
        self.is_done = bool(is_there.all())

    def note(self, time: float, values: Array, rates: Array | None) -> None:
        """Hear of the quantities at the end of a step, with their derivatives if known."""
        length = time - self._time
        controls = self._control_points(length, values, rates)
        # A Bezier curve stays between its least and its greatest control point.
        is_near = (controls.min(axis=0) <= self._levels) & (self._levels <= controls.max(axis=0))
        for level, quantity in zip(*np.nonzero(is_near & np.isnan(self.times)), strict=True):
            fraction = _first_root((controls[:, quantity] - self._levels[level]).tolist())
            if fraction is not None:
                self.times[level, quantity] = self._time + fraction * length
                if rates is not None:
                    self.slopes[level, quantity] = np.ptp(controls[:, quantity]) / length
                self.is_done = not np.isnan(self.times).any()
        self._time, self._values, self._rates = time, values, rates

    def _control_points(self, length: float, values: Array, rates: Array | None) -> Array:
        """Of the interpolant as a cubic. With a derivative at the end only, it is a parabola."""
        first, rise = self._values, values - self._values
        at_the_end = rise if rates is None else length * rates
        at_the_start = 2 * rise - at_the_end
        if rates is not None and self._rates is not None:
            at_the_start = length * self._rates
        return np.array([first, first + at_the_start / 3, values - at_the_end / 3, values])


def _first_root(controls: list[float]) -> float | None:
    """The first on [0, 1] of the cubic with these control points, which is not 0 at the start."""
    a, b, c, d = controls

    def has_crossed(s: float) -> bool:
        value = (1 - s) ** 3 * a + 3 * s * (1 - s) * ((1 - s) * b + s * c) + s**3 * d
        return value == 0 or (value > 0) != (a > 0)

    turns = np.roots([d - 3 * c + 3 * b - a, 2 * (c - 2 * b + a), b - a])
    inner = sorted(turn.real for turn in turns.tolist() if not turn.imag and 0 < turn.real < 1)
    for low, high in pairwise([0.0, *inner, 1.0]):
        if has_crossed(high):
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                if has_crossed(middle):
                    high = middle
                else:
                    low = middle
            return float(high)
    return None
