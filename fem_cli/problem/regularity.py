"""What the formulas tell about the solution's smoothness: kinks, rough starts, corners."""

import math

import numpy as np

from fem_cli.arrays import Array, largest
from fem_cli.errors import point_text
from fem_cli.formula import Node, call, number, switches
from fem_cli.geometry.domain import Corner
from fem_cli.geometry.plane import cross
from fem_cli.geometry.region import Region
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.diffusion import tensor_values
from fem_cli.problem.mismatch import MISMATCH, boundary_gap, finite_values, periodic_gap
from fem_cli.problem.problem import Problem
from fem_cli.problem.search import points_where
from fem_cli.problem.weak_form import strong_form

# Initial data are too sharp for a step if their own rate would change them by this many times
# their range within it.
_TOO_SHARP = 4


def is_kinked(problem: Problem, coefficient: Coefficient, time: float = 0.0) -> bool:
    """Whether a formula switches from one branch to another inside the domain."""
    if goes_by_group(coefficient):
        return True

    def takes_both_signs(switch: Node) -> bool:
        searches = (points_where(problem, call(sign, switch, number(0)), time) for sign in "<>")
        return all(next(search, None) is not None for search in searches)

    known = {*problem.axes, "t"}
    return any(takes_both_signs(s) for s in switches(coefficient.tree) if s.variables <= known)


def goes_by_group(coefficient: Coefficient) -> bool:
    return any(name.startswith("@in") for name in coefficient.tree.variables)


def _goes_by_material(problem: Problem, coefficient: Coefficient) -> bool:
    tests = {material.test for material in problem.domain.materials}
    return not tests.isdisjoint(coefficient.tree.steps)


def _is_kinked_within_a_material(problem: Problem, coefficient: Coefficient, time: float) -> bool:
    """The mesh follows the edges of materials, so a jump from one to the next does no harm."""
    tests = {material.test for material in problem.domain.materials}
    tree, values = coefficient.tree, []
    while tree.op == "if" and tree.args[0] in tests:
        _, value, tree = tree.args
        values.append(value)
    if not values and _goes_by_material(problem, coefficient):
        return False  # it is derived from others that are looked at
    return any(is_kinked(problem, coefficient.made_from(each), time) for each in [*values, tree])


def starts_rough(problem: Problem, step: float) -> bool:
    """Whether the start of a heat problem excites modes that a step of this length cannot follow.

    It does if the initial data have a jump or a kink, disagree with a condition, or are too sharp.
    A point source makes a kink at once.
    """
    initials = {field.name: field.initial for field in problem.fields}
    at_the_start = (field.given(initials) for field in problem.fields)
    return any(_field_starts_rough(field, step) for field in at_the_start if field)


def _field_starts_rough(problem: Problem, step: float) -> bool:
    initial = problem.initial
    if initial is None:
        return False
    if problem.point_sources or is_kinked(problem, initial):
        return True
    # Data such as heaviside(t) take their working value just after the start.
    soon = 1e-12 * (problem.end or 0.0)
    inner = problem.domain.interior()[0]
    values = finite_values(initial.tree, inner, soon)
    level = float(values.mean())
    gaps = [boundary_gap(problem, initial, name, soon, level=level) for name in problem.conditions]
    gaps += [periodic_gap(problem, initial, axis, soon) for axis in problem.periodic]
    if max(gaps) > MISMATCH:
        return True
    spreading = sum(strong_form(problem.diffusion_terms, problem.coordinates, initial), number(0))
    rate = min(
        largest(finite_values(part / problem.capacity.tree, inner, soon))
        for part in (spreading, spreading - problem.source.tree)
    )
    return bool(step * rate > _TOO_SHARP * np.ptp(values) > 0)


def direction(angle: Array | float) -> Array:
    return np.array([np.cos(angle), np.sin(angle)])


