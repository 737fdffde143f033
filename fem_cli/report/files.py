"""The tables as CSV, Markdown and LaTeX, and the report with its figures."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Final

from fem_cli.analysis.orders import final_cycle
from fem_cli.record import FieldFacts, Record
from fem_cli.report.latex import latex_document
from fem_cli.report.table import NORM_NAMES, Results, table_notes, with_status
from fem_cli.report.text import for_markdown, for_spreadsheet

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


def table_files(results: Results) -> dict[str, bytes]:
    """The content of each table's file, by its name."""
    return {
        "table.csv": _csv(results["runs"]).encode(),
        "table.md": _markdown(results).encode(),
        "table.tex": latex_document(with_status(results)).encode(),
    }


def report_files(results: Results, folder: Path) -> dict[str, bytes]:
    """The page and its figures, by their paths. The runs' arrays are read from `folder`."""
    from fem_cli.report.page import page_files  # Matplotlib is slow to import

    return page_files(results, folder)


def _numbered(name: str, values: Sequence[float | None] | None) -> dict[str, float | None]:
    return {f"{name}{number}": value for number, value in enumerate(values or [], start=1)}


def _by_norm(source: Record | FieldFacts) -> dict[str, float | None]:
    parts = {"errors": source["errors"], "orders": source["orders"]}
    if estimates := source.get("estimated_errors"):
        parts["estimated_errors"] = estimates
    return {
        f"{part}.{norm}": (values or {}).get(norm)
        for part, values in parts.items()
        for norm in NORM_NAMES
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


def _csv_row(run: Record) -> dict[str, object]:
    row: dict[str, object] = dict(run["settings"])
    for name in _PLAIN_FIELDS:
        row[name] = run[name]
    row |= _by_norm(run)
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
    row |= _eigenvalue_cells(run)
    row |= _nonlinear_cells(run)
    row |= _adaptation_cells(run)
    row["seconds"] = run["seconds"]["total"]
    row["warnings"] = " ".join(warning["code"] for warning in run["warnings"])
    row["message"] = run["message"]
    return row


def _csv(runs: list[Record]) -> str:
    rows = [_csv_row(run) for run in runs]
    settings = [key for run in runs for key in run["settings"]]
    names = list(dict.fromkeys([*settings, *(name for row in rows for name in row)]))
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(for_spreadsheet, names))
    writer.writerows([for_spreadsheet(row.get(name)) for name in names] for row in rows)
    return stream.getvalue()


def markdown_table(titles: list[str], rows: list[list[str]], right: list[bool]) -> str:
    """Cells flagged in `right` hold numbers."""
    lines = [[for_markdown(cell) for cell in line] for line in [titles, *rows]]
    lines.insert(1, ["---:" if numeric else "---" for numeric in right])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _markdown(results: Results) -> str:
    table = with_status(results)
    rows = [list(row) for row in zip(*(column.texts for column in table), strict=True)]
    text = markdown_table([c.title for c in table], rows, [c.numeric for c in table])
    notes = "".join(f"- {for_markdown(note)}\n" for note in table_notes(results))
    return f"{text}\n{notes}" if notes else text
