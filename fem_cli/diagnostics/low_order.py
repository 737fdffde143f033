"""The warning that refinement gains less than the method promises, with the likeliest cause."""

import math
from dataclasses import dataclass

from fem_cli.analysis.orders import (
    Refined,
    RefinementChain,
    error_of,
    refinement_of,
    relative_error,
    worst_rounding,
)
from fem_cli.config.eigen import EIGENVALUES
from fem_cli.errors import Caution
from fem_cli.record import Record

LOW_ORDER = "low-order"

# On coarse meshes an order may fall short by the larger of these, and still be in order.
_SHORTFALL = 0.4
_SHORTFALL_AT_FIRST_ORDER = 0.3
_RELATIVE_SHORTFALL = 0.15

_RESOLVED = 0.1  # the relative error of an eigenvalue
_NEGLIGIBLE = 1e-12  # a relative error below this is as good as exact, at any order

# An iteration leaves an error of up to its residual times the condition number.
_ITERATION_MARGIN = 3
_ITERATION_AMPLIFICATION = 3000  # on fine meshes that bound is far too gloomy, so it is capped
_ITERATION_FLOOR = 1e-9  # the cap is never below this relative error

# A nonlinear iteration leaves a smooth error, of about the size of its relative residual.
_NONLINEAR_MARGIN = 10

# Row sums move mass by up to a cell, which is an error of second order.
_LUMPED_ORDER = 2
_LUMPED_SPREAD = 0.5  # an order this near to it is put down to lumping


@dataclass(frozen=True)
class _Observation:
    quantity: str  # as the message names it
    order: float | None
    error: float = math.inf  # relative; infinite if there is no exact solution
    is_rounding: bool = False


def low_order_caution(chain: RefinementChain, norm: str) -> Caution | None:
    """Judge the order of the chain's finest run, whose `extrapolated` is already filled in.

    With `norm: probes` the order counts at the probes. It scatters there as a probe's place in
    its cell changes, so it is called low only if the order over the whole domain is low too.
    """
    run, expected = chain.finest, chain.expected_order
    observations = [_of_the_eigenvalues(chain) if run["modes"] else _over_the_domain(chain)]
    if norm == "probes" and run["probes"]:
        observations.append(_at_the_probes(chain))
    if not all(_is_low(observation, expected) for observation in observations):
        return None
    seen = observations[-1]
    if seen.is_rounding:
        message = f"the error ({seen.quantity}) is at the level of rounding, so it has no order"
        return Caution(LOW_ORDER, f"{message}, and a finer mesh cannot help")
    message = f"the order is {seen.order:.2f} ({seen.quantity}) where {expected:g} is expected"
    return Caution(LOW_ORDER, f"{message}: {_cause(chain, seen)}")


def _of_error(chain: RefinementChain, norm: str) -> _Observation:
    error = relative_error(chain.finest, norm)
    return _Observation(
        norm,
        chain.slope(norm),
        math.inf if error is None else error,
        is_rounding=chain.order(norm) is None,
    )


def _over_the_domain(chain: RefinementChain) -> _Observation:
    run = chain.finest
    if run["errors"]:
        is_step_family = error_of(run, "h1") is None
        return _of_error(chain, "nodal" if is_step_family else "l2")
    # The integral converges at least as fast as the L2 error.
    limits = run["extrapolated"]
    return _Observation("the integral", limits["orders"]["integral"] if limits else None)


def _of_the_eigenvalues(chain: RefinementChain) -> _Observation:
    """An eigenvalue that the coarser mesh does not resolve has no order yet."""
    run = chain.finest
    if run["errors"]:
        is_resolved = (error_of(chain.runs[-2], EIGENVALUES) or 0.0) <= _RESOLVED
        return _of_error(chain, EIGENVALUES) if is_resolved else _Observation(EIGENVALUES, None)
    limits = run["extrapolated"]
    orders = (limits["orders"]["eigenvalues"] if limits else None) or []
    return _Observation("the first eigenvalue", next(filter(None, orders), None))


def _at_the_probes(chain: RefinementChain) -> _Observation:
    if chain.finest["errors"]:
        return _of_error(chain, "probes")
    limits = chain.finest["extrapolated"]
    orders = limits["orders"]["probes"] if limits else []
    return _Observation("probes", min(filter(None, orders), default=None))


def _is_low(seen: _Observation, expected: float) -> bool:
    if seen.order is None or seen.error < _NEGLIGIBLE:
        return False
    allowed = _SHORTFALL if expected >= 2 else _SHORTFALL_AT_FIRST_ORDER
    return seen.order < expected - max(allowed, _RELATIVE_SHORTFALL * expected)


def _iteration_error(run: Record) -> float:
    """The largest relative error that the solver's tolerance can explain."""
    residual = run["residual"]
    if run["nonlinear"]:
        # In time stepping and continuation the last solve starts near its solution, so that its
        # relative residual says nothing of the error.
        is_one_solve = run["time"] is None and run["folds"] is None
        return _NONLINEAR_MARGIN * residual if is_one_solve and residual else 0.0
    if not run["iterations"] or residual is None:
        return 0.0
    bound = residual * refinement_of(run)["amplification"]
    return _ITERATION_MARGIN * min(bound, _ITERATION_AMPLIFICATION * residual + _ITERATION_FLOOR)


def _cause(chain: RefinementChain, seen: _Observation) -> str:
    run, refinement = chain.finest, refinement_of(chain.finest)
    is_mesh_refined = Refined.MESH in chain.refined
    lumping_can_limit = refinement.get("lumped") and chain.expected_order > _LUMPED_ORDER
    if seen.error < _iteration_error(run) and seen.error >= worst_rounding(run):
        if run["nonlinear"]:
            return "the nonlinear iteration's tolerance limits the error; lower nonlinear.tolerance"
        return "the solver's tolerance limits the error; lower solver.tolerance"
    if any(warning["code"] in ("exact-mismatch", "flux-jump") for warning in run["warnings"]):
        return "exact does not solve this problem"
    if lumping_can_limit and abs((seen.order or 0.0) - _LUMPED_ORDER) < _LUMPED_SPREAD:
        return "lumping the mass holds this basis to second order; set time.mass: consistent"
    if seen.error < worst_rounding(run):
        return "the error is near the level of rounding, so a finer mesh cannot help"
    if refinement["roughness"] and is_mesh_refined:
        return refinement["roughness"]
    if chain.refined is Refined.STEP:
        return "the error of the mesh is the larger; refine that too"
    if chain.refined is Refined.MESH and refinement["step"]:
        cause = "the error of the time step is the larger; refine that too"
        if lumping_can_limit:
            cause += ". If the order stays low, set time.mass: consistent"
        elif run["nonlinear"]:
            cause += ". If the order stays low, lower nonlinear.tolerance"
        return cause
    return (
        "the solution may have a kink, a corner singularity, "
        "or a layer that the mesh does not resolve yet"
    )
