"""Observed orders and Richardson limits, from runs that differ only in mesh or time step.

The formulas are those of P. J. Roache, "Verification and Validation in Computational Science and
Engineering" (1998). The refinement ratio need not be constant.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Flag, auto

import numpy as np

from fem_cli.analysis.fields import of_field
from fem_cli.arrays import EPSILON
from fem_cli.config.eigen import EIGENVALUES
from fem_cli.record import FLUX, Cycle, Norms, Record, Refinement

_SAME_SIZE = 1e-9  # relative; sizes this close are equal

# Rounding errors, in units of EPSILON times the size of the solution.
_EVALUATION_ROUNDING = 50  # of evaluating a function, on any mesh
_USUAL_AMPLIFICATION = 0.02  # the fraction of the condition number that a solve commonly loses
_WORST_AMPLIFICATION = 10  # the multiple of it that a solve can lose
_STALLED_ORDER = 0.5  # rounding errors do not fall on a finer mesh, so they stay below this order

_SETTLED = 1e-12  # relative; values that agree this well are their own limit
_ORDER_RANGE = (0.05, 30.0)  # in which Richardson's order is sought
_BISECTIONS = 60  # enough to exhaust double precision on that range
_LONGEST_CHAIN = 4  # runs; enough for two successive Richardson fits


class Refined(Flag):
    """What is finer in one run than in another."""

    MESH = auto()
    STEP = auto()
    BOTH = MESH | STEP


@dataclass(frozen=True)
class RefinementChain:
    """Two to four runs of one series, coarsest first. Orders belong to the last."""

    runs: list[Record]
    refined: Refined

    @property
    def finest(self) -> Record:
        return self.runs[-1]

    @property
    def sizes(self) -> list[float]:
        """What orders are measured against: the cell size if it changes, and else the step."""
        axis = 0 if Refined.MESH in self.refined else 1
        return [_sizes(run)[axis] for run in self.runs]

    @property
    def expected_order(self) -> float:
        """On a smooth solution."""
        refinement = refinement_of(self.finest)
        orders = []
        if Refined.MESH in self.refined:
            orders.append(refinement["space_order"])
        if Refined.STEP in self.refined and refinement["time_order"]:
            orders.append(refinement["time_order"])
        return float(min(orders))

    def of_field(self, name: str) -> "RefinementChain":
        return RefinementChain([of_field(run, name) for run in self.runs], self.refined)

    def slope(self, norm: str) -> float | None:
        """Of the last two errors on logarithmic axes, even if they are rounding errors."""
        coarse, fine = (error_of(run, norm) for run in self.runs[-2:])
        if not coarse or not fine:
            return None
        coarse_size, fine_size = self.sizes[-2:]
        return math.log(coarse / fine) / math.log(coarse_size / fine_size)

    def order(self, norm: str) -> float | None:
        """The observed order. Rounding errors have none."""
        slope = self.slope(norm)
        if is_rounding(self.runs[-2], norm) or is_rounding(self.finest, norm, slope):
            return None
        return slope


def refinement_of(run: Record) -> Refinement:
    """Of a run that has a solution."""
    refinement = run["refinement"]
    assert refinement is not None
    return refinement


def error_of(run: Record, norm: str) -> float | None:
    """None also if the record was stored before that norm existed."""
    return (run["errors"] or {}).get(norm)


def estimate_of(run: Record, norm: str) -> float | None:
    """The estimated error, if one was taken."""
    return (run.get("estimated_errors") or {}).get(norm)


def final_cycle(run: Record) -> Cycle | None:
    """The cycle whose solution the record holds. If the accuracy was missed, it is the best."""
    cycles = run.get("adaptation") or []
    own = [cycle for cycle in cycles if cycle["unknowns"] == run["unknowns"]]
    return min(own, key=lambda cycle: cycle["relative"] or math.inf, default=None)


def relative_error(run: Record, norm: str) -> float | None:
    """The error over the size of the solution, free of units.

    The L2 and H1 errors carry the units of the domain, so the largest error stands for them.
    """
    if norm == EIGENVALUES:
        return error_of(run, norm)
    error = error_of(run, "max" if norm in ("l2", "h1") else norm)
    size = flux_scale(run) if norm == FLUX else refinement_of(run)["magnitude"]
    return None if error is None else error / (size or 1.0)


def flux_scale(run: Record) -> float:
    """The size of the fluxes. What enters and leaves by one boundary shows only in the energy."""
    within = abs(run["energy"] or 0.0) / (refinement_of(run)["magnitude"] or math.inf)
    return max([within, *(abs(flux or 0.0) for flux in (run.get("flux") or {}).values())])


def usual_rounding(amplification: float) -> float:
    """The relative error that rounding commonly leaves."""
    return EPSILON * (_EVALUATION_ROUNDING + _USUAL_AMPLIFICATION * amplification)


def worst_rounding(run: Record) -> float:
    """The largest relative error that rounding can explain."""
    return max(_SETTLED, EPSILON * _WORST_AMPLIFICATION * refinement_of(run)["amplification"])


def is_rounding(run: Record, norm: str, slope: float | None = None) -> bool:
    """Whether an error is rounding: it is as small as usual, or could be and has stopped falling.

    `slope` is the rate at which the error fell from a coarser run, if that is known.
    """
    error = relative_error(run, norm)
    if error is None:
        return False
    amplification = refinement_of(run)["amplification"]
    if norm == "h1":
        # Amplified rounding errors are smooth, so they reach the gradient later than the values.
        amplification = math.sqrt(amplification)
    has_stalled = slope is not None and slope < _STALLED_ORDER
    return error <= (worst_rounding(run) if has_stalled else usual_rounding(amplification))


def refinement_chains(records: Sequence[Record]) -> Iterator[RefinementChain]:
    """One chain for each converged run that has a coarser one in its series."""
    members: dict[str | None, list[Record]] = defaultdict(list)
    for record in records:
        if record["status"] == "converged":
            members[refinement_of(record).get("series")].append(record)
    for runs in members.values():
        if len(runs) > 1:
            yield from _Series(runs).chains()


def _sizes(run: Record) -> tuple[float, float]:
    refinement = refinement_of(run)
    return refinement["spacing"], refinement["step"] or 1.0


class _Series:
    """Runs that differ only in mesh and time step, in the table's order."""

    def __init__(self, runs: list[Record]) -> None:
        self.runs = runs
        self.sizes = np.array([_sizes(run) for run in runs])
        keys = {key for run in runs for key in run["settings"]}
        self.settings = np.array([[hash(repr(r["settings"].get(k))) for k in keys] for r in runs])

    def chains(self) -> Iterator[RefinementChain]:
        for fine in range(len(self.runs)):
            candidates = {
                refined: coarse
                for refined in (Refined.MESH, Refined.STEP, Refined.BOTH)
                if (coarse := self._next_coarser(fine, refined)) is not None
            }
            if not candidates:
                continue
            # Prefer a run that differs in one size only, and then the nearest in the table.
            *_, middle, refined = min(
                (refined is Refined.BOTH, abs(coarse - fine), coarse, refined)
                for refined, coarse in candidates.items()
            )
            rows = [middle, fine]
            while len(rows) < _LONGEST_CHAIN:
                coarser = self._next_coarser(rows[0], refined)
                if coarser is None:
                    break
                rows.insert(0, coarser)
            yield RefinementChain([self.runs[row] for row in rows], refined)

    def _next_coarser(self, fine: int, refined: Refined) -> int | None:
        """Of the coarser runs that differ in the fewest settings, the nearest in size.

        So a study of two mesh files, each with `mesh.refine`, changes one of them at a time.
        """
        ratios = self.sizes / self.sizes[fine]
        wanted = [Refined.MESH in refined, Refined.STEP in refined]
        fits = ((ratios > 1 + _SAME_SIZE) == wanted) & (ratios > 1 - _SAME_SIZE)
        rows = np.flatnonzero(fits.all(axis=1))
        if not rows.size:
            return None
        differences = (self.settings[rows] != self.settings[fine]).sum(axis=1)
        rows = rows[differences == differences.min()]
        return int(rows[ratios[rows].prod(axis=1).argmin()])


