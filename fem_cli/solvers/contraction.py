"""The spectral radius of any stationary method, from its steps alone."""

import math
from dataclasses import dataclass

import numpy as np

from fem_cli.algebra.eigen import Map, random_vector
from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, norm

DENSE = 400  # unknowns up to which dense eigenvalues are as cheap as anything else


@dataclass(frozen=True)
class Radius:
    value: float
    method: str


def dense_radius(iteration: Array, singular: bool) -> Radius:
    values = np.linalg.eigvals(iteration)
    if singular:
        values = np.delete(values, np.abs(values - 1).argmin())
    return Radius(float(np.abs(values).max(initial=0.0)), "dense eigenvalues")


def radius_by_iteration(operator: Operator, correct: Map) -> Radius:
    if operator.size > DENSE:
        return observed_radius(operator, correct)
    corrections = np.array([correct(column.copy()) for column in operator.matrix.toarray().T]).T
    return dense_radius(np.eye(operator.size) - corrections, operator.null is not None)


def observed_radius(operator: Operator, correct: Map, steps: int | None = None) -> Radius:
    """The mean growth of a random error over the second half of the steps. Complex pairs do no harm.

    The shortfall is about radius / steps, so by default a fast method gets few steps and a slow one many.
    """
    error, growth = random_vector(operator.size), []
    while True:
        error -= correct(operator.apply(error))
        error = operator.without_null(error)
        size = norm(error)
        if not 1e-14 < size < math.inf:
            return Radius(size if size > 1 else 0.0, "observed contraction")
        error /= size
        growth.append(math.log(size))
        radius = math.exp(np.mean(growth[len(growth) // 2 :]))
        if len(growth) >= (steps or min(max(16, 120 * radius / max(abs(1 - radius), 1e-9)), 300)):
            return Radius(radius, "observed contraction")
