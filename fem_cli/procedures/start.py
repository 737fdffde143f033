"""The first iterate of a steady linear solve, and the algebraic error a few sweeps later."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fem_cli.arrays import Array, norm
from fem_cli.assemblers.assembler import Assembler
from fem_cli.diagnostics.solver import failed_estimate_caution
from fem_cli.errors import InputError
from fem_cli.problem.coefficient import Coefficient
from fem_cli.procedures.linear import LinearSystem
from fem_cli.procedures.log import Log
from fem_cli.solvers.solver import Iteration, Stationary

_USUAL_SWEEPS = (1, 3, 10)
_UNASKED_UP_TO = 20_000  # unknowns; the algebraic error takes a direct solve


@dataclass(frozen=True)
class RandomStart:
    """Each unknown is drawn evenly from [-1, 1]."""

    seed: int


Start = RandomStart | Coefficient


def first_iterate(start: Start, assembler: Assembler) -> Array:
    """The unknowns. Dirichlet values are the problem's own, whatever a formula says there."""
    if isinstance(start, RandomStart):
        return np.random.default_rng(start.seed).uniform(-1, 1, assembler.unknowns)
    unknowns = assembler.approximate(start, project=False)
    if not np.isfinite(unknowns).all():
        raise InputError("the start is not finite at some node; give one that is", start.key)
    return unknowns


def smoothing_states(
    assembler: Assembler, system: LinearSystem, load: Array, start: Array | None, log: Log
) -> list[Array]:
    """The algebraic error at the start and after a few sweeps, if that is wanted, as states.

    The record's `smoothing` gets its size at each. A failure never costs the solve.
    """
    method, counts = system.method, _wanted_sweeps(system, start is not None)
    if not (counts and isinstance(method, Iteration)):
        return []
    operator = system.operator
    try:
        solution = system.driver.reference(load) if load.any() else np.zeros(len(load))
        first = np.zeros(len(load)) if start is None else start
        with np.errstate(all="ignore"):
            errors = {
                count: operator.without_null(values - solution)
                for count, values in _iterates(method, load, first, counts)
            }
    except Exception as error:  # a plugin may raise anything
        log.warn(failed_estimate_caution("algebraic error", error))
        return []
    sizes = {count: (norm(error), norm(operator.apply(error))) for count, error in errors.items()}
    first_error, first_residual = sizes[0]
    if not first_residual:
        return []
    log.record["smoothing"] = [
        {"sweeps": count, "error": error / first_error, "residual": residual / first_residual}
        for count, (error, residual) in sizes.items()
    ]
    boundary_values = assembler.state(np.zeros(len(load)))
    return [assembler.state(error) - boundary_values for error in errors.values()]


def _wanted_sweeps(system: LinearSystem, has_start: bool) -> Sequence[int]:
    measure = system.solver.measure
    if measure.sweeps is not None:
        return measure.sweeps
    is_studied = isinstance(system.method, Stationary) and (has_start or measure.spectrum)
    return _USUAL_SWEEPS if is_studied and system.operator.size <= _UNASKED_UP_TO else ()


def _iterates(
    method: Iteration, load: Array, start: Array, counts: Sequence[int]
) -> Iterator[tuple[int, Array]]:
    yield 0, start
    iterates = islice(method.iterates(load, start.copy()), max(counts))
    for count, iterate in enumerate(iterates, start=1):
        if count in counts:
            yield count, iterate.values()
