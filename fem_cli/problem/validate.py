"""Refuse formulas with values that cannot be right, by samples and bounds and with no mesh."""

from collections.abc import Iterator

import numpy as np

from fem_cli.arrays import Array
from fem_cli.errors import InputError, Unsuitable, point_text
from fem_cli.formula import call, number, switches
from fem_cli.formula.rounding import evaluate_rounded
from fem_cli.geometry.points import Points, at
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.diffusion import refuse_indefinite_tensor
from fem_cli.problem.homogeneous import refuse_inhomogeneous
from fem_cli.problem.ode.divergence import simplified
from fem_cli.problem.ode.problem import CollocatedProblem
from fem_cli.problem.poles import refuse_poles
from fem_cli.problem.problem import Problem
from fem_cli.problem.search import points_where, possible_poles
from fem_cli.problem.weak_form import in_the_domain


def validate_problem(problem: Problem, is_stabilised: bool = False) -> None:
    """Raise InputError for a value that is not finite, or not positive where it must be.

    What depends on the solution is checked as the iteration goes.
    """
    if problem.is_eigen:
        refuse_inhomogeneous(problem)
    if isinstance(problem, CollocatedProblem):
        _validate_ode(problem)
        return
    for field in problem.fields:
        # In a system, a field with no diffusion is an ordinary or an algebraic equation.
        _validate_field(field, may_lack_diffusion=is_stabilised or field.is_in_system)


def _validate_ode(problem: CollocatedProblem) -> None:
    """The equations' own values are judged at the collocation points."""
    for field in problem.fields:
        if field.exact:
            field.exact(problem.domain.interior()[0])
    for top in problem.ode.derivatives[len(problem.ode.carried) :]:
        users = [each for each in problem.ode.equations if each.depends_on(top.variable)]
        if all(simplified(each.derivative(top.variable).tree).equals(0) for each in users):
            message = (
                f"the factor of {top.label} is 0, so the order is lower; make it small instead"
            )
            raise InputError(f"{message}, or remove the term and a condition", users[0].key)


def _validate_field(problem: Problem, may_lack_diffusion: bool) -> None:
    domain = problem.domain
    points = domain.interior()[0]
    form = problem.form.split()[0]
    terms = in_the_domain(form.stiffness + form.mass + form.load)
    coefficients = list(dict.fromkeys(term.coefficient for term in terms))
    has_known_diffusion = not any(term.coefficient.unknowns for term in problem.diffusion_terms)
    for time in problem.sample_times:
        for coefficient in coefficients:
            coefficient(points, time)
        if problem.exact:
            problem.exact(points, time)
        if not problem.capacity.unknowns:
            _refuse_zero(problem, problem.capacity, time)
        if has_known_diffusion:
            refuse_indefinite_tensor(problem, points, time)
            if not may_lack_diffusion:
                _refuse_vanishing_diffusion(problem, points, time)
        for name, condition in problem.conditions.items():
            on_boundary = problem.boundary_samples(name)[0]
            for datum in (condition.g, condition.a):
                if not datum.unknowns:
                    datum(on_boundary, time)
    if problem.initial:
        problem.initial(points)
    time = problem.sample_times[-1]
    for coefficient in coefficients:
        if coefficient.tree.variables and not coefficient.is_derived:
            poles = possible_poles(problem, coefficient.tree, time)
            if poles.size:
                refuse_poles(coefficient, domain.locate_groups(poles), time)


def _samples_of(problem: Problem, coefficient: Coefficient, time: float) -> Iterator[Points]:
    """Points at which to check that a coefficient is positive: a rule's, then any that fail."""
    yield problem.domain.interior()[0]
    tree = coefficient.tree
    if not tree.variables or not tree.variables <= {*problem.axes, "t"}:
        return
    # Where a smooth formula only touches 0, rounding or underflow can make it 0 or less.
    sign = "<=" if switches(tree) else "<"
    for points in points_where(problem, call(sign, tree, number(0)), time):
        value, error = evaluate_rounded(tree, at(points) | {"t": time})
        is_certain = np.broadcast_to(value + error <= 0, points.shape[1:])
        if is_certain.any():
            yield at(points[:, is_certain])


def _refuse_zero(problem: Problem, coefficient: Coefficient, time: float) -> None:
    for points in _samples_of(problem, coefficient, time):
        values = coefficient(points, time)
        if not values.all():
            place = coefficient.place(points | {"t": time}, values.shape, int(values.argmin()))
            message = f"it is zero{place}; it must be positive inside the domain"
            raise InputError(message, coefficient.key)


def _refuse_vanishing_diffusion(problem: Problem, points: Points, time: float) -> None:
    try:
        _refuse_zero(problem, problem.diffusion, time)
        refuse_indefinite_tensor(problem, points, time, may_be_singular=False)
    except InputError as error:
        if not problem.convection:
            raise
        fix = "or set stabilisation: supg (upwind with a step family), which allows that"
        raise Unsuitable(f"{error.message}, {fix}", error.key) from None


def probe_points(problem: Problem, probes: list[list[float]]) -> Array:
    """The probes as columns."""
    for position, probe in enumerate(probes):
        if len(probe) != problem.dimension:
            example = "[0.25, 0.5]" if problem.dimension == 1 else f"[{[0.5] * problem.dimension}]"
            message = f"a probe needs {problem.dimension} coordinate(s) here"
            raise InputError(f"{message}; write a list such as {example}", ("probes", position))
    points = np.array(probes, dtype=float).reshape(-1, problem.dimension).T
    outside = np.flatnonzero(~problem.domain.contains(points))
    if outside.size:
        position = int(outside[0])
        message = f"the probe {point_text(probes[position])} is outside the domain"
        raise InputError(f"{message} ({problem.domain.describe()}); move it", ("probes", position))
    for name, is_on in problem.domain.on_cracks(points).items():
        if is_on.any() and not all(field.conditions[name].is_dirichlet for field in problem.fields):
            position = int(is_on.argmax())
            message = f"the probe {point_text(probes[position])} lies on the crack {name}"
            fix = f"move it {1e-6 * problem.domain.size:.0e} towards the face that you want"
            raise InputError(f"{message}, where u has two values; {fix}", ("probes", position))
    return points
