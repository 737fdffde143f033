"""What the error estimate must know of ODEs and collocation besides."""

import numpy as np

from fem_cli.algebra.staircase import Staircase
from fem_cli.arrays import EPSILON, largest
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.procedures.procedure import Solution

_NOISE = 100  # times the effect of rounding; a smaller function is 0
_FAINT = 1e-6  # a function below this share of another may be 0
_VANISHED = 1e-4  # of its guess; a smaller constant counts as 0
_FALL_AT_A_ROOT = 0.3  # of the last weights, from one pair to the next, where u is like sqrt(x)


def saturation(reference: Solution) -> float:
    """The whole error of collocation over the part of it that two more points remove.

    That is 1 for a smooth solution. At a square root the error falls only as 1 / points, so it is
    half the points. How slowly the weights fall in the worst cell tells which is nearer.
    """
    worst, factor = _NOISE * EPSILON, 1.0
    for field in reference.fields.values():
        assembler = field.assembler
        if not isinstance(assembler, CollocationAssembler) or assembler.element.points < 4:
            continue
        weights = np.abs(assembler.by_cell(field.state)[:, -4:])
        pairs = (weights[:, ::2] + weights[:, 1::2]) / (largest(field.state) or 1.0)
        before, last = pairs[pairs[:, 1].argmax()].tolist()
        if last > worst:
            slowness = last / max(_FALL_AT_A_ROOT * before, last)
            worst, factor = last, 1 + (assembler.element.points / 2 - 1) * slowness**3
    return factor


def vanishing_functions(solution: Solution) -> list[str]:
    """Those of an ODE that are 0 but for rounding. They are measured against the others."""
    operator, equations, state = solution.operator, solution.equations, solution.state
    if not isinstance(operator, Staircase) or len(solution.fields) == 1:
        return []
    assert equations is not None and state is not None
    sizes = {name: largest(field.state) for name, field in solution.fields.items()}
    if min(sizes.values()) > _FAINT * max(sizes.values()):
        return []
    noise = equations.split(operator.rounding_effect(state))
    return [name for name, size in sizes.items() if size <= _NOISE * largest(noise[name])]


def error_of_constants(solution: Solution, better: Solution) -> float:
    """A constant that turns out to be 0 is measured against its guess, or else against 1."""
    problem, worst = solution.first.assembler.problem, 0.0
    for name, value in solution.constants.items():
        assert isinstance(problem, OdeProblem)
        truth, scale = better.constants[name], abs(problem.ode.constants[name]) or 1.0
        worst = max(worst, abs(value - truth) / max(abs(truth), _VANISHED * scale))
    return worst
