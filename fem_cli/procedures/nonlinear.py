"""A steady problem that is nonlinear or has several fields."""

from dataclasses import replace
from itertools import chain

import numpy as np
from scipy import sparse

from fem_cli.algebra.operator import MatrixOperator
from fem_cli.algebra.staircase import Staircase
from fem_cli.analysis.frozen import frozen_at
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.assemblers.nonlinear.choose import equations_of
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.config.nonlinear import NonlinearSection
from fem_cli.diagnostics.nonlinear import advice, nonlinear_cautions
from fem_cli.diagnostics.ode import conditioning_caution, ode_table_cautions
from fem_cli.diagnostics.resolution import resolution_cautions
from fem_cli.diagnostics.solver import failed_estimate_caution
from fem_cli.diagnostics.tables import table_cautions
from fem_cli.errors import Caution, Inadmissible, InputError, SolveError
from fem_cli.formula import table_calls
from fem_cli.nonlinear.failure import Cause
from fem_cli.nonlinear.inner import Inner
from fem_cli.nonlinear.iteration import NonlinearIteration
from fem_cli.nonlinear.newton import Newton
from fem_cli.nonlinear.picard import Picard, contraction
from fem_cli.nonlinear.softening import Softening, has_wandered
from fem_cli.nonlinear.start import guesses, starts
from fem_cli.nonlinear.system import NonlinearResult, SteadySystem, System
from fem_cli.problem.diffusion import refuse_indefinite_tensor
from fem_cli.problem.ode.problem import CollocatedProblem
from fem_cli.problem.unknowns import unknown_variable
from fem_cli.procedures.linear import LinearSystem
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import FieldSolution, Procedure, Solution
from fem_cli.solvers.solver import Solver

METHODS: dict[str, type[NonlinearIteration]] = {"newton": Newton, "picard": Picard}


class NonlinearProcedure(Procedure):
    """What steady and transient nonlinear runs share."""

    def __init__(
        self, assembler: Assembler, solver: Solver, log: Log, settings: NonlinearSection
    ) -> None:
        super().__init__(assembler, solver, log)
        self.settings = settings
        with log.timed("assemble"):
            self.equations = equations_of(assembler)
        log.record["unknowns"] = self.equations.size
        self.inner = Inner(solver, log.watcher.iterated)

    def finish(
        self,
        system: System,
        result: NonlinearResult,
        snapshots: list[tuple[float, Array]] | None = None,
        step: float | None = None,
    ) -> Solution:
        """Enter the facts of the last solve. `result` has the iterations of all, and the status."""
        log, equations = self.log, system.equations
        state = system.state(result.values)
        fields = self._fields(equations, state, snapshots or [])
        has_stalled = result.cause in (Cause.STAGNATION, Cause.SINGULAR, Cause.SLOW)
        if result.status == "converged" or (has_stalled and not self.problem.is_transient):
            self._refuse_indefinite_tensors(fields, result)
        is_valid = result.status == "converged"
        with log.timed("spectrum"):
            linear = self._last_linear_system(system, result)
        if log.is_read:
            linear.measure(log)
        residuals = result.relative_residuals
        message = result.message
        if message and result.cause:
            message += f"; {advice(self.problem, self.settings, result)}"
        outcome = replace(
            self.inner.latest, values=result.values, status=result.status, message=message
        )
        outcome.residual = residuals[-1] if residuals else np.nan
        linear.report(outcome, log)
        with log.timed("spectrum"):
            log.record["nonlinear"] = {
                "method": self.settings.method,
                "iterations": result.iterations,
                "residuals": residuals,
                "order": result.order if is_valid else None,
                "contraction": self._contraction(system, result),
            }
            if is_valid and log.is_read:
                log.warn(*nonlinear_cautions(result, equations))
                if isinstance(equations, CollocationEquations):
                    assert isinstance(linear.operator, Staircase)
                    log.warn(conditioning_caution(equations, linear.operator, state))
                    log.warn(*ode_table_cautions(equations, state))
                if self.problem.is_transient:
                    log.warn(*self._earlier_table_cautions(snapshots or []))
                for field in fields.values():
                    log.warn(*resolution_cautions(field.assembler, step))
        operator = linear.operator
        if self.inner.driver and self.inner.operator:
            operator = self.inner.operator  # without the scaling of the fields
        method = self.inner.method
        return Solution(
            fields, is_valid, operator, None, outcome, method, equations=equations, state=state
        )

    def _fields(
        self, equations: Equations, state: Array, snapshots: list[tuple[float, Array]]
    ) -> dict[str, FieldSolution]:
        states = equations.split(state)
        return {
            name: FieldSolution(
                frozen_at(assembler, states),
                states[name],
                [(time, equations.split(snapshot)[name]) for time, snapshot in snapshots],
            )
            for name, assembler in equations.assemblers.items()
        }

    def _refuse_indefinite_tensors(
        self, fields: dict[str, FieldSolution], result: NonlinearResult
    ) -> None:
        """The iterations check only a tensor's diagonal. This also explains a stagnation."""
        for field in fields.values():
            problem = field.assembler.problem
            if not (problem.tensor and problem.is_nonlinear):
                continue
            centres = field.assembler.cell_lengths()[0]
            for entry in chain.from_iterable(problem.tensor):  # so that the message can name u
                if entry.lookup:
                    centres = centres | {n: entry.lookup(n, centres) for n in entry.unknowns}
            try:
                refuse_indefinite_tensor(problem, centres, problem.end or 0.0)
            except InputError as error:
                result.status, result.cause = "diverged", None  # the message has its own advice
                result.message = f"at the last iterate, {error.message}"

    def _earlier_table_cautions(self, snapshots: list[tuple[float, Array]]) -> list[Caution]:
        """For tables that a heat run left before its end. The last state is judged elsewhere."""
        equations, cautions = self.equations, []
        forms = [each.problem.form for each in equations.assemblers.values()]
        terms = (term for form in forms for term in form.stiffness + form.mass + form.load)
        if not any(table_calls(term.coefficient.tree) for term in terms):
            return []
        initial = {
            name: each.initial_unknowns(False) for name, each in equations.assemblers.items()
        }
        states = [equations.state(equations.joined(initial)), *(state for _, state in snapshots)]
        for state in states:
            for each in equations.assemblers.values():
                if each.problem.is_nonlinear:
                    cautions += table_cautions(frozen_at(each, equations.split(state)).problem)
        return cautions[:1]

    def _last_linear_system(self, system: System, result: NonlinearResult) -> LinearSystem:
        if self.inner.driver:
            return LinearSystem.of(self.inner.driver)
        try:
            operator = system.operator(result.values, self.settings.method == "picard")
        except Inadmissible:
            operator = MatrixOperator(
                sparse.csr_array((system.equations.size,) * 2), self.problem.dimension, True
            )
        linear = LinearSystem(operator, self.solver)
        linear.is_trivial = True  # nothing was solved with it
        return linear

    def _contraction(self, system: System, result: NonlinearResult) -> float | None:
        """Also of an iteration that ran out of steps, since the radius tells why."""
        is_wanted = self.settings.method == "picard" and self.solver.measure.spectral_radius
        if not is_wanted or result.status == "diverged":
            return None
        try:
            return contraction(system, result.values)
        except (SolveError, Inadmissible, np.linalg.LinAlgError) as error:
            self.log.warn(failed_estimate_caution("contraction", error))
            return None


