"""Run any method to one stopping rule, so that all counts compare."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, largest, norm
from fem_cli.errors import SolveError
from fem_cli.record import Status
from fem_cli.solvers.direct import SINGULAR, Direct, rounding_floor, scaled_residual
from fem_cli.solvers.solver import Factorisation, Iteration, Method, Solver, Stationary

Listener = Callable[[int, float], None]  # takes the count so far and the relative residual

_PATIENCE = 300  # iterations that `auto` gives its choice before it turns to a direct solve
_SAFE_PEAK = 1e60  # norms square their entries, so loads are scaled to between 1 / this and this
_NO_SOLUTION = 0.05  # a direct solve that leaves this relative residual has met a singular matrix
_NEAR_FLOOR = 1000  # a residual within this factor of `rounding_floor` is put down to rounding
_ABOVE_FLOOR = 10  # about what an iteration reaches, as a multiple of `rounding_floor`
# How many times the tolerance the residual may be with its rows scaled alike. `auto` is stricter,
# since it can mend an excess that would not be worth a warning. No tolerance excuses the last.
_HIDDEN_EXCESS, _HIDDEN_EXCESS_FOR_AUTO, _ALWAYS_HIDDEN = 1000, 30, 0.3
# The growth over the best residual that counts as divergence. A convergent method may grow for a
# while if its iteration matrix is far from normal.
_GROWTH_IF_CONVERGENT, _GROWTH_IF_UNKNOWN, _GROWTH_IF_DIVERGENT = 1e100, 1e10, 10.0
_ONLY_NULL = 1e-14  # what rounding leaves of a null vector, once that is taken out of it
_KRYLOV_EXHAUSTED = 1e-25  # a running residual so far below rounding will not move the iterate


@dataclass
class LinearResult:
    """How one solve ended.

    Attributes:
        values: The solution, or the last iterate.
        status: `converged`, `diverged` or `max-iterations`.
        message: Why it did not converge.
        iterations: None for a direct solve.
        residual: The true relative residual.
        history: Pairs of a count and a relative residual.
        at_rounding: Whether the tolerance was missed only because rounding allows no better.
        hidden: The residual with all rows scaled alike, if that is far above the tolerance.
    """

    values: Array
    status: Status = "converged"
    message: str | None = None
    iterations: int | None = None
    residual: float = 0.0
    history: list[tuple[int, float]] = field(default_factory=list)
    at_rounding: bool = False
    hidden: float | None = None

    @property
    def claims_a_solution(self) -> bool:
        return self.status == "converged" or self.at_rounding


class Driver:
    """Solves with one prepared method, for any number of loads."""

    def __init__(self, solver: Solver, method: Method) -> None:
        self.solver, self.method = solver, method
        self.radius: float | None = None  # set once it has been measured
        self._direct: Direct | None = None

    @property
    def operator(self) -> Operator:
        return self.method.operator

    def solve(
        self, load: Array, listen: Listener | None = None, start: Array | None = None
    ) -> LinearResult:
        """An iteration begins at `start`, or at zero. `listen` hears of each of its steps.

        Residuals are relative to the load, and errors to the solution. If those are 0, the
        residual and the error of the start stand in for them.
        """
        peak = largest(load)
        if start is not None and not self._needs(start):
            start = None
        if start is not None and peak == 0:
            peak = largest(self.operator.apply(start))
        if not math.isfinite(peak):
            raise SolveError("the right-hand side overflows; rescale the problem's units")
        if peak == 0:
            iterations = 0 if isinstance(self.method, Iteration) else None
            return LinearResult(np.zeros(len(load)), iterations=iterations)
        with np.errstate(all="ignore"):
            if 1 / _SAFE_PEAK < peak < _SAFE_PEAK:
                return self._solve(load, 1.0, listen, start)
            unit = 2.0 ** math.floor(math.log2(peak))
            result = self._solve(load / unit, unit, listen, None if start is None else start / unit)
            return replace(result, values=result.values * unit)

    def _needs(self, start: Array) -> bool:
        """Whether the start changes anything. A null vector is as good as zero."""
        if not isinstance(self.method, Iteration):
            return False
        return largest(self.operator.without_null(start)) > _ONLY_NULL * largest(start)

    def _solve(
        self, load: Array, unit: float, listen: Listener | None, start: Array | None = None
    ) -> LinearResult:
        method = self.method
        if isinstance(method, Factorisation):
            return self._solve_directly(method, load)
        assert isinstance(method, Iteration)
        if method.fallback is None:
            return self._iterate(method, load, start, unit, listen, self.solver.max_iterations)
        with suppress(SolveError):
            result = self._iterate(method, load, start, unit, listen, _PATIENCE)
            if result.hidden:
                depth = self.solver.tolerance * max(result.residual, 1e-16) / result.hidden
                result = self._iterate(method, load, start, unit, listen, _PATIENCE, depth)
            if result.claims_a_solution and not result.hidden:
                missed = result.at_rounding and result.residual > self.solver.tolerance
                return replace(result, status="converged", message=None, at_rounding=missed)
        self.method = method.fallback()
        return self._solve(load, unit, listen) if load.any() else self.solve(load)

    def _iterate(
        self,
        method: Iteration,
        load: Array,
        start: Array | None,
        unit: float,
        listen: Listener | None,
        limit: int,
        depth: float | None = None,
    ) -> LinearResult:
        result = _Loop(self, method, load, start, unit, listen).run(limit, depth)
        stops_on_residual = result.claims_a_solution and self.solver.stop == "residual"
        if stops_on_residual and self.operator.uneven_rows is not None and load.any():
            residual, floor = scaled_residual(self.operator, result.values, load)
            excess = _HIDDEN_EXCESS_FOR_AUTO if method.fallback else _HIDDEN_EXCESS
            allowed = min(excess * self.solver.tolerance, _ALWAYS_HIDDEN)
            if residual > max(allowed, _NEAR_FLOOR * floor):
                result.hidden = residual
        return result

    def _solve_directly(self, method: Factorisation, load: Array) -> LinearResult:
        values = method.solve(load)
        if self.operator.may_amplify:
            if not np.isfinite(values).all():
                raise SolveError(SINGULAR)
            residual = self.operator.residual_norm(values, load) / norm(load)
            return LinearResult(values, residual=residual)
        residual, floor = scaled_residual(self.operator, values, load)
        # A residual that happens to round to 0 proves nothing if the solution is huge.
        if not (residual < _NO_SOLUTION and floor < _NO_SOLUTION):
            raise SolveError(SINGULAR)
        if self.operator.uneven_rows is not None:
            residual = self.operator.residual_norm(values, load) / norm(load)
        return LinearResult(values, residual=residual, at_rounding=residual > self.solver.tolerance)

    def reference(self, load: Array) -> Array:
        """The direct solution, against which `stop: error` measures."""
        self._direct = self._direct or Direct(self.operator)
        return self._direct.solve(load)


class _Verdict(Enum):
    CHECK = auto()  # the running residual says to stop, and the true one must confirm it
    CONVERGED = auto()
    DIVERGED = auto()
    LIMIT = auto()
    STALLED = auto()
    ROUNDING = auto()


class _Loop:
    """The iterations of one solve."""

    def __init__(
        self,
        driver: Driver,
        method: Iteration,
        load: Array,
        start: Array | None,
        unit: float,
        listen: Listener | None,
    ) -> None:
        self.method, self.operator = method, method.operator
        self.is_stationary = isinstance(method, Stationary)
        self.radius = driver.radius
        self.load, self.load_norm = load, norm(load)
        self.start, self.first = start, 1.0  # and its relative residual
        if start is not None:
            residual = self.operator.residual_norm(start, load)
            self.load_norm = self.load_norm or residual
            self.first = residual / self.load_norm
        self.listen = listen
        self.stop = driver.solver.stop
        self.tolerance = min(driver.solver.tolerance, method.tolerance)
        # From this residual on, an aim that rounding does not allow is given up.
        self.settle_from = 0.0
        if self.stop == "residual" and not method.aims_past_rounding:
            self.settle_from = driver.solver.tolerance
        if self.stop == "change":
            self.tolerance /= unit
        # What an iterate is measured against: the one before it, or the solution.
        self.reference: Array = np.zeros(len(load))
        self.error_unit = 1.0
        if self.stop == "error" and load.any():
            self.reference = self.operator.without_null(driver.reference(load))
            self.error_unit = norm(self.reference)
        elif self.stop == "error" and start is not None:
            self.error_unit = norm(self.operator.without_null(start))
        elif self.stop == "change" and start is not None:
            self.reference = start
        self.count = 0
        self.history = [(0, self.first)]
        self.best, self.best_at = self.first, 0

    def run(self, limit: int, depth: float | None) -> LinearResult:
        """`depth` drives the running residual that far down, past the tolerance and past rounding.

        A Krylov method's running residual drifts from the true one. So the true one is checked,
        and the method restarts for as long as each pass halves it.
        """
        values: Array = np.zeros(len(self.load)) if self.start is None else self.start.copy()
        if self.start is not None and self.is_solved_at_the_start(values):
            return self.result(values, self.first, _Verdict.CONVERGED)
        if depth:
            self.settle_from = 0.0
        goal, before = depth or max(self.tolerance, 1e-15), self.first
        while True:
            values, verdict = self.one_pass(values, goal, limit)
            true = self.operator.residual_norm(values, self.load) / self.load_norm
            if verdict is not _Verdict.CHECK:
                return self.result(values, true, verdict)
            if true <= (self.tolerance if self.stop == "residual" else 0):
                return self.result(values, true, _Verdict.CONVERGED)
            if self.count >= limit:
                return self.result(values, true, _Verdict.LIMIT)
            if not true < before / 2:
                verdict = _Verdict.ROUNDING if self.near_floor(values, true) else _Verdict.STALLED
                return self.result(values, true, verdict)
            goal, before = max(self.tolerance / 2, true * 1e-3), true

    def is_solved_at_the_start(self, values: Array) -> bool:
        if self.stop == "error":
            return self.measure(values) <= self.tolerance
        return self.first <= (self.tolerance if self.stop == "residual" else 0)

    def one_pass(self, start: Array, goal: float, limit: int) -> tuple[Array, _Verdict]:
        if self.stop != "residual":
            goal = 0.0 if self.is_stationary else _KRYLOV_EXHAUSTED
        iterate = None
        for iterate in self.method.iterates(self.load, start):
            self.count += 1
            residual = iterate.residual / self.load_norm
            self.log(residual)
            if self.stop != "residual" and self.measure(iterate.values()) <= self.tolerance:
                return iterate.values(), _Verdict.CONVERGED
            if goal < residual <= self.settle_from:
                goal = max(goal, self.settle(iterate.values()))
            if residual <= goal:
                return iterate.values(), _Verdict.CHECK
            if verdict := self.trouble(residual, iterate.values):
                return iterate.values(), verdict
            if self.count >= limit:
                return iterate.values(), _Verdict.LIMIT
        return (iterate.values() if iterate else start), _Verdict.CHECK

    def settle(self, values: Array) -> float:
        """Relax the method's aim to what rounding allows, and return that as a goal. Only once."""
        floor = rounding_floor(self.operator, values) / self.load_norm
        promised, self.settle_from = self.settle_from, 0.0
        self.tolerance = min(promised, max(self.tolerance, _ABOVE_FLOOR * floor))
        return min(promised / 2, floor)

    def measure(self, values: Array) -> float:
        """The error or the change, whichever stops the iteration."""
        if self.stop == "error":
            return norm(self.operator.without_null(values) - self.reference) / self.error_unit
        change = largest(values - self.reference)
        self.reference = values.copy()
        return change

    def log(self, residual: float) -> None:
        # Past ten thousand, keep nine thousand iterates for each power of ten.
        if self.count < 10_000 or self.count % 10 ** (len(str(self.count)) - 4) == 0:
            self.history.append((self.count, residual))
        if self.listen:
            self.listen(self.count, residual)

    def is_diverging(self, residual: float) -> bool:
        if not math.isfinite(residual):
            return True
        if self.radius is None:
            growth = _GROWTH_IF_UNKNOWN
        elif self.radius < 1:
            growth = _GROWTH_IF_CONVERGENT
        elif self.radius > 1 + 1e-9 and self.count >= 1000:
            growth = 1.0  # a radius barely above 1 could take for ever to show tenfold
        else:
            growth = _GROWTH_IF_DIVERGENT
        return self.count >= 3 and residual > growth * self.best

    def trouble(self, residual: float, values: Callable[[], Array]) -> _Verdict | None:
        if self.is_diverging(residual):
            return _Verdict.DIVERGED
        if residual < self.best * (1 - 1e-12):
            self.best, self.best_at = residual, self.count
            return None
        # Once a tenth of the iterations have gained nothing, ask why at every tenth one.
        idle = self.count - self.best_at
        if idle < max(10, self.count // 10) or idle % 10:
            return None
        if self.is_stationary and self.near_floor(values(), residual):
            return _Verdict.ROUNDING
        cannot_contract = self.radius is not None and self.radius >= 1 - 1e-13
        return _Verdict.DIVERGED if cannot_contract and idle >= 50 else None

    def near_floor(self, values: Array, residual: float) -> bool:
        if not residual < 0.01:
            return False  # an iterate that has blown up has a high floor too
        return residual * self.load_norm <= _NEAR_FLOOR * rounding_floor(self.operator, values)

    def result(self, values: Array, residual: float, verdict: _Verdict) -> LinearResult:
        is_solved = verdict in (_Verdict.ROUNDING, _Verdict.STALLED) and residual < 1e-12
        if is_solved and self.stop == "change" and not self.is_stationary:
            verdict = _Verdict.CONVERGED  # the next change would be 0
        statuses: dict[_Verdict | None, Status] = {
            _Verdict.CONVERGED: "converged",
            _Verdict.DIVERGED: "diverged",
        }
        earlier = [entry for entry in self.history if entry[0] < self.count]
        return LinearResult(
            values,
            status=statuses.get(verdict, "max-iterations"),
            message=self.message(residual, verdict),
            iterations=self.count,
            residual=residual,
            history=[*earlier, (self.count, residual)],
            at_rounding=verdict is _Verdict.ROUNDING,
        )

    def message(self, residual: float, verdict: _Verdict) -> str | None:
        radius = "" if self.radius is None else f"; the spectral radius is {self.radius:.9g}"
        left, count = f"{residual:.3g}", self.count
        messages = {
            _Verdict.DIVERGED: (
                f"the residual is not falling ({left} after {count} iterations){radius}"
            ),
            _Verdict.LIMIT: f"the residual is {left} at solver.max_iterations = {count}{radius}",
            _Verdict.STALLED: f"the iteration stagnates at a residual of {left}; try direct",
            _Verdict.ROUNDING: (
                f"the tolerance {self.tolerance:g} is below what rounding allows: the residual "
                f"stays at {left}; raise solver.tolerance"
            ),
        }
        return messages.get(verdict)
