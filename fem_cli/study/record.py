"""The record of one run: its fields, and strict JSON."""

import json
import math
from typing import Any

import numpy as np

from fem_cli.config.expect import Expectation
from fem_cli.config.sections import NORMS
from fem_cli.errors import InputError, suggest

Record = dict[str, Any]
PHASES = ("assemble", "solve", "spectrum", "errors", "total")
FIELDS = (
    *("status", "message", "basis", "solver", "settings", "unknowns", "nonzeros"),
    *("spectral_radius", "spectral_radius_method", "predicted_iterations", "iterations", "residual"),
    *("iteration_nonzeros", "iteration_norm", "bound_iterations", "condition_number", "solver_details"),
    *("errors", "orders", "extrapolated", "probes", "integral", "mean", "energy"),
    *("stable_step", "time", "snapshots", "singularities", "warnings", "seconds"),
    *("refinement", "missed", "folder", "fingerprint"),
)
_PARTS = {
    "errors": NORMS,
    "orders": NORMS,
    "seconds": PHASES,
    "extrapolated": ("probes", "integral", "energy", "orders"),
    "time": ("scheme", "step", "steps", "smooth_start"),
}


def blank_record(**known: Any) -> Record:
    return {**dict.fromkeys(FIELDS), "warnings": [], "missed": [], "seconds": dict.fromkeys(PHASES, 0.0), **known}


def refuse_unknown_field(expectation: Expectation) -> None:
    first, *rest = expectation.field
    for name, known in [(first, FIELDS), *([(rest[0], _PARTS[first])] if rest and first in _PARTS else [])]:
        if name not in known:
            raise InputError(f'a result has no field "{name}"; {suggest(name, known)}', expectation.key)
    if first in _PARTS and not rest:
        raise InputError(f"name one part, such as {first}.{_PARTS[first][-1]}", expectation.key)


def strict(value: Any) -> Any:
    """Plain Python values, with null for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [strict(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_json(value: Any) -> str:
    return json.dumps(strict(value), indent=2, allow_nan=False) + "\n"