def isotropic_view(problem: Problem, corner: Corner) -> tuple[Corner, Array]:
    """A corner in the coordinates that make the diffusion there a scalar, and the map to them.

    The map is K^(-1/2), scaled so that it keeps areas.
    """
    if problem.tensor is None or any(term.coefficient.unknowns for term in problem.diffusion_terms):
        return corner, np.eye(2)
    inwards = 1e-9 * problem.domain.size * direction(corner.heading + corner.angle / 2)
    points = problem.domain.locate_groups((corner.point + inwards)[:, None])
    values, vectors = np.linalg.eigh(tensor_values(problem, points).reshape(2, 2))
    if values[0] <= 0:
        return corner, np.eye(2)
    stretch = vectors * (values.prod() ** 0.25 / np.sqrt(values)) @ vectors.T
    first, second = (stretch @ direction(corner.heading + turn) for turn in (0, corner.angle))
    angle = float(np.arctan2(cross(first, second), first @ second) % (2 * math.pi))
    return Corner(corner.point, math.atan2(first[1], first[0]), angle, corner.edges), stretch


def true_corners(problem: Problem) -> list[Corner]:
    """The domain's corners, less those on a periodic side or on the axis of radial coordinates."""
    corners = [c for c in problem.domain.corners() if set(c.edges) <= problem.conditions.keys()]
    if problem.coordinates.is_radial:
        return [corner for corner in corners if corner.point[0] > 0]
    return corners


def first_exponent(problem: Problem, corner: Corner) -> float:
    """The power of r in the solution's leading term at a corner (Grisvard, 1985, chapter 4)."""
    first, second = (problem.conditions[name].is_dirichlet for name in corner.edges)
    angle = isotropic_view(problem, corner)[0].angle
    return math.pi / angle if first == second else math.pi / (2 * angle)


def is_singular(problem: Problem, corner: Corner) -> bool:
    """Whether the gradient is unbounded at a corner, for general data."""
    return first_exponent(problem, corner) < 1 - 1e-9


def values_disagree(problem: Problem, corner: Corner, time: float) -> bool:
    """Whether two Dirichlet values that meet at a corner differ there."""
    conditions = [problem.conditions[name] for name in corner.edges]
    if not all(condition.is_dirichlet for condition in conditions):
        return False
    points = problem.domain.locate_groups(corner.point[:, None])
    first, second = (condition.g.raw(points, time).item() for condition in conditions)
    return abs(first - second) > 1e-9 * dirichlet_scale(problem, time)


def dirichlet_scale(problem: Problem, time: float = 0.0) -> float:
    """The size of the largest Dirichlet value."""
    sizes = (
        largest(condition.g(problem.boundary_samples(name)[0], time))
        for name, condition in problem.conditions.items()
        if condition.is_dirichlet
    )
    return max(sizes, default=0.0)


def roughness(problem: Problem) -> str | None:
    """The likeliest reason for which the solution is not smooth, in words."""
    time = problem.sample_times[-1]
    if problem.point_sources:
        return "u is not smooth at a point source; judge the error at probes, with norm: probes"
    corners = true_corners(problem)
    for corner in corners:
        if values_disagree(problem, corner, time):
            place = point_text(corner.point)
            fix = "judge the error at probes away from it, with norm: probes"
            return f"the Dirichlet values jump at the corner {place}; {fix}"
    for corner in corners:
        if is_singular(problem, corner):
            place, exponent = point_text(corner.point), first_exponent(problem, corner)
            kind = "crack's tip" if corner.angle == 2 * math.pi else "corner"
            return f"the {kind} at {place} is singular like r^{exponent:.3g}; try basis: infinite"
    diffusions = [term.coefficient for term in problem.diffusion_terms]
    for coefficient in [*diffusions, problem.exact, problem.source, problem.reaction]:
        if coefficient and _is_kinked_within_a_material(problem, coefficient, time):
            return f"{coefficient.key[-1]} has a kink or a jump; put mesh nodes on it"
    if (junction := problem.domain.junction()) is not None and any(
        _goes_by_material(problem, each) for each in diffusions
    ):
        place = point_text(junction)
        return f"u may be singular where materials meet at an angle, as at {place}; set accuracy"
    if isinstance(problem.domain, Region):
        return (
            "the curve cuts each grid differently, so orders scatter; "
            "compare meshes that are further apart"
        )
    if problem.domain.mesh:
        return (
            "mesh.refine keeps the file's straight edges and corners; "
            "mesh a curve more finely in Gmsh instead"
        )
    return None
