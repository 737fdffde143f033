"""Which procedure a run takes, and with what settings."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from fem_cli.analysis.discrete import as_coefficient
from fem_cli.analysis.eigenvalues import exact_eigenvalues, relative_errors
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.config.eigen import EigenSection
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.config.time import TimeSection
from fem_cli.nonlinear.softening import Stage
from fem_cli.procedures.collocated import LinearCollocation
from fem_cli.procedures.continuation import Continuation
from fem_cli.procedures.eigen import Eigen
from fem_cli.procedures.log import Log
from fem_cli.procedures.nonlinear import Nonlinear
from fem_cli.procedures.nonlinear_transient import NonlinearTransient
from fem_cli.procedures.procedure import Procedure, Solution, Spectrum
from fem_cli.procedures.start import Start
from fem_cli.procedures.steady import Steady
from fem_cli.procedures.transient import Transient
from fem_cli.solvers.solver import Solver


@dataclass(frozen=True)
class Recipe:
    """How a problem is solved, on whatever mesh and basis.

    Attributes:
        solver: For the linear systems.
        nonlinear: The config's `nonlinear`, or None if the problem is linear and has one field.
        time: The config's `time`, or None if the problem is steady.
        probes: Their points, as columns.
        assembler_at: For continuation: an assembler like the first argument, with the second as
            the parameter's value.
        probes_at: For continuation: the probes at a value of the parameter.
        step_tolerance: If given, the time steps are chosen for this relative error.
        may_soften: Whether a nonlinear ODE that fails is tried again, by way of easier ones.
        eigen: The config's `eigen`, or None unless the problem is an eigenproblem.
        counterpart: If given, the modes of the same numbers as these are found instead.
        start: The first iterate of a steady linear solve, unless that is zero.
    """

    solver: Solver
    nonlinear: NonlinearSection | None
    time: TimeSection | None
    probes: Array
    assembler_at: Callable[[Assembler, float], Assembler]
    probes_at: Callable[[float], Array]
    step_tolerance: float | None = None
    may_soften: bool = True
    eigen: EigenSection | None = None
    counterpart: Spectrum | None = None
    start: Start | None = None

    def procedure(
        self, assembler: Assembler, log: Log, near: Solution | Stage | None = None
    ) -> Procedure:
        """A steady nonlinear solve starts from `near`, a solution on another mesh or basis."""
        solver, nonlinear, time = self.solver, self.nonlinear, self.time
        log.record["unknowns"] = assembler.unknowns
        if self.eigen:
            return Eigen(assembler, solver, log, self.eigen, self.counterpart)
        if time and nonlinear:
            return NonlinearTransient(
                assembler, solver, log, nonlinear, time, self.probes, self.step_tolerance
            )
        if time:
            return Transient(assembler, solver, log, time, self.probes, self.step_tolerance)
        if not nonlinear and isinstance(assembler, CollocationAssembler):
            return LinearCollocation(assembler, solver, log)
        if not nonlinear:
            return Steady(assembler, solver, log, self.start if log.is_read else None)
        if nonlinear.continuation:
            assembler_at = partial(self.assembler_at, assembler)
            return Continuation(assembler, solver, log, nonlinear, assembler_at, self.probes_at)
        procedure = Nonlinear(assembler, solver, log, nonlinear)
        if near:
            procedure.carried = _carried(near, procedure.equations)
        procedure.may_soften = self.may_soften and not near
        return procedure

    def eigenvalue_errors(self, spectrum: Spectrum) -> Array:
        """The relative error of each eigenvalue, with its sign; NaN where no exact one is given."""
        assert self.eigen is not None
        parameters = spectrum.modes[0].assembler.problem.parameters
        exact = exact_eigenvalues(self.eigen, parameters, spectrum.numbers)
        return relative_errors(spectrum.eigenvalues, exact)


def _carried(solution: Solution | Stage, equations: Equations) -> dict[str, Array]:
    if isinstance(equations, CollocationEquations):
        assert isinstance(solution.equations, CollocationEquations) and solution.state is not None
        return equations.carried_over(solution.equations, solution.state)
    assert isinstance(solution, Solution)
    return {
        name: equations.assemblers[name].approximate(
            as_coefficient(field.assembler, field.state), project=False
        )
        for name, field in solution.fields.items()
    }
