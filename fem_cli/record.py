"""The record of one run: its fields with their types, and strict JSON."""

import json
import math
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict, cast

import numpy as np

Status: TypeAlias = Literal["converged", "diverged", "max-iterations", "skipped", "failed"]
Phase: TypeAlias = Literal["assemble", "solve", "spectrum", "errors", "total"]
Norms: TypeAlias = dict[str, float | None]  # an error or an order, by the name of its norm

FLUX = "flux"  # among errors, the key of the largest one of the fluxes
PHASES: tuple[Phase, ...] = ("assemble", "solve", "spectrum", "errors", "total")


class WarningEntry(TypedDict):
    code: str
    message: str


class TimeSteps(TypedDict):
    scheme: str
    step: float
    steps: int
    smooth_start: bool
    rejected: NotRequired[int]  # only if the run chose its steps; `step` is then the longest
    levels: NotRequired[list[float]]  # only if the config has some


class Smoothing(TypedDict):
    """The algebraic error and its residual after some sweeps, relative to those of the start."""

    sweeps: int
    error: float | None  # null if it overflows
    residual: float | None


class Snapshot(TypedDict):
    time: float
    mean: float
    probes: list[float]


class Quantities(TypedDict):
    """One number for each quantity that is extrapolated."""

    probes: list[float | None]
    integral: float | None
    energy: float | None
    eigenvalues: list[float | None] | None
    flux: dict[str, float | None] | None


class Extrapolated(Quantities):
    """Richardson limits, with the orders at which they are approached."""

    orders: Quantities


class Singularity(TypedDict):
    corner: list[float]
    angle: float
    value: float
    exponents: list[float]
    coefficients: list[float]
    ratio: float


class NonlinearFacts(TypedDict):
    method: str
    iterations: int  # of all time steps, or of the whole path
    residuals: list[float]  # of the last solve, relative to its first
    order: float | None
    contraction: float | None


class Fold(TypedDict):
    parameter: float
    probes: list[float]


class ModeFacts(TypedDict):
    """Each list has one entry for each eigenvalue. Errors are relative, and have their sign."""

    numbers: list[int]  # the places in the whole spectrum, from 1
    residuals: list[float]
    errors: list[float | None] | None
    estimated_errors: list[float] | None


class Cycle(TypedDict):
    """One mesh of a run with an `accuracy`."""

    unknowns: int
    estimate: float | None  # in the run's norm, and absolute; null if there was no solution
    relative: float | None  # what is held against `accuracy`: the worst of all fields and snapshots
    error: float | None  # the true one in that norm, if there is an exact solution
    basis: str


class Extreme(TypedDict):
    value: float
    at: list[float]


class Steepest(TypedDict):
    """The largest length of the gradient."""

    value: float | None  # null if it lies at a singular point, where the true one is unbounded
    at: list[float]
    on_this_mesh: float
    singular_at: list[float] | None  # the nearest such point
    estimated_error: float | None  # of the value, in a run that has estimates


class Answers(TypedDict):
    """Of one field. All are null in a run that has no solution."""

    flux: dict[str, float] | None
    minimum: Extreme | None
    maximum: Extreme | None
    steepest: Steepest | None
    gradients: list[list[float]] | None
    crossings: list[list[float | None]] | None


class FieldFacts(Answers):
    """What is measured on one field of a system."""

    probes: list[float]
    derivatives: list[list[float]] | None
    errors: Norms | None
    estimated_errors: Norms | None
    orders: Norms | None
    integral: float
    mean: float
    energy: float | None
    magnitude: float  # its largest weight, beside which an error may be rounding
    snapshots: list[Snapshot] | None


class Refinement(TypedDict):
    """What orders of convergence are found from."""

    spacing: float  # the mean cell size
    step: float | None
    space_order: float  # to expect on a smooth solution
    time_order: int | None
    magnitude: float  # of the solution
    amplification: float  # about the condition number, by which rounding errors grow
    roughness: str | None  # why the solution may not be smooth, in words
    lumped: NotRequired[bool]  # whether a Galerkin family's mass was lumped
    series: NotRequired[str | None]  # shared by runs that differ only in mesh and time step


class Record(TypedDict):
    """One entry of `runs` in results.json. The manual's page on results explains each field."""

    status: Status
    message: str | None
    basis: str
    solver: str
    unlabelled: dict[str, str] | None
    settings: dict[str, Any]
    unknowns: int | None
    nonzeros: int | None
    spectral_radius: float | None
    spectral_radius_method: str | None
    predicted_iterations: int | None
    iterations: int | None
    residual: float | None
    iteration_nonzeros: int | None
    iteration_norm: float | None
    bound_iterations: int | None
    iteration_eigenvalues: list[list[float]] | None
    smoothing: list[Smoothing] | None
    condition_number: float | None
    solver_details: dict[str, Any] | None
    errors: Norms | None
    estimated_errors: Norms | None
    adaptation: list[Cycle] | None
    orders: Norms | None
    extrapolated: Extrapolated | None
    probes: list[float] | None
    derivatives: list[list[float]] | None
    constants: dict[str, float] | None
    integral: float | None
    mean: float | None
    energy: float | None
    flux: dict[str, float] | None
    minimum: Extreme | None
    maximum: Extreme | None
    steepest: Steepest | None
    gradients: list[list[float]] | None
    crossings: list[list[float | None]] | None
    stable_step: float | None
    time: TimeSteps | None
    snapshots: list[Snapshot] | None
    singularities: list[Singularity] | None
    nonlinear: NonlinearFacts | None
    folds: list[Fold] | None
    eigenvalues: list[float] | None
    modes: ModeFacts | None
    fields: dict[str, FieldFacts] | None
    warnings: list[WarningEntry]
    seconds: dict[Phase, float]
    refinement: Refinement | None
    missed: list[str]
    folder: str | None
    fingerprint: str | None


FIELDS = tuple(Record.__annotations__)


def blank_record(**known: Any) -> Record:
    """A record in which every field that is not `known` is null or empty."""
    empty = {"warnings": [], "missed": [], "seconds": dict.fromkeys(PHASES, 0.0)}
    return cast(Record, {**dict.fromkeys(FIELDS), **empty, **known})


def strict(value: Any) -> Any:
    """Plain Python values, with null for what is not finite."""
    if value is None or type(value) in (str, int):  # most are, so this saves time
        return value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(strict(value), indent=2, allow_nan=False) + "\n"