class Nonlinear(NonlinearProcedure):
    """A steady problem, by one nonlinear solve."""

    def __init__(
        self, assembler: Assembler, solver: Solver, log: Log, settings: NonlinearSection
    ) -> None:
        super().__init__(assembler, solver, log, settings)
        self.carried: dict[str, Array] = {}  # fields' unknowns from another mesh, to start from
        self.may_soften = False
        for name, each in self.equations.assemblers.items():
            _refuse_floating_field(name, each, self.equations)

    def solve_from_the_start(self, system: System) -> NonlinearResult:
        """If no step can be taken from any start, the failure is that of the first."""
        failures = []
        for start in starts(system.equations, self.carried or guesses(system.equations)):
            result = self.solve(system, start)
            if result.iterations or result.status == "converged":
                return result
            failures.append(result)
        return failures[0]

    def solve(self, system: System, start: Array) -> NonlinearResult:
        method, listen = METHODS[self.settings.method], self.log.watcher.nonlinear_iterated
        return method(system, start, self.settings, self.inner, listen).solve()

    def _softened(self, system: System, first: NonlinearResult) -> NonlinearResult:
        """For collocation, a second try by way of easier problems."""
        if not isinstance(self.assembler, CollocationAssembler):
            return first
        softening = Softening(self.settings)
        stage = softening.solution(self.assembler)
        if stage is None:
            return first
        result = self.solve(system, stage.state)
        result.iterations += first.iterations + softening.iterations
        return result

    def run(self) -> Solution:
        system = SteadySystem(self.equations)
        self.log.watcher.solving(self.log.record, self.solver.tolerance)
        with self.log.timed("solve"):
            result = self.solve_from_the_start(system)
            is_doubtful = result.status != "converged" or has_wandered(
                self.problem, result.iterations
            )
            if is_doubtful and self.may_soften:
                result = self._softened(system, result)
        return self.finish(system, result)


def _refuse_floating_field(name: str, assembler: Assembler, equations: Equations) -> None:
    """A field whose value no equation depends on is fixed only up to a constant."""
    problem = assembler.problem
    if isinstance(problem, CollocatedProblem):
        return  # its Jacobian tells
    if problem.has_dirichlet or any(term.is_zeroth_order for term in problem.form.stiffness):
        return
    for other in equations.assemblers.values():
        form = other.problem.form
        if any(
            term.coefficient.depends_on(unknown_variable(name))
            for term in form.stiffness + form.load
        ):
            return
    raise InputError(
        f"nothing fixes the level of {name}: it has only Neumann or periodic conditions, and no "
        "term depends on its value; give one side a Dirichlet or Robin condition",
        (*problem.diffusion.key[:-1], "boundary"),
    )
