"""The warning that a formula reads a measured table beyond its first or last row."""

import numpy as np

from fem_cli.errors import Caution
from fem_cli.formula import table_calls
from fem_cli.geometry.points import Points, at
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Problem
from fem_cli.spaces.sampling import Range

_TIMES = 33  # at which an argument that depends on time is sampled, the first and last included


def table_cautions(problem: Problem) -> list[Caution]:
    return cautions_of_uses(_uses(problem))


def cautions_of_uses(uses: list[tuple[Coefficient, Points, list[float]]]) -> list[Caution]:
    """For formulas, each with the places and times at which it is evaluated."""
    cautions: dict[str, Caution] = {}
    for coefficient, points, times in uses:
        for table, argument in table_calls(coefficient.tree):
            read = coefficient.made_from(argument)
            values = (read.raw(points, t) for t in (times if read.depends_on("t") else times[:1]))
            reached = Range.of(part[np.isfinite(part)] for part in values)
            first, last = table.x[0], table.x[-1]
            slack = 1e-9 * (last - first)
            if reached.low < first - slack or reached.high > last + slack:
                furthest = reached.high if reached.high > last + slack else reached.low
                message = (
                    f"{coefficient.name} reads the table {table.name} at "
                    f"{furthest:.6g}, but its rows run from {first:.6g} to {last:.6g}; "
                    "beyond them it is constant"
                )
                cautions.setdefault(table.name, Caution("table-range", message))
    return list(cautions.values())


def _uses(problem: Problem) -> list[tuple[Coefficient, Points, list[float]]]:
    """Each formula that calls a table, with the places and times at which it is evaluated."""
    times = np.linspace(0, problem.end or 0.0, _TIMES).tolist()
    form = problem.form
    uses = [
        (term.coefficient, term.where, times) for term in form.stiffness + form.mass + form.load
    ]
    uses += [(c.g, name, times) for name, c in problem.conditions.items() if c.is_dirichlet]
    if problem.initial:
        uses.append((problem.initial, None, [0.0]))
    found = []
    for coefficient, where, when in uses:
        if not table_calls(coefficient.tree):
            continue
        if where is None:
            points = problem.domain.interior()[0]
        elif isinstance(where, str):
            points = problem.boundary_samples(where)[0]
        else:
            points = at(where)
        found.append((coefficient, points, when))
    return found
