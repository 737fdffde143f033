"""The fluxes of a solution where they have a meaning, and their errors."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.instant import Instant
from fem_cli.geometry.points import NORMAL
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.problem.problem import Problem

# The methods by which an assembler states its equations.
_EQUATIONS = ("operator", "residual", "load", "forcing", "mass_action")
_MARGIN = 10  # an error must be this many times what the exact flux's own quadrature may miss
_ROUNDING = 1e-12  # of the largest flux


def fluxes_of(assembler: Assembler, instant: Instant) -> dict[str, float] | None:
    """None for an ode problem, which names no diffusion, and if the assembler cannot tell."""
    if isinstance(assembler.problem, OdeProblem) or not _knows_its_fluxes(type(assembler)):
        return None
    return assembler.fluxes(instant)


@cache
def _knows_its_fluxes(assembler: type) -> bool:
    """A plugin that changes the equations, and not `fluxes`, would inherit those of others."""
    for each in assembler.__mro__:
        if "fluxes" in vars(each):
            return True
        if not each.__module__.startswith("fem_cli.") and vars(each).keys() & _EQUATIONS:
            return False
    return False


def largest_gap(
    fluxes: Mapping[str, float] | None, others: Mapping[str, float] | None
) -> float | None:
    """The largest difference at any boundary; None unless both are known."""
    if not fluxes or not others:
        return None
    return float(np.max([abs(flux - others[name]) for name, flux in fluxes.items()]))


def flux_error(
    problem: Problem, exact: Mapping[str, Coefficient | None], fluxes: Mapping[str, float] | None
) -> float | None:
    """The largest at any boundary, at the problem's last time.

    Args:
        problem: Of one field.
        exact: The exact solution of each field.
        fluxes: The computed ones.

    Returns:
        None if it cannot be told, as where the exact flux is too singular to be integrated.
    """
    if not fluxes or problem.exact is None or (linear := problem.given(exact)) is None:
        return None
    true = _exact_fluxes(linear, 1)
    error = largest_gap(fluxes, true)
    assert error is not None
    if problem.dimension == 1:
        return error
    doubt = largest_gap(_exact_fluxes(linear, 0), true) or 0.0
    is_sure = doubt <= max(error / _MARGIN, _ROUNDING * max(map(abs, true.values())))
    return error if is_sure else None


def _exact_fluxes(problem: Problem, level: int) -> dict[str, float]:
    """By the domain's own quadrature of that level."""
    time, fluxes = problem.end or 0.0, {}
    for name in problem.domain.names:
        points, weights = problem.domain.boundary(name, level)
        weights = weights * problem.coordinates.weight(points["x"])
        fluxes[name] = 0.0
        for term in problem.diffusion_terms:
            assert term.trial is not None
            factors = weights * points[NORMAL[term.test[0]]]
            if factors.any():
                slopes = problem.exact_gradient[term.trial[0]].raw(points, time)
                densities = term.coefficient.raw(points, time) * slopes
                fluxes[name] += float(np.where(factors != 0, factors * densities, 0.0).sum())
    return fluxes
