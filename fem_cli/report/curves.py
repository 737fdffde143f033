"""Figures across runs: residuals, errors, radii, and the mean over time."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from fem_cli.analysis.orders import error_of, estimate_of, refinement_of
from fem_cli.arrays import Array
from fem_cli.record import Record
from fem_cli.report.plotting import (
    Drawn,
    Saved,
    add_legend,
    at_most,
    single_axes,
    style,
    tick_a_narrow_range,
)
from fem_cli.report.table import NORM_NAMES, is_continued, order_of, shown_norm

Measure = Callable[[Record], float | None]

_RESIDUAL_RANGE = (1e-17, 1e12)  # zero and overflow would stretch the axis without end
_WIDE_COUNTS = 30  # iteration counts that differ by this factor need a logarithmic axis
_PREDICTION_OFFSET = 5  # the factor by which the predicted slope stands above its residuals
_MOST_MARKERS = 25  # on one line
_SLOPE_OFFSET = 0.6  # and that by which a reference slope stands below its line
# The fractional orders that corners and splines give, as they are written.
_FRACTIONS = {1 / 3: "1/3", 1 / 2: "0.5", 2 / 3: "2/3", 4 / 3: "4/3", 1.5: "1.5", 2.5: "2.5"}
_FRACTION_PENALTY = 3  # a fraction must be this much nearer than a whole number to be chosen


@dataclass(frozen=True)
class _Line:
    label: str
    x: list[float]  # rising
    y: list[float]
    has_slope: bool  # whether its slope at the smallest x means anything


def residual_figure(saved: Saved) -> Iterator[Drawn]:
    """Of linear runs. A nonlinear one saves only its last linear solve, which was cut short."""
    numbers, note = at_most(
        [k for k, run in enumerate(saved.runs) if run["iterations"] and not run["nonlinear"]]
    )
    histories = {
        k: rows
        for k in numbers
        if (rows := saved.rows(k, "residuals.csv")) is not None and len(rows) > 1
    }
    if not histories:
        return
    totals = [rows[-1, 0] for rows in histories.values()]
    is_wide = max(totals) > _WIDE_COUNTS * min(totals)
    figure, axes = single_axes(
        "iteration", "relative residual", yscale="log", xscale="log" if is_wide else "linear"
    )
    has_predictions = False
    for position, (number, rows) in enumerate(histories.items()):
        counts, residuals = (rows[1:] if is_wide else rows).T  # a logarithmic axis has no 0
        residuals = np.clip(residuals, *_RESIDUAL_RANGE)
        axes.plot(counts, residuals, label=saved.labels[number], markevery=[-1], **style(position))
        if (radius := saved.runs[number]["spectral_radius"]) and len(counts) > 2:
            predicted = _PREDICTION_OFFSET * _geometric(counts, residuals[-1], radius)
            colour = style(position)["color"]
            axes.plot(counts, predicted, ":", color=colour, linewidth=1, scaley=False)
            has_predictions = True
    caption = "The residual against the iteration"
    caption += ", in the last time step." if saved.runs[numbers[0]]["time"] else "."
    if has_predictions:
        axes.plot([], [], ":", color="0.3", linewidth=1, label="slope of the radius")
        caption += " The dotted line above each falls as the spectral radius predicts."
    add_legend(figure, axes)
    yield Drawn("residual", caption + note, figure)


def nonlinear_residual_figure(saved: Saved) -> Iterator[Drawn]:
    histories = [
        (label, run, facts)
        for label, run in zip(saved.labels, saved.runs, strict=True)
        if (facts := run["nonlinear"]) and len(facts["residuals"]) > 1 and not is_continued(run)
    ]
    histories, note = at_most(histories)
    if not histories:
        return
    figure, axes = single_axes("nonlinear iteration", "relative residual", yscale="log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    for position, (label, run, facts) in enumerate(histories):
        residuals = np.clip(np.array(facts["residuals"], dtype=float), *_RESIDUAL_RANGE)
        counts = np.arange(len(residuals), dtype=float)
        if run["status"] != "converged":
            label += f" ({run['status']})"
        gap = math.ceil(len(counts) / _MOST_MARKERS)
        axes.plot(counts, residuals, label=label, markevery=gap, **style(position))
        if facts["contraction"] and len(counts) > 2:
            predicted = _PREDICTION_OFFSET * _geometric(counts, residuals[-1], facts["contraction"])
            colour = style(position)["color"]
            axes.plot(counts, predicted, ":", color=colour, linewidth=1, scaley=False)
    caption = "The residual of the nonlinear equations against the iteration."
    if any(run["time"] for _, run, _ in histories):
        caption += " For heat, that of the last time step."
    if any(run["folds"] is not None for _, run, _ in histories):
        caption += " For continuation, that of the solve that failed."
    if any(facts["contraction"] and len(facts["residuals"]) > 2 for _, _, facts in histories):
        axes.plot([], [], ":", color="0.3", linewidth=1, label="slope of the contraction")
        caption += " A dotted line falls as Picard's contraction predicts."
    add_legend(figure, axes)
    yield Drawn("nonlinear-residual", caption + note, figure)


def _geometric(counts: Array, last: float, radius: float) -> Array:
    """Residuals that fall by the radius in each iteration, and end at `last`."""
    logarithms = np.log(last) + (counts - counts[-1]) * np.log(radius)
    return np.asarray(np.exp(np.clip(logarithms, *np.log(_RESIDUAL_RANGE))))


def convergence_figures(saved: Saved) -> Iterator[Drawn]:
    yield from _error_figures(saved)
    yield from _limit_figure(saved)


def _spacing(run: Record) -> float:
    return refinement_of(run)["spacing"]


def _step(run: Record) -> float | None:
    return refinement_of(run)["step"]


def _seconds(run: Record) -> float:
    if run["adaptation"]:  # it cannot do without its estimates
        return run["seconds"]["total"]
    return run["seconds"]["assemble"] + run["seconds"]["solve"]


def _error_figures(saved: Saved) -> Iterator[Drawn]:
    norm = shown_norm(saved.results)
    is_estimated = not any(run["errors"] for run in saved.runs)
    kind = "estimated " if is_estimated else ""
    ylabel = f"{kind}{NORM_NAMES[norm]} error"

    def error(run: Record) -> float | None:
        return estimate_of(run, norm) if is_estimated else error_of(run, norm)

    def has_order(run: Record) -> bool:
        return is_estimated or order_of(run, norm) is not None

    for name, size, xlabel in (
        ("error-mesh", _spacing, "cell size h"),
        ("error-step", _step, "time step"),
    ):
        lines = _lines(saved, size, error, has_order)
        yield from _log_log(name, f"The {kind}error against the {xlabel}.", xlabel, ylabel, lines)
    caption = (
        f"The {kind}error against the time to assemble and solve; lower left is better. "
        "The first run also loads code."
    )
    if any(run["adaptation"] for run in saved.runs):
        caption += " With an accuracy, all cycles and their estimates count."
    lines = _lines(saved, _seconds, error, has_slope=lambda run: False)
    yield from _log_log("error-time", caption, "seconds", ylabel, lines, needs_series=False)


def _limit_figure(saved: Saved) -> Iterator[Drawn]:
    limits = {
        refinement_of(run).get("series"): run["extrapolated"]["integral"]
        for run in saved.runs
        if run["extrapolated"] and not (run["errors"] or run["modes"])
    }

    def distance(run: Record) -> float | None:
        limit = limits.get(refinement_of(run).get("series"))
        return None if limit is None or run["integral"] is None else abs(run["integral"] - limit)

    caption = (
        f"With no exact solution: the distance of the integral of {saved.field} "
        "from its extrapolated limit."
    )
    lines = _lines(saved, _spacing, distance)
    yield from _log_log("limit", caption, "cell size h", "|integral − limit|", lines)


def radius_figure(saved: Saved) -> Iterator[Drawn]:
    def gap(run: Record) -> float | None:
        return 1 - run["spectral_radius"] if run["spectral_radius"] else None

    caption = (
        "1 − spectral radius against the size of the system; higher is faster, "
        "and level is independent of the mesh."
    )
    lines = _lines(saved, lambda run: run["unknowns"], gap)
    yield from _log_log("radius", caption, "unknowns", "1 − spectral radius", lines)


def _lines(
    saved: Saved, x: Measure, y: Measure, has_slope: Callable[[Record], bool] = lambda run: True
) -> list[_Line]:
    """One line for each series. `has_slope` is asked of its finest run.

    Where runs share an x, as with several time steps on one mesh, the finest counts.
    """
    lines = []
    for label, members in saved.series():
        runs = [saved.runs[number] for number in members]
        points = {a: b for run in runs if (a := x(run)) and (b := y(run)) and b > 0}
        if rising := sorted(points):
            is_sloped = len(rising) > 1 and has_slope(runs[-1])
            lines.append(_Line(label, rising, [points[a] for a in rising], is_sloped))
    return lines


def _log_log(
    name: str, caption: str, xlabel: str, ylabel: str, lines: list[_Line], needs_series: bool = True
) -> Iterator[Drawn]:
    """A figure, if there are two points to compare. With `needs_series`, two on one line."""
    lines, note = at_most(lines)
    counts = [len(line.x) for line in lines]
    if sum(counts) < 2 or (needs_series and max(counts) < 2):
        return
    figure, axes = single_axes(xlabel, ylabel, xscale="log", yscale="log")
    for position, line in enumerate(lines):
        axes.plot(line.x, line.y, label=line.label, markerfacecolor="none", **style(position))
    if sloped := [line for line in lines if line.has_slope]:
        _reference_slopes(axes, sloped)
        caption += " Grey lines have the slopes written on them."
    tick_a_narrow_range(axes)
    add_legend(figure, axes)
    yield Drawn(name, caption + note, figure)


def _simple_slope(line: _Line) -> float:
    """The whole number or simple fraction that is nearest to the slope at the smallest x."""
    seen = float(np.log(line.y[1] / line.y[0]) / np.log(line.x[1] / line.x[0]))
    fraction = min(_FRACTIONS, key=lambda slope: abs(slope - seen))
    is_nearer = _FRACTION_PENALTY * abs(fraction - seen) <= abs(round(seen) - seen)
    return fraction if is_nearer else round(seen)


def _reference_slopes(axes: Axes, lines: list[_Line]) -> None:
    """Each distinct slope once, under the lowest line that shows it."""
    highest_first = sorted(lines, key=lambda line: -line.y[0])
    lowest = {_simple_slope(line): line for line in highest_first}
    for slope, line in lowest.items():
        if slope == 0:
            continue
        ends = np.array(line.x[:2])
        values = _SLOPE_OFFSET * line.y[0] * (ends / ends[0]) ** slope
        axes.plot(ends, values, color="0.55", linewidth=0.9)
        axes.annotate(
            _FRACTIONS.get(slope, f"{slope:g}"),
            (np.sqrt(ends.prod()), np.sqrt(values.prod())),
            (3 if slope > 0 else -12, -10),
            textcoords="offset points",
            color="0.35",
            fontsize=9,
        )


def mean_figure(saved: Saved) -> Iterator[Drawn]:
    numbers, note = at_most([k for k in saved.solved() if saved.runs[k]["time"]])
    histories = {k: rows for k in numbers if (rows := saved.means(k)) is not None}
    if not histories:
        return
    figure, axes = single_axes("time t", f"mean of {saved.field}")
    for position, (number, rows) in enumerate(histories.items()):
        axes.plot(
            *rows, label=saved.labels[number], markevery=(0.03 * position, 0.45), **style(position)
        )
    if (exact := saved.arrays(numbers[-1]).get("exact_mean")) is not None:
        axes.plot(*exact, ":", color="0.2", linewidth=2, label="exact")
    add_legend(figure, axes)
    quantity = "mean" if saved.runs[numbers[0]]["fields"] else "mean temperature"
    yield Drawn("mean", f"The {quantity} over time.{note}", figure)
