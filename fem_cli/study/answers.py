"""The numbers that a user came for: fluxes, extremes, gradients and crossings."""

import numpy as np

from fem_cli.accuracy.estimate import Estimate
from fem_cli.analysis.fluxes import flux_error, fluxes_of, largest_gap
from fem_cli.analysis.steepest import judged
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.procedures.procedure import Solution
from fem_cli.record import Answers, Steepest
from fem_cli.study.case import Case

_SAME_PEAK = 1e-4  # with a smaller relative error, a continuous gradient peaks at the same place


def answers_of(case: Case, solution: Solution, name: str) -> Answers:
    """Those of one field."""
    field, instant = solution.fields[name], solution.instant(name)
    assembler, state = field.assembler, field.state
    with np.errstate(all="ignore"):
        least, greatest, steepest = assembler.peaks(instant)
        known = case.known.singular_points[name]
        gradients = assembler.gradients(state, case.probes).T.tolist() if case.probes.size else []
        return {
            "flux": fluxes_of(assembler, instant),
            "minimum": {"value": least.value, "at": least.at},
            "maximum": {"value": greatest.value, "at": greatest.at},
            "steepest": judged(assembler, state, steepest, known) if steepest else None,
            "gradients": gradients,
            "crossings": None if field.crossings is None else field.crossings.tolist(),
        }


def true_flux_error(case: Case, name: str, answers: Answers) -> float | None:
    """The largest error of a field's fluxes against those of the exact solution."""
    fields = {field.name: field for field in case.problem.fields}
    with np.errstate(all="ignore"):
        exact = {name: field.exact for name, field in fields.items()}
        return flux_error(fields[name], exact, answers["flux"])


def estimated_flux_error(estimate: Estimate, name: str, answers: Answers) -> float | None:
    """The largest error of a field's fluxes, from those of the estimate's reference."""
    reference = estimate.reference
    if answers["flux"] is None:
        return None
    with np.errstate(all="ignore"):
        better = fluxes_of(reference.fields[name].assembler, reference.instant(name))
    gap = largest_gap(answers["flux"], better)
    return None if gap is None else estimate.factor * gap


def estimated_steepest_error(estimate: Estimate, name: str, steepest: Steepest) -> float | None:
    """From the largest gradient of the estimate's reference. None if a finer mesh may pass both."""
    if steepest["singular_at"] is not None:
        return None
    reference = estimate.reference
    field = reference.fields[name]
    is_smooth = (
        isinstance(field.assembler, CollocationAssembler) and field.assembler.element.order > 1
    )
    if is_smooth and estimate.relative("h1") < _SAME_PEAK:
        there = field.assembler.gradients(field.state, np.array([steepest["at"]]))
        return estimate.factor * abs(steepest["on_this_mesh"] - abs(there.item()))
    with np.errstate(all="ignore"):
        *_, better = reference.fields[name].assembler.peaks(reference.instant(name))
    return estimate.factor * abs(steepest["on_this_mesh"] - better.value) if better else None
