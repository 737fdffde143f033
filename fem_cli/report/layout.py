"""The table as it is shown: the default one, or that of `columns` and `pivot`."""

from dataclasses import dataclass, field

from fem_cli.record import Record
from fem_cli.report.chosen import named_columns, subject_columns, view_of
from fem_cli.report.pivot import pivoted
from fem_cli.report.table import Column, Results, columns, setting_columns, short_titles, varied
from fem_cli.study.variation import Variation

_ASKED_BY = {
    "condition_number": "measure.condition_number",
    "iteration_eigenvalues": "measure.spectrum",
    "estimated_errors": "measure.error_estimate",
}


@dataclass(frozen=True)
class Table:
    """What every format shows.

    Attributes:
        columns: The settings, and then the results.
        statuses: Columns that tell how the runs ended, unless all converged.
        is_chosen: Whether `columns` or `pivot` shaped it.
        caption: For a pivot, what its cells hold. These tell the status themselves.
        notes: On chosen columns that stay empty.
    """

    columns: list[Column]
    statuses: list[Column]
    is_chosen: bool = False
    caption: str = ""
    notes: list[str] = field(default_factory=list)

    @property
    def with_status(self) -> list[Column]:
        return self.columns if self.caption else [*self.columns, *self.statuses]


def shown_table(results: Results) -> Table:
    runs: list[Record] = results["runs"]
    view = view_of(results)
    chosen = named_columns(view.columns, results)
    notes = [_why_empty(column) for column in chosen if set(column.values) == {None}]
    statuses = []
    if any(run["status"] != "converged" for run in runs) and "status" not in view.columns:
        statuses = named_columns(["status"], results)
    # A single run of a config that has a study varies nothing.
    key = Variation(run["settings"] for run in runs).find(view.pivot) if view.pivot else None
    if key:
        cells = chosen or _cells_of_a_pivot(results)
        caption = f"{', '.join(cell.title for cell in cells)} by {short_titles([key])[0]}"
        table = pivoted(runs, key, cells)
        names = {column.name for column in table}
        statuses = [each for each in pivoted(runs, key, statuses) if each.name not in names]
        return Table(table, statuses, True, caption, notes)
    if chosen:
        settings = setting_columns(varied(runs))
        names = {column.name for column in settings}
        others = [column for column in chosen if column.name not in names]
        return Table([*settings, *others], statuses, True, notes=notes)
    return Table(default_columns(results), statuses)


def default_columns(results: Results) -> list[Column]:
    *shown, time = columns(results)
    return [*shown, *subject_columns(results, [*shown, time]), time]


def _cells_of_a_pivot(results: Results) -> list[Column]:
    """Without `columns`: the iterations in a study of solvers, and else the answer."""
    runs: list[Record] = results["runs"]
    varies_solver = any(
        key.partition(".")[0] == "solver" for run in runs for key in run["settings"]
    )
    if varies_solver and any(run["iterations"] for run in runs):
        return named_columns(["iterations"], results)
    answers = [column for column in columns(results) if column.is_answer]
    return answers or named_columns(["unknowns"], results)


def _why_empty(column: Column) -> str:
    note = f"no run has {column.title}"
    key = _ASKED_BY.get(column.name.partition(".")[0])
    return f"{note}; {key}: true asks for it" if key else note
