"""How the rows of a residual weigh against each other, and how much of one is rounding."""

import math
from collections.abc import Collection, Mapping
from typing import Protocol

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.algebra.staircase import Staircase
from fem_cli.arrays import EPSILON, Array, largest, norm
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.nonlinear.inner import Scaling

_NEAR_FLOOR = 100  # a residual within this factor of what rounding leaves is put down to rounding
_ALIKE = 100.0  # fields whose units differ by less than this factor need no scaling


class Weights(Protocol):
    """For one operator.

    Attributes:
        scaling: What the linear solver needs to see all fields in one unit, if anything.
        least_unit: The least of the numbers by which `weighted` divides; None if it does not.
    """

    scaling: Scaling | None
    least_unit: float | None

    def weighted(self, residual: Array) -> Array:
        """A residual with each part in its own unit, so that none hides another."""

    def floor(self, values: Array) -> float:
        """About the norm of the residual that rounding leaves at these unknowns."""

    def is_rounding(self, residual: Array, values: Array) -> bool: ...


def weights_for(
    operator: Operator, equations: Equations, sizes: Mapping[str, float], residual: Array
) -> Weights:
    """`sizes` has that of each field."""
    if isinstance(operator, Staircase):
        return _ByRow(operator)
    return _ByField(operator, equations, sizes, residual)


class _ByRow:
    """For equations that belong to no one field."""

    scaling: Scaling | None = None

    def __init__(self, operator: Staircase) -> None:
        self._operator = operator
        self.least_unit: float | None = float(operator.row_sizes.min())

    def weighted(self, residual: Array) -> Array:
        return residual / self._operator.row_sizes

    def floor(self, values: Array) -> float:
        return EPSILON * norm(self._operator.magnitudes(values))

    def is_rounding(self, residual: Array, values: Array) -> bool:
        floor = EPSILON * norm(self.weighted(self._operator.magnitudes(values)))
        return norm(self.weighted(residual)) <= _NEAR_FLOOR * floor


def _are_alike(magnitudes: Collection[float]) -> bool:
    return all(max(magnitudes) <= _ALIKE * each for each in magnitudes if each)


class _ByField:
    """Each unknown has an equation of its own, whose size the diagonal tells."""

    def __init__(
        self, operator: Operator, equations: Equations, sizes: Mapping[str, float], residual: Array
    ) -> None:
        self._equations, self._places = equations, equations.places
        self._diagonal = operator.diagonal()
        self.scaling: Scaling | None = None
        self.least_unit: float | None = None
        # In a system: each field's size, and the residual that an error of that size would cause.
        self._sizes: dict[str, float] = {}
        self._units: dict[str, float] = {}
        if len(self._places) == 1:
            return
        for name, places in self._places.items():
            stiffness = largest(self._diagonal[places]) or 1.0
            # A field that is still 0 has the size that its residual would give it.
            size = sizes[name] or largest(residual[places]) / stiffness
            self._sizes[name], self._units[name] = size, size * stiffness
        self.least_unit = min(self._units.values())
        is_even = _are_alike(self._sizes.values()) and _are_alike(self._units.values())
        if not (is_even or operator.symmetric):  # a symmetric matrix is left so, for cg's sake
            self.scaling = self._to_one_unit()

    def _to_one_unit(self) -> Scaling:
        rows, columns = np.ones((2, len(self._diagonal)))
        for name, places in self._places.items():
            size = self._sizes[name] or 1.0
            columns[places] = size
            rows[places] = 1 / (size * (largest(self._diagonal[places]) or 1.0))
        return Scaling(rows, columns)

    def weighted(self, residual: Array) -> Array:
        if not self._units:
            return residual
        units = self._units
        parts = {name: residual[self._places[name]] / (units[name] or math.inf) for name in units}
        return self._equations.joined(parts)

    def floor(self, values: Array) -> float:
        return EPSILON * norm(self._diagonal * values)

    def is_rounding(self, residual: Array, values: Array) -> bool:
        for places in self._places.values():
            rows = np.abs(self._diagonal[places])
            if not rows.any():
                continue
            # The heavy rows are scaled down, since their rounding would hide all the others.
            scales = np.maximum(rows, np.median(rows[rows > 0]))
            floor = EPSILON * norm(rows / scales * values[places])
            if norm(residual[places] / scales) > _NEAR_FLOOR * floor:
                return False
        return True
