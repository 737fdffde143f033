"""All the eigenvalues of a stationary method's iteration matrix, for small systems."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fem_cli.arrays import Array
from fem_cli.solvers.jacobi import JacobiIteration
from fem_cli.solvers.solver import Stationary
from fem_cli.solvers.sor import Relaxation
from fem_cli.solvers.spectrum import dense_iteration, is_consistently_ordered

Complex = NDArray[np.complex128]

MOST_UNKNOWNS = 1600  # a 40 by 40 grid; dense eigenvalues then take some seconds
_ROUNDING = 1e-13  # an imaginary part below this is none
_NUDGE = 1e-15  # the relative change of the entries that shows how far rounding moves eigenvalues


@dataclass(frozen=True)
class IterationSpectrum:
    """The eigenvalues, without the 1 of a null vector.

    Attributes:
        values: By falling modulus.
        uncertainty: About how far rounding moves the most sensitive of them.
    """

    values: Complex
    uncertainty: float


def iteration_spectrum(method: Stationary) -> IterationSpectrum:
    """Each is found twice, the second time with other rounding errors."""
    operator = method.operator
    if isinstance(method, Relaxation) and is_consistently_ordered(operator.galerkin):
        jacobi = _twice(dense_iteration(operator, operator.jacobi()))
        values, again = (_by_youngs_relation(each, method.omega) for each in jacobi)
    else:
        values, again = _twice(_dense_matrix(method))
    uncertainty = float(np.abs(values[:, None] - again).min(axis=1).max())
    if operator.null is not None:
        values = np.delete(values, np.abs(values - 1).argmin())
    values = _without_noise(values)
    return IterationSpectrum(values[np.lexsort((-values.imag, -np.abs(values)))], uncertainty)


def _dense_matrix(method: Stationary) -> Array:
    operator = method.operator
    if isinstance(method, JacobiIteration | Relaxation):
        return dense_iteration(operator, method.splitting)
    corrections = [method.correct(column.copy()).copy() for column in operator.matrix.toarray().T]
    return np.asarray(np.eye(operator.size) - np.array(corrections).T)


def _twice(matrix: Array) -> tuple[Complex, Complex]:
    nudged = matrix.T * (1 + _NUDGE * np.random.default_rng(0).standard_normal(matrix.shape))
    return np.linalg.eigvals(matrix).astype(complex), np.linalg.eigvals(nudged).astype(complex)


def _by_youngs_relation(jacobi: Complex, omega: float) -> Complex:
    """The roots of (lambda + omega - 1)^2 = lambda omega^2 mu^2 (Young, 1971, chapter 5).

    The matrix of SOR is so far from normal that rounding would scatter its own eigenvalues. Those
    of Jacobi come in pairs mu and -mu, and each of a pair gives one of its two roots.
    """
    discriminant = _without_noise((omega * jacobi) ** 2 - 4 * (omega - 1))
    return np.asarray(((omega * jacobi + np.sqrt(discriminant)) / 2) ** 2)


def _without_noise(values: Complex) -> Complex:
    return np.where(np.abs(values.imag) < _ROUNDING, values.real + 0j, values)
