"""What Newton's and Picard's methods share: the bookkeeping, and the words for failure."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, norm
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.errors import Inadmissible
from fem_cli.nonlinear.failure import Cause, Failure, cause_of
from fem_cli.nonlinear.inner import Inner, InnerFailure
from fem_cli.nonlinear.poles import Poles
from fem_cli.nonlinear.system import Gauge, NonlinearResult, System
from fem_cli.nonlinear.weights import Weights, weights_for
from fem_cli.problem.inadmissible import Overflow

# Hears the count so far, the relative residual, and the fraction of the correction that was taken.
OuterListener = Callable[[int, float, float], None]

_OVERFLOW = 1e150  # of a residual, whose norm sums squares


def checked_residual(system: System, unknowns: Array) -> Array:
    with np.errstate(all="ignore"):
        residual = system.residual(unknowns)
    if not np.abs(residual).max(initial=0.0) < _OVERFLOW:
        raise Overflow("the residual overflows")
    return residual


class NonlinearIteration(ABC):
    """One solve of one system. `values` and `residual` belong to the current iterate."""

    name: str
    singular: str  # what a singular matrix means for this method
    _weights: Weights  # of the prepared operator

    def __init__(
        self,
        system: System,
        start: Array,
        settings: NonlinearSection,
        inner: Inner,
        listen: OuterListener | None = None,
    ) -> None:
        self.system, self.settings, self.inner, self.listen = system, settings, inner, listen
        self.result = NonlinearResult(start)
        self.gauge = Gauge(system, start)
        self.gauge.adjust(start)
        self.residual: Array = np.zeros(0)
        self._poles = Poles(system.equations)

    @property
    def values(self) -> Array:
        return self.result.values

    @abstractmethod
    def improve(self) -> float:
        """Make one correction, and return the relative error that is left; 0 if none shows."""

    def solve(self) -> NonlinearResult:
        settings, result = self.settings, self.result
        try:
            self.residual = checked_residual(self.system, self.values)
        except Inadmissible as error:
            return self._ended(f"{self.name} cannot start: {error}", cause_of(error))
        result.residuals.append(norm(self.residual))
        error_left = math.inf if self.residual.any() else 0.0
        try:
            while error_left > settings.tolerance:
                if result.iterations == settings.max_iterations:
                    return self._ended(self._still_going(), Cause.SLOW)
                with np.errstate(all="ignore"):
                    error_left = self.improve()
        except InnerFailure as error:
            if error.is_singular:
                return self._failed_in_a_step(self.singular, Cause.SINGULAR)
            return self._failed_in_a_step(str(error), Cause.LINEAR_SOLVER)
        except (Failure, Inadmissible) as error:
            return self._failed_in_a_step(str(error), cause_of(error))
        if result.iterations:
            result.floor = max(result.floor, self._weights.floor(self.values))
        return result

    def _failed_in_a_step(self, message: str, cause: Cause) -> NonlinearResult:
        return self._ended(f"in {self.name}'s step {self.result.iterations + 1}, {message}", cause)

    def _still_going(self) -> str:
        message = (
            f"{self.name} has not converged at nonlinear.max_iterations = {self.result.iterations}"
        )
        return f"{message}: the relative residual is {self.result.relative_residuals[-1]:.3g}"

    def _ended(self, message: str, cause: Cause) -> NonlinearResult:
        self.result.status = "max-iterations" if cause is Cause.SLOW else "diverged"
        self.result.message, self.result.cause = message, cause
        return self.result

    def residual_at(self, trial: Array, origin: Array | None = None) -> Array:
        """At the end of a step from `origin`, which by default is the current iterate.

        Raises:
            Inadmissible: If there is none, or if the step passes a pole.
        """
        if self._poles.quotients:
            before = self.system.state(self.values if origin is None else origin)
            self._poles.check(before, self.system.state(trial))
        return checked_residual(self.system, trial)

    def prepare(self, operator: Operator) -> None:
        equations = self.system.equations
        self._weights = weights_for(operator, equations, self.gauge.sizes, self.residual)
        self.inner.prepare(operator, self._weights.scaling)

    def weighted(self, residual: Array) -> Array:
        return self._weights.weighted(residual)

    def weighted_norm(self, residual: Array) -> float:
        return norm(self.weighted(residual))

    def correction(self, residual: Array, reduction: float) -> Array:
        """Solve with the prepared operator, so that the weighted residual falls by `reduction`."""
        least_unit = self._weights.least_unit
        if least_unit is not None and not (self.inner.is_direct or self.inner.scaling):
            # The linear solver knows only the plain norm, all of which may end in the least unit.
            reduction *= self.weighted_norm(residual) * least_unit / (norm(residual) or 1.0)
        return self.inner.solve(residual, reduction)

    def accept(self, values: Array, residual: Array, damping: float = 1.0) -> None:
        result = self.result
        result.values, self.residual = values, residual
        result.iterations += 1
        result.residuals.append(norm(residual))
        if self.listen:
            self.listen(result.iterations, result.relative_residuals[-1], damping)

    def is_at_rounding(self, error_left: float) -> bool:
        """Whether the residual is all rounding, so that corrections of that size are noise."""
        if not self._weights.is_rounding(self.residual, self.values):
            return False
        if error_left > self.settings.tolerance:
            self.result.rounding = error_left
        return True
