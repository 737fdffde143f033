"""A nonlinear problem with its coefficients frozen at a solution, for measures and warnings."""

import copy
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.geometry.points import Points, at, coordinates_of
from fem_cli.problem.unknowns import meaning_of

_DIFFERENCE_STEP = 1e-4  # of the mean cell size


def frozen_at(assembler: Assembler, states: Mapping[str, Array]) -> Assembler:
    """A copy whose problem's coefficients take the fields from `states` at whatever points.

    It serves to evaluate those coefficients, and not to assemble them.
    """
    if not assembler.problem.is_nonlinear:
        return assembler

    def lookup(name: str, points: Points) -> Array:
        field, axes = meaning_of(name)
        if not axes:
            return assembler.values_at(states[field], points)
        (axis,) = axes
        low, high = assembler.problem.domain.bounds[axis]
        step = _DIFFERENCE_STEP * assembler.spacing
        behind, ahead = list(coordinates_of(points)), list(coordinates_of(points))
        behind[axis] = np.clip(behind[axis] - step, low, high)
        ahead[axis] = np.clip(ahead[axis] + step, low, high)
        before, after = (assembler.values_at(states[field], at(x)) for x in (behind, ahead))
        return np.asarray((after - before) / (ahead[axis] - behind[axis]))

    frozen = copy.copy(assembler)
    frozen.problem = assembler.problem.mapped(lambda each: replace(each, lookup=lookup))
    return frozen
