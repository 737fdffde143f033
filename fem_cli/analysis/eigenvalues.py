"""The errors of eigenvalues against the exact ones."""

from collections.abc import Mapping, Sequence

import numpy as np

from fem_cli.arrays import Array
from fem_cli.config.eigen import EIGENVALUES, MODE_NUMBER, EigenSection, exact_formula
from fem_cli.config.sections import NORMS
from fem_cli.errors import InputError
from fem_cli.formula import evaluate
from fem_cli.record import Norms


def exact_eigenvalues(
    section: EigenSection, parameters: Mapping[str, float], numbers: Sequence[int]
) -> Array:
    """The true eigenvalue of each mode's number; NaN where none is given.

    A list is that of the modes that are asked for. A longer one starts with the lowest of all.
    """
    exact, places = section.exact, np.array(numbers)
    if isinstance(exact, str):
        with np.errstate(all="ignore"):
            values = evaluate(exact_formula(exact, parameters), {MODE_NUMBER: places.astype(float)})
        if not np.isfinite(values).all():
            message = f"it has no finite value for n = {places[~np.isfinite(values)][0]}"
            raise InputError(f"{message}; the modes are numbered from 1", "eigen.exact")
        return np.asarray(values, dtype=float)
    listed = np.sort(exact or [])
    places -= 1 if len(listed) > len(places) else places[0]
    return np.append(listed, np.nan).take(places, mode="clip")


def relative_errors(eigenvalues: Array, exact: Array) -> Array:
    """With their signs. Where the exact eigenvalue is 0, the error is absolute."""
    return (eigenvalues - exact) / np.where(exact == 0, 1.0, np.abs(exact))


def as_norms(errors: Array) -> Norms | None:
    """The largest of the errors that are known, as a record holds it. No other norm applies."""
    if np.isnan(errors).all():
        return None
    return dict.fromkeys(NORMS) | {EIGENVALUES: float(np.nanmax(np.abs(errors)))}
