"""The linear solves inside a nonlinear iteration."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from fem_cli.algebra.operator import MatrixOperator, Operator
from fem_cli.arrays import Array
from fem_cli.errors import SolveError
from fem_cli.solvers.driver import Driver, LinearResult, Listener
from fem_cli.solvers.solver import Factorisation, Iteration, Method, Solver


class InnerFailure(Exception):
    """The linear solver gave no correction. Without a message, the matrix is singular."""

    @property
    def is_singular(self) -> bool:
        return not self.args


@dataclass(frozen=True)
class Scaling:
    """The factors of a matrix's rows and columns that bring all fields to one unit."""

    rows: Array
    columns: Array

    def of(self, operator: Operator) -> Operator:
        matrix = sparse.diags_array(self.rows) @ operator.matrix @ sparse.diags_array(self.columns)
        scaled = MatrixOperator(matrix, operator.dimension, False, operator.blocks)
        scaled.coercive = operator.coercive
        return scaled


@dataclass
class Inner:
    """The run's linear solver, with the count of all its iterations.

    Attributes:
        solves: About how many loads share an operator.
        latest: The result of the last solve, with the iterations of all.
        driver: That of the last operator, after its scaling.
        operator: The last operator, as it was given.
        scaling: Its scaling, if it has one.
    """

    solver: Solver
    listen: Listener | None = None
    solves: int = 2
    latest: LinearResult = field(default_factory=lambda: LinearResult(np.zeros(0)))
    driver: Driver | None = None
    operator: Operator | None = None
    scaling: Scaling | None = None

    @property
    def method(self) -> Method | None:
        return self.driver.method if self.driver else None

    @property
    def is_direct(self) -> bool:
        return self.driver is None or isinstance(self.method, Factorisation)

    def release(self) -> None:
        """Free the last operator and its factors, before the next are made."""
        self.driver = self.operator = None

    def prepare(self, operator: Operator, scaling: Scaling | None = None) -> None:
        """Raises Unsuitable if the solver cannot take the operator, and InnerFailure."""
        self.release()
        self.operator, self.scaling = operator, scaling
        if not operator.size:
            return
        if scaling:
            operator = scaling.of(operator)
        if not (operator.may_amplify or operator.diagonal().any()):
            raise InnerFailure
        self.solver.check(operator)
        try:
            method = self.solver.prepare(operator, self.solves)
        except SolveError:
            raise InnerFailure from None
        if isinstance(method, Iteration):
            method.tolerance = math.inf  # the outer iteration sees to the accuracy
        self.driver = Driver(self.solver, method)

    def solve(self, load: Array, reduction: float) -> Array:
        """With the prepared operator. An iteration stops at that relative residual."""
        if self.driver is None:
            return load
        if self.driver.operator.may_amplify and isinstance(self.method, Factorisation):
            values = self.method.solve(load)  # no residual would tell anything of such a solve
            if not np.isfinite(values).all():
                raise InnerFailure
            return values
        if not self.is_direct and self.solver.stop != "change":
            tolerance = max(reduction, self.solver.tolerance)
            self.driver.solver = self.solver.model_copy(update={"tolerance": tolerance})
        if self.scaling:
            load = load * self.scaling.rows
        try:
            result = self.driver.solve(load, self.listen)
        except SolveError as error:
            if self.is_direct:
                raise InnerFailure from None
            raise InnerFailure(str(error)) from None
        finally:
            self.driver.solver = self.solver
        count = self.latest.iterations
        if result.iterations is not None:
            count = result.iterations + (count or 0)
        self.latest = replace(result, iterations=count, at_rounding=False, hidden=None)
        if not result.claims_a_solution:
            raise InnerFailure(f"the linear solver {self.solver.label} fails: {result.message}")
        return result.values * self.scaling.columns if self.scaling else result.values
