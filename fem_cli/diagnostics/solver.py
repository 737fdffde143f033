"""Warnings about a linear solve, and about time steps that do not damp what they should."""

from fem_cli.errors import Caution
from fem_cli.solvers.driver import LinearResult
from fem_cli.solvers.eigenvalues import MOST_UNKNOWNS
from fem_cli.solvers.jacobi import JacobiIteration
from fem_cli.solvers.solver import Method

_SLOW_SECONDS = 600
# The cost of a sweep in seconds: per unknown if it is compiled, and else per call and per entry.
_COMPILED_COST, _CALL_COST, _ENTRY_COST = 1.5e-9, 1e-5, 2e-9
_VISIBLE_SHIFT = 1e-3  # of an eigenvalue, beside the unit circle
_RINGING = 1e-3  # of the range of u


def linear_cautions(result: LinearResult) -> list[Caution]:
    cautions = []
    if result.at_rounding and result.status == "converged":
        message = (
            f"the residual is {result.residual:.3g}: rounding allows no less, "
            "so the tolerance is not met"
        )
        cautions.append(Caution("rounding", message))
    if result.hidden:
        message = (
            "a few large rows hide the others in the residual; with rows scaled alike it is "
            f"{result.hidden:.2g}, so part of u may be wrong. Use solver: auto, or a Dirichlet "
            "condition in place of a huge Robin coefficient"
        )
        cautions.append(Caution("uneven-rows", message))
    return cautions


def slow_caution(method: Method, sweeps: int) -> Caution | None:
    """From a count of work, not from a clock, so that two runs of one config warn alike."""
    operator = method.operator
    if isinstance(method, JacobiIteration) and method.splitting.sweep is not None:
        seconds = sweeps * _COMPILED_COST * operator.size
    else:
        seconds = sweeps * (_CALL_COST + _ENTRY_COST * operator.nonzeros)
    if seconds < _SLOW_SECONDS:
        return None
    duration = f"{seconds / 3600:,.1f} hours" if seconds >= 3600 else f"{seconds / 60:.0f} minutes"
    faster = "auto (direct, or cg with amg)"
    if operator.on_cells and operator.dimension > 1:
        faster = "multigrid"
    message = f"about {sweeps:,} sweeps are predicted, which may take {duration}"
    return Caution("slow", f"{message}; solver: {faster} would not")


def failed_estimate_caution(what: str, error: Exception) -> Caution:
    cause = f"{type(error).__name__}: {error}"
    return Caution("estimate-failed", f"the {what} could not be found ({cause})")


def no_spectrum_caution(unknowns: int) -> Caution:
    message = (
        f"the eigenvalues of the iteration are found for up to {MOST_UNKNOWNS:,} unknowns, and "
        f"this run has {unknowns:,}; use fewer cells"
    )
    return Caution("spectrum", message)


def sensitive_spectrum_caution(uncertainty: float) -> Caution | None:
    if uncertainty <= _VISIBLE_SHIFT:
        return None
    message = (
        "the iteration matrix is so far from normal that rounding moves some of its eigenvalues "
        f"by about {uncertainty:.1g}; on fewer cells they are more accurate"
    )
    return Caution("spectrum", message)


def unstable_caution(fault: str) -> Caution:
    return Caution("unstable", f"{fault}, so errors grow with every step")


def ringing_caution(scheme: str, oscillation: float) -> Caution | None:
    if scheme != "crank-nicolson" or oscillation <= _RINGING:
        return None
    message = (
        f"u swings to and fro by {oscillation:.2%} of its range in the last steps, which are too "
        "long to damp it; take more steps, or use bdf2"
    )
    return Caution("ringing", message)


def nullspace_caution(removed: float) -> Caution:
    """`removed` is the fraction of the data by which the assembled load was off balance."""
    message = (
        "with only Neumann or periodic conditions u is fixed up to a constant; this is the "
        "solution with mean 0, and errors are measured up to a constant"
    )
    if removed > 0.01:
        message += (
            f". On this mesh the data are {removed:.0%} off balance, which was taken for "
            "quadrature error and removed; use more cells where they jump or are infinite"
        )
    return Caution("nullspace", message)
