"""The errors of the fluxes, for a run whose accuracy counts in them."""

from dataclasses import replace

import numpy as np

from fem_cli.accuracy.estimate import Estimate
from fem_cli.analysis.errors import errors_and_energy
from fem_cli.analysis.fluxes import fluxes_of, largest_gap
from fem_cli.errors import Unsuitable
from fem_cli.procedures.procedure import Solution
from fem_cli.record import FLUX


def with_fluxes(estimate: Estimate, solution: Solution) -> Estimate:
    """The estimate with the norm `flux` too. It holds at the end, and not at snapshots.

    Raises:
        Unsuitable: If the assembler gives no fluxes.
    """
    fields = {}
    for name, comparisons in estimate.fields.items():
        own, better = _fluxes(solution, name), _fluxes(estimate.reference, name)
        gap = largest_gap(own, better) or 0.0
        # What enters and leaves by one boundary shows only in the energy.
        height = comparisons[-1].sizes["max"]
        within = abs(_energy(solution, name)) / height if height else 0.0
        size = max(gap, within, *map(abs, own.values()))
        errors = [*(None for _ in comparisons[:-1]), estimate.factor * gap]
        fields[name] = [
            replace(each, errors=each.errors | {FLUX: error}, sizes=each.sizes | {FLUX: size})
            for each, error in zip(comparisons, errors, strict=True)
        ]
    return replace(estimate, fields=fields)


def _fluxes(solution: Solution, name: str) -> dict[str, float]:
    with np.errstate(all="ignore"):
        fluxes = fluxes_of(solution.fields[name].assembler, solution.instant(name))
    if fluxes is None:
        raise Unsuitable("this basis gives no flux; choose another norm", "norm")
    return fluxes


def _energy(solution: Solution, name: str) -> float:
    assembler, states = solution.fields[name].assembler, solution.instant(name).states
    no_probes = np.empty((assembler.problem.dimension, 0))
    return errors_and_energy(assembler, states, solution.time, None, no_probes)[1]