def observed_orders(chain: RefinementChain) -> Norms | None:
    """The order of each error of the chain's finest run."""
    errors = chain.finest["errors"]
    return {norm: chain.order(norm) for norm in errors} if errors else None


def richardson(
    values: Sequence[float], sizes: Sequence[float], noise: float = 0.0
) -> tuple[float | None, float | None]:
    """Fit limit + C size^p to three values, coarsest first.

    Returns:
        The limit and p. Values that differ by no more than `noise` have a limit and no order.
        Values that do not converge monotonically have neither.
    """
    first, second = values[1] - values[0], values[2] - values[1]
    if max(abs(first), abs(second)) <= max(noise, _SETTLED * abs(values[2])):
        return values[2], None
    coarse_ratio, fine_ratio = sizes[0] / sizes[1], sizes[1] / sizes[2]

    def quotient(order: float) -> float:
        """What first / second would be at this order. It rises with the order."""
        with np.errstate(over="ignore"):
            return float((np.float64(coarse_ratio) ** order - 1) / (1 - fine_ratio**-order))

    low, high = _ORDER_RANGE
    if second == 0 or not quotient(low) < first / second < quotient(high):
        return None, None
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if quotient(middle) < first / second:
            low = middle
        else:
            high = middle
    return values[2] + second * fine_ratio**-low / (1 - fine_ratio**-low), low
