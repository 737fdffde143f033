"""Warnings for boundary conditions that cannot do what they seem to."""

import numpy as np

from fem_cli.arrays import largest
from fem_cli.assemblers.assembler import Assembler
from fem_cli.errors import Caution, point_text
from fem_cli.geometry.points import NORMAL, Points, coordinates_of, shape_of
from fem_cli.problem.problem import Condition, Problem
from fem_cli.problem.regularity import dirichlet_scale


def degenerate_cautions(problem: Problem) -> list[Caution]:
    """Where the diffusion vanishes on a boundary, not every condition can hold.

    With an `exact`, the errors show that anyway.
    """
    if problem.exact is not None:
        return []
    cautions = []
    time = problem.sample_times[-1]
    for name, condition in problem.conditions.items():
        points = problem.boundary_samples(name)[0]
        if not np.prod(shape_of(points)) or _diffuses_across(problem, points, time):
            continue
        if _cannot_hold(problem, condition, points, time):
            message = (
                f"the diffusion vanishes on {name}, so the condition there cannot hold, and the "
                "result depends on the mesh; an axis or a centre takes {neumann: 0}"
            )
            cautions.append(Caution("degenerate", message))
        elif (
            not condition.is_dirichlet and condition.a.is_zero and _flows_in(problem, points, time)
        ):
            message = (
                f"the flow enters through {name}, where there is no diffusion, so a flux does not "
                "say what it brings in; give that side a Dirichlet value"
            )
            cautions.append(Caution("degenerate", message))
    return cautions


def _diffuses_across(problem: Problem, points: Points, time: float) -> bool:
    return any(
        np.any(problem.diffusion_along(axis).raw(points, time) * points[NORMAL[axis]])
        for axis in range(problem.dimension)
    )


def _flows_in(problem: Problem, points: Points, time: float) -> bool:
    velocity = [np.nan_to_num(part.raw(points, time)) for part in problem.convection]
    outflow = sum(part * points[normal] for part, normal in zip(velocity, NORMAL, strict=False))
    return bool(np.min(outflow) < -1e-9 * max(map(largest, velocity), default=0.0))


def _cannot_hold(problem: Problem, condition: Condition, points: Points, time: float) -> bool:
    if not condition.is_dirichlet:
        return condition.is_mixed or bool(condition.g(points, time).any())
    if problem.convection or not problem.reaction.is_zero:
        return False  # the equation itself may pin the value there

    def diffusion_inside(depth: float) -> float:
        step = depth * problem.domain.size
        moved = {
            x: points[x] - step * points[n] for x, n in zip(problem.axes, NORMAL, strict=False)
        }
        return float(problem.diffusion(points | moved, time).mean())

    # A diffusion that vanishes like the distance, or faster, is an infinite resistance.
    return diffusion_inside(1e-5) > 9.9 * diffusion_inside(1e-6)


def corner_caution(assembler: Assembler) -> Caution | None:
    place = assembler.disagreements[0] if assembler.disagreements else None
    if place is None and assembler.smooth:
        place = _disagreement_across_a_seam(assembler.problem)
    if place is None:
        return None
    message = f"the Dirichlet values that meet at {point_text(place)} differ"
    return Caution("corner-values", f"{message}; their mean is used there")


def _disagreement_across_a_seam(problem: Problem) -> list[float] | None:
    """A point at which a Dirichlet value differs from that at its periodic image."""
    time = problem.sample_times[-1]
    for axis in problem.periodic:
        for name, condition in problem.conditions.items():
            if not condition.is_dirichlet:
                continue
            points = problem.domain.boundary(name)[0]
            low, high = (points | {problem.axes[axis]: x} for x in problem.domain.bounds[axis])
            gaps = np.nan_to_num(condition.g.raw(low, time) - condition.g.raw(high, time))
            if largest(gaps) > 1e-9 * dirichlet_scale(problem, time):
                *places, gaps = np.broadcast_arrays(*coordinates_of(low), gaps)
                return [float(x.flat[np.abs(gaps).argmax()]) for x in places]
    return None


def robin_cautions(assembler: Assembler) -> list[Caution]:
    """A surface that gains more the hotter it is, is rare; a slip of sign is not.

    In an eigenproblem it is a usual way to a negative eigenvalue, which then shows for itself.
    """
    problem = assembler.problem
    if problem.is_eigen:
        return []
    cautions = []
    for name, condition in problem.conditions.items():
        if condition.is_mixed or condition.a.is_zero:
            continue
        lowest = assembler.robin_range(name, problem.end or 0.0).low
        if lowest < 0:
            message = (
                f"the Robin coefficient on {name} is negative ({lowest:.4g}), so that side feeds u "
                "rather than draining it; n points outwards on every side, and cooling is a > 0"
            )
            cautions.append(Caution("negative-robin", message))
    return cautions
