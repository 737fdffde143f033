"""Whether a run's errors are estimated, and whether an estimate fits in memory."""

from functools import partial

from fem_cli.accuracy.estimate import Estimate, estimate
from fem_cli.accuracy.reference import Reference, degree_of_reference
from fem_cli.assemblers.assembler import Request
from fem_cli.diagnostics.accuracy import failed_error_estimate_caution, inaccurate_caution
from fem_cli.errors import SolveError
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import Solution
from fem_cli.solvers.auto import Auto
from fem_cli.study.case import Case
from fem_cli.study.memory import SURELY_FREE, free_memory

# An estimate is cheap if its reference has no more unknowns than this, by dimension. That is a
# rule on the size and not on a clock, so that a config always gives the same results.
_CHEAP = {1: 20_000, 2: 10_000, 3: 5_000}
# By which those limits are divided. The last is for the long formulas of nonlinear SUPG in time.
_NONLINEAR_COST, _HEAT_COST, _SUPG_COST = 2, 8, 4
_MODES_AT_NO_COST = 10  # an eigenproblem's limit is divided by its modes over this
_SPARE_STEPS = 600  # in time, that a cheap estimate may take beyond as many as the run took
_MEMORY_EXPONENT = 1.5  # a higher degree has more unknowns, and longer rows too


def memory_share(case: Case, request: Request) -> float:
    """Of the free memory, what a run on this mesh takes with its reference and the mesh before.

    For a very small run the share is only an upper bound.
    """
    size, basis = case.size_of(request), request.basis
    own = case.memory_of(size, case.settings.solver)
    degree = degree_of_reference(basis, case.problem.dimension)
    ratio = (degree / getattr(basis, "stride", 1)) ** case.problem.dimension
    reference = case.memory_of(size, Auto.model_validate({})) * ratio**_MEMORY_EXPONENT
    free = SURELY_FREE if own + reference <= SURELY_FREE else free_memory().free
    return float((own + reference) / max(free, 1.0))


def _is_cheap(case: Case, reference: Reference) -> bool:
    cost = reference.unknowns * len(case.problem.fields)
    if case.is_nonlinear:
        cost *= _NONLINEAR_COST
    if eigen := case.settings.eigen:
        cost *= max(1.0, eigen.count_among(case.size.unknowns) / _MODES_AT_NO_COST)
    if case.problem.is_transient:
        cost *= _HEAT_COST
        if case.is_nonlinear and reference.request.stabilisation == "supg":
            cost *= _SUPG_COST
    return cost <= _CHEAP[case.problem.dimension]


def wanted_estimate(case: Case, solution: Solution, log: Log) -> Estimate | None:
    """As `measure.error_estimate` asks. A failed estimate never costs the solution."""
    asked = case.settings.solver.measure.error_estimate
    has_exact = all(field.exact for field in case.problem.fields)
    if eigen := case.settings.eigen:
        has_exact = eigen.exact is not None
    if not asked or (asked == "auto" and has_exact):
        return None
    if solution.is_left_of_a_start:
        return None  # the solution is 0 on any mesh
    try:
        if asked == "auto":
            time = log.record["time"]
            steps = _SPARE_STEPS + (time["steps"] if time else 0)
            return estimate(solution, case.recipe, partial(_is_cheap, case), most_steps=steps)
        if memory_share(case, case.request) > 1:
            raise MemoryError
        return estimate(solution, case.recipe, lambda _: True)
    except SolveError as error:
        cause = str(error)
        if case.is_nonlinear and not case.problem.is_transient:
            asked = True  # a solution that finer ones do not share may be spurious
    except MemoryError:
        cause = "a finer solution needs more memory than is free"
    except Exception as error:  # a plugin may raise anything on a mesh or degree that is new to it
        cause = f"a finer solution fails: {type(error).__name__}: {error}"
    if asked != "auto":
        log.warn(failed_error_estimate_caution(cause))
    return None


def warn_if_inaccurate(found: Estimate, log: Log) -> None:
    for name, comparisons in found.fields.items():
        worst = max(comparisons, key=lambda each: each.mean_square)
        log.warn(inaccurate_caution(name, worst.mean_square, worst.time))
