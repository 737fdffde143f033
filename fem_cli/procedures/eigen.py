"""An eigenproblem: -div(diffusion grad u) + reaction u = lambda capacity u."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import Array, largest
from fem_cli.assemblers.assembler import Assembler, Mode
from fem_cli.config.eigen import EigenSection
from fem_cli.diagnostics.eigenvalues import complex_caution, rounding_caution
from fem_cli.diagnostics.resolution import resolution_cautions
from fem_cli.eigen.choose import Iterating, eigen_memory, eigenpairs, numbered_eigenpairs
from fem_cli.eigen.pencil import Found, Pencil, Wanted
from fem_cli.errors import SolveError, Unsuitable
from fem_cli.problem.problem import Problem
from fem_cli.procedures.coarse_modes import coarse_modes
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import FieldSolution, Procedure, Solution, Spectrum
from fem_cli.solvers.driver import LinearResult
from fem_cli.solvers.solver import Solver

_HIGH_ORDER_TOLERANCE = 1e-13  # a basis of high order would show the error of an iteration
_WORST_RESIDUAL = 1e-6  # no eigenpair with a larger one is reported
# A mode is positive where it first reaches this share of its largest size. A round share would be
# the very value of some symmetric mode at a node.
_PEAK = 0.4871


def refuse_unsuitable_solver(solver: Solver) -> None:
    """Iterations, radii and residuals of a linear solver would say nothing of an eigenproblem."""
    if solver.name not in ("auto", "direct"):
        message = f"{solver.name} solves linear systems, and an eigenproblem is none"
        raise Unsuitable(f"{message}; use auto, or direct", "solver")
    if solver.measure.condition_number:
        message = "an eigenproblem solves no system that has one; remove this, or use type: bvp"
        raise Unsuitable(message, "solver.measure.condition_number")


def modes_memory(size: Size, section: EigenSection, solver: Solver) -> float:
    """About the bytes that the modes take to find, beyond those of the assembled system."""
    wanted = Wanted(section.count_among(size.unknowns), section.near)
    return eigen_memory(size, wanted, may_iterate=solver.name == "auto")


@dataclass
class _Search:
    """What the assembler's `modes` is given to solve with. It keeps the last that it found."""

    wanted: Wanted
    floor: float
    skipped: int | None
    iterating: Iterating | None
    found: Found | None = None

    def __call__(self, stiffness: Operator, mass: Operator) -> Eigenpairs:
        pencil = Pencil(stiffness, mass, self.floor)
        if self.skipped:
            self.found = numbered_eigenpairs(pencil, self.skipped, self.wanted)
        else:
            self.found = eigenpairs(pencil, self.wanted, self.iterating)
        return self.found.pairs


class Eigen(Procedure):
    """With `counterpart`, it finds the modes of the same numbers as that spectrum's."""

    def __init__(
        self,
        assembler: Assembler,
        solver: Solver,
        log: Log,
        section: EigenSection,
        counterpart: Spectrum | None = None,
    ) -> None:
        super().__init__(assembler, solver, log)
        unknowns = assembler.unknowns
        self.wanted = Wanted(section.count_among(unknowns), section.near)
        self.skipped = None
        if counterpart:
            self.skipped = counterpart.skipped
            near = float(np.median(counterpart.eigenvalues)) if self.skipped else None
            self.wanted = Wanted(len(counterpart.modes), near)
        if not unknowns:
            raise Unsuitable("this mesh has no unknowns, so no eigenvalues; use more cells", "mesh")
        if self.wanted.count + (self.skipped or 0) > unknowns:
            raise Unsuitable(
                f"{self.wanted.count} eigenvalues are asked for, but {assembler.basis.label} has "
                f"only {unknowns} unknowns on this mesh; use more cells, or count: all",
                "eigen.count",
            )
        with log.timed("assemble"):
            self.operator = assembler.system()
            assembler.system(0.0, 0.0, 1.0)  # so that `fem check` meets a bad capacity

    def run(self) -> Solution:
        log, record = self.log, self.log.record
        if log.is_read:
            with log.timed("spectrum"):
                record["nonzeros"] = self.operator.nonzeros
                log.warn(*resolution_cautions(self.assembler))
        log.watcher.solving(record, self.solver.tolerance)
        iterating = None
        if self.solver.name == "auto":
            tolerance = self.solver.tolerance
            if self.assembler.accuracy > 2:
                tolerance = min(tolerance, _HIGH_ORDER_TOLERANCE)
            iterating = Iterating(tolerance, partial(coarse_modes, self.assembler))
        search = _Search(self.wanted, _least_quotient(self.problem), self.skipped, iterating)
        with log.timed("solve"):
            modes = list(map(_standardised, self.assembler.modes(search)))
        residual = max(mode.residual for mode in modes)
        if not all(mode.residual <= _WORST_RESIDUAL for mode in modes):
            raise SolveError(
                f"an eigenpair has a residual of {residual:.1e}, as rounding errors swamp it; "
                "use coefficients of less contrast, or another basis"
            )
        found = search.found
        record["status"], record["message"], record["residual"] = "converged", None, residual
        record["solver"] = "direct"
        if found and found.iterations is not None:
            record["solver"], record["iterations"] = found.algorithm.lower(), found.iterations
        elif found:
            record["solver_details"] = {"algorithm": found.algorithm}
        log.warn(complex_caution(found.imaginary if found else 0.0))
        spectrum = Spectrum(modes, found.skipped if found else 0)
        log.warn(rounding_caution(modes, spectrum.numbers))
        first = FieldSolution(modes[0].assembler, modes[0].state)
        result = LinearResult(np.empty(0), residual=residual)
        fields = {self.problem.name: first}
        return Solution(fields, True, self.operator, None, result, None, spectrum=spectrum)


def _least_quotient(problem: Problem) -> float:
    """About the least reaction / capacity. Only a negative Robin term puts an eigenvalue lower."""
    if problem.reaction.is_zero:
        return 0.0
    points = problem.domain.interior()[0]
    return float(np.min(problem.reaction(points) / problem.capacity(points)))


def _standardised(mode: Mode) -> Mode:
    """With a sign that does not depend on the method. An eigenvalue within rounding of 0 is 0."""
    values: Array = mode.state.ravel()
    peak = int(np.argmax(np.abs(values) >= _PEAK * largest(values)))
    eigenvalue = mode.eigenvalue if abs(mode.eigenvalue) > mode.rounding else 0.0
    return replace(mode, eigenvalue=eigenvalue, state=np.sign(values[peak]) * mode.state)
