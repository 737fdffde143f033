"""The errors of a solution against the exact one, and its energy."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array, grid_points, largest
from fem_cli.assemblers.assembler import Assembler, Sample
from fem_cli.geometry.points import Points, at, coordinates_of, shape_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Problem
from fem_cli.problem.unknowns import fields_in, unknown_variable
from fem_cli.record import Norms
from fem_cli.spaces.space import grouped
from fem_cli.threads import threaded_map

_CANDIDATES = 24  # samples from which the search for the largest error starts
_SORTED_UP_TO = 20_000  # of more samples at once, only the highest is a candidate
_SEARCH = {1: (33, 4), 2: (9, 5), 3: (5, 7)}  # by dimension: points along each axis, and rounds


def shifted_to_the_mean(
    exact: Coefficient, assembler: Assembler, state: Array, time: float
) -> Coefficient:
    """The exact solution plus the constant that gives it the state's mean."""
    total = volume = 0.0
    for sample in assembler.samples(state, gradient=False):
        gaps = exact(sample.points, time) - sample.values
        gaps, weights = np.broadcast_arrays(gaps, sample.weights)
        total += float((gaps * weights).sum())
        volume += float(weights.sum())
    return exact.made_from(exact.tree - total / volume)


def errors_and_energy(
    assembler: Assembler,
    states: Mapping[str, Array],
    time: float,
    exact: Coefficient | None,
    probes: Array,
) -> tuple[Norms | None, float]:
    """Both come from one pass over the quadrature points. `states` has each field's, by name."""
    state = states[assembler.problem.name]
    problem, peaks = assembler.problem, _Peaks()
    exact_gradient = problem.exact_gradient

    def integrals(sample: Sample) -> Array:
        points, weights = sample.points, sample.weights
        square = gradient_square = 0.0
        if exact:
            gaps = exact(points, time) - sample.values
            peaks.note(points, gaps)
            square = _integral(gaps, gaps, weights)
            for true, found in zip(exact_gradient, sample.gradient, strict=False):
                gaps = true(points, time) - found
                gradient_square += _integral(gaps, gaps, weights)
        energy = _energy(problem, sample, time) if sample.gradient else 0.0
        return np.array([square, gradient_square, energy])

    samples = _samples(assembler, states) if exact or assembler.smooth else ()
    square, gradient_square, energy = sum(threaded_map(integrals, samples), np.zeros(3)).tolist()
    energy += assembler.extra_energy(state, time)
    if exact is None:
        return None, energy
    # In 2D and 3D the true solution is infinite at a point source, which may be a node.
    is_bounded = problem.dimension == 1 or not problem.point_sources
    true_values = exact if is_bounded else exact.raw

    def peak(found: tuple[Points, Array]) -> float:
        points, values = found
        return peaks.note(points, np.nan_to_num(true_values(points, time) - values, False, 0, 0, 0))

    nodal = peak(assembler.vertices(state))
    list(threaded_map(peak, assembler.extremes(state)))
    at_probes = None
    if probes.size:
        true = exact.raw(problem.domain.locate_groups(probes), time)
        if np.isnan(true).any():
            true = true_values(problem.domain.locate_groups(probes), time)
        at_probes = largest(true - assembler.evaluator(probes)(state))
    is_searched = assembler.searchable and is_bounded
    errors: Norms = {
        "nodal": nodal,
        "max": peaks.searched(assembler, state, exact, time) if is_searched else peaks.height,
        "l2": math.sqrt(max(square, 0.0)),
        "h1": math.sqrt(max(gradient_square, 0.0)) if assembler.smooth else None,
        "probes": at_probes,
        "eigenvalues": None,
    }
    return errors, energy


