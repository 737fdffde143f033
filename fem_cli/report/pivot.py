"""A table with one axis of the study running across it."""

from collections.abc import Sequence
from dataclasses import replace

from fem_cli.record import Record
from fem_cli.report.table import (
    STATUS_MARKS,
    Column,
    is_told_by_label,
    setting_columns,
    setting_name,
    short_titles,
)
from fem_cli.report.text import MISSING, setting_text
from fem_cli.study.variation import Along, Variation

# What is known of a system whether or not its solve converged.
_OF_THE_SYSTEM = (
    "unknowns",
    "nonzeros",
    "spectral_radius",
    "predicted_iterations",
    "condition_number",
    "iteration_eigenvalues",
    "iteration_nonzeros",
    "iteration_norm",
    "bound_iterations",
    "stable_step",
    "smoothing",
    "status",
)

Row = dict[str, int]  # the number of a run, by its value of the pivot as text


def holds_unconverged(column: Column) -> bool:
    return column.name.partition(".")[0] in _OF_THE_SYSTEM


def pivoted(runs: Sequence[Record], key: str, results: Sequence[Column]) -> list[Column]:
    """The other settings, and then each of the `results` once for each value of the key.

    A run that did not converge shows its status in place of what it found.
    """
    along = Variation(run["settings"] for run in runs).along(key)
    rows = _rows(along)
    across = {setting_text(value): value for value in along.values}
    firsts = [next(iter(row.values())) for row in rows]
    settings = telling_settings(along, runs)
    table = setting_columns({name: [each[k] for k in firsts] for name, each in settings.items()})
    (short,) = short_titles([key])
    for column in results:
        for text, value in across.items():
            heading = f"no {short}" if value is None else setting_name(short, value)
            cells = [_cell(column, runs, row.get(text)) for row in rows]
            across_column = replace(
                column,
                title=heading if len(results) == 1 else f"{column.title} ({heading})",
                name=f"{column.name or column.title} ({key}={text})",
                texts=[text for text, _ in cells],
                values=[value for _, value in cells],
            )
            table.append(across_column)
    return table


def _rows(along: Along) -> list[Row]:
    """No run is lost: one whose place is taken starts a further row."""
    rows: dict[tuple[str, int], Row] = {}
    for number, (value, others) in enumerate(zip(along.values, along.others, strict=True)):
        text, repeat = setting_text(value), 0
        while text in rows.get((repr(others), repeat), {}):
            repeat += 1
        rows.setdefault((repr(others), repeat), {})[text] = number
    return list(rows.values())


def telling_settings(along: Along, runs: Sequence[Record]) -> dict[str, list[object]]:
    """The settings that name a row or a line, with their value in each run."""
    keys = dict.fromkeys(key for each in along.others for key in each)
    settings = {key: [each.get(key) for each in along.others] for key in keys}
    return {
        key: values
        for key, values in settings.items()
        if not (key.partition(".")[0] in keys and is_told_by_label(key, runs))
    }


def _cell(column: Column, runs: Sequence[Record], number: int | None) -> tuple[str, object]:
    if number is None:
        return MISSING, None
    mark, value = STATUS_MARKS.get(runs[number]["status"]), column.values[number]
    if mark and (value is None or not holds_unconverged(column)):
        return mark, None
    return column.texts[number], value
