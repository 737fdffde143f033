"""Warnings that `exact` does not solve the problem, since every error would then mislead."""

import numpy as np

from fem_cli.arrays import Array, largest
from fem_cli.errors import Caution, point_text
from fem_cli.formula import Node, switches
from fem_cli.geometry.points import NORMAL, at, coordinates_of, shape_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.mismatch import (
    MISMATCH,
    boundary_gap,
    finite_values,
    periodic_gap,
    relative_gap,
)
from fem_cli.problem.problem import Problem
from fem_cli.problem.regularity import goes_by_group
from fem_cli.problem.weak_form import applied

# A cut-off series meets rough data only on average, and a mesh's flat faces stand for curves.
_ROUGH_MISMATCH = 0.05
_JUMP, _JUMP_ON_A_MESH = 1e-3, 0.1  # relative to the size of what jumps
_POINTS_PER_INTERFACE = 64


def exact_cautions(problem: Problem) -> list[Caution]:
    exact = problem.exact
    if exact is None:
        return []
    cautions = []
    if faults := _equation_faults(problem, exact) + _condition_faults(problem, exact):
        message = (
            f"exact does not satisfy {', nor '.join(faults)}. The errors are against the wrong "
            "function; a wrong sign is the usual cause"
        )
        cautions.append(Caution("exact-mismatch", message))
    place = _flux_jump(problem, exact, problem.sample_times[-1])
    if place is not None:
        is_derived = any(coefficient.is_derived for coefficient in problem.data)
        lack = "auto cannot derive" if is_derived else "the problem lacks"
        message = (
            f"exact, or its flux diffusion du/dn, jumps near {point_text(place)}. That needs a "
            f"source on the interface, which {lack}, so the errors will not vanish; "
            "choose an exact solution whose flux is continuous"
        )
        cautions.append(Caution("flux-jump", message))
    return cautions


def _is_series(exact: Coefficient) -> bool:
    return any(node.op == "sum" for node in exact.tree.steps)


def _off_by(gap: float) -> str:
    return f"(off by {100 * gap:.3g}%)"


def _equation_faults(problem: Problem, exact: Coefficient) -> list[str]:
    source = problem.source
    if source.is_derived:
        return []
    terms, points = problem.left_hand_side(exact), problem.domain.interior()[0]
    # Where every term is 0 but for rounding, judge against a millionth of a typical one.
    floor = problem.diffusion.tree * exact.tree * (1e-6 / problem.domain.size**2)
    limit = _ROUGH_MISMATCH if _is_series(exact) and not source.is_zero else MISMATCH
    for time in problem.sample_times:
        gap = relative_gap(terms, source.tree, points, time, floor)
        if gap > limit:
            fault = f"the equation - div(diffusion grad u) + ... = source {_off_by(gap)}"
            if relative_gap(terms, -source.tree, points, time, floor) < MISMATCH:
                fault += "; it would with the sign of the source changed"
            return [fault]
    return []


def _condition_faults(problem: Problem, exact: Coefficient) -> list[str]:
    is_series = _is_series(exact)
    limit = _ROUGH_MISMATCH if is_series or problem.domain.mesh else MISMATCH
    times = problem.sample_times[-1:] if is_series else problem.sample_times
    gaps = {}
    for name, condition in problem.conditions.items():
        if not condition.g.is_derived:
            gap = max(boundary_gap(problem, exact, name, time, is_series) for time in times)
            gaps[f"the condition on {name}"] = gap
    for axis in problem.periodic:
        gap = max(periodic_gap(problem, exact, axis, time) for time in times)
        gaps[f"periodicity in {problem.axis_names[axis]}"] = gap
    if problem.initial and not problem.initial.is_derived:
        points = problem.domain.interior()[0]
        gap = relative_gap([exact.tree], problem.initial.tree, points, 0.0, by_median=is_series)
        gaps["the initial data"] = gap
    return [f"{what} {_off_by(gap)}" for what, gap in gaps.items() if gap > limit]


def _flux_jump(problem: Problem, exact: Coefficient, time: float) -> Array | None:
    """A point where the exact solution or its normal flux jumps, if there is one."""
    domain = problem.domain
    inner = domain.interior()[0]
    fluxes = (finite_values(applied(term, exact), inner, time) for term in problem.diffusion_terms)
    sizes = {
        exact.tree: largest(finite_values(exact.tree, inner, time)),
        problem.normal_flux(exact): max(map(largest, fluxes), default=0.0),
    }
    limit = _JUMP_ON_A_MESH if domain.mesh else _JUMP
    coefficients = dict.fromkeys([exact, *(term.coefficient for term in problem.diffusion_terms)])
    for places, normal in _interfaces(problem, list(coefficients), time):
        shift = 1e-8 * domain.size * normal
        counts = domain.contains(places + 100 * shift) & domain.contains(places - 100 * shift)
        for source in problem.point_sources:  # where the flux does jump, in 1D
            counts &= np.linalg.norm(places.T - source.at, axis=1) > 1e-6 * domain.size
        for is_on_a_crack in domain.on_cracks(places).values():
            counts &= ~is_on_a_crack
        places, shift = places[:, counts], shift[:, counts]
        normals = dict(zip(NORMAL, normal[:, counts], strict=False))
        ahead = domain.locate_groups(places + shift) | normals
        behind = domain.locate_groups(places - shift) | normals
        for tree, size in sizes.items():
            jumps = np.abs(finite_values(tree, ahead, time) - finite_values(tree, behind, time))
            if jumps.size and jumps.max() > limit * size:
                return np.asarray(places[:, jumps.argmax()])
    return None


def _interfaces(
    problem: Problem, coefficients: list[Coefficient], time: float
) -> list[tuple[Array, Array]]:
    """Points on each surface where a formula switches, with the normals there."""
    trees = [coefficient.tree for coefficient in coefficients]
    # The polar angle has a branch cut where its first argument changes sign.
    cuts = [node.args[0] for tree in trees for node in tree.steps if node.op in ("angle", "atan2")]
    random = np.random.default_rng(0)
    found = []
    for switch in [*cuts[:5], *(switch for tree in trees for switch in switches(tree))]:
        places = _zeros(problem, switch, time, random)
        if places is None:
            continue
        level = problem.diffusion.made_from(switch)
        gradient = [finite_values(level.derivative(x).tree, at(places), time) for x in problem.axes]
        length = np.linalg.norm(gradient, axis=0)
        found.append(
            (places[:, length > 0], np.stack(gradient)[:, length > 0] / length[length > 0])
        )
    if any(map(goes_by_group, coefficients)):
        found.append(problem.domain.group_interfaces())
    return found


def _zeros(
    problem: Problem, switch: Node, time: float, random: np.random.Generator
) -> Array | None:
    """Some points at which a tree changes sign, by bisection between samples of either sign."""
    if switch.variables - {*problem.axes, "t"}:
        return None
    inner = problem.domain.interior()[0]
    signs = finite_values(switch, inner, time).ravel()
    if not signs.min() < 0 < signs.max():
        return None
    cloud = np.stack([np.broadcast_to(x, shape_of(inner)).ravel() for x in coordinates_of(inner)])
    low = cloud[:, random.choice(np.flatnonzero(signs < 0), _POINTS_PER_INTERFACE)]
    high = cloud[:, random.choice(np.flatnonzero(signs > 0), _POINTS_PER_INTERFACE)]
    for _ in range(50):
        middle = (low + high) / 2
        is_negative = finite_values(switch, at(middle), time) < 0
        low, high = np.where(is_negative, middle, low), np.where(is_negative, high, middle)
    return low
