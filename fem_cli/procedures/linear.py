"""One linear system of a run: check that the solver suits it, prepare it, and measure it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.analysis.condition import condition_number
from fem_cli.arrays import Array
from fem_cli.diagnostics.solver import (
    failed_estimate_caution,
    linear_cautions,
    no_spectrum_caution,
    sensitive_spectrum_caution,
    slow_caution,
)
from fem_cli.procedures.log import Log
from fem_cli.solvers.driver import Driver, LinearResult, Listener
from fem_cli.solvers.eigenvalues import MOST_UNKNOWNS, iteration_spectrum
from fem_cli.solvers.solver import Method, Solver, Stationary


class LinearSystem:
    """An operator with the run's solver. The set-up is shared by about `solves` loads."""

    def __init__(self, operator: Operator, solver: Solver, solves: int = 1) -> None:
        self.operator, self.solver, self.solves = operator, solver, solves
        self._driver: Driver | None = None
        self.is_trivial = operator.size <= (0 if operator.null is None else 1)

    @classmethod
    def of(cls, driver: Driver) -> "LinearSystem":
        """For a method that is prepared already."""
        system = cls(driver.operator, driver.solver)
        system._driver = driver
        return system

    def check(self) -> None:
        """Raise Unsuitable if the solver cannot take this system."""
        if not self.is_trivial:
            self.solver.check(self.operator)

    @property
    def driver(self) -> Driver:
        if self._driver is None:
            self._driver = Driver(self.solver, self.solver.prepare(self.operator, self.solves))
        return self._driver

    @property
    def method(self) -> Method | None:
        return None if self.is_trivial else self.driver.method

    def release(self) -> Method | None:
        """Free the factors or the levels. A stationary method is returned, as it may be studied."""
        method, self._driver = self.method, None
        return method if isinstance(method, Stationary) else None

    def solve(
        self, load: Array, listen: Listener | None = None, start: Array | None = None
    ) -> LinearResult:
        if self.is_trivial:
            return LinearResult(np.zeros(len(load)))
        return self.driver.solve(load, listen, start)

    def measure(self, log: Log, solves: int = 1) -> None:
        """Enter the size, the condition number and the radius. The run makes `solves` like it."""
        with log.timed("solve"):
            method = self.method
        with log.timed("spectrum"):
            log.record["nonzeros"] = self.operator.nonzeros
            if method and self.solver.measure.condition_number:
                with _estimating("condition number", log):
                    log.record["condition_number"] = condition_number(self.operator)
            if isinstance(method, Stationary):
                self._measure_radius(method, log, solves)
                self._measure_work(method, log)
                if self.solver.measure.spectrum:
                    _measure_spectrum(method, log)

    def _measure_radius(self, method: Stationary, log: Log, solves: int) -> None:
        record = log.record
        if self.solver.measure.spectral_radius:
            with _estimating("spectral radius", log):
                record["spectral_radius"] = method.radius.value
                record["spectral_radius_method"] = method.radius.method
        radius = self.driver.radius = record["spectral_radius"]
        if radius is not None and radius < 1 - 1e-14:
            sweeps = record["predicted_iterations"] = _sweeps(self.solver.tolerance, radius)
            if slow := slow_caution(method, sweeps * solves):
                log.warn(slow)
                log.watcher.warned(slow)

    def _measure_work(self, method: Stationary, log: Log) -> None:
        with _estimating("work of a sweep", log):
            work = method.work()
            log.record["iteration_nonzeros"] = work.nonzeros
            log.record["iteration_norm"] = work.norm
            if work.norm is not None and work.norm < 1 - 1e-9:
                # Sun, Chen and Yang (4.9): the error is at most norm^k / (1 - norm) times the
                # first change.
                reduction = self.solver.tolerance * (1 - work.norm)
                log.record["bound_iterations"] = _sweeps(reduction, work.norm)

    def report(self, result: LinearResult, log: Log) -> None:
        """Enter how the solve ended, and the solver's automatic choices."""
        record = log.record
        record["status"], record["message"] = result.status, result.message
        record["iterations"], record["residual"] = result.iterations, result.residual
        if self.method:
            record["solver"] = self.method.label or self.solver.label
            record["solver_details"] = self.method.details
        elif self.solver.name == "auto":
            record["solver"] = "direct"
        log.warn(*linear_cautions(result))


def _measure_spectrum(method: Stationary, log: Log) -> None:
    if method.operator.size > MOST_UNKNOWNS:
        log.warn(no_spectrum_caution(method.operator.size))
        return
    with _estimating("spectrum of the iteration", log):
        spectrum = iteration_spectrum(method)
        log.record["iteration_eigenvalues"] = [[z.real, z.imag] for z in spectrum.values.tolist()]
        log.warn(sensitive_spectrum_caution(spectrum.uncertainty))


@contextmanager
def _estimating(what: str, log: Log) -> Iterator[None]:
    """A failed estimate never costs the solve."""
    try:
        yield
    except Exception as error:
        log.warn(failed_estimate_caution(what, error))


def _sweeps(reduction: float, rate: float) -> int:
    return max(1, math.ceil(math.log(reduction) / math.log(max(rate, 1e-300))))
