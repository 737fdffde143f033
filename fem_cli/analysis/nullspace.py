"""Pure Neumann problems: the constant that A cannot see, and the solution whose mean is zero."""

from functools import cached_property

import numpy as np
from scipy.sparse import csgraph

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, dot, norm
from fem_cli.assemblers.assembler import Assembler
from fem_cli.errors import InputError
from fem_cli.formula import number
from fem_cli.geometry.box import Box
from fem_cli.geometry.polygon import Polygon
from fem_cli.solvers.direct import Direct, anchored, factorise_sparse, left_null


def is_pure_neumann(assembler: Assembler) -> bool:
    """Whether nothing that was assembled fixes the level of a steady u."""
    return not assembler.problem.has_dirichlet and assembler.reaction_range() == (0, 0)


class Nullspace:
    """The constants, on one mesh. Constructing it marks the operator's null vector.

    A trigonometric family only comes near a constant, so its operator may have none.
    """

    def __init__(self, assembler: Assembler, operator: Operator) -> None:
        self.assembler, self.operator = assembler, operator
        one = assembler.problem.capacity.made_from(number(1))
        self.constant = assembler.approximate(one, project=False)
        image, scale = operator.apply(self.constant), operator.diagonal() * self.constant
        if abs(dot(image, self.constant)) <= 1e-14 * abs(dot(scale, self.constant)):
            operator.null = self.constant / norm(self.constant)
            if norm(image) > 1e-13 * norm(scale):
                # Singular to rounding, though the interpolant of 1 is not quite the null vector.
                self.constant = self.constant - Direct(operator).solve(operator.without_null(image))
                operator.null = self.constant / norm(self.constant)

    @cached_property
    def unit_load(self) -> Array:
        """The load of the source 1."""
        return self.assembler.mass_action(self.assembler.state(self.constant))

    @cached_property
    def weights(self) -> Array:
        """The left null vector: a load that has a solution sums to 0 under it, `unit_load` to 1."""
        operator, weights = self.operator, self.constant
        if not operator.symmetric:
            weights = left_null(operator, factorise_sparse(anchored(operator), definite=False))
        return weights / dot(weights, self.unit_load)

    def with_zero_mean(self, unknowns: Array) -> Array:
        assembler = self.assembler
        integral = assembler.integral(assembler.state(unknowns))
        # In an infinite element, every state holds the response to the source there.
        one = assembler.state(self.constant) - assembler.state(np.zeros(len(unknowns)))
        integral_of_one = assembler.integral(one)
        return unknowns - integral / integral_of_one * self.constant


def refuse_loose_parts(assembler: Assembler, operator: Operator) -> None:
    """A region or a mesh may fall into parts, each of which needs something to fix its level."""
    if isinstance(assembler.problem.domain, Box | Polygon) or not operator.size:
        return
    # In a symmetric pattern the strong components are the same, and need no transposed copy.
    is_symmetric = operator.symmetric and operator.matrix.has_canonical_format
    connection = "strong" if is_symmetric else "weak"
    count, parts = csgraph.connected_components(operator.matrix, connection=connection)
    leaks = np.bincount(parts, np.abs(operator.apply(np.ones(operator.size))))
    scales = np.bincount(parts, np.abs(operator.diagonal()))
    if (leaks <= 1e-14 * scales).any() and (count > 1 or not is_pure_neumann(assembler)):
        raise InputError(
            f"on this mesh the domain has {count} separate piece(s), and one has only Neumann "
            "conditions, so its level is not fixed; give it a Dirichlet or Robin condition, solve "
            "it alone, or use more cells",
            "problem.boundary",
        )
