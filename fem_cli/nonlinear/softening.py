"""A way to the solution of an ODE where Newton's method finds none from the start.

With its highest derivatives multiplied by a large factor, an ODE is nearly linear and its layers
are wide. The factor is then lowered to 1 step by step, and each solution starts the next solve.
This is continuation in an artificial viscosity; see Ascher, Mattheij and Russell, Numerical
Solution of Boundary Value Problems for Ordinary Differential Equations (SIAM, 1995), chapter 8.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from fem_cli.arrays import Array, largest
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.nonlinear.inner import Inner
from fem_cli.nonlinear.newton import Newton
from fem_cli.nonlinear.start import guesses, starts
from fem_cli.nonlinear.system import SteadySystem
from fem_cli.problem.problem import Problem
from fem_cli.solvers.direct import DirectSolver

# Factors and steps are powers of ten.
_FIRST_FACTORS = (1, 2, 4, 8, 16)
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.5, 1.0, 0.01
_MOST_STEPS = 200
_EASY = 6  # iterations at most, after which the next step is longer
_TOLERANCE, _MOST_ITERATIONS = 1e-5, 12  # of each solve
_DIRECT = 9  # iterations at most, for a solution that lies near the start
_SPURIOUS = 0.03  # a solution whose last weights pass this share of it is the mesh's own


def has_wandered(problem: Problem, iterations: int) -> bool:
    """Whether Newton's method, with no guess, may have reached any one of several solutions.

    The way through easier problems then finds one that is more likely to be meant.
    """
    return iterations > _DIRECT and not any(field.guess for field in problem.fields)


class Stage(NamedTuple):
    """A solution with some factor."""

    equations: CollocationEquations
    state: Array


# Gives the mesh for the next factor, from the last solution; None if that would be too large.
Remesh = Callable[[Stage], CollocationAssembler | None]


@dataclass
class Softening:
    """With no `remesh` the mesh stays.

    Attributes:
        settings: The run's own. Its limit on the iterations holds for each solve.
        iterations: Those of Newton's method so far.
    """

    settings: NonlinearSection
    remesh: Remesh | None = None
    iterations: int = 0

    def solution(self, assembler: CollocationAssembler) -> Stage | None:
        """Of the true problem, to a few digits. None if the way is lost."""
        for power in _FIRST_FACTORS:
            equations = CollocationEquations(assembler, 10.0**power)
            for start in starts(equations, guesses(equations)):
                before = self.iterations
                if stage := self._solved(equations, start):
                    return self._lowered(stage, power)
                if self.iterations > before:
                    break
        return None

    def _lowered(self, stage: Stage, power: float) -> Stage | None:
        step = _FIRST_STEP
        assembler = self._next_mesh(stage)
        for _ in range(_MOST_STEPS):
            if assembler is None or step < _SHORTEST_STEP:
                break
            step, before = min(step, power), self.iterations
            equations = CollocationEquations(assembler, 10.0 ** (power - step))
            following = self._solved(equations, equations.joined(equations.carried_over(*stage)))
            if following is None:
                step /= 2
                continue
            stage, power = following, power - step
            if not power:
                return stage
            if self.iterations - before <= _EASY:
                step = min(1.5 * step, _LONGEST_STEP)
            assembler = self._next_mesh(stage)
        return None

    def _next_mesh(self, stage: Stage) -> CollocationAssembler | None:
        return self.remesh(stage) if self.remesh else stage.equations.first

    def _solved(self, equations: CollocationEquations, start: Array) -> Stage | None:
        most = min(self.settings.max_iterations, _MOST_ITERATIONS)
        settings = self.settings.model_copy(
            update={"tolerance": _TOLERANCE, "max_iterations": most}
        )
        inner = Inner(DirectSolver.model_validate({}))
        result = Newton(SteadySystem(equations), start, settings, inner).solve()
        self.iterations += result.iterations
        if result.status != "converged":
            return None
        is_spurious = equations.last_weights(result.values).max() > _SPURIOUS * largest(
            result.values
        )
        return None if is_spurious and self.remesh else Stage(equations, result.values)
