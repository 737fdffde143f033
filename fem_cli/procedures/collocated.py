"""A linear problem by collocation: one system for all functions."""

import numpy as np

from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.diagnostics.ode import conditioning_caution, resonance
from fem_cli.diagnostics.resolution import resolution_cautions
from fem_cli.errors import Inadmissible, InputError
from fem_cli.procedures.linear import LinearSystem
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import FieldSolution, Procedure, Solution
from fem_cli.solvers.solver import Factorisation, Solver


class LinearCollocation(Procedure):
    def __init__(self, assembler: CollocationAssembler, solver: Solver, log: Log) -> None:
        super().__init__(assembler, solver, log)
        with log.timed("assemble"), np.errstate(all="ignore"):
            self.equations = equations = CollocationEquations(assembler)
            zero = np.zeros(equations.size)
            try:
                self.load = equations.residual(zero)
            except Inadmissible as error:
                raise InputError(f"{error}; mend the formula", "problem") from None
            self.operator = equations.operator(zero)
        log.record["unknowns"] = equations.size
        self.system = LinearSystem(self.operator, solver)
        self.system.check()

    def run(self) -> Solution:
        equations, system, log = self.equations, self.system, self.log
        with log.timed("solve"):
            try:
                self.operator.banded_inverse()
            except np.linalg.LinAlgError:
                raise resonance(equations) from None
        if log.is_read:
            system.measure(log)
        log.watcher.solving(log.record, self.solver.tolerance)
        with log.timed("solve"):
            result = system.solve(self.load, log.watcher.iterated)
            if isinstance(method := system.method, Factorisation):
                # One step of refinement makes the error small in each row (Skeel, 1980).
                result.values += method.solve(self.load - self.operator.apply(result.values))
        system.report(result, log)
        state = result.values
        if log.is_read and result.status == "converged":
            with log.timed("spectrum"):
                log.warn(conditioning_caution(equations, self.operator, state))
                for assembler in equations.assemblers.values():
                    log.warn(*resolution_cautions(assembler))
        states = equations.split(state)
        return Solution(
            {
                name: FieldSolution(each, states[name])
                for name, each in equations.assemblers.items()
            },
            result.status != "diverged",
            self.operator,
            self.load,
            result,
            system.method,
            equations=equations,
            state=state,
        )
