"""The comparison table and a run's summary, as plain lines that fit a terminal."""

import re
import sys
import textwrap
from dataclasses import replace
from itertools import zip_longest

from rich.cells import cell_len

from fem_cli.analysis.fields import of_field, system_fields
from fem_cli.analysis.orders import error_of, estimate_of, final_cycle
from fem_cli.config.eigen import EIGENVALUES
from fem_cli.errors import point_text
from fem_cli.record import Norms, Record, TimeSteps
from fem_cli.report.answers import answer_facts
from fem_cli.report.layout import shown_table
from fem_cli.report.table import (
    NORM_NAMES,
    STATUS_MARKS,
    Column,
    Results,
    is_continued,
    table_notes,
)
from fem_cli.report.text import duration_text, iterations_text, printable, radius_text

Fact = tuple[str, str]  # a label and its text

_DISPENSABLE = ("time", "pred", "unknowns")  # the columns that make room, in this order
_DISPENSABLE_WITH_ACCURACY = ("pred", "radius", "cycles")  # there, the cost is the answer
_LONG_CELL = 24  # wider than any built-in name; a formula or a list may be
_LONGEST_LABEL = 24
_NARROWEST_PAGE = 40
# At spaces and after dots, but neither within a number nor within brackets.
_TITLE_BREAK = re.compile(r"(?:\s+|(?<=\.)(?=[^\d\s]))(?![^(]*\))")
_MOST_FOLDS = 6  # in a summary; the record has all
_MOST_EIGENVALUES = 20  # likewise


def comparison_lines(results: Results, width: int) -> list[str]:
    """The study's name, its table and the notes on it.

    No name or number is ever broken, and in a pipe each run is one line. If the table is wider
    than `width`, and leaving out dispensable columns mends that, a note names them.
    """
    runs: list[Record] = results["runs"]
    shown = shown_table(results)
    table = shown.with_status
    dispensable: tuple[str, ...] = ()
    if not shown.is_chosen:
        table = _with_status_marks(shown.columns, runs)
        has_accuracy = any(run.get("adaptation") for run in runs)
        dispensable = _DISPENSABLE_WITH_ACCURACY if has_accuracy else _DISPENSABLE
    lines, left_out = _fitted(table, width, dispensable, wraps=sys.stdout.isatty())
    notes = [*shown.notes, *table_notes(results)]
    if left_out:
        notes.append(f"left out to fit {width} columns: {', '.join(left_out)}; see table.md")
    if with_corners := [run for run in runs if run["singularities"]]:
        last = with_corners[-1]
        notes += [
            f"{last['basis']}, last run: {label}: {text}" for label, text in _corner_facts(last)
        ]
    if notes:
        lines.append("")
    lines += [line for note in notes for line in wrapped(note, width)]
    title = f"{results['name']}: {shown.caption}" if shown.caption else results["name"]
    return [printable(title), *lines]


def _with_status_marks(table: list[Column], runs: list[Record]) -> list[Column]:
    """A run that did not converge says so where its answer would be, which saves a column."""
    marked = next((column for column in table if column.is_answer), table[-1])
    texts = [
        STATUS_MARKS.get(run["status"], text) for run, text in zip(runs, marked.texts, strict=True)
    ]
    return [
        replace(column, texts=texts, is_answer=True) if column is marked else column
        for column in table
    ]


def _fitted(
    table: list[Column], width: int, dispensable: tuple[str, ...], wraps: bool
) -> tuple[list[str], list[str]]:
    """The lines of the fullest layout that fits, and the titles of the columns that it lacks."""

    def fits(lines: list[str]) -> bool:
        return max(map(cell_len, lines)) <= width

    whole = _aligned(table, gap=2)
    for lines in (whole, _aligned(table, gap=2, breaks_titles=True)):
        if fits(lines):
            return lines, []
    spare = [c.title for c in table if c.title in dispensable and not c.is_answer]
    spare.sort(key=dispensable.index)
    for count in range(len(spare) + 1):
        kept = [column for column in table if column.title not in spare[:count]]
        if fits(lines := _aligned(kept, gap=1, breaks_titles=True, wraps=wraps)):
            return lines, spare[:count]
    return whole, []


