"""`solver.start` for one problem, and the runs in which it has no meaning."""

from collections.abc import Mapping

from fem_cli.config.settings import Settings
from fem_cli.config.start import START, START_KEY, seed_of
from fem_cli.errors import Unsuitable
from fem_cli.formula import Table
from fem_cli.problem.problem import Problem
from fem_cli.problem.scope import CoefficientReader, Scope
from fem_cli.procedures.start import RandomStart, Start


def start_of(settings: Settings, problem: Problem, tables: Mapping[str, Table]) -> Start | None:
    """None for a start of zero.

    Raises:
        Unsuitable: If the run is not one steady linear solve, and has a start or asks for sweeps.
    """
    if settings.start is None and not settings.solver.measure.sweeps:
        return None
    if reason := _why_none(settings, problem):
        key = ("solver", "measure", "sweeps") if settings.start is None else START_KEY
        raise Unsuitable(f"this is for one steady linear solve, but {reason}", key)
    if settings.start is None:
        return None
    if (seed := seed_of(settings.start)) is not None:
        return RandomStart(seed)
    scope = Scope(problem.coordinates, problem.dimension, settings.parameters, tables)
    reader = CoefficientReader(scope, problem.domain, None, ("solver",))
    return reader.read(settings.start, (START,))


def _why_none(settings: Settings, problem: Problem) -> str | None:
    if settings.time:
        return "each time step starts from the one before; remove it, and give problem.initial"
    if settings.eigen:
        return "eigenvalues are found by a method of their own; remove it, or use type: bvp"
    if problem.is_nonlinear or problem.coupled or settings.nonlinear.continuation:
        return "this run solves for corrections, from zero; remove it, and give nonlinear.guess"
    if settings.is_collocated:
        return "collocation has no nodal unknowns; remove it, or use a basis such as hat"
    if settings.accuracy:
        return "an accuracy takes one on each mesh; remove either"
    return None
