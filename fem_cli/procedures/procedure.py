"""What every procedure offers, and the solution that it gives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.analysis.errors import shifted_to_the_mean
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler, Mode
from fem_cli.assemblers.instant import Instant
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.problem.coefficient import Coefficient
from fem_cli.procedures.log import Log
from fem_cli.solvers.driver import LinearResult
from fem_cli.solvers.solver import Method, Solver


class Table(NamedTuple):
    columns: list[str]
    rows: list[list[float]]


@dataclass(frozen=True)
class FieldSolution:
    """One field's part of a solution.

    Attributes:
        assembler: Which evaluates states. A nonlinear problem in it is frozen at the solution.
        state: The last one reached.
        snapshots: For heat, the times asked for, each with its state.
        up_to_a_constant: Whether the problem is pure Neumann, and the state has mean 0.
        rate: For heat, the derivative of the state in time.
        crossings: For each of `time.levels`, when each probe first reached it; NaN if never.
    """

    assembler: Assembler
    state: Array
    snapshots: list[tuple[float, Array]] = field(default_factory=list)
    up_to_a_constant: bool = False
    rate: Array | None = None
    crossings: Array | None = None

    def comparable_exact(self, state: Array, time: float) -> Coefficient | None:
        """The exact solution; in a pure Neumann problem, shifted to the state's mean."""
        exact = self.assembler.problem.exact
        if exact is None or not self.up_to_a_constant:
            return exact
        return shifted_to_the_mean(exact, self.assembler, state, time)


@dataclass(frozen=True)
class Spectrum:
    """Consecutive modes of an eigenproblem, after the `skipped` lowest."""

    modes: list[Mode]
    skipped: int

    @property
    def eigenvalues(self) -> Array:
        return np.array([mode.eigenvalue for mode in self.modes])

    @property
    def numbers(self) -> range:
        """The modes' places in the whole spectrum, from 1."""
        return range(self.skipped + 1, self.skipped + len(self.modes) + 1)


@dataclass(frozen=True)
class Solution:
    """What a procedure found.

    Attributes:
        fields: By name. A scalar problem has the one field u.
        is_valid: Whether their states are a solution, and not just the last that were reached.
        operator: The matrix of the last linear system.
        load: Its right-hand side, in a steady linear problem.
        linear: How that system was solved, with the iterations of all systems.
        method: By what; None if there was nothing to solve, or if it has been freed.
        history: For heat, the time, and each field's mean and probes.
        branch: For continuation, the points of the path.
        equations: Those of a problem that is nonlinear or has several fields, or is collocated.
        state: The state of those equations, which holds all fields.
        spectrum: The modes of an eigenproblem. The first of them is its field.
        algebraic_errors: States of the iterate less the solution, for the record's `smoothing`.
    """

    fields: dict[str, FieldSolution]
    is_valid: bool
    operator: Operator
    load: Array | None
    linear: LinearResult
    method: Method | None
    history: Table | None = None
    branch: Table | None = None
    equations: Equations | None = None
    state: Array | None = None
    spectrum: Spectrum | None = None
    algebraic_errors: Sequence[Array] = ()

    @property
    def constants(self) -> dict[str, float]:
        """The unknown constants of an ode problem."""
        if self.equations is None or self.state is None:
            return {}
        return self.equations.constants(self.state)

    @property
    def first(self) -> FieldSolution:
        """The field that the record's top-level results tell of."""
        return next(iter(self.fields.values()))

    @property
    def is_left_of_a_start(self) -> bool:
        """Whether the load is 0, so that the state is only what an iteration left of its start."""
        return self.load is not None and not self.load.any() and bool(self.linear.iterations)

    @property
    def time(self) -> float:
        return self.first.assembler.problem.end or 0.0

    def instant(self, name: str) -> Instant:
        """The solution as the assembler of one field needs it for fluxes and peaks."""
        own = self.fields[name]
        rate = -self.spectrum.modes[0].eigenvalue * own.state if self.spectrum else own.rate
        return Instant({name: each.state for name, each in self.fields.items()}, self.time, rate)

    @property
    def load_in_the_basis(self) -> Array | None:
        """The right-hand side that goes with `operator.galerkin`."""
        basis = self.operator.basis
        return self.load if self.load is None or basis is None else basis @ self.load


class Procedure(ABC):
    """Constructing one assembles the system and makes the last checks of the input."""

    def __init__(self, assembler: Assembler, solver: Solver, log: Log) -> None:
        self.assembler, self.solver, self.log = assembler, solver, log
        self.problem = assembler.problem

    @abstractmethod
    def run(self) -> Solution:
        """Solve, and enter the status and the facts of the solve in the record."""
