"""Refuse what an eigenproblem cannot have: boundary data, and coefficients that use u."""

from fem_cli.errors import InputError
from fem_cli.problem.problem import Problem


def refuse_inhomogeneous(problem: Problem) -> None:
    for coefficient in (*problem.operator_coefficients, *problem.data):
        if coefficient.unknowns:
            name = coefficient.labels[coefficient.unknowns[0]]
            message = f"an eigenproblem is linear, but this uses {name}; remove it"
            raise InputError(f"{message}, or use type: bvp", coefficient.key)
    for name, condition in problem.conditions.items():
        if not condition.g.is_zero:
            raise InputError(
                f"an eigenproblem takes homogeneous conditions, but on {name} it is "
                f"{condition.text}; make the right-hand side 0",
                condition.g.key,
            )
