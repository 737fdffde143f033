"""An ode problem as the rest of a run sees it: one `Problem` for each unknown function."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_cli.formula import evaluate
from fem_cli.formula.calculus import divisors
from fem_cli.geometry.box import SIDES
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.ode.system import Ode
from fem_cli.problem.problem import Problem
from fem_cli.problem.weak_form import Term, WeakForm


@dataclass(frozen=True, eq=False, kw_only=True)
class OdeProblem(Problem):
    """For a Galerkin family, its coefficients and conditions are those of the divergence form.

    Attributes:
        ode: The whole problem, as it was written.
    """

    ode: Ode

    def describe(self) -> list[tuple[str, str]]:
        ode = self.ode
        lines = [("equation", equation.text) for equation in ode.equations]
        orders = (f"{name} of order {order}" for name, order in ode.orders.items())
        lines.append(("functions", ", ".join(orders)))
        if ode.constants:
            guesses = (f"{name} (guess {guess:.10g})" for name, guess in ode.constants.items())
            lines.append(("constants", ", ".join(guesses)))
        lines += self._shared_lines()
        by_place: dict[str, list[str]] = {}
        for condition in ode.conditions:
            if condition.key != ("problem", "periodic"):
                place = " and ".join(SIDES[0][end] for end in sorted(ode.ends_of(condition)))
                by_place.setdefault(place, []).append(condition.text)
        lines += [(place, ", ".join(dict.fromkeys(texts))) for place, texts in by_place.items()]
        return lines + [
            (f"exact {each.name}", each.exact.text) for each in self.fields if each.exact
        ]


@dataclass(frozen=True, eq=False, kw_only=True)
class CollocatedProblem(OdeProblem):
    """It has no divergence form, so those coefficients are 0, and `conditions` is empty."""

    @cached_property
    def diffusion_terms(self) -> list[Term]:
        return []

    @cached_property
    def is_nonlinear(self) -> bool:
        """It has no coefficients that depend on the solution. For the equations, ask `ode`."""
        return False

    @cached_property
    def form(self) -> WeakForm:
        """Only the data, as loads, so that their jumps and narrow features are looked for."""
        return WeakForm([], [], [Term(datum, trial=None) for datum in self.loads])

    @cached_property
    def loads(self) -> list[Coefficient]:
        """The parts of the equations that depend on x alone. The first function has them all.

        Of a term such as 2/x, which is singular at an end, only the finite parts count.
        """
        if self.name != next(iter(self.ode.orders)):
            return []
        found, pending = [], list(self.ode.data.values())
        ends = {"x": self.domain.bounds[0]}
        while pending:
            datum = pending.pop()
            if not divisors(datum.tree) or np.isfinite(evaluate(datum.tree, ends)).all():
                found.append(datum)
            else:
                parts = (part for part in datum.tree.args if part.variables and part.args)
                pending += map(datum.made_from, parts)
        return found
