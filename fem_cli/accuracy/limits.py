"""Why an accuracy is out of reach. Each reason is found early, and says what would help."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fem_cli.accuracy.target import Target
from fem_cli.arrays import EPSILON, Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.errors import point_text
from fem_cli.record import FLUX

_PATIENCE = 4  # cycles in which the error must fall by a factor of `_PROGRESS`
_PROGRESS = 1.4
_RISEN = 10.0  # an error that stays this many times above the best needs no more patience
_ASYMPTOTIC = 0.05  # a larger relative error may stay while the mesh homes in on a layer
_ROUNDING = 1000  # times EPSILON, on any mesh; the condition number comes on top
_TRIED_ENOUGH = 50_000  # unknowns, from which on a hopeless run is not taken further
_HOPELESS = 3.0  # times the limit on the unknowns
_LOWEST_ORDER = 0.1


@dataclass(frozen=True)
class Progress:
    """One cycle: its unknowns, mean cell size, degree and estimated relative error."""

    unknowns: int
    spacing: float
    degree: int
    error: float


def observed_order(history: Sequence[Progress]) -> float | None:
    """Against the mean cell size, between the last two cycles if they have one degree."""
    if len(history) < 2:
        return None
    before, last = history[-2:]
    if before.degree != last.degree or before.spacing <= 1.01 * last.spacing or not last.error:
        return None
    return math.log(before.error / last.error) / math.log(before.spacing / last.spacing)


def stalls(history: Sequence[Progress]) -> int:
    """How many of the last cycles have together gained next to nothing on the best before."""
    count, mark = 0, math.inf
    for each in history:
        if each.error * _PROGRESS <= mark or mark > _ASYMPTOTIC:
            count, mark = 0, each.error
        else:
            count += 1
    return count


def no_smaller_cells(history: Sequence[Progress], place: Array | None) -> str | None:
    """`place` is where a cell is as small as the coordinates' digits allow, if one is."""
    if place is None or len(history) < 2 or history[-1].error * _PROGRESS <= history[-2].error:
        return None
    cells = f"the cells near {point_text(place)} are as small as rounding allows"
    return f"{cells}; if u jumps there, use norm: l2 or probes, and else ask for less"


def unbounded_norm(target: Target, assembler: Assembler) -> str | None:
    """If the true solution has a jump or a pole, some norms of the error cannot fall."""
    problem = assembler.problem
    if target.norm in ("l2", "probes") or problem.dimension == 1:
        return None
    if assembler.disagreements:
        cause = f"the Dirichlet values jump at {point_text(assembler.disagreements[0])}"
    elif target.norm == FLUX:
        return None
    elif sources := [source for field in problem.fields for source in field.point_sources]:
        cause = f"u is infinite at the point source {point_text(sources[0].at)}"
    else:
        return None
    return f"{cause}, so the {target.norm} error cannot fall; use norm: l2, or norm: probes"


def no_progress(history: Sequence[Progress], dimension: int, solver_tolerance: float) -> str | None:
    """`solver_tolerance` is that of the iterations that solved the last cycle; else 0."""
    best = min(history, key=lambda each: each.error)
    amplification = (best.unknowns ** (1 / dimension) * best.degree) ** 2
    if stalls(history) >= 2 and best.error < EPSILON * (_ROUNDING + amplification):
        return "rounding errors allow no less; ask for less, or take a higher degree"
    is_rising = stalls(history) >= 2 and min(h.error for h in history[-2:]) > _RISEN * best.error
    if stalls(history) < _PATIENCE and not is_rising:
        return None
    if best.error < solver_tolerance * amplification:
        return "finer meshes gain nothing; lower the tolerance of the solver, or ask for less"
    return "finer meshes gain nothing, as where u jumps; try norm: l2 or probes, or ask for less"


def too_costly(
    target: Target, history: Sequence[Progress], dimension: int, in_memory: float
) -> str | None:
    """Even at the best order. `in_memory` is about how many unknowns memory allows."""
    last = history[-1]
    if last.unknowns < _TRIED_ENOUGH or last.error > _ASYMPTOTIC:
        return None
    order: float = {"h1": last.degree, "l2": last.degree + 1, "max": last.degree + 1}.get(
        target.norm, 2 * last.degree
    )
    if not target.is_local:
        order = min(order, max(observed_order(history) or order, _LOWEST_ORDER))
    digits = math.log10(last.unknowns) + dimension / order * math.log10(
        last.error / target.accuracy
    )
    needed = 10 ** min(digits, 300)
    if needed <= _HOPELESS * min(in_memory, target.max_unknowns):
        return None
    limit = "max_unknowns" if target.max_unknowns < in_memory else "memory"
    cost = f"it would take about {needed:.0e} unknowns, far more than {limit} allows"
    return f"{cost}; take a higher degree, or ask for less"
