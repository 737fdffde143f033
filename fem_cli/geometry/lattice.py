"""The vertices of equilateral triangles, which fill a plane domain away from its edges."""

import math

import numpy as np

from fem_cli.arrays import Array, Index, Mask

SPACING = 0.85  # of the longest edge, which leaves room for the uneven boundary layer


class Lattice:
    """Rows of points over a rectangle, each shifted by half a step from the last.

    Attributes:
        shape: The numbers of columns and of rows.
        points: As rows, one column of the lattice after the other.
    """

    def __init__(self, bounds: Array, spacing: float) -> None:
        self._steps = np.array([spacing, spacing * math.sqrt(3) / 2])
        self._centre = bounds.mean(axis=1)
        self._counts = np.ceil(np.ptp(bounds, axis=1) / self._steps / 2)
        self.shape = tuple(2 * int(count) + 1 for count in self._counts)
        columns, rows = (np.arange(-count, count + 1) for count in self._counts)
        points = np.empty((*self.shape, 2))
        points[..., 0] = self._centre[0] + (columns[:, None] + rows % 2 / 2) * self._steps[0]
        points[..., 1] = self._centre[1] + rows * self._steps[1]
        self.points: Array = points.reshape(-1, 2)

    def _in_steps(self, points: Array) -> Array:
        """Measured from the first column and row."""
        return np.asarray((points - self._centre) / self._steps + self._counts)

    def near(self, points: Array, steps: int) -> Mask:
        """Its points within about so many columns and rows of any of some others."""
        columns, rows = self._in_steps(points).round().astype(np.intp).T
        offsets = np.arange(-steps, steps + 1)
        is_near = np.zeros(self.shape, dtype=bool)
        columns = (columns[:, None, None] + offsets[:, None]).clip(0, self.shape[0] - 1)
        rows = (rows[:, None, None] + offsets).clip(0, self.shape[1] - 1)
        is_near[columns, rows] = True
        return is_near.ravel()

    def within(self, segments: Array) -> Mask:
        """Its points inside closed loops of segments, by the even-odd rule along each row."""
        ends = self._in_steps(segments)
        first, last = np.sort(np.ceil(ends[..., 1]).astype(np.intp), axis=1).T
        crossing, nth = numbered_repeats(last - first)
        rows = first[crossing] + nth
        start, step = ends[crossing, 0], ends[crossing, 1] - ends[crossing, 0]
        x = start[:, 0] + (rows - start[:, 1]) / step[:, 1] * step[:, 0]
        columns = np.ceil(x - (rows - self._counts[1]) % 2 / 2).astype(np.intp)
        flips = np.zeros((self.shape[0] + 1, self.shape[1] + 1), dtype=bool)
        np.logical_xor.at(flips, (columns.clip(0, self.shape[0]), rows), True)
        return np.asarray(np.logical_xor.accumulate(flips, axis=0)[:-1, :-1].ravel())


def numbered_repeats(counts: Index) -> tuple[Index, Index]:
    """Each index as often as its count says, and which repeat of it each is, from 0."""
    indices = np.repeat(np.arange(len(counts)), counts)
    return indices, np.arange(len(indices)) - (np.cumsum(counts) - counts)[indices]
