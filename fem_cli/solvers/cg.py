"""Conjugate gradients (Hestenes and Stiefel, J. Res. Nat. Bur. Standards 49, 1952)."""

from collections.abc import Callable, Iterator

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, add_multiple, dot, norm
from fem_cli.errors import Unsuitable
from fem_cli.solvers.direct import is_definite
from fem_cli.solvers.krylov import Krylov, can_step
from fem_cli.solvers.solver import Iterate, Iteration, Method, register_solver


class ConjugateGradients(Iteration):
    def __init__(self, operator: Operator, precondition: Callable[[Array], Array]) -> None:
        super().__init__(operator)
        self.precondition = precondition

    def iterates(self, load: Array, start: Array) -> Iterator[Iterate]:
        operator, values = self.operator, start
        residual = operator.without_null(load - operator.apply(values))
        direction = np.zeros(len(load))
        previous = np.inf
        while residual.any():
            preconditioned = self.precondition(residual)
            current = dot(residual, preconditioned)
            direction *= current / previous
            direction += preconditioned
            image = operator.apply(direction)
            curvature = dot(direction, image)
            if not can_step(current, curvature):
                return
            add_multiple(values, current / curvature, direction)
            add_multiple(residual, -current / curvature, image)
            residual = operator.without_null(residual)
            previous = current
            yield Iterate(values.view, norm(residual))


@register_solver
class Cg(Krylov):
    """Conjugate gradients, for symmetric positive definite systems."""

    name = "cg"

    def check(self, operator: Operator) -> None:
        super().check(operator)
        if not operator.symmetric:
            cause = (
                "convection, a coefficient that depends on u, coupled fields, or the ghost "
                "closure's flux condition on a curve"
            )
            raise Unsuitable(
                f"cg needs a symmetric matrix, and this one is not ({cause}); use gmres", "solver"
            )
        if not is_definite(operator):
            message = "cg needs a positive definite matrix; this one is symmetric but indefinite"
            raise Unsuitable(
                f"{message} (a negative reaction or Robin coefficient); use gmres", "solver"
            )

    def prepare(self, operator: Operator, solves: int) -> Method:
        if self.preconditioner == "aggregation":
            from fem_cli.solvers.cycled import CycledGradients  # it loads Numba

            return CycledGradients(operator)
        return ConjugateGradients(operator, self.precondition(operator))
