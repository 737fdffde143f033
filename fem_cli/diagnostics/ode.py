"""What is wrong with an ode problem, or with its exact solution."""

import math

import numpy as np

from fem_cli.algebra.staircase import Staircase
from fem_cli.arrays import Array, largest
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.diagnostics.tables import cautions_of_uses
from fem_cli.errors import Caution, InputError
from fem_cli.formula import Node, derivative, evaluate, table_calls
from fem_cli.geometry.points import Points
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.mismatch import MISMATCH
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.problem.ode.system import LEFT, RIGHT, Derivative
from fem_cli.problem.unknowns import unknowns_in

_DOUBTFUL, _WORTHLESS = 1e-6, 1e-3  # relative errors from rounding alone
_RESOLVED = 1e-2  # a function whose last weights are below this share of it is no artefact
_UNDERFLOW = 1e-290
_NOT_ISOLATED = (
    "the Jacobian is singular at this solution, so others may lie arbitrarily near, as when a "
    "layer is free to move or a size is not fixed; add a condition that picks one, or give a guess"
)


def resonance(equations: CollocationEquations) -> InputError:
    return InputError(
        "the problem is resonant: to within rounding, it has a solution other than 0 with no data "
        "at all, so it has none or many with these. Change a coefficient or a condition. For an "
        "eigenvalue, make it one of problem.constants and add a condition that fixes the size",
        equations.ode.equations[0].key[:2],
    )


def conditioning_caution(
    equations: CollocationEquations, operator: Staircase, state: Array
) -> Caution | None:
    """If rounding alone spoils a solution, and the mesh is not to blame.

    Raises:
        InputError: If a linear problem is resonant.
    """
    try:
        values = state if state.any() else operator.rounding_effect(operator.scales)
        change = operator.rounding_effect(values)
    except np.linalg.LinAlgError:
        if equations.ode.is_linear:
            raise resonance(equations) from None
        return Caution("ill-conditioned", _NOT_ISOLATED)
    error = largest(change) / (largest(values) or 1.0)
    if not error > _DOUBTFUL or not _is_resolved(equations, change):
        return None
    if error < _WORTHLESS:
        message = (
            f"the problem is close to having no unique solution, and rounding alone leaves about "
            f"{-math.log10(error):.0f} digits; look for a resonance, or a layer that can move"
        )
        return Caution("ill-conditioned", message)
    if equations.ode.is_linear:
        raise resonance(equations)
    return Caution("ill-conditioned", _NOT_ISOLATED)


def ode_table_cautions(equations: CollocationEquations, state: Array) -> list[Caution]:
    """For the tables whose arguments depend on the solution."""
    ode = equations.ode
    uses: list[tuple[Coefficient, Points, list[float]]] = []
    for formulas, variables in (
        (ode.equations, equations.variables),
        (ode.conditions, equations.end_variables),
    ):
        for formula in formulas:
            if any(unknowns_in(argument) for _, argument in table_calls(formula.tree)):
                uses.append((formula, variables(state), [0.0]))
    return cautions_of_uses(uses)


def _is_resolved(equations: CollocationEquations, state: Array) -> bool:
    is_of_low_degree = equations.first.element.points <= 3
    return is_of_low_degree or largest(equations.last_weights(state)) <= _RESOLVED * largest(state)


def exact_mismatch(problem: OdeProblem) -> Caution | None:
    """For the equations and conditions of which every function has an exact solution."""
    ode, trees = problem.ode, {}
    for field in problem.fields:
        if field.exact:
            tree = field.exact.tree
            for order in range(ode.orders[field.name] + 1):
                trees[Derivative(field.name, order)] = tree
                tree = field.exact.made_from(tree).derivative("x").tree
    if not trees:
        return None
    x = problem.domain.interior()[0]["x"]
    inside = {each.variable: _finite(tree, x) for each, tree in trees.items()}
    faults = [
        f'"{equation.text}"'
        for equation in ode.equations
        if _is_missed(equation.tree, inside | {"x": x}, inside)
    ]
    ends, sizes = {}, {}
    for each, tree in trees.items():
        for end in (LEFT, RIGHT):
            ends[each.at(end)] = evaluate(tree, {"x": problem.domain.bounds[0, end]})
            sizes[each.at(end)] = np.maximum(
                largest(inside[each.variable]), abs(ends[each.at(end)])
            )
    faults += [f'"{c.text}"' for c in ode.conditions if _is_missed(c.tree, ends, sizes)]
    if not faults:
        return None
    message = (
        f"exact does not satisfy {', nor '.join(dict.fromkeys(faults))}. The errors are against "
        "the wrong function; a wrong sign is the usual cause"
    )
    return Caution("exact-mismatch", message)


def _finite(tree: Node, x: Array) -> Array:
    return np.nan_to_num(np.broadcast_to(evaluate(tree, {"x": x}), x.shape), posinf=0, neginf=0)


def _is_missed(formula: Node, values: dict[str, Array], sizes: dict[str, Array]) -> bool:
    """Whether a formula is far from 0, beside what each of its unknowns adds to it."""
    if not formula.variables <= values.keys():
        return False
    scale = sum(
        float(np.abs(evaluate(derivative(formula, name), values) * sizes[name]).mean())
        for name in unknowns_in(formula)
    )
    return float(np.abs(evaluate(formula, values)).mean()) > MISMATCH * scale + _UNDERFLOW
