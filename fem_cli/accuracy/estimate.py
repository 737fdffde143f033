"""The errors of a solution, as its distance from a reference solution. `exact` is never read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_cli.accuracy.eigenvalues import estimated_errors
from fem_cli.accuracy.ode_errors import error_of_constants, saturation, vanishing_functions
from fem_cli.accuracy.reference import (
    OverBudget,
    Reference,
    StepBudget,
    references,
    solve_reference,
)
from fem_cli.analysis.discrete import as_coefficient, nested_distances, norms
from fem_cli.analysis.eigenvalues import as_norms
from fem_cli.arrays import Array, largest
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.galerkin import GalerkinAssembler
from fem_cli.config.eigen import EIGENVALUES
from fem_cli.errors import InputError, SolveError
from fem_cli.procedures.procedure import FieldSolution, Solution
from fem_cli.procedures.recipe import Recipe
from fem_cli.record import Norms
from fem_cli.stepping.adaptive import DECAYED

# The reference's time error is kept below a tenth of the error that it is to show.
_FIRST_STEP_TOLERANCE, _LEAST_STEP_TOLERANCE, _TIME_MARGIN = 1e-4, 1e-12, 10
_FLAT = 1e-4  # a gradient that vanishes counts as this share of u over the size of the domain
_FADED = 1e-6  # of its peak; what is wrong with a solution below that deserves no warning


@dataclass(frozen=True)
class Comparison:
    """One field at one time, beside the reference.

    Attributes:
        errors: The estimates, by norm.
        sizes: The field's own norms. Those at points are its largest value.
        mean_square: The relative error in L2; for step functions, that at the cells' centres.
        state: The reference's state.
        time: None in a steady problem.
    """

    errors: Norms
    sizes: Norms
    mean_square: float
    state: Array
    time: float | None = None

    def relative(self, norm: str) -> float:
        error, size = self.errors[norm] or 0.0, self.sizes[norm]
        return error / size if size else 0.0


@dataclass(frozen=True)
class Estimate:
    """`fields` has each field's comparisons: those at the snapshots, and then the last.

    An eigenproblem has one for each mode instead, and `eigenvalues` has their signed errors.
    `of_constants` is the largest relative error of the unknown constants of an ode problem.
    `factor` takes a distance from the reference to an estimate of the error.
    """

    fields: dict[str, list[Comparison]]
    reference: Solution
    eigenvalues: Array | None = None
    of_constants: float = 0.0
    factor: float = 1.0

    @property
    def comparisons(self) -> Iterator[Comparison]:
        for each in self.fields.values():
            yield from each

    def errors(self, field: str) -> Norms:
        if self.eigenvalues is not None:
            return as_norms(self.eigenvalues) or {}
        return self.fields[field][-1].errors

    def relative(self, norm: str) -> float:
        """The worst of all fields and times."""
        return max(self.of_constants, *(each.relative(norm) for each in self.comparisons))


def estimate(
    solution: Solution,
    recipe: Recipe,
    is_affordable: Callable[[Reference], bool],
    step_tolerance: float = _FIRST_STEP_TOLERANCE,
    most_steps: float = math.inf,
) -> Estimate | None:
    """None if no reference is affordable. `step_tolerance` is lowered if it would hide the error.

    References are not affordable either once they have taken `most_steps` time steps in all.

    Raises:
        SolveError: If none of the affordable references could be solved.
    """
    failure = None
    budget = StepBudget(most_steps)
    for reference in references(solution.first.assembler):
        if not is_affordable(reference):
            break
        try:
            if recipe.time:
                return _with_fitting_steps(solution, reference, recipe, step_tolerance, budget)
            return _against(solution, reference, recipe, step_tolerance, budget)
        except OverBudget:
            return None
        except InputError as error:  # it meets a bad point that the run does not
            failure = failure or error.message
        except SolveError as error:
            failure = failure or str(error)
    if failure:
        raise SolveError(f"a finer solution fails: {failure}")
    return None


def _with_fitting_steps(
    solution: Solution, reference: Reference, recipe: Recipe, tolerance: float, budget: StepBudget
) -> Estimate:
    norm = "max" if solution.first.assembler.smooth else "nodal"
    while True:
        found = _against(solution, reference, recipe, tolerance, budget)
        error = min(each[-1].relative(norm) for each in found.fields.values())
        if error >= _TIME_MARGIN * tolerance / 3 or tolerance <= _LEAST_STEP_TOLERANCE:
            return found
        tolerance = max(error / _TIME_MARGIN, _LEAST_STEP_TOLERANCE)


def _against(
    solution: Solution,
    reference: Reference,
    recipe: Recipe,
    step_tolerance: float,
    budget: StepBudget,
) -> Estimate:
    better = solve_reference(reference, recipe, solution, step_tolerance, budget)
    if better.linear.status != "converged":
        raise SolveError(better.linear.message)
    found = compared(solution, better, recipe.probes, reference.factor * saturation(better))
    errors = (error for each in found.comparisons for error in each.errors.values())
    if not all(math.isfinite(error or 0.0) for error in errors):
        raise SolveError("its distance from the run's solution is not finite")
    return found


def compared(solution: Solution, better: Solution, probes: Array, factor: float = 1.0) -> Estimate:
    """`better` has at least the snapshots of `solution`. Distances count `factor` times."""
    if solution.spectrum and better.spectrum:
        errors = factor * estimated_errors(solution.spectrum, better.spectrum)
        modes = [
            Comparison({EIGENVALUES: abs(error)}, {EIGENVALUES: 1.0}, 0.0, mode.state)
            for error, mode in zip(errors.tolist(), better.spectrum.modes, strict=True)
        ]
        return Estimate(dict.fromkeys(solution.fields, modes), better, errors)
    fields = {}
    vanishing = vanishing_functions(solution)
    for name, own in solution.fields.items():
        other = better.fields[name]
        # The state at time 0 is no result of the run.
        states: dict[float | None, Array] = {t: state for t, state in own.snapshots if t > 0}
        end = own.assembler.problem.end
        states.pop(end, None)
        states[end] = own.state
        truths: dict[float | None, Array] = dict(other.snapshots)
        truths[end] = other.state
        peak = _peak(own)
        if name in vanishing:
            peak = max(map(_peak, solution.fields.values())) / DECAYED
        fields[name] = [
            replace(
                _comparison(own.assembler, state, other.assembler, truths[t], probes, factor, peak),
                time=t,
            )
            for t, state in states.items()
        ]
    return Estimate(
        fields, better, of_constants=factor * error_of_constants(solution, better), factor=factor
    )


def _peak(field: FieldSolution) -> float:
    """About the largest value that a field takes in the run."""
    assembler = field.assembler
    states = [field.state, *(state for _, state in field.snapshots)]
    peak = max(largest(assembler.vertices(state)[1]) for state in states)
    if initial := assembler.problem.initial:
        values = initial.raw(assembler.vertices(field.state)[0])
        peak = max(peak, largest(np.nan_to_num(values, posinf=0, neginf=0)))
    return peak


def _comparison(
    own: Assembler,
    state: Array,
    reference: Assembler,
    truth: Array,
    probes: Array,
    factor: float,
    peak: float,
) -> Comparison:
    if _is_on_the_same_cells(own, reference):
        assert isinstance(own, GalerkinAssembler) and isinstance(reference, GalerkinAssembler)
        distances = nested_distances(own, state, reference, truth)
    elif isinstance(own, CollocationAssembler) and isinstance(reference, CollocationAssembler):
        distances = norms(reference, truth - reference.carried_over(own, state))
    else:
        distances = norms(own, state, as_coefficient(reference, truth))
    distances["probes"] = distances[EIGENVALUES] = None
    if probes.size:
        at_probes = own.evaluator(probes)(state) - reference.evaluator(probes)(truth)
        distances["probes"] = largest(at_probes)
    errors = {norm: None if gap is None else factor * gap for norm, gap in distances.items()}

    # If the run has missed the solution altogether, its own size may be 0.
    found = norms(own, state)
    sizes = {norm: max(size or 0.0, distances[norm] or 0.0) for norm, size in found.items()}
    root_volume = own.volume**0.5
    height = max(sizes["max"], DECAYED * peak)
    sizes |= {"nodal": height, "max": height, "probes": height}
    sizes["l2"] = max(sizes["l2"], DECAYED * peak * root_volume)
    sizes["h1"] = max(sizes["h1"], _FLAT * sizes["l2"] / own.problem.domain.size)

    if own.smooth:
        error, size = distances["l2"] or 0.0, max(sizes["l2"], _FADED * peak * root_volume)
    else:
        centres, values = own.vertices(state)
        error = _root_mean_square(values - reference.values_at(truth, centres))
        size = max(_root_mean_square(values), error, _FADED * peak)
    return Comparison(errors, dict(sizes), factor * error / size if size else 0.0, truth)


def _is_on_the_same_cells(own: Assembler, reference: Assembler) -> bool:
    """Whether the reference has the higher degree, and so holds the run's function, or nearly."""
    is_galerkin = isinstance(own, GalerkinAssembler) and isinstance(reference, GalerkinAssembler)
    return is_galerkin and reference.basis != own.basis


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(np.square(values))))
