"""The tables as CSV, with every digit."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Final

from fem_cli.analysis.orders import final_cycle
from fem_cli.config.result_paths import leaves
from fem_cli.record import FieldFacts, Record
from fem_cli.report.layout import Table
from fem_cli.report.table import NORM_NAMES
from fem_cli.report.text import for_spreadsheet

_FIRST_NORMS = ("nodal", "max", "l2", "h1")
# The fields whose columns bear their dotted names, as under `columns`.
_DOTTED_FIELDS = (
    "constants",
    "derivatives",
    "flux",
    "minimum",
    "maximum",
    "steepest",
    "gradients",
    "crossings",
    "unlabelled",
)
_MOST_EIGENVALUES = 100  # columns
_PLAIN_FIELDS: Final = (
    "basis",
    "solver",
    "status",
    "unknowns",
    "nonzeros",
    "spectral_radius",
    "iterations",
    "predicted_iterations",
    "residual",
    "iteration_nonzeros",
    "iteration_norm",
    "bound_iterations",
    "condition_number",
    "integral",
    "mean",
    "energy",
    "stable_step",
)


def _numbered(name: str, values: Sequence[float | None] | None) -> dict[str, float | None]:
    return {f"{name}{number}": value for number, value in enumerate(values or [], start=1)}


def _by_norm(source: Record | FieldFacts) -> dict[str, float | None]:
    parts = {"errors": source["errors"], "orders": source["orders"]}
    if estimates := source.get("estimated_errors"):
        parts["estimated_errors"] = estimates
    return {
        f"{part}.{norm}": (values or {}).get(norm)
        for part, values in parts.items()
        for norm in (*NORM_NAMES, *(values or ()))
        if norm in _FIRST_NORMS or (values or {}).get(norm) is not None
    }


def _nonlinear_cells(run: Record) -> dict[str, object]:
    """Empty for a linear problem of one field. The release stored none of these keys."""
    cells: dict[str, object] = {}
    if facts := run.get("nonlinear"):
        for key in ("method", "iterations", "order", "contraction"):
            cells[f"nonlinear.{key}"] = facts[key]
    cells |= _numbered("fold", [fold["parameter"] for fold in run.get("folds") or []])
    for name, field in (run.get("fields") or {}).items():
        own = _by_norm(field) | _numbered("probe", field["probes"])
        own |= {"integral": field["integral"], "mean": field["mean"], "energy": field["energy"]}
        cells |= {f"fields.{name}.{key}": value for key, value in own.items()}
    return cells


def _eigenvalue_cells(run: Record) -> dict[str, object]:
    """The first of them, by their numbers in the spectrum. The run's eigenvalues.csv has all."""
    modes, limits = run.get("modes"), run["extrapolated"]
    numbers = modes["numbers"][:_MOST_EIGENVALUES] if modes else []
    lists = {
        "eigenvalue": run.get("eigenvalues"),
        "extrapolated.eigenvalue": limits.get("eigenvalues") if limits else None,
    }
    return {
        f"{name}{number}": value
        for name, values in lists.items()
        for number, value in zip(numbers, values or [], strict=False)
    }


def _adaptation_cells(run: Record) -> dict[str, object]:
    """The time steps, and with an accuracy what each cycle found."""
    cells: dict[str, object] = {}
    if time := run["time"]:
        cells |= {f"time.{key}_taken": time.get(key) for key in ("step", "steps")}
        cells["time.rejected"] = time.get("rejected")
    if final := final_cycle(run):
        cycles = run["adaptation"] or []
        cells |= {"cycles": len(cycles), "final_basis": final["basis"]}
        cells["accuracy_reached"] = final["relative"]
        for number, cycle in enumerate(cycles, start=1):
            cells |= {f"cycle{number}.{key}": value for key, value in cycle.items()}
    return cells


def _first_cells(run: Record) -> dict[str, object]:
    """The columns of the first release, in their order. Scripts may count on their places."""
    row: dict[str, object] = dict(run["settings"])
    for name in _PLAIN_FIELDS:
        row[name] = run[name]
    for part in ("errors", "orders"):
        row |= {f"{part}.{norm}": (run[part] or {}).get(norm) for norm in _FIRST_NORMS}
    work, sweeps = run["iteration_nonzeros"], run["iterations"]
    row["sweep_work"] = work * sweeps if work and sweeps else None
    row |= _numbered("probe", run["probes"])
    if limits := run["extrapolated"]:
        row |= _numbered("extrapolated.probe", limits["probes"])
        row["extrapolated.integral"] = limits["integral"]
        row["extrapolated.energy"] = limits["energy"]
    for number, corner in enumerate(run["singularities"] or [], start=1):
        row |= _numbered(f"corner{number}.exponent", corner["exponents"])
        row |= _numbered(f"corner{number}.coefficient", corner["coefficients"])
    row["seconds"] = run["seconds"]["total"]
    row["warnings"] = " ".join(warning["code"] for warning in run["warnings"])
    row["message"] = run["message"]
    return row


def flat_row(run: Record) -> dict[str, object]:
    """A run's varied settings and its numbers, by the names of their columns."""
    row = _first_cells(run) | _by_norm(run)
    row |= _eigenvalue_cells(run)
    row |= _nonlinear_cells(run)
    row |= _adaptation_cells(run)
    for name in _DOTTED_FIELDS:
        row |= leaves(run, (name,))
        for field in run.get("fields") or ():
            row |= leaves(run, ("fields", field, name))
    return row | leaves(run, ("extrapolated", "flux"))


def whole_csv(runs: Sequence[Record]) -> str:
    rows = [flat_row(run) for run in runs]
    settings = [key for run in runs for key in run["settings"]]
    names = dict.fromkeys(settings)
    for row in (*map(_first_cells, runs), *rows):
        names |= dict.fromkeys(row)
    return _csv([names, *([row.get(name) for name in names] for row in rows)])


def chosen_csv(table: Table) -> str:
    """The columns of that table, under their whole names."""
    columns = [*table.columns, *table.statuses]
    rows = zip(*(column.values for column in columns), strict=True)
    return _csv([[column.name or column.title for column in columns], *rows])


def _csv(lines: Iterable[Iterable[object]]) -> str:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(map(for_spreadsheet, line) for line in lines)
    return stream.getvalue()
