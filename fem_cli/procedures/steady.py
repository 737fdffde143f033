"""A steady linear problem: one system."""

from fem_cli.analysis.balance import balanced_load
from fem_cli.analysis.nullspace import Nullspace, is_pure_neumann, refuse_loose_parts
from fem_cli.assemblers.assembler import Assembler
from fem_cli.diagnostics.resolution import resolution_cautions
from fem_cli.diagnostics.solver import nullspace_caution
from fem_cli.diagnostics.waves import dispersion_caution, resonance_caution
from fem_cli.errors import SolveError
from fem_cli.procedures.linear import LinearSystem
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import FieldSolution, Procedure, Solution
from fem_cli.procedures.start import Start, first_iterate, smoothing_states
from fem_cli.solvers.direct import SINGULAR
from fem_cli.solvers.solver import Solver


class Steady(Procedure):
    def __init__(
        self, assembler: Assembler, solver: Solver, log: Log, start: Start | None = None
    ) -> None:
        super().__init__(assembler, solver, log)
        self.start = None if start is None else first_iterate(start, assembler)
        self.nullspace: Nullspace | None = None
        with log.timed("assemble"):
            operator, self.load = assembler.system(), assembler.load()
            refuse_loose_parts(assembler, operator)
            if is_pure_neumann(assembler):
                self.nullspace = Nullspace(assembler, operator)
                self.load, removed = balanced_load(self.nullspace, self.load)
                log.warn(nullspace_caution(removed))
            assembler.release_stiffness()
        self.system = LinearSystem(operator, solver)
        self.system.check()

    def _check(self) -> None:
        assembler, operator, log = self.assembler, self.system.operator, self.log
        with log.timed("spectrum"):
            resonance = resonance_caution(assembler, operator)
            log.warn(resonance, dispersion_caution(assembler, operator))
            log.warn(*resolution_cautions(assembler))
        if resonance and resonance.is_singular:
            raise SolveError(SINGULAR)
        self.system.measure(log)

    def run(self) -> Solution:
        assembler, system, log = self.assembler, self.system, self.log
        if log.is_read:
            self._check()
        log.watcher.solving(log.record, self.solver.tolerance)
        with log.timed("solve"):
            result = system.solve(self.load, log.watcher.iterated, self.start)
            is_valid = result.status != "diverged"
            if self.nullspace and is_valid:
                result.values = self.nullspace.with_zero_mean(result.values)
            state = assembler.state(result.values)
        system.report(result, log)
        field = FieldSolution(assembler, state, up_to_a_constant=self.nullspace is not None)
        fields = {self.problem.name: field}
        with log.timed("spectrum"):
            errors = smoothing_states(assembler, system, self.load, self.start, log)
        return Solution(
            fields,
            is_valid,
            system.operator,
            self.load,
            result,
            system.release(),
            algebraic_errors=errors,
        )
