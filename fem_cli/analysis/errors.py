"""The errors of a solution against the exact one."""

import math

import numpy as np

from fem_cli.arrays import Array, grid_points, largest
from fem_cli.assemblers.assembler import Assembler
from fem_cli.geometry.domain import Points, at, coordinates_of, shape_of
from fem_cli.problem.field import Field

_CANDIDATES = 24


def comparable_exact(assembler: Assembler, state: Array, time: float) -> Field:
    """The exact solution; with only fluxes given, shifted to the computed one's mean."""
    exact = assembler.problem.exact
    assert exact is not None
    if not assembler.problem.floating:
        return exact
    total = volume = 0.0
    for sample in assembler.samples(state, gradient=False):
        gap = exact(sample.points, time) - sample.values
        total += float((gap * sample.weights).sum())
        volume += float(
            np.broadcast_to(sample.weights, np.broadcast_shapes(gap.shape, sample.weights.shape)).sum()
        )
    return exact.made_from(exact.tree - total / volume)


def measure_errors(assembler: Assembler, state: Array, time: float) -> dict[str, float | None]:
    problem, exact = assembler.problem, comparable_exact(assembler, state, time)
    points, values = assembler.vertices(state)
    peaks = _Peaks()
    nodal = peaks.note(points, exact(points, time) - values)
    squares = slope_squares = 0.0
    for sample in assembler.samples(state, gradient=assembler.smooth):
        gap = exact(sample.points, time) - sample.values
        peaks.note(sample.points, gap)
        squares += _weighted_square(gap, sample.weights)
        for slope, computed in zip(problem.exact_gradient, sample.gradient, strict=False):
            slope_squares += _weighted_square(slope(sample.points, time) - computed, sample.weights)
    for points, values in assembler.extremes(state):
        peaks.note(points, exact(points, time) - values)
    return {
        "nodal": nodal,
        "max": peaks.refined(assembler, state, exact, time) if assembler.searchable else peaks.height,
        "l2": math.sqrt(max(squares, 0.0)),
        "h1": math.sqrt(max(slope_squares, 0.0)) if assembler.smooth else None,
    }


def _weighted_square(gap: Array, weights: Array) -> float:
    return float(np.einsum("...,...,...->...", gap, gap, weights).sum())


class _Peaks:
    """The largest errors seen, and where."""

    def __init__(self) -> None:
        self.found: list[tuple[float, list[float]]] = []

    @property
    def height(self) -> float:
        return max(height for height, _ in self.found)

    def note(self, points: Points, gap: Array) -> float:
        gap = np.broadcast_to(gap, np.broadcast_shapes(gap.shape, shape_of(points)))
        sizes = np.abs(gap).ravel()
        if not sizes.size:
            return 0.0
        best = np.argsort(-sizes)[:_CANDIDATES] if sizes.size < 20_000 else np.array([sizes.argmax()])
        where = np.unravel_index(best, gap.shape)
        places = np.stack(
            [np.broadcast_to(axis, gap.shape)[where] for axis in coordinates_of(points)], axis=1
        )
        self.found += zip(sizes[best].tolist(), places.tolist(), strict=True)
        return float(sizes[best[0]])

    def refined(self, assembler: Assembler, state: Array, exact: Field, time: float) -> float:
        """Climb from the highest samples to the maxima between them, on ever smaller grids."""
        bounds = assembler.problem.domain.bounds
        centres = np.array([place for _, place in sorted(self.found, reverse=True)[:_CANDIDATES]]).T
        side = (33, 9, 5)[len(bounds) - 1]
        offsets = grid_points([np.linspace(-1, 1, side)] * len(bounds))
        reach = np.array([float(lengths.max()) / 2 for lengths in assembler.cell_lengths()[1]])[:, None]
        height = self.height
        for _ in range((4, 5, 7)[len(bounds) - 1]):
            trial = np.clip(
                centres[:, :, None] + (reach * offsets)[:, None], bounds[:, :1, None], bounds[:, 1:, None]
            )
            flat = trial.reshape(len(bounds), -1)
            gaps = np.abs(
                np.nan_to_num(
                    exact.raw(at(flat), time) - assembler.evaluator(flat)(state), posinf=0, neginf=0
                )
            )
            height = max(height, largest(gaps))
            centres = trial[:, np.arange(trial.shape[1]), gaps.reshape(trial.shape[1:]).argmax(axis=1)]
            reach = reach * 2 / (side - 1)
        return height
