"""Richardson limits, given only where the evidence supports them.

Any three monotone values fit limit + C size^p, so the fit alone proves nothing. A probe between
nodes, a jump inside a cell or a wave on too few cells gives a limit that is worse than the finest
value. The fit needs one piece of evidence for it, and none against it.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from fem_cli.analysis.orders import (
    Refined,
    RefinementChain,
    estimate_of,
    flux_scale,
    refinement_of,
    richardson,
    usual_rounding,
)
from fem_cli.record import FLUX, Extrapolated, Record

_FITTED = 3  # runs
# An observed order counts as a known one if it falls short by this share, or passes it by this
# much. Too high an order only corrects too little, while too low a one overshoots.
_SHORTFALL, _EXCESS = 0.125, 0.6
_SAME_ORDER = 0.15  # two observed orders this near confirm each other
_LEAST_ORDER = 0.45  # below it, the limit lies many differences away from the values
# An estimate misses up to half of the error at a singular corner, so a limit may lie this many
# estimates from the finest value.
_ESTIMATE_MARGIN = 2.0


@dataclass(frozen=True)
class _Quantity:
    """One number of each run in a chain.

    Attributes:
        values: Coarsest first.
        scale: The size beside which differences may be rounding errors.
        error_bound: What the finest run's estimate allows for its error; None without one.
    """

    values: Sequence[float | None]
    scale: float
    error_bound: float | None = None


@dataclass(frozen=True)
class _Fit:
    limit: float | None = None
    order: float | None = None


def extrapolated(chain: RefinementChain) -> Extrapolated | None:
    """The limits of the probes, the integral, the energy, the fluxes and the eigenvalues.

    They come from three runs. An order is given even where its limit is not.
    """
    if len(chain.runs) < _FITTED:
        return None
    runs, finest = chain.runs, chain.finest
    magnitude = refinement_of(finest)["magnitude"] or 0.0
    volume = (finest["integral"] or 0.0) / (finest["mean"] or math.inf)
    l2_error = estimate_of(finest, "l2")
    # By the Cauchy-Schwarz inequality.
    integral_bound = l2_error * math.sqrt(volume) if l2_error and volume else None
    integrals = _Quantity([run["integral"] for run in runs], magnitude * volume, integral_bound)
    energies = _Quantity([run["energy"] for run in runs], abs(finest["energy"] or 0.0))
    integral, energy = _supported_fit(chain, integrals), _supported_fit(chain, energies)
    overall = [order for order in (integral.order, energy.order) if order]
    probes = [
        _supported_fit(chain, _Quantity(values, magnitude, estimate_of(finest, "probes")), overall)
        for values in zip(*(run["probes"] or [] for run in runs), strict=True)
    ]
    fluxes = {name: _supported_fit(chain, each) for name, each in _fluxes(chain).items()}
    eigenvalues = [_supported_fit(chain, each) for each in _eigenvalues(chain)]
    return {
        "probes": [fit.limit for fit in probes],
        "integral": integral.limit,
        "energy": energy.limit,
        "eigenvalues": [fit.limit for fit in eigenvalues] or None,
        "flux": {name: fit.limit for name, fit in fluxes.items()} or None,
        "orders": {
            "probes": [fit.order for fit in probes],
            "integral": integral.order,
            "energy": energy.order,
            "eigenvalues": [fit.order for fit in eigenvalues] or None,
            "flux": {name: fit.order for name, fit in fluxes.items()} or None,
        },
    }


def _fluxes(chain: RefinementChain) -> dict[str, _Quantity]:
    scale, bound = flux_scale(chain.finest), estimate_of(chain.finest, FLUX)
    return {
        name: _Quantity([(run.get("flux") or {}).get(name) for run in chain.runs], scale, bound)
        for name in chain.finest.get("flux") or {}
    }


def _eigenvalues(chain: RefinementChain) -> list[_Quantity]:
    """Each of the finest run's, with those of the same number in the other runs."""
    modes = chain.finest["modes"]
    if modes is None:
        return []
    by_number = [
        dict(zip(facts["numbers"], run["eigenvalues"] or [], strict=True))
        for run in chain.runs
        if (facts := run["modes"])
    ]
    quantities = []
    for place, number in enumerate(modes["numbers"]):
        size, estimates = abs(by_number[-1][number]), modes["estimated_errors"]
        bound = abs(estimates[place]) * size if estimates else None
        quantities.append(_Quantity([each.get(number) for each in by_number], size, bound))
    return quantities


def _fit(chain: RefinementChain, quantity: _Quantity, end: int) -> _Fit:
    """Of the three runs before the index `end`."""
    rows = slice(max(end - _FITTED, 0), end)
    values = [value for value in quantity.values[rows] if value is not None]
    if len(values) < _FITTED:
        return _Fit()
    noise = usual_rounding(refinement_of(chain.finest)["amplification"]) * quantity.scale
    return _Fit(*richardson(values, chain.sizes[rows], noise))


def _supported_fit(
    chain: RefinementChain, quantity: _Quantity, overall: Sequence[float] | None = None
) -> _Fit:
    """For a probe, `overall` has the orders of the integral and the energy."""
    fit, finest = _fit(chain, quantity, len(chain.runs)), quantity.values[-1]
    if fit.limit is None or finest is None:
        return fit
    withheld = _Fit(None, fit.order)
    if any(_is_warned(run, "unresolved") for run in chain.runs[-_FITTED:]):
        return withheld
    if fit.order is None:  # the values agree to rounding
        return fit
    bound = quantity.error_bound
    passes_the_estimate = bound is not None and abs(fit.limit - finest) > _ESTIMATE_MARGIN * bound
    if passes_the_estimate or fit.order < _LEAST_ORDER:
        return withheld
    earlier = _fit(chain, quantity, len(chain.runs) - 1).order
    if earlier is not None and abs(fit.order - earlier) <= _SAME_ORDER:
        return fit
    return fit if _is_explained(chain, fit.order, overall) else withheld


def _is_explained(chain: RefinementChain, order: float, overall: Sequence[float] | None) -> bool:
    known = _smooth_orders(chain)
    if _is_warned(chain.finest, "inaccurate"):
        return any(abs(order - each) <= _SAME_ORDER for each in known)
    if any((1 - _SHORTFALL) * each <= order <= each + _EXCESS for each in known):
        return True
    if order > chain.expected_order or Refined.MESH not in chain.refined:
        return False
    is_rough = refinement_of(chain.finest)["roughness"] is not None
    if overall is None:
        return is_rough
    # A singularity spoils the whole solution, so a probe's low order must show there too.
    if is_rough and overall:
        return order >= (1 - _SHORTFALL) * min(overall)
    return any(abs(order - each) <= _SAME_ORDER for each in overall)


def _is_warned(run: Record, code: str) -> bool:
    return any(warning["code"] == code for warning in run["warnings"])


def _smooth_orders(chain: RefinementChain) -> list[float]:
    """The orders at which the error of a smooth solution has a fixed constant.

    With degree p, integrals and the values at nodes converge at an even order of up to 2p. An odd
    order p + 1 is that of a probe between nodes, whose constant changes with its place in the cell.
    """
    expected, time_order = chain.expected_order, refinement_of(chain.finest)["time_order"]
    is_that_of_the_steps = Refined.STEP in chain.refined and expected == time_order
    if expected <= 2 or is_that_of_the_steps:
        return [expected]
    return [float(order) for order in range(2, math.ceil(2 * expected), 2) if order >= expected]
