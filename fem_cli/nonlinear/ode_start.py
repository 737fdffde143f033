"""First iterates for an ODE: polynomials of a low degree that meet its conditions."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from fem_cli.arrays import Array, largest
from fem_cli.assemblers.collocation.equations import CollocationEquations

# If Newton's method cannot even start, as at log(0), a bulge of each of these heights is tried.
_BULGES = (0.0, 1.0, -1.0, 10.0, 0.1, 1000.0)
_BULGE = (1.0, 4.0, -4.0)  # its coefficients in t, which runs from 0 to 1
_RELUCTANCE = 1e-2  # by which each power of t is less readily used than the one below
_STEPS = 30
_MET = 1e-6  # of the largest coefficient; a smaller change ends the fit


def ode_starts(equations: CollocationEquations, given: dict[str, Array]) -> Iterator[Array]:
    """The unknowns, best first. `given` has those of the functions and constants that are known."""
    nodes = len(equations.points) + 1
    constants = {name: np.full(nodes, guess) for name, guess in equations.ode.constants.items()}
    known = constants | given
    if len(known) == len(equations.places):
        yield equations.joined(known)
        return
    fit = _Fit(equations, known)
    for height in _BULGES:
        yield equations.joined(known | fit.states(height))


class _Fit:
    """Gauss-Newton steps of the least size on the polynomials' coefficients."""

    def __init__(self, equations: CollocationEquations, known: dict[str, Array]) -> None:
        self.equations, ode = equations, equations.ode
        self.open = {name: each for name, each in equations.assemblers.items() if name not in known}
        self.terms = max(ode.orders.values()) + len(ode.constants) + 2
        zeros = {name: np.zeros(each.unknowns) for name, each in self.open.items()}
        self.fixed = np.array([*equations.end_variables(equations.joined(known | zeros)).values()])
        # From the coefficients to the values at the ends: (end, carried, function, power).
        table = np.zeros((2, len(ode.carried), len(self.open), self.terms))
        for row, (name, order) in enumerate(ode.carried):
            if name in self.open:
                number, length = list(self.open).index(name), equations.problem.domain.size
                table[1, row, number] = [math.perm(n, order) for n in range(self.terms)]
                table[0, row, number, order] = math.factorial(order)
                table[:, row] /= length**order
        self.table = table.reshape(len(self.fixed), -1)
        self.readiness = np.tile(_RELUCTANCE ** np.arange(self.terms), len(self.open))

    def states(self, height: float) -> dict[str, Array]:
        coefficients = np.zeros((len(self.open), self.terms))
        coefficients[:, : len(_BULGE)] = np.multiply(height, _BULGE)
        fitted = self._fitted(coefficients.ravel()).reshape(coefficients.shape)
        return {
            name: each.interpolant(partial(self._polynomial, own))
            for (name, each), own in zip(self.open.items(), fitted, strict=True)
        }

    def _polynomial(self, coefficients: Array, x: Array) -> Array:
        low, high = self.equations.problem.domain.bounds[0]
        return np.polyval(coefficients[::-1], (x - low) / (high - low))

    def _fitted(self, coefficients: Array) -> Array:
        equations, ode = self.equations, self.equations.ode
        for _ in range(_STEPS):
            values = dict(
                zip(ode.end_variables, self.fixed + self.table @ coefficients, strict=True)
            )
            gaps = np.array(ode.at_the_ends.values(values))
            if not (np.isfinite(gaps).all() and gaps.any()):
                break
            partials = equations.condition_partials(values).reshape(len(gaps), -1)
            matrix = partials @ self.table * self.readiness
            sizes = np.abs(matrix).max(axis=1)
            sizes[sizes == 0] = 1.0
            step = np.linalg.lstsq(matrix / sizes[:, None], gaps / sizes)[0] * self.readiness
            coefficients = coefficients - step
            if ode.at_the_ends.is_linear or largest(step) <= _MET * largest(coefficients):
                break
        return coefficients
