"""The least and the greatest value of a computed function, and its steepest place.

On a cell the function is a polynomial, and so is the square of its gradient. Both are sampled at
Chebyshev points. Newton's method then climbs their interpolants from the best samples.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import chebyshev

from fem_cli.arrays import Array, Index, chunks, largest
from fem_cli.geometry.points import Points, coordinates_of, shape_of
from fem_cli.spaces.sampling import Sample

# Gives a function on some cells, at the tensor grid of some local coordinates from 0 to 1.
# Its arrays broadcast to (cells, points).
CellSampler: TypeAlias = Callable[[Index, Array], Sample]

SHORTLIST = 24  # cells of a large mesh that are searched for each of the three peaks
_SAMPLE_BUDGET = 8000  # points; a mesh that needs no more has all its cells searched
_PARTITIONED_UP_TO = 8000  # values; of more, the outermost are found run by run
_LEAST_SAMPLES = 11  # along an axis, for functions that are no polynomials
_CLIMBS = {1: 3, 2: 8, 3: 12}  # at most, by dimension; about as many cells meet at a vertex
_OVERSHOOT = 0.1  # a peak passes its cell's best sample by less than this share of their range
_NEWTON_STEPS, _HALVINGS = 12, 4
_LAST_STEP = 1e-5  # in local coordinates; Newton's next one would be about its square
_ROUNDING = 1e-14  # of a cell's values; a smaller gain is none
_FLAT = 1e-9  # a smaller curvature, relative to the largest, is that along a ridge


class Peak(NamedTuple):
    """An extreme value and its place.

    Attributes:
        value: The value.
        at: The coordinates of the place.
        cell: The corners of the cell there, as columns; None if they are not known.
    """

    value: float
    at: list[float]
    cell: Array | None = None


class Peaks(NamedTuple):
    """Those of one function. `steepest` is the largest length of its gradient, if it has one."""

    minimum: Peak
    maximum: Peak
    steepest: Peak | None


def sampled_extremes(samples: Iterable[tuple[Points, Array]]) -> tuple[Peak, Peak]:
    """The least and the greatest of some values at points."""
    found = []
    for points, values in samples:
        shape = np.broadcast_shapes(shape_of(points), np.shape(values))
        if 0 in shape:
            continue
        values = np.reshape(values, (1,) * (len(shape) - np.ndim(values)) + np.shape(values))
        for position in (values.argmin(), values.argmax()):
            index = np.unravel_index(position, values.shape)
            at = [float(np.broadcast_to(x, shape)[index]) for x in coordinates_of(points)]
            found.append(Peak(float(values[index]), at))
    return min(found, key=_value), max(found, key=_value)


def _value(peak: Peak) -> float:
    return peak.value


def highest(values: Array, count: int) -> Index:
    """The flat indices of the `count` largest values, or of all if there are no more."""
    return _outermost(values.ravel(), count, 1.0)


def lowest(values: Array, count: int) -> Index:
    """The flat indices of the `count` least values, or of all if there are no more."""
    return _outermost(values.ravel(), count, -1.0)


def _outermost(values: Array, count: int, sign: float) -> Index:
    if len(values) <= count:
        return np.arange(len(values))
    if len(values) <= _PARTITIONED_UP_TO:
        return np.argpartition(-sign * values, count)[:count]
    # They lie in the runs that have the outermost extremes, which one fast pass finds.
    length = math.isqrt(len(values) // count)
    starts = np.arange(0, len(values), length)
    extremes = (np.maximum if sign > 0 else np.minimum).reduceat(values, starts)
    indices = (starts[_outermost(extremes, count, sign), None] + np.arange(length)).ravel()
    indices = indices[indices < len(values)]
    return np.asarray(indices[_outermost(values[indices], count, sign)])


def steepest_on_a_grid(values: Array, gaps: Sequence[Array], count: int) -> Index:
    """The flat indices of grid points from which the differences to the next are steepest.

    Args:
        values: One for each point of the grid.
        gaps: Along each axis, the distances between the points.
        count: How many are wanted.
    """
    row = values[0].size
    unit = largest(values.ravel()[:: max(1, values.size // _PARTITIONED_UP_TO) | 1]) or 1.0
    gaps = [gap * unit for gap in gaps]  # so that the squares stay in range
    indices, heights = np.zeros(0, dtype=np.intp), np.zeros(0)
    for layers in chunks(len(values), 2 * row):
        own = values[layers.start : layers.stop + 1]
        own_gaps = [gaps[0][layers], *gaps[1:]]
        rises = [np.diff(own, axis=axis) for axis in range(own.ndim)]
        if len(heights) == count:
            parts = zip(rises, own_gaps, strict=True)
            bound = sum((largest(rise) / gap.min(initial=np.inf)) ** 2 for rise, gap in parts)
            if bound <= heights.min():
                continue
        squares = np.zeros(own.shape)
        for axis, (slopes, gap) in enumerate(zip(rises, own_gaps, strict=True)):
            slopes *= 1 / gap.reshape(-1, *[1] * (own.ndim - axis - 1))
            squares[(slice(None),) * axis + (slice(-1),)] += np.square(slopes, out=slopes)
        best = highest(squares[: layers.stop - layers.start], count)
        indices = np.append(indices, best + layers.start * row)
        heights = np.append(heights, squares.ravel()[best])
        kept = highest(heights, count)
        indices, heights = indices[kept], heights[kept]
    return indices


def samples_along_an_axis(degree: int, is_polynomial: bool = True) -> int:
    """Enough to interpolate the square of the gradient. A linear function peaks at corners."""
    if not is_polynomial:
        return max(2 * degree + 1, _LEAST_SAMPLES)
    return 2 if degree == 1 else 2 * degree + 1


def is_searched_whole(cells: int, count: int, dimension: int) -> bool:
    """Whether a mesh is small enough to sample each cell `count` times along each axis."""
    return bool(cells * count**dimension <= _SAMPLE_BUDGET)


def cell_peaks(sampler: CellSampler, cells: Index, count: int, is_exact: bool = True) -> Peaks:
    """Search some cells.

    Args:
        sampler: Gives the function with its gradient.
        cells: Their numbers.
        count: As `samples_along_an_axis` gives it.
        is_exact: Whether the samples determine the function. If not, it is asked for the values
            at the places that are found.
    """
    sample = sampler(cells, chebyshev_points(count))
    dimension = len(sample.gradient)
    shape = (len(cells), count**dimension)
    coordinates = np.empty((dimension, *shape))
    for axis, x in enumerate(coordinates_of(sample.points)):
        coordinates[axis] = x
    unit = max(_largest_finite(part) for part in sample.gradient) or 1.0
    heights = _heights(sample, shape, unit)
    tops = heights.max(axis=2)
    reaches = tops + _OVERSHOOT * (tops - heights.min(axis=2))
    found = []
    for kind, own in enumerate(heights):
        row, column = divmod(int(own.argmax()), shape[1])
        height, at = float(own[row, column]), coordinates[:, row, column]
        hopeful = np.argsort(-tops[kind], kind="stable")[: _CLIMBS[dimension] if count > 2 else 0]
        for candidate in hopeful.tolist():
            if reaches[kind, candidate] <= height:
                continue
            climbed = _climb(own[candidate].reshape((count,) * dimension))
            if climbed is None:
                continue
            top, s = climbed
            if not is_exact:
                diagonal = np.ravel_multi_index(tuple(range(dimension)), (dimension,) * dimension)
                exact = _heights(sampler(cells[[candidate]], s), (1, dimension**dimension), unit)
                top = float(exact[kind, 0, diagonal])
            if top > height:
                row, height = candidate, top
                at = _interpolated(coordinates[:, row], count, s)
        corners = coordinates[:, row, _corners(count, dimension)]
        found.append(Peak(height, at.tolist(), corners))
    least, greatest, steepest = found
    return Peaks(
        least._replace(value=0.0 - least.value),
        greatest,
        steepest._replace(value=unit * math.sqrt(steepest.value)),
    )


def _largest_finite(values: Array) -> float:
    return float(np.abs(values).max(where=np.isfinite(values), initial=0.0))


def _heights(sample: Sample, shape: tuple[int, int], unit: float) -> Array:
    """What is to be greatest: -u, u, and the squared gradient in a unit that keeps it in range."""
    heights = np.zeros((3, *shape))
    heights[0] -= sample.values
    heights[1] += sample.values
    for part in sample.gradient:
        heights[2] += (part / unit) ** 2
    heights[2, ~np.isfinite(heights[2])] = 0.0  # at the tip of a cell that ends in a cusp
    return heights


@cache
def chebyshev_points(count: int) -> Array:
    """The extrema of a Chebyshev polynomial, on [0, 1]."""
    angles = np.pi * np.arange(count - 1, -count, -2) / (2 * count - 2)
    return np.asarray((1 - np.sin(angles)) / 2)


@cache
def _corners(count: int, dimension: int) -> Index:
    """Their positions among the samples of a cell."""
    ends = np.ix_(*[[0, count - 1]] * dimension)
    return np.asarray(np.ravel_multi_index(ends, (count,) * dimension).ravel())


@cache
def _cardinal_series(count: int) -> Array:
    """Of the Lagrange polynomials of the Chebyshev points: (derivative, polynomial, degree)."""
    series = np.zeros((3, count, count))
    values = np.linalg.inv(chebyshev.chebvander(2 * chebyshev_points(count) - 1, count - 1))
    for order in range(3):
        derivative = chebyshev.chebder(values, order, scl=2)
        series[order, :, : len(derivative)] = derivative.T
    return series


def _cardinals(count: int, s: float) -> Array:
    """Those polynomials and their first two derivatives, at a point: (derivative, polynomial)."""
    table: Array = _cardinal_series(count) @ np.cos(np.arange(count) * math.acos(2 * s - 1))
    return table


def _interpolated(rows: Array, count: int, s: Array) -> Array:
    """Each row holds the samples of a function on a cell. Their values at a point."""
    for coordinate in s[::-1].tolist():
        rows = rows.reshape(-1, count) @ _cardinals(count, coordinate)[0]
    return rows


def _derivatives(values: Array, s: list[float]) -> Array:
    """Of the interpolant, up to order 2 along each axis. The index holds the orders."""
    count, table = len(values), values
    for coordinate in s:
        table = table.reshape(count, -1).T @ _cardinals(count, coordinate).T
    return table.reshape((3,) * len(s))


def _newton_step(table: Array, s: list[float]) -> list[float] | None:
    """Uphill within the cell, along the directions that curve downwards; None if none does."""
    flat, dimension = table.ravel(), len(s)
    strides = [3 ** (dimension - 1 - axis) for axis in range(dimension)]
    slopes = [float(flat[stride]) for stride in strides]
    free = [k for k, slope in enumerate(slopes) if s[k] != (1.0 if slope > 0 else 0.0)]
    step = [0.0] * dimension
    if len(free) == 1:
        curvature = float(flat[2 * strides[free[0]]])
        if curvature >= 0:
            return None
        step[free[0]] = -slopes[free[0]] / curvature
    elif free:
        offsets = np.array(strides)[free]
        curvatures, directions = np.linalg.eigh(flat[offsets[:, None] + offsets])
        is_curved = curvatures < _FLAT * min(curvatures[0], 0.0)
        directions = directions[:, is_curved]
        moves = directions @ (flat[offsets] @ directions / -curvatures[is_curved])
        for axis, move in zip(free, moves.tolist(), strict=True):
            step[axis] = move
    return step if any(step) else None


def _climb(values: Array) -> tuple[float, Array] | None:
    """The top of the interpolant near its best sample, and its local coordinates.

    None if the sample itself is the top.
    """
    best = np.unravel_index(values.argmax(), values.shape)
    s: list[float] = chebyshev_points(len(values))[list(best)].tolist()
    level = float(values[best])
    values = values - level  # so that a large constant does not cost the derivatives their digits
    table, gain = _derivatives(values, s), 0.0
    for _ in range(_NEWTON_STEPS):
        step = _newton_step(table, s)
        if step is None:
            break
        for _ in range(_HALVINGS):
            trial = [min(max(x + move, 0.0), 1.0) for x, move in zip(s, step, strict=True)]
            table = _derivatives(values, trial)
            if table.flat[0] > gain:
                break
            step = [move / 2 for move in step]
        else:
            break
        s, gain = trial, float(table.flat[0])
        if max(map(abs, step)) < _LAST_STEP:
            break
    return (level + gain, np.array(s)) if gain > _ROUNDING * abs(level) else None
