"""What every way of refining offers, and what the local ways aim for."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Literal, Self

import numpy as np

from fem_cli.accuracy.estimate import Estimate
from fem_cli.analysis.resolution.misses import Miss
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler, Request
from fem_cli.config.eigen import EIGENVALUES
from fem_cli.record import FLUX

CellNorm = Literal["l2", "h1", "max"]

# An error this many times that of approximation comes from elsewhere: it is pollution.
_POLLUTED = 4.0
_NEGLIGIBLE = 1000.0


def order_in(norm: str, degree: int) -> int:
    """At which a smooth solution's error falls with the cell size."""
    return {"h1": degree, EIGENVALUES: 2 * degree, FLUX: 2 * degree}.get(norm, degree + 1)


@dataclass(frozen=True)
class Aim:
    """What the next mesh is to achieve, and the evidence from the last.

    Attributes:
        assembler: That of the last mesh.
        estimate: Of its solution.
        norm: In which the error counts.
        error: The relative error that is due to the last mesh.
        goal: The one that is wanted of the next.
        degree: Of the polynomials that converge as the next basis does.
        order: At which the error has been seen to fall with the mean cell size, if it has.
        probes: Their points, as columns.
        stalls: How many of the last cycles gained little. After two, every cell is refined.
    """

    assembler: Assembler
    estimate: Estimate
    norm: str
    error: float
    goal: float
    degree: int
    order: float | None
    probes: Array
    stalls: int


class Refiner(ABC):
    """A mesh, and the ways from it to finer ones. `request` asks for it."""

    request: Request

    @abstractmethod
    def halved(self) -> Self:
        """With every cell halved."""

    @abstractmethod
    def resolving(self, misses: Sequence[Miss]) -> Self:
        """Finer where the mesh misses the data. It may take several calls to resolve them."""

    @abstractmethod
    def improved(self, aim: Aim) -> Self:
        """The mesh that should reach the goal with the fewest unknowns."""

    def smallest_cell(self) -> Array | None:
        """Where a cell is as small as the coordinates' digits allow, if one is."""
        return None


@dataclass(frozen=True)
class Demand:
    """The errors of approximation in one norm, cell by cell, and what they must come down to.

    Attributes:
        errors: What each cell would have at the next degree, without being refined.
        norm: `max` if the largest counts, and else the norm whose squares add up.
        target: For their total.
        order: At which a smooth function's error falls with the cell size.
        is_at_probes: Whether only the cells that hold a probe count.
    """

    errors: Array
    norm: CellNorm
    target: float
    order: int
    is_at_probes: bool = False


def total(errors: Array, norm: CellNorm) -> float:
    return float(errors.max(initial=0.0) if norm == "max" else np.linalg.norm(errors))


# For a state of the reference, the error in each cell of its interpolant: in the run's own basis
# (None), or in that of another degree. With the degree 0 it is the norm of the state itself.
CellErrors = Callable[[Array, CellNorm, int | None], Array]


def demands(aim: Aim, degree: int, cell_errors: CellErrors, holds_a_probe: Array) -> list[Demand]:
    """What the cells must achieve. `degree` is that of the last mesh.

    A cell's own error of approximation counts in the run's norm. A singularity also pollutes the
    rest, by about the square of the error in H1 (Nitsche and Schatz, Math. Comp. 28, 1974). So
    that error must fall by the square root of what is asked.
    """
    factor = min(aim.goal / aim.error, 1.0)
    norm: CellNorm = "l2" if aim.norm == "l2" else "h1" if aim.norm == "h1" else "max"
    degrees = [None] if aim.degree == degree else [None, degree + 1]

    def relative(state: Array, norm: CellNorm, size: float | None) -> Array:
        return np.array([cell_errors(state, norm, each) for each in degrees]) / (size or 1.0)

    def predicted(errors: Array) -> Array:
        """Each further degree gains what the first did."""
        if aim.degree == degree:
            return np.asarray(errors[0])
        gains = np.clip(errors[1] / np.maximum(errors[0], 1e-300), 0.03, 1.0)
        return np.asarray(errors[0] * gains ** (aim.degree - degree))

    comparisons = aim.estimate.comparisons
    if aim.norm == EIGENVALUES:
        # An eigenvalue errs by about the square of its mode's error in H1 (Babuska and Osborn,
        # Math. Comp. 52, 1989). Each cell counts for the mode that it harms most.
        worst: Array = np.zeros((len(degrees), 1))
        for mode in comparisons:
            errors = relative(mode.state, "h1", 1.0)
            weight = math.sqrt(mode.relative(EIGENVALUES)) / (total(errors[0], "h1") or 1.0)
            worst = np.maximum(worst, weight * errors)
        target = total(worst[0], "h1") * math.sqrt(factor)
        return [Demand(predicted(worst), "h1", target, aim.degree)]
    own = reduce(np.maximum, (relative(c.state, norm, c.sizes[norm]) for c in comparisons))
    is_at_probes = aim.norm == "probes"
    if is_at_probes:
        own = own * holds_a_probe
    local = total(own[0], norm)
    order = order_in(norm, aim.degree)
    # An error that is far below the run's need not fall with it.
    found = [
        Demand(
            predicted(own), norm, max(local, aim.error / _NEGLIGIBLE) * factor, order, is_at_probes
        )
    ]

    gradients: Array = np.zeros_like(own)
    for name, field in aim.estimate.reference.fields.items():
        last_size = aim.estimate.fields[name][-1].sizes["h1"] or 1.0
        for _, state in field.snapshots:
            size = max(total(cell_errors(state, "h1", 0), "h1"), last_size)
            gradients = np.maximum(gradients, relative(state, "h1", size))
        if norm != "h1" or field.snapshots:
            gradients = np.maximum(gradients, relative(field.state, "h1", last_size))
    energy = total(gradients[0], "h1")
    if energy and aim.norm == FLUX:  # which errs by about the square of the error in H1, too
        return [Demand(predicted(gradients), "h1", energy * math.sqrt(factor), aim.degree)]
    if energy:
        is_polluted = aim.error > _POLLUTED * local
        pollution = aim.error if is_polluted else min(aim.error, energy**2)
        target = energy * math.sqrt(min(aim.goal, aim.error) / pollution)
        found.append(Demand(predicted(gradients), "h1", target, aim.degree))
    return found
