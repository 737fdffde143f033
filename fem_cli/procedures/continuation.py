"""A steady nonlinear problem, reached by following its solution from an easy parameter value."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fem_cli.arrays import Array, largest, norm
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.nonlinear.choose import equations_of
from fem_cli.assemblers.simplex import SimplexAssembler
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.errors import InputError
from fem_cli.nonlinear.continuation import Path, PathPoint
from fem_cli.nonlinear.failure import Cause
from fem_cli.nonlinear.system import NonlinearResult, SteadySystem
from fem_cli.procedures.log import Log
from fem_cli.procedures.nonlinear import Nonlinear
from fem_cli.procedures.procedure import Solution, Table
from fem_cli.record import Fold
from fem_cli.solvers.solver import Solver

_BRACKET = 1e-4  # of a step, within which the wanted value is found before Newton takes over


class Continuation(Nonlinear):
    """`assembler_at` and `probes_at` give those of the run at another value of the parameter."""

    def __init__(
        self,
        assembler: Assembler,
        solver: Solver,
        log: Log,
        settings: NonlinearSection,
        assembler_at: Callable[[float], Assembler],
        probes_at: Callable[[float], Array],
    ) -> None:
        super().__init__(assembler, solver, log, settings)
        assert settings.continuation is not None
        self.section, self.probes_at = settings.continuation, probes_at
        self.name = self.section.parameter
        self.target = self.problem.parameters[self.name]
        size = self.equations.size

        @lru_cache(maxsize=2)
        def system_at(value: float) -> SteadySystem:
            equations = equations_of(assembler_at(value))
            if equations.size != size:
                message = "the number of unknowns changes with this parameter; fix the mesh"
                raise InputError(message, "nonlinear.continuation.parameter")
            if _is_remeshed(assembler, equations.first):
                raise InputError(
                    "the domain moves with this parameter and is meshed anew, so no solution can "
                    "be followed; fix the domain, and put the parameter into the coefficients",
                    "nonlinear.continuation.parameter",
                )
            return SteadySystem(equations)

        self.system_at = system_at
        system_at(self.section.start)  # a fault of the problem there is bad input
        self.rows: list[list[float]] = []
        self.folds: list[Fold] = []

    def run(self) -> Solution:
        log, system = self.log, SteadySystem(self.equations)
        log.watcher.solving(log.record, self.solver.tolerance)
        with log.timed("solve"):
            easy = self.system_at(self.section.start)
            result = self.solve_from_the_start(easy)
            if result.status == "converged":
                result = self._follow(system, result)
            else:
                result.message = f"at {self.name} = {self.section.start:g}, {result.message}"
        log.record["folds"] = self.folds
        probes = [f"probe{k}" for k in range(1, self.probes_at(self.target).shape[1] + 1)]
        branch = Table([self.name, "mean", "max", *probes, "fold"], self.rows)
        return replace(self.finish(system, result), branch=branch)

    def _follow(self, system: SteadySystem, first: NonlinearResult) -> NonlinearResult:
        path = Path(self.system_at, self.inner, self.section.start, self.target)
        meetings, last = 0, None
        for point in path.points(first.values):
            if self._meets_the_target(last, point):
                meetings += 1
                if meetings == self.section.branch:
                    if last is not None:
                        point = path.root(
                            last, point, lambda p: p.parameter - self.target, _BRACKET
                        )
                    result = self.solve(system, point.unknowns)
                    result.iterations += first.iterations + path.corrections
                    if result.status == "converged":
                        self._note(self.target, result.values, False)
                        result.reference = _size_of_the_terms(system, result.values)
                    return result
            self._note(point.parameter, point.unknowns, point.is_fold)
            last = point
        return NonlinearResult(
            first.values if last is None else last.unknowns,
            "diverged",
            self._never_met(meetings, last, path.ending),
            first.iterations + path.corrections,
            cause=Cause.PATH_ENDS,
        )

    def _meets_the_target(self, last: PathPoint | None, point: PathPoint) -> bool:
        if last is None or point.parameter == self.target:
            return point.parameter == self.target
        return (last.parameter - self.target) * (point.parameter - self.target) < 0

    def _note(self, parameter: float, unknowns: Array, is_fold: bool) -> None:
        """Keep a row of the branch, which tells of the first field."""
        equations = self.system_at(parameter).equations
        assembler = equations.first
        state = equations.split(equations.state(unknowns))[assembler.problem.name]
        probes = _values_inside(assembler, state, self.probes_at(parameter)).tolist()
        mean = assembler.integral(state) / assembler.volume
        peak = largest(assembler.vertices(state)[1])
        self.rows.append([parameter, mean, peak, *probes, int(is_fold)])
        if is_fold:
            self.folds.append({"parameter": parameter, "probes": probes})
        self.log.watcher.continued(self.name, parameter, is_fold)

    def _never_met(self, meetings: int, last: PathPoint | None, ending: str) -> str:
        wanted = f"{self.name} = {self.target:.10g}"
        message = f"the path never reaches {wanted}"
        if meetings:
            times = "once" if meetings == 1 else f"{meetings} times"
            message = f"the path meets {wanted} only {times}"
        if self.folds:
            values = " and ".join(f"{fold['parameter']:.10g}" for fold in self.folds[:3])
            folds = "a fold" if len(self.folds) == 1 else "folds"
            message += f": it turns back at {folds}, {self.name} = {values}"
        reached = self.section.start if last is None else last.parameter
        return f"{message}. It was followed to {self.name} = {reached:.6g}, where {ending}"


def _is_remeshed(one: Assembler, other: Assembler) -> bool:
    """Whether the cells join the unknowns differently, so that their numbers mean other places."""
    if not (isinstance(one, SimplexAssembler) and isinstance(other, SimplexAssembler)):
        return False
    return not np.array_equal(one.space.dofs, other.space.dofs)


def _values_inside(assembler: Assembler, state: Array, points: Array) -> Array:
    """A domain that moves with the parameter may leave a point outside, which then has no value."""
    inside = assembler.problem.domain.contains(points)
    values = np.full(points.shape[1], np.nan)
    values[inside] = assembler.evaluator(points[:, inside])(state)
    return values


def _size_of_the_terms(system: SteadySystem, solution: Array) -> float:
    """The norm of A(u) u, which the load balances.

    The solve that ends a path starts at its solution, so its first residual is no scale.
    """
    return norm(system.operator(solution, frozen=True).apply(solution))
