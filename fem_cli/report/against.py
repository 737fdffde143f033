"""Results against a setting or another result: for each numeric axis, and for each of `plots`."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_cli.config.load import key_path
from fem_cli.config.result_paths import leaves
from fem_cli.config.view import PlotSection
from fem_cli.errors import InputError
from fem_cli.record import Record
from fem_cli.report.chosen import configs_of, is_number, named_columns, path_of, view_of
from fem_cli.report.layout import default_columns
from fem_cli.report.lettering import name_the_ticks
from fem_cli.report.pivot import holds_unconverged, telling_settings
from fem_cli.report.plotting import (
    PAGE_WIDTH,
    SIZE_KEYS,
    Drawn,
    Saved,
    add_legend,
    at_most,
    literal,
    single_axes,
    style,
    tick_a_narrow_range,
)
from fem_cli.report.table import Column, settings_label, varied
from fem_cli.report.text import printable, setting_text
from fem_cli.study.variation import Along, Variation

# The titles of the default table that stand for these fields, which then name the panels.
_FIELDS = {"radius": "spectral_radius", "iter": "iterations", "condition": "condition_number"}
# The last words of the titles that tell of the study, and not of a run.
_NOT_DRAWN = ("time", "pred", "order", "limit", "unknowns")
_MOST_PANELS = 6
_PANEL_HEIGHT = 2.5  # inches
_MOST_MARKERS = 30  # on one line
_MOST_NAMES = 40  # along an axis
_LEVEL = 1e-6  # a result that varies by less than this share shows only the solver's tolerance
_WIDE = 30  # values that differ by this factor need a logarithmic axis
_ROUND = (1, 2, 5, 10)  # the distances of ticks, times a power of ten
_LONGEST_STEM = 60  # of a file's name


@dataclass(frozen=True)
class _Line:
    label: str
    x: list[Any]
    y: list[float]  # NaN, where a run has none, breaks the line
    is_joined: bool = True


def axis_figures(saved: Saved) -> Iterator[Drawn]:
    """One for each axis whose values are numbers, with a panel for each result that it changes."""
    variation = Variation(run["settings"] for run in saved.runs)
    alongs = {key: variation.along(key) for key in variation.keys}
    numeric = {key: along for key, along in alongs.items() if _is_numeric(along.values)}
    results = _drawn_results(saved) if numeric else []
    names: list[str] = []
    for key, along in numeric.items():
        labels = _line_labels(along, saved.runs)
        panels = [
            (column.title, lines)
            for column in results
            if not _has_its_own_figure(column, key)
            and _changes(lines := _lines(along.values, column, labels, saved.runs))
        ]
        if not panels:
            continue
        stem = re.sub("[^a-z0-9]+", "-", key.lower())[:_LONGEST_STEM].strip("-")
        name = f"against-{stem}-{len(names) + 1}" if stem in names else f"against-{stem}"
        names.append(stem)
        yield _panels_figure(name, key, panels[:_MOST_PANELS])


def _is_numeric(values: Sequence[Any]) -> bool:
    """A word among the numbers, such as auto, leaves out only its own runs."""
    return len({value for value in values if is_number(value)}) > 1


def _drawn_results(saved: Saved) -> list[Column]:
    """Those that `columns` names, and then those of the default table."""
    settings = varied(saved.runs)
    found = named_columns(view_of(saved.results).columns, saved.results)
    for column in default_columns(saved.results):
        is_new = all(list(column.values) != list(each.values) for each in found)
        if is_new and column.name not in settings and not _tells_of_the_study(column):
            name = _FIELDS.get(column.title, column.name)
            found.append(replace(column, name=name, title=name.replace("_", " ") or column.title))
    if any(run["adaptation"] for run in saved.runs):  # then they are an outcome
        found += named_columns(["unknowns"], saved.results)
    return [column for column in found if column.numeric and not column.name.startswith("seconds")]


def _tells_of_the_study(column: Column) -> bool:
    words = column.title.split()
    return not column.name and (words[-1] in _NOT_DRAWN or words[0] in _NOT_DRAWN)


def _has_its_own_figure(column: Column, key: str) -> bool:
    """The error has one against the size of cells or steps, and the radius against the cells."""
    if column.name == "spectral_radius":
        return key in SIZE_KEYS and key.startswith("mesh.")
    return key in SIZE_KEYS and column.title.endswith("error")


def _line_labels(along: Along, runs: Sequence[Record]) -> list[str]:
    """Of the line that each run belongs to."""
    settings = telling_settings(along, runs)
    differing = {key: each for key, each in settings.items() if len(set(map(repr, each))) > 1}
    unnamed = "as in the config" if differing else ""  # for a case that sets none of them
    return [
        settings_label({key: values[k] for key, values in differing.items()}) or unnamed
        for k in range(len(runs))
    ]


def _lines(
    x: Sequence[Any], column: Column, labels: Sequence[str], runs: Sequence[Record]
) -> list[_Line]:
    """What a run found counts only if it converged."""
    takes_names = not any(map(is_number, x))
    points: dict[str, list[tuple[Any, float]]] = {}
    for place, value, label, run in zip(x, column.values, labels, runs, strict=True):
        if is_number(place) or (takes_names and place is not None):
            counts = run["status"] == "converged" or holds_unconverged(column)
            y = value if counts and isinstance(value, int | float) else math.nan
            points.setdefault(label, []).append((place, y))
    lines = []
    for label, pairs in points.items():
        if not takes_names:
            pairs.sort(key=lambda pair: pair[0])
        places, values = [a for a, _ in pairs], [b for _, b in pairs]
        if not np.isnan(values).all():
            is_joined = not takes_names and len(set(places)) == len(places)
            lines.append(_Line(label, places, values, is_joined))
    return lines


def _changes(lines: Sequence[_Line]) -> bool:
    """Along some line. If each is a single point, from one to another."""
    groups = [line.y for line in lines]
    if all(len(group) == 1 for group in groups):
        groups = [[group[0] for group in groups]] if groups else []
    return any(np.nanmax(y) - np.nanmin(y) > _LEVEL * np.nanmax(np.abs(y)) for y in groups)


def _panels_figure(name: str, key: str, panels: Sequence[tuple[str, list[_Line]]]) -> Drawn:
    labels, note = at_most(list(dict.fromkeys(each.label for _, lines in panels for each in lines)))
    across = min(len(panels), 2)
    down = math.ceil(len(panels) / across)
    figure = Figure(figsize=(PAGE_WIDTH, 3.9 if len(panels) == 1 else 0.3 + _PANEL_HEIGHT * down))
    for number, (title, lines) in enumerate(panels, start=1):
        axes = figure.add_subplot(down, across, number, xlabel=_title(key), ylabel=literal(title))
        axes.grid(True)
        _draw(figure, axes, lines, labels, yscale="log" if "error" in title else "auto")
    add_legend(figure, *figure.axes)
    titles = ", ".join(title for title, _ in panels)
    return Drawn(name, f"Against {printable(key)}: {titles}.{note}", figure)


def _title(key: str) -> str:
    return literal(printable(key.removeprefix("parameters.")))


def asked_figures(saved: Saved) -> Iterator[Drawn]:
    """Those of `plots`. One for which no run has values is left out."""
    for number, plot in enumerate(view_of(saved.results).plots, start=1):
        lines, note = at_most(_asked_lines(plot, saved))
        if not lines:
            continue
        quantities = printable(", ".join(plot.y))
        figure, axes = single_axes(_title(plot.x), literal(quantities))
        _draw(figure, axes, lines, [line.label for line in lines], plot.xscale, plot.yscale)
        add_legend(figure, axes)
        yield Drawn(f"plot-{number}", f"{quantities} against {printable(plot.x)}.{note}", figure)


def _asked_lines(plot: PlotSection, saved: Saved) -> list[_Line]:
    variation = Variation(run["settings"] for run in saved.runs)
    if key := variation.find(plot.x):
        along = variation.along(key)
        x, labels = along.values, _line_labels(along, saved.runs)
    else:
        entries = _entries(plot.x, saved)
        if any(len(each) > 1 for each in entries):
            return _lines_within_runs(plot, entries, saved)
        x = [each[0] if each else None for each in entries]
        labels = _labels_of_series(variation, saved.runs)
    columns = named_columns(plot.y, saved.results)
    return [
        replace(line, label=_joined(column.title if len(columns) > 1 else "", line.label))
        for column in columns
        for line in _lines(x, column, labels, saved.runs)
    ]


def _entries(name: str, saved: Saved) -> list[list[Any]]:
    """The values of a result in each run, or else those of a setting that is fixed."""
    try:
        path = path_of(name, saved.results)
    except InputError:
        fixed = leaves(configs_of(saved.results)[0], tuple(map(str, key_path(name))))
        return [list(fixed.values())[:1]] * len(saved.runs)
    return [list(leaves(run, path).values()) for run in saved.runs]


def _labels_of_series(variation: Variation, runs: Sequence[Record]) -> list[str]:
    """Against a result, a line follows the mesh if that varies, and else the last numeric axis."""
    numeric = [key for key in variation.keys if _is_numeric(variation.along(key).values)]
    sizes = [key for key in numeric if key in (*SIZE_KEYS, "accuracy")]
    if keys := sizes or numeric:
        return _line_labels(variation.along(keys[-1]), runs)
    return _line_labels(Along([], [run["settings"] for run in runs]), runs)


def _lines_within_runs(plot: PlotSection, x: list[list[Any]], saved: Saved) -> list[_Line]:
    """Where x is a list, as snapshots.time is: one line for each run, and each list like it."""
    labels = _line_labels(Along([], [run["settings"] for run in saved.runs]), saved.runs)
    return [
        _Line(_joined(name if len(plot.y) > 1 else "", label), places, values)
        for name in plot.y
        for label, places, values in zip(labels, x, _entries(name, saved), strict=True)
        if places and len(places) == len(values) and all(map(is_number, places + values))
    ]


def _joined(*parts: str) -> str:
    return ", ".join(filter(None, map(printable, parts)))


def _draw(
    figure: Figure,
    axes: Axes,
    lines: Sequence[_Line],
    labels: list[str],
    xscale: str = "auto",
    yscale: str = "auto",
) -> None:
    """The lines that have one of the `labels`. Their order gives each its style."""
    lines = [line for line in lines if line.label in labels]
    if not lines:
        return
    x = [place for line in lines for place in line.x]
    if all(map(is_number, x)):
        _scale_x(axes, x, xscale)
    else:
        names, _ = at_most(list(dict.fromkeys(map(setting_text, x))), _MOST_NAMES)
        name_the_ticks(figure, axes, list(map(literal, names)))
        places = {name: place for place, name in enumerate(names)}
        lines = [
            replace(line, x=[places.get(setting_text(each), math.nan) for each in line.x])
            for line in lines
        ]
    y = [value for line in lines for value in line.y if not math.isnan(value)]
    if _is_logarithmic(y, yscale):
        axes.set_yscale("log", nonpositive="mask")
    elif all(isinstance(value, int) for value in y):
        axes.yaxis.set_major_locator(MaxNLocator(6, integer=True, steps=_ROUND, min_n_ticks=1))
    for line in lines:
        look = style(labels.index(line.label))
        if line.is_joined:
            look["markevery"] = math.ceil(len(line.x) / _MOST_MARKERS)
        else:
            look["linestyle"] = "none"
        axes.plot(line.x, line.y, label=literal(line.label), markerfacecolor="none", **look)
    if axes.get_xscale() == "log":
        tick_a_narrow_range(axes)


def _is_logarithmic(values: Sequence[float], scale: str) -> bool:
    if scale == "auto":
        return min(values) > 0 and max(values) > _WIDE * min(values)
    return scale == "log" and max(values) > 0


def _scale_x(axes: Axes, x: Sequence[float], scale: str) -> None:
    """Unless it is given, the scale is the one on which the values lie more evenly."""
    places = np.unique(np.array(x, dtype=float))
    if scale == "auto" and places[0] > 0 and len(places) > 2:
        gaps, ratios = np.diff(places), np.diff(np.log(places))
        scale = "log" if ratios.max() / ratios.sum() < gaps.max() / gaps.sum() else "linear"
    if _is_logarithmic(x, scale):
        axes.set_xscale("log", nonpositive="mask")
    else:
        is_whole = all(float(place).is_integer() for place in x)
        axes.xaxis.set_major_locator(MaxNLocator(5, integer=is_whole, steps=_ROUND))
        axes.ticklabel_format(axis="x", scilimits=(-3, 4), useMathText=True)
