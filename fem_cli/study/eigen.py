"""What a run of an eigenproblem enters in its record, beside the facts of its first mode."""

import numpy as np

from fem_cli.accuracy.estimate import Estimate
from fem_cli.analysis.eigenvalues import as_norms
from fem_cli.diagnostics.eigenvalues import inaccurate_eigenvalue_caution
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import Spectrum
from fem_cli.procedures.recipe import Recipe


def measure_spectrum(
    spectrum: Spectrum, recipe: Recipe, estimate: Estimate | None, log: Log
) -> None:
    record, errors = log.record, recipe.eigenvalue_errors(spectrum)
    estimates = estimate.eigenvalues if estimate else None
    record["eigenvalues"] = spectrum.eigenvalues.tolist()
    record["errors"] = as_norms(errors)
    record["modes"] = {
        "numbers": list(spectrum.numbers),
        "residuals": [mode.residual for mode in spectrum.modes],
        "errors": errors.tolist() if record["errors"] else None,
        "estimated_errors": None if estimates is None else estimates.tolist(),
    }
    # The upper part of a whole spectrum is wrong on every mesh, and is asked for just for that.
    is_whole = recipe.eigen is not None and recipe.eigen.count == "all"
    if estimates is not None and not is_whole:
        worst = int(np.abs(estimates).argmax())
        log.warn(inaccurate_eigenvalue_caution(spectrum.numbers[worst], abs(estimates[worst])))
