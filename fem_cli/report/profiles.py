"""The solution along each of the config's lines, and the probes of a heat problem over time."""

from collections.abc import Iterator

from matplotlib.axes import Axes

from fem_cli.analysis.fields import own_fields
from fem_cli.arrays import Array
from fem_cli.config.lines import FILE_PATTERN, line_name
from fem_cli.record import Record
from fem_cli.report.plotting import (
    MOST_LINES,
    Drawn,
    Saved,
    SavedField,
    add_legend,
    at_most,
    literal,
    single_axes,
    style,
)

_MARKER_SHIFT, _MARKER_GAP = 0.03, 0.45  # between lines, and along one, as fractions of the axis
_MOST_PROBES = 8


def _column(saved: Saved, number: int, file: str, title: str) -> Array | None:
    """The first column of a run's table and the last with that title, as two rows."""
    rows, titles = saved.rows(number, file), saved.titles(number, file)
    if rows is None or title not in titles:
        return None
    return rows[:, [0, len(titles) - 1 - titles[::-1].index(title)]].T


def _field(saved: Saved, number: int) -> str:
    return saved.name if isinstance(saved, SavedField) else own_fields(saved.runs[number])[0]


def _draw(axes: Axes, position: int, curve: Array, label: str) -> None:
    markers = (_MARKER_SHIFT * position, _MARKER_GAP)
    axes.plot(*curve, label=label, markevery=markers, **style(position))


def line_figures(saved: Saved) -> Iterator[Drawn]:
    """One for each line, with all runs. Files bear its number, since a name may hold any sign."""
    runs_of: dict[str, list[int]] = {}
    for number in saved.solved():
        for file in saved.files(number, FILE_PATTERN):
            runs_of.setdefault(file, []).append(number)
    for count, (file, numbers) in enumerate(runs_of.items(), start=1):
        numbers, note = at_most(numbers)
        curves = {k: _column(saved, k, file, _field(saved, k)) for k in numbers}
        name = line_name(file)
        figure, axes = single_axes(f"distance along {literal(name)}", saved.field)
        for position, (number, curve) in enumerate(curves.items()):
            if curve is not None:
                _draw(axes, position, curve, saved.labels[number])
        if not axes.lines:
            continue
        add_legend(figure, axes)
        first = saved.runs[numbers[0]]
        subject = "The first mode" if first["eigenvalues"] else "The solution"
        when = " at the end time" if first["time"] else ""
        yield Drawn(f"line-{count}", f"{subject} along the line {name}{when}.{note}", figure)


def probe_figure(saved: Saved) -> Iterator[Drawn]:
    """The probes of heat runs against time, with the levels and their crossings."""
    heat = [k for k in saved.solved() if saved.runs[k]["time"] and saved.runs[k]["probes"]]
    if not heat:
        return
    count = max(len(saved.runs[k]["probes"] or []) for k in heat)
    probes, probes_note = at_most(list(range(count)), _MOST_PROBES)
    numbers, runs_note = at_most(heat, MOST_LINES // len(probes))
    figure, axes = single_axes("time t", f"{saved.field} at the probes")
    for number in numbers:
        name = _field(saved, number)
        prefix = "" if name == own_fields(saved.runs[number])[0] else f"{name}."
        for probe in probes:
            curve = _column(saved, number, "history.csv", f"{prefix}probe{probe + 1}")
            label = f"probe {probe + 1}" + (f", {saved.labels[number]}" if numbers[1:] else "")
            if curve is not None:
                _draw(axes, len(axes.lines), curve, label)
    if not axes.lines:
        return
    caption = "The probes over time."
    if _mark_crossings(axes, [saved.runs[k] for k in numbers], probes):
        caption += " Rings mark where a probe first reaches a level."
    caption += probes_note.replace(" are shown", " probes are shown")
    caption += runs_note.replace(" are shown", " runs are shown")
    add_legend(figure, axes)
    yield Drawn("probes", caption, figure)


def _mark_crossings(axes: Axes, runs: list[Record], probes: list[int]) -> bool:
    """Draw the levels that are reached, and tell whether there are any."""
    marks = [
        (time, level)
        for run in runs
        if run["time"]
        for level, times in zip(run["time"].get("levels", []), run["crossings"] or [], strict=False)
        for probe, time in enumerate(times)
        if time is not None and probe in probes
    ]
    for level in {level for _, level in marks}:
        axes.axhline(level, linestyle=":", color="0.3", linewidth=1)
    if marks:
        axes.plot(*zip(*marks, strict=True), "o", markersize=10, color="0.1", fillstyle="none")
    return bool(marks)
