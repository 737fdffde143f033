"""Warnings about a nonlinear solve, and what to try when one fails."""

from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.errors import Caution
from fem_cli.nonlinear.failure import Cause
from fem_cli.nonlinear.system import NonlinearResult
from fem_cli.problem.ode.problem import CollocatedProblem
from fem_cli.problem.problem import Problem

_VISIBLE_UNDERSHOOT = 0.02  # of a coefficient's largest value
_STEADY_ADVICE: dict[Cause | None, str] = {
    Cause.OVERFLOW: "check the formulas and the units of the data, or give a nonlinear.guess",
    Cause.OUT_OF_RANGE: (
        "give a nonlinear.guess at which the formulas have values. If u only undershoots, use more "
        "cells, or guard the formula, as in max(u, 0)"
    ),
}
_TRANSIENT_ADVICE: dict[Cause | None, str] = {
    Cause.OUT_OF_RANGE: (
        "if u only undershoots, use more cells and steps, or guard the formula, as in max(u, 0)"
    ),
    Cause.SLOW: "raise that, or take more steps",
}


def nonlinear_cautions(result: NonlinearResult, equations: Equations) -> list[Caution]:
    cautions = []
    if result.rounding is not None:
        message = (
            f"corrections stay at {result.rounding:.2g} of u: rounding allows no less, "
            "so nonlinear.tolerance is not met"
        )
        cautions.append(Caution("rounding", message))
    for coefficient, fraction in equations.undershoots.items():
        if fraction < -_VISIBLE_UNDERSHOOT:
            message = (
                f"{coefficient.name}, or u in it, was negative in places, by {-fraction:.0%} of "
                "its largest value, and counted as 0 there; if u only undershoots at a front, use "
                "more cells, or time.mass: lumped with time.initial: interpolate"
            )
            cautions.append(Caution("negative-coefficient", message))
    return cautions


def advice(problem: Problem, settings: NonlinearSection, result: NonlinearResult) -> str:
    """What to try after a solve that failed."""
    cause = result.cause
    if cause is Cause.LINEAR_SOLVER:
        return "solver: auto takes any Jacobian"
    if cause is Cause.PATH_ENDS:
        return "choose a value that the path reaches, or another nonlinear.continuation.from"
    is_inviscid = problem.diffusion.is_zero and any(b.unknowns for b in problem.convection or ())
    if is_inviscid and cause in (Cause.STAGNATION, Cause.SLOW):
        return (
            "with no diffusion, the stabilisation jumps where the flow changes its direction; "
            "give a small diffusion, such as 1e-6 of the speed times the domain's length"
        )
    if settings.method == "picard" and result.iterations:
        if cause is Cause.SLOW:
            return "raise that if nonlinear.contraction is below 1, or use nonlinear.method: newton"
        return "use nonlinear.method: newton"
    if cause is Cause.NEGATIVE:
        return (
            "its formula must stay positive for all values that the solution takes. Check the "
            "formula and the data, or bound it, as in max(..., 0.01)"
        )
    if problem.is_transient:
        return _TRANSIENT_ADVICE.get(cause, "take more steps, unless the solution blows up there")
    if cause in _STEADY_ADVICE:
        return _STEADY_ADVICE[cause]
    if settings.continuation:
        return "give a nonlinear.guess, or a nonlinear.continuation.from at which it is easier"
    continuation = _continuation_advice(problem)
    if isinstance(problem, CollocatedProblem):
        return (
            "there may be no solution, or a layer that is free to move. Give a nonlinear.guess "
            f"near one, or, to find a fold, {continuation}"
        )
    if cause is Cause.SLOW:
        return (
            f"raise that, try nonlinear.method: picard, give a nonlinear.guess, or {continuation}"
        )
    if cause is Cause.SINGULAR and not result.iterations:
        return (
            "the solution may not be unique, or the start is a poor one. Check that a condition or "
            "a term fixes the level of each field, or give a nonlinear.guess"
        )
    return (
        "there may be no solution, as past a fold. Give a nonlinear.guess near one, or, to find "
        f"the fold, {continuation}"
    )


def _continuation_advice(problem: Problem) -> str:
    if not problem.parameters:
        return (
            "scale the source or the data by a new entry lam of parameters, and set "
            "nonlinear.continuation: {parameter: lam, from: 0}"
        )
    name = next(iter(problem.parameters)) if len(problem.parameters) == 1 else "NAME"
    return f"set nonlinear.continuation: {{parameter: {name}, from: 0}}"
