"""ODE boundary value problems against `solve_bvp`, at the same true error."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from itertools import count
from typing import Any

import numpy as np

import fem_cli
from benchmarks.measure import Row, Scale, agreement, call
from benchmarks.peers.classic_odes import CLASSICS, Classic

_TRUE_ERROR = 1e-8  # of each function, beside its largest value
_REFERENCE = 1e-11  # the accuracy of the solution that stands for the true one
_TOLERANCES = 10.0 ** -np.arange(1, 11, 0.25)  # the loosest first
_SAMPLES = 20_001
_BRIEFLY = 0.4  # seconds for which each call is repeated

_CALLS = count()


def _fresh_run(config: dict[str, Any]) -> fem_cli.Run:
    """A parameter that is new in each call keeps fem from remembering the parsed problem."""
    return fem_cli.run(config | {"parameters": {"call": next(_CALLS)}})


def _ours(problem: Classic, accuracy: float) -> fem_cli.Run:
    return _fresh_run(problem.config(accuracy))


def _places(problem: Classic) -> Any:
    """Evenly spread, and crowded at the ends and in the middle, where the layers are."""
    low, high = problem.interval
    near = (high - low) * np.geomspace(1e-7, 0.1, _SAMPLES // 10)
    middle = (low + high) / 2
    crowds = [low + near, high - near, middle - near, middle + near]
    return np.concatenate([np.linspace(low, high, _SAMPLES), *crowds])


def _our_values(problem: Classic, run: fem_cli.Run) -> Any:
    if run.status != "converged":
        return np.nan
    return np.array([run.solution(_places(problem), field=name) for name in problem.orders])


def _their_values(problem: Classic, result: Any) -> Any:
    if not result.success:
        return np.nan
    firsts = np.cumsum([0, *problem.orders.values()])[:-1]
    return result.sol(_places(problem))[firsts]


def _loosest(values_at: Callable[[float], Any], true: Any) -> float:
    """The search is outside the clock. That the peer gets there also confirms the reference."""
    for tolerance in _TOLERANCES.tolist():
        errors = np.abs(values_at(tolerance) - true).max(axis=1) / np.abs(true).max(axis=1)
        if errors.max() <= _TRUE_ERROR:
            return tolerance
    raise RuntimeError("no tolerance gives the true error")


def _row(problem: Classic, scale: Scale) -> Row:
    ours, theirs = partial(_ours, problem), problem.with_solve_bvp
    true = _our_values(problem, ours(_REFERENCE))
    accuracy = _loosest(lambda each: _our_values(problem, ours(each)), true)
    tolerance = _loosest(lambda each: _their_values(problem, theirs(each)), true)
    our_time, run = scale.best(call(_fresh_run, problem.config(accuracy)), _BRIEFLY)
    their_time, result = scale.best(call(theirs, tolerance), _BRIEFLY)
    values = _our_values(problem, run), _their_values(problem, result)
    return Row(
        problem.name,
        f"warm; whole call; {run.unknowns:,} unknowns",
        f"solve_bvp, {result.y.size:,} unknowns",
        our_time,
        their_time,
        agreement=agreement(*values, 2 * _TRUE_ERROR),
    )


def odes(scale: Scale) -> Iterator[Row]:
    rows = []
    for problem in CLASSICS[-2:] if scale.is_small else CLASSICS:
        rows.append(_row(problem, scale))
        yield rows[-1]
    yield Row(
        f"{len(rows)} classic ODE boundary value problems to an error of 1e-8",
        "warm; whole call; geometric mean of the rows above",
        "solve_bvp with Jacobians",
        statistics.geometric_mean(row.ours for row in rows),
        statistics.geometric_mean(row.theirs or 0.0 for row in rows),
        target=2,
        is_headline=True,
    )
    cells = scale.pick(50_000, 200)
    (blasius,) = (each.config(_TRUE_ERROR) for each in CLASSICS if each.name == "Blasius")
    fixed = blasius | {"accuracy": None, "basis": "collocation:4"}
    fixed["measure"] = {"error_estimate": False}
    large, small = (
        scale.best(call(_fresh_run, fixed | {"mesh": {"cells": each}}), _BRIEFLY)[0]
        for each in (cells, cells // 10)
    )
    yield Row(
        f"Blasius, collocation:4 on {cells:,} cells",
        "warm; whole call",
        "fem on a tenth of the cells",
        large,
        small,
        target=13,
        is_ceiling=True,
    )