def _samples(assembler: Assembler, states: Mapping[str, Array]) -> Iterator[Sample]:
    """Of the assembler's own field. Their points also have the fields that its energy uses."""
    problem = assembler.problem
    used = [problem.reaction, *(term.coefficient for term in problem.diffusion_terms)]
    names = sorted(fields_in(coefficient.tree for coefficient in used) | {problem.name})
    streams = (assembler.samples(states[name], assembler.smooth) for name in names)
    for samples in zip(*streams, strict=True):
        own = samples[names.index(problem.name)]
        points = dict(own.points)
        for name, sample in zip(names, samples, strict=True):
            points[unknown_variable(name)] = sample.values
            points |= {unknown_variable(name, (k,)): part for k, part in enumerate(sample.gradient)}
        yield replace(own, points=points)


def _energy(problem: Problem, sample: Sample, time: float) -> float:
    """The integral of grad u . diffusion grad u + reaction u^2, over one sample's points."""
    total = 0.0
    for coefficient, terms in grouped(problem.diffusion_terms)[None].items():
        weights = sample.weights * _values(coefficient, sample.points, time)
        for term in terms:
            assert term.trial is not None
            total += _integral(
                sample.gradient[term.test[0]], sample.gradient[term.trial[0]], weights
            )
    if not problem.reaction.is_zero:
        weights = sample.weights * problem.reaction(sample.points, time)
        total += _integral(sample.values, sample.values, weights)
    return total


def _values(diffusion: Coefficient, points: Points, time: float) -> Array:
    """One that depends on the solution counts as 0 where it is negative or has no value."""
    if not diffusion.unknowns:
        return diffusion(points, time)
    values = np.nan_to_num(diffusion.raw(points, time), posinf=0, neginf=0)
    return values.clip(0) if diffusion.nonnegative else values


def _integral(first: Array, second: Array, weights: Array) -> float:
    """The sum of their product, without forming it."""
    first, second, weights = np.broadcast_arrays(first, second, weights)
    axes = "abcdefgh"[: first.ndim]
    return float(np.einsum(f"{axes},{axes},{axes}->", first, second, weights))


class _Peaks:
    """The largest errors seen, and where."""

    def __init__(self) -> None:
        self.found: list[tuple[float, list[float]]] = []

    @property
    def height(self) -> float:
        return max(height for height, _ in self.found)

    def note(self, points: Points, gaps: Array) -> float:
        """Keep the largest of these errors, and return its size."""
        gaps = np.broadcast_to(gaps, np.broadcast_shapes(gaps.shape, shape_of(points)))
        sizes = np.abs(gaps).ravel()
        if not sizes.size:
            return 0.0
        best = np.array([sizes.argmax()])
        if sizes.size < _SORTED_UP_TO:
            best = np.argsort(-sizes)[:_CANDIDATES]
        where = np.unravel_index(best, gaps.shape)
        axes = [np.broadcast_to(axis, gaps.shape)[where] for axis in coordinates_of(points)]
        self.found.extend(list(zip(sizes[best].tolist(), np.transpose(axes).tolist(), strict=True)))
        return float(sizes[best[0]])

    def searched(
        self, assembler: Assembler, state: Array, exact: Coefficient, time: float
    ) -> float:
        """Climb from the highest samples to the maxima between them, on ever smaller grids."""
        bounds, dimension = assembler.problem.domain.bounds, assembler.problem.dimension
        centres = np.array([place for _, place in sorted(self.found, reverse=True)[:_CANDIDATES]]).T
        side, rounds = _SEARCH[dimension]
        offsets = grid_points([np.linspace(-1, 1, side)] * dimension)
        reach = np.array([[float(np.max(lengths)) / 2] for lengths in assembler.cell_lengths()[1]])
        height = self.height
        for _ in range(rounds):
            trial = centres[:, :, None] + (reach * offsets)[:, None]
            trial = np.clip(trial, bounds[:, :1, None], bounds[:, 1:, None])
            flat = trial.reshape(dimension, -1)
            gaps = exact.raw(at(flat), time) - assembler.evaluator(flat)(state)
            gaps = np.abs(np.nan_to_num(gaps, posinf=0, neginf=0))
            height = max(height, largest(gaps))
            highest = gaps.reshape(trial.shape[1:]).argmax(axis=1)
            centres = trial[:, np.arange(trial.shape[1]), highest]
            reach = reach * 2 / (side - 1)
        return height
