"""The derivatives of a computed function on an interval."""

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.problem.ode.problem import OdeProblem


def highest_derivative(assembler: Assembler) -> int:
    """The highest order that `derivative_at` gives."""
    if isinstance(assembler, CollocationAssembler):
        return assembler.element.order
    return int(assembler.problem.dimension == 1)


def derivative_at(assembler: Assembler, state: Array, x: Array, order: int) -> Array:
    """For an order from 1 to `highest_derivative`."""
    if isinstance(assembler, CollocationAssembler):
        return assembler.derivative(state, x, order)
    return np.asarray(assembler.gradients(state, x[None])[0])


def lower_derivatives(
    assembler: Assembler, state: Array, probes: Array
) -> list[list[float]] | None:
    """For a function of an ode problem: at each probe, its derivatives below its order."""
    problem = assembler.problem
    if not isinstance(problem, OdeProblem):
        return None
    orders = range(1, problem.ode.orders[problem.name] if probes.size else 0)
    columns = [derivative_at(assembler, state, probes[0], order).tolist() for order in orders]
    return [[column[k] for column in columns] for k in range(probes.shape[1])]
