"""A computed function: as a coefficient, and its norms or those of its distance from another."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array, largest
from fem_cli.assemblers.assembler import Assembler, Sample
from fem_cli.assemblers.galerkin import GalerkinAssembler
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.formula import variable
from fem_cli.geometry.points import Points, at, coordinates_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.unknowns import unknown_variable
from fem_cli.record import Norms

_DIFFERENCE_STEP = 1e-3  # of the distance between quadrature points


def as_coefficient(assembler: Assembler, state: Array) -> Coefficient:
    """A state's function, for another assembler to approximate."""
    problem = assembler.problem
    plain = Coefficient(variable(unknown_variable("@")), ("problem",), problem.name, {})
    return replace(
        plain,
        scales=problem.source.scales,
        lookup=lambda _, points: assembler.values_at(state, points),
    )


def norms(assembler: Assembler, state: Array, other: Coefficient | None = None) -> Norms:
    """The nodal, max, L2 and H1 norms of a state's function, less `other` if that is given.

    They have the meaning of the errors of those names, but the maximum is not searched for.
    """

    def peak(points: Points, values: Array) -> float:
        return largest(values - other.raw(points) if other else values)

    samples = assembler.samples(state, assembler.smooth)
    found = _norms(
        (_less(sample, other) for sample in samples) if other else samples,
        nodal=peak(*assembler.vertices(state)),
        elsewhere=max((peak(*each) for each in assembler.extremes(state)), default=0.0),
    )
    return found if assembler.smooth else found | {"h1": None}


def nested_distances(
    own: GalerkinAssembler, state: Array, richer: GalerkinAssembler, other: Array
) -> Norms:
    """The norms of the difference of two functions, where the space of `other` holds both.

    The nodal one is taken at the vertices of `own`.
    """
    gap = other - richer.embedded(own, state)
    found = norms(richer, gap)
    if isinstance(own, TensorAssembler):  # the richer grid may have more lines
        found["nodal"] = largest(richer.values_at(gap, own.vertices(state)[0]))
    return found


def _norms(samples: Iterable[Sample], nodal: float, elsewhere: float = 0.0) -> Norms:
    """`elsewhere` is the function's largest size at points other than samples and vertices."""
    square = gradient_square = 0.0
    peak = max(nodal, elsewhere)
    for sample in samples:
        peak = max(peak, largest(sample.values))
        square += float((sample.weights * sample.values**2).sum())
        gradient_square += sum(float((sample.weights * part**2).sum()) for part in sample.gradient)
    return {
        "nodal": nodal,
        "max": peak,
        "l2": math.sqrt(max(square, 0.0)),
        "h1": math.sqrt(max(gradient_square, 0.0)),
    }


def _less(sample: Sample, other: Coefficient) -> Sample:
    parts = enumerate(sample.gradient)
    gradient: list[Array] = [part - _derivative(other, sample, axis) for axis, part in parts]
    return replace(sample, values=sample.values - other.raw(sample.points), gradient=gradient)


def _derivative(function: Coefficient, sample: Sample, axis: int) -> Array:
    """By a central difference. The weights tell how close the points lie, on any grading."""
    coordinates = coordinates_of(sample.points)
    step = _DIFFERENCE_STEP * np.abs(sample.weights) ** (1 / len(coordinates))
    behind, ahead = list(coordinates), list(coordinates)
    behind[axis], ahead[axis] = coordinates[axis] - step, coordinates[axis] + step
    rise, run = function.raw(at(ahead)) - function.raw(at(behind)), ahead[axis] - behind[axis]
    return np.asarray(rise / np.where(run > 0, run, np.inf))
