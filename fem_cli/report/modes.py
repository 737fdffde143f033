"""Figures of an eigenproblem: the modes, and the errors along the spectrum."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_cli.arrays import EPSILON, Array
from fem_cli.record import Record
from fem_cli.report.fields import axis_names, frame, pixel_places
from fem_cli.report.plotting import COLOURS, PAGE_WIDTH, Drawn, Saved, add_legend, at_most, style

_MOST_PICTURES = 3  # of different domains or problems
_LEVELS = np.linspace(-1.05, 1.05, 22)  # of a mode over its peak; one colour lies around 0
_FEWEST_MODES = 4  # that are worth a figure of their errors
_FEW_MODES = 40  # more are drawn as small dots
_PANEL_HEIGHTS = (0.9, 2.0)  # inches; the least and the most


def mode_figures(saved: Saved) -> Iterator[Drawn]:
    """Of the largest run on each domain."""
    numbers = [k for k in saved.finest() if saved.runs[k]["modes"]]
    by_domain: dict[bytes, tuple[int, dict[str, Array]]] = {}
    for number in sorted(numbers, key=lambda k: _most_accurate_first(saved.runs[k])):
        if "modes" in (arrays := saved.arrays(number)):
            domain = arrays.get("outline", arrays["bounds"]).tobytes()
            by_domain.setdefault(domain, (number, arrays))
    for position, number in enumerate(sorted(k for k, _ in by_domain.values())[:_MOST_PICTURES]):
        arrays = next(arrays for k, arrays in by_domain.values() if k == number)
        caption = f"The modes, each divided by its largest value: {saved.labels[number]}."
        if "mode_plane" in arrays:
            caption += f" They are cut at z = {float(arrays['mode_plane']):.3g}."
        name = f"modes-{position + 1}" if position else "modes"
        yield Drawn(name, caption, _modes(saved.runs[number], arrays))


def _most_accurate_first(run: Record) -> tuple[float, int]:
    errors = run["errors"] or run["estimated_errors"] or {}
    return errors.get("eigenvalues") or 0.0, -(run["unknowns"] or 0)


def _modes(run: Record, arrays: dict[str, Array]) -> Figure:
    assert run["modes"] and run["eigenvalues"]
    pictures, bounds = arrays["modes"].astype(float), arrays["bounds"]
    across = 2 if len(pictures) == 4 else min(len(pictures), 3)
    down = math.ceil(len(pictures) / across)
    extents = np.ptp(bounds, axis=1)
    shape = extents[1] / extents[0] if len(bounds) > 1 else 0.5
    height = float(np.clip(shape * PAGE_WIDTH / across, *_PANEL_HEIGHTS)) + 0.3
    figure = Figure(figsize=(PAGE_WIDTH, 0.3 + height * down))
    for k, picture in enumerate(pictures):
        axes = figure.add_subplot(down, across, k + 1)
        if len(bounds) == 1:
            _curve(axes, picture, arrays)
        else:
            _contours(axes, picture, arrays)
        number, eigenvalue = run["modes"]["numbers"][k], run["eigenvalues"][k]
        axes.set_title(f"$\\lambda_{{{number}}}$ = {eigenvalue:.7g}".replace("= -", "= −"))
        if k + across < len(pictures):
            axes.set_xlabel("")
            axes.tick_params(labelbottom=False)
        if k % across:
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)
    return figure


def _curve(axes: Axes, values: Array, arrays: dict[str, Array]) -> None:
    axes.axhline(0, color="0.8", linewidth=0.8)
    axes.plot(pixel_places(arrays, 0, len(values)), values, color=COLOURS[0], linewidth=1.3)
    axes.set(xlabel=axis_names(arrays)[0], ylabel="u", ylim=_LEVELS[[0, -1]])


def _contours(axes: Axes, values: Array, arrays: dict[str, Array]) -> None:
    x, y = (pixel_places(arrays, axis, count) for axis, count in enumerate(values.shape))
    filled = axes.contourf(x, y, np.ma.masked_invalid(values.T), _LEVELS, cmap="RdBu_r")
    filled.set(edgecolor="face", linewidth=0.1)
    frame(axes, arrays["bounds"][:2], *axis_names(arrays)[:2])
    if len(outline := arrays.get("outline", np.empty(0))):
        axes.add_collection(
            LineCollection(list(outline), colors="0.1", linewidths=1, clip_on=False)
        )


def spectrum_figure(saved: Saved) -> Iterator[Drawn]:
    """The error of each eigenvalue. Whole spectra are drawn against n over the unknowns."""
    errors = {
        k: found for k in saved.finest() if len(found := _errors(saved.runs[k])) >= _FEWEST_MODES
    }
    numbers, note = at_most(list(errors))
    if not numbers:
        return
    is_whole = all(len(errors[k]) == saved.runs[k]["unknowns"] for k in numbers)
    figure = Figure(figsize=(PAGE_WIDTH, 6.0 if is_whole else 3.9))
    panels = figure.subplots(2 if is_whole else 1, sharex=True, squeeze=False)[:, 0]
    for position, number in enumerate(numbers):
        facts, found = saved.runs[number]["modes"], errors[number]
        assert facts is not None
        x = np.array(facts["numbers"]) / (len(found) if is_whole else 1)
        # No line joins the points, so that the jumps between branches show.
        look = style(position) | {"linestyle": "", "label": saved.labels[number]}
        look["markersize"] = 5 if len(found) <= _FEW_MODES else 2.5
        panels[-1].plot(x, np.where(np.abs(found) > EPSILON, np.abs(found), np.nan), **look)
        if is_whole:
            panels[0].plot(x, found, **look)
    panels[0].set(ylabel="relative error")
    panels[-1].set(ylabel="|relative error|", yscale="log", xlabel="number n of the eigenvalue")
    if is_whole:
        panels[-1].set(xlabel="number n of the eigenvalue / unknowns")
    else:
        panels[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in panels:
        axes.grid(True)
    add_legend(figure, panels[-1])
    caption = "The error of each eigenvalue" + (", along the whole spectrum." if is_whole else ".")
    if not all(saved.runs[k]["errors"] for k in numbers):
        caption += " Where no exact ones are given, it is estimated."
    yield Drawn("spectrum", caption + note, figure)


def _errors(run: Record) -> Array:
    facts = run["modes"]
    known = (facts["errors"] or facts["estimated_errors"]) if facts else None
    return np.array(known or [], dtype=float)