def _aligned(
    table: list[Column], gap: int, breaks_titles: bool = False, wraps: bool = False
) -> list[str]:
    """Titles may break at dots and spaces. With `wraps`, long cells break at spaces."""

    def cell_lines(text: str) -> list[str]:
        if not wraps:
            return [text]
        return textwrap.wrap(text, _LONG_CELL, break_on_hyphens=False, break_long_words=False)

    titles = [_TITLE_BREAK.split(c.title) if breaks_titles else [c.title] for c in table]
    height = max(map(len, titles))
    heading = [[""] * (height - len(title)) + title for title in titles]
    texts = zip(*(column.texts for column in table), strict=True)
    body = [[cell_lines(text) for text in row] for row in texts]
    widths = [
        max(column.least_width, *(cell_len(line) for row in [heading, *body] for line in row[k]))
        for k, column in enumerate(table)
    ]
    rule = [["-" * size] for size in widths]

    def padded(text: str, column: Column, size: int) -> str:
        space = " " * (size - cell_len(text))
        return space + text if column.numeric else text + space

    return [
        (" " * gap).join(map(padded, line, table, widths)).rstrip()
        for row in [heading, rule, *body]
        for line in zip_longest(*row, fillvalue="")
    ]


def wrapped(text: str, width: int, indent: int = 2) -> list[str]:
    """Lines that break only at spaces. All but the first are indented."""
    return textwrap.wrap(
        printable(text),
        max(width, _NARROWEST_PAGE),
        subsequent_indent=" " * indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def labelled_lines(facts: list[Fact], width: int) -> list[str]:
    """Labels in one column, and their texts wrapped in another."""
    size = min(_LONGEST_LABEL, max((len(label) for label, _ in facts), default=0))
    return [
        line
        for label, text in facts
        for line in wrapped(f"  {label:<{size}}  {text}", width, size + 4)
    ]


def summary(run: Record) -> list[Fact]:
    """All that one run found."""
    status = f"{run['status']}: {run['message']}" if run["message"] else run["status"]
    return [
        ("status", status),
        *_method_facts(run),
        *_adaptation_facts(run),
        *_solver_facts(run),
        *_nonlinear_facts(run),
        *_fold_facts(run),
        *(_eigenvalue_facts(run) or _field_facts(run) or _solution_facts(run)),
        *((name, f"{value:.12g}") for name, value in (run["constants"] or {}).items()),
        *_corner_facts(run),
        ("time", duration_text(run["seconds"]["total"])),
    ]


def _fact(label: str, value: float | None, form: str) -> list[Fact]:
    return [] if value is None else [(label, form.format(value))]


def _method_facts(run: Record) -> list[Fact]:
    details = ", ".join(
        value if name == "algorithm" else f"{name} {value}"
        for name, value in (run["solver_details"] or {}).items()
        if name != "omega"  # the solver's label has it
    )
    solver = f"{run['solver']} ({details})" if details else run["solver"]
    nonzeros = f" ({run['nonzeros']:,} nonzeros)" if run["nonzeros"] else ""
    facts = [("basis", run["basis"]), ("solver", solver)]
    facts += _fact("unknowns", run["unknowns"], "{:,}" + nonzeros)
    if time := run["time"]:
        facts.append(("time steps", _steps_text(time)))
    return facts + _fact("Euler's limit", run["stable_step"], "{:.6g}")


def _steps_text(time: TimeSteps) -> str:
    if "rejected" in time:
        chosen = f"{time['steps']:,} chosen by {time['scheme']}, the longest {time['step']:.3g}"
        return f"{chosen}; {time['rejected']:,} rejected"
    text = f"{time['steps']:,} of {time['step']:.6g}, {time['scheme']}"
    return f"{text}, smooth start" if time["smooth_start"] else text


def _adaptation_facts(run: Record) -> list[Fact]:
    cycle = final_cycle(run)
    if cycle is None:
        return []
    text = str(len(run["adaptation"] or []))
    if cycle["basis"] != run["basis"]:
        text += f", ending with {cycle['basis']}"
    return [("cycles", text), *_fact("accuracy", cycle["relative"], "{:.1e} (estimated, relative)")]


def _solver_facts(run: Record) -> list[Fact]:
    facts = []
    if run["spectral_radius"] is not None:
        radius = radius_text(run["spectral_radius"])
        facts.append(("spectral radius", f"{radius} ({run['spectral_radius_method']})"))
    predicted = ""
    if run["predicted_iterations"] and not run["nonlinear"]:
        scope = " for each step" if run["time"] else ""
        predicted = f" ({run['predicted_iterations']:,} predicted{scope})"
    label = "linear iterations" if run["nonlinear"] else "iterations"
    facts += _fact(label, run["iterations"], "{:,}" + predicted)
    facts += _fact("work per sweep", run["iteration_nonzeros"], "{:,} multiplications")
    if run["bound_iterations"] is not None:
        bound = f"{run['bound_iterations']:,} sweeps, from the 2-norm {run['iteration_norm']:.5f}"
        facts.append(("bound (4.9)", bound))
    facts += _fact("condition number", run["condition_number"], "{:.4g}")
    if not run["nonlinear"]:
        facts += _fact("residual", run["residual"], "{:.2e}")
    return facts


def _nonlinear_facts(run: Record) -> list[Fact]:
    nonlinear = run["nonlinear"]
    if nonlinear is None:
        return []
    text = f"{nonlinear['method']}, {iterations_text(nonlinear['iterations'])}"
    if is_continued(run):
        return [("nonlinear", f"{text} along the path")]
    scope = ""
    if run["time"]:
        text += " in all time steps"
        scope = " (in the last time step)"
    facts = [("nonlinear", text)]
    facts += _fact("observed order", nonlinear["order"], "{:.2f}" + scope)
    if nonlinear["contraction"] is not None:
        facts.append(("contraction", radius_text(nonlinear["contraction"]) + scope))
    return facts + _fact("residual", run["residual"], "{:.2e}" + scope)


def _fold_facts(run: Record) -> list[Fact]:
    folds = run["folds"]
    if folds is None:
        return []
    text = ", ".join(f"{fold['parameter']:.10g}" for fold in folds[:_MOST_FOLDS])
    if len(folds) > _MOST_FOLDS:
        text += f", and {len(folds) - _MOST_FOLDS} more"
    return [("folds", text or "none on the path")]


def _eigenvalue_facts(run: Record) -> list[Fact]:
    eigenvalues, modes = run["eigenvalues"], run["modes"]
    if not (eigenvalues and modes):
        return []
    texts = [f"{value:.10g}" for value in eigenvalues]
    if len(texts) > _MOST_EIGENVALUES:
        texts[_MOST_EIGENVALUES - 1 : -1] = ["..."]
    first, last = modes["numbers"][0], modes["numbers"][-1]
    label = f"eigenvalues {first} to {last}" if last > first else f"eigenvalue {first}"
    facts = [(label, ", ".join(texts))]
    facts += _fact("error", error_of(run, EIGENVALUES), "{:.3e} (relative, the largest)")
    facts += _fact(
        "estimated error", estimate_of(run, EIGENVALUES), "{:.1e} (relative, the largest)"
    )
    if probes := run["probes"]:
        facts.append((f"probes of mode {first}", ", ".join(f"{value:.8g}" for value in probes)))
    return facts


def _field_facts(run: Record) -> list[Fact]:
    return [
        (f"{name} {label}", text)
        for name in system_fields([run])
        for label, text in _solution_facts(of_field(run, name))
    ]


def _solution_facts(run: Record) -> list[Fact]:
    facts = []
    if errors := run["errors"]:
        facts.append(("errors", _norms_text(errors, "{:.3e}")))
    if estimates := run.get("estimated_errors"):
        facts.append(("estimated errors", _norms_text(estimates, "{:.1e}")))
    if probes := run["probes"]:
        texts = ("overflow" if value is None else f"{value:.8g}" for value in probes)
        facts.append(("probes", ", ".join(texts)))
    for order, values in enumerate(zip(*(run["derivatives"] or []), strict=True), start=1):
        texts = ("overflow" if value is None else f"{value:.8g}" for value in values)
        facts.append((f"derivative {order}", ", ".join(texts)))
    for name in ("mean", "integral", "energy"):
        facts += _fact(name, run[name], "{:.8g}")
    return facts + answer_facts(run)


def _norms_text(errors: Norms, form: str) -> str:
    known = {norm: error for norm, error in errors.items() if error is not None}
    return ", ".join(f"{NORM_NAMES[norm]} {form.format(error)}" for norm, error in known.items())


def _corner_facts(run: Record) -> list[Fact]:
    facts = []
    for corner in run["singularities"] or []:
        exponents = ", ".join(f"{value:.6f}" for value in corner["exponents"])
        coefficients = ", ".join(f"{value:.9g}" for value in corner["coefficients"])
        text = f"exponents {exponents}; coefficients {coefficients or 'none can be separated'}"
        facts.append((f"corner {point_text(corner['corner'])}", text))
    return facts
