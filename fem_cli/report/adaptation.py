"""Figures of runs with an accuracy: the error of each cycle, and the final mesh."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from fem_cli.arrays import Array
from fem_cli.config.settings import read_parameters
from fem_cli.config.values import real
from fem_cli.errors import InputError, point_text
from fem_cli.record import Record
from fem_cli.report.fields import axis_names, frame
from fem_cli.report.plotting import (
    COLOURS,
    Drawn,
    Saved,
    add_legend,
    at_most,
    single_axes,
    style,
    tick_a_narrow_range,
)
from fem_cli.report.table import Results

_MOST_MESHES = 4  # in 2D and 3D, where each has a figure of its own
_TWO_PANELS = (8.0, 3.7)  # inches
_GRADED = 30  # a mesh whose cell sizes differ by this factor gets a close-up
_CLOSE_UP_CELLS = 25  # its reach, in sizes of the smallest cell
_LEGIBLE_CELLS = 2000  # with more cells or lines in view, the lines get thinner
_LEGIBLE_LINES = 80
_LINE_WIDTH = 0.4


def cycle_figure(saved: Saved) -> Iterator[Drawn]:
    cycles = {
        number: estimated
        for number, run in enumerate(saved.runs)
        if (estimated := [each for each in run["adaptation"] or [] if each["relative"]])
    }
    numbers, note = at_most(list(cycles))
    if sum(map(len, cycles.values())) < 2:
        return  # one point shows nothing
    figure, axes = single_axes("unknowns", "relative error", xscale="log", yscale="log")
    has_true_errors = False
    for position, number in enumerate(numbers):
        unknowns, relative, estimate, error = (
            np.array([each.get(key) for each in cycles[number]], dtype=float)
            for key in ("unknowns", "relative", "estimate", "error")
        )
        label, line = saved.labels[number], style(position)
        if saved.runs[number]["status"] != "converged":
            label += " (not reached)"
        axes.plot(unknowns, relative, label=label, markerfacecolor="none", **line)
        if (known := (error > 0) & (estimate > 0)).any():
            true = error[known] * relative[known] / estimate[known]
            axes.plot(unknowns[known], true, ":.", color=line["color"], linewidth=1)
            has_true_errors = True
    runs = [saved.runs[number] for number in numbers]
    caption = "The estimated error of each cycle against its unknowns, in the norm of the accuracy."
    is_worst_of_several = any(run["fields"] or run["snapshots"] for run in runs)
    if is_worst_of_several:
        caption += " It is the worst of all fields and snapshots."
    if has_true_errors:
        axes.plot([], [], ":.", color="0.3", linewidth=1, label="true error")
        if is_worst_of_several:
            caption += " The true error is drawn in its ratio to the first field's last estimate."
    accuracies = {accuracy for run in runs if (accuracy := _accuracy(saved.results, run))}
    for position, accuracy in enumerate(accuracies):
        label = "accuracy" if position == 0 else ""
        axes.axhline(accuracy, color="0.4", linestyle="--", linewidth=1, label=label)
    tick_a_narrow_range(axes)
    add_legend(figure, axes)
    yield Drawn("cycles", caption + note, figure)


def _accuracy(results: Results, run: Record) -> float | None:
    """What the run was asked for. None if the stored configs do not tell."""
    settings = run["settings"]
    configs = results.get("configs", [results["config"]])
    named = [config for config in configs if config.get("name") == settings.get("config")]
    found = set()
    for config in named or configs:
        given = config.get("parameters") or {}
        given = {name: settings.get(f"parameters.{name}", value) for name, value in given.items()}
        with suppress(InputError, ValueError):
            asked = settings.get("accuracy", config.get("accuracy"))
            found.add(real(asked, read_parameters(given)))
    return found.pop() if len(found) == 1 else None


def final_mesh_figures(saved: Saved) -> Iterator[Drawn]:
    numbers, note = at_most([k for k, run in enumerate(saved.runs) if run["adaptation"]])
    meshes = {k: arrays for k in numbers if "bounds" in (arrays := saved.arrays(k))}
    intervals = {k: each for k, each in meshes.items() if len(_grid_cells(each)) == 1}
    if intervals:
        figure, axes = single_axes(axis_names(meshes[min(intervals)])[0], "cell size", yscale="log")
        for position, (number, arrays) in enumerate(intervals.items()):
            _plot_sizes(axes, arrays["sizes_x"], saved.labels[number], position)
        add_legend(figure, axes)
        yield Drawn("final-mesh", f"The size of the cells of the final mesh.{note}", figure)
    others = [
        k
        for k, arrays in meshes.items()
        if k not in intervals and ("mesh_cells" in arrays or _grid_cells(arrays))
    ]
    others, note = at_most(others, _MOST_MESHES)
    for number in others:
        draw = _triangles if "mesh_cells" in meshes[number] else _grid
        figure, text = draw(meshes[number])
        caption = f"The final mesh of {saved.labels[number]}: {text}.{note}"
        yield Drawn(f"final-mesh-{number + 1}", caption, figure)


def _grid_cells(arrays: dict[str, Array]) -> list[Array]:
    """Along each axis of a grid, the cells' lower ends and their sizes, as two rows."""
    return [arrays[key] for axis in "xyz" if (key := f"sizes_{axis}") in arrays]


def _plot_sizes(axes: Axes, cells: Array, label: str, position: int) -> None:
    starts, sizes = cells
    ends = np.append(starts, starts[-1] + sizes[-1])
    line = style(position)
    del line["marker"]
    axes.step(ends, np.append(sizes, sizes[-1]), where="post", label=label, **line)


def _grid(arrays: dict[str, Array]) -> tuple[Figure, str]:
    """Lines that crowd into a thin layer cannot be told apart, so their spacing is drawn too."""
    bounds, names, along = arrays["bounds"], axis_names(arrays), _grid_cells(arrays)
    figure = Figure(figsize=_TWO_PANELS)
    lines, sizes = figure.subplots(1, 2)
    width = _LINE_WIDTH * min(1.0, _LEGIBLE_LINES / max(cells.shape[1] for cells in along))
    lines.vlines(along[0][0], *bounds[1], color=COLOURS[0], linewidth=width)
    lines.hlines(along[1][0], *bounds[0], color=COLOURS[0], linewidth=width)
    lines.spines[:].set_visible(True)
    frame(lines, bounds[:2], *names[:2])
    for position, (name, cells) in enumerate(zip(names, along, strict=True)):
        _plot_sizes(sizes, cells, f"along {name}", position)
    sizes.set(xlabel="coordinate", ylabel="cell size", yscale="log")
    sizes.grid(True)
    sizes.legend()
    return figure, "its grid lines, and their spacing along each axis"


def _landmark(point: Array, outline: Array, reach: float) -> Array:
    """The sharpest corner of the outline near a point, or else the point itself."""
    ends = outline.reshape(-1, 2)
    directions = (outline[:, ::-1] - outline).reshape(-1, 2)
    is_near = np.abs(ends - point).max(axis=1) < reach / 2
    if not is_near.any():
        return point
    # The directions of the two edges that leave a vertex cancel where the outline is straight.
    vertices, number = np.unique(ends[is_near], axis=0, return_inverse=True)
    units = directions[is_near] / np.linalg.norm(directions[is_near], axis=1, keepdims=True)
    bends = np.zeros_like(vertices)
    np.add.at(bends, number.ravel(), units)
    return np.asarray(vertices[np.linalg.norm(bends, axis=1).argmax()])


def _triangles(arrays: dict[str, Array]) -> tuple[Figure, str]:
    """Colour tells the size of cells that are too small to see."""
    corners = arrays["mesh_points"][arrays["mesh_cells"].astype(int)]
    sizes = np.ptp(corners, axis=1).max(axis=1)
    text = f"{len(corners):,} {'triangles' if corners.shape[1] == 3 else 'cells'}"
    views: list[tuple[Array, Array]] = [(np.zeros(2), arrays["bounds"])]
    if sizes.max() > _GRADED * sizes.min():
        reach = _CLOSE_UP_CELLS * sizes.min()
        centre = _landmark(corners[sizes.argmin(), 0], arrays["outline"], reach)
        # Coordinates count from there, as ticks could not show so many digits.
        views.append((centre, np.array([[-reach, reach]] * 2)))
        text += f", and a close-up of the smallest, measured from {point_text(centre)}"
    figure = Figure(figsize=_TWO_PANELS if len(views) > 1 else (5.4, 4.4))
    panels = list(figure.subplots(1, len(views), squeeze=False)[0])
    scale = LogNorm(sizes.min() / 1.5, sizes.max() * 1.5)
    for axes, (origin, bounds) in zip(panels, views, strict=True):
        moved = corners - origin
        is_seen = ((moved.max(axis=1) > bounds[:, 0]) & (moved.min(axis=1) < bounds[:, 1])).all(1)
        cells = PolyCollection(
            list(moved[is_seen]),
            array=sizes[is_seen],
            norm=scale,
            cmap="YlGnBu_r",
            edgecolors="0.15",
            linewidths=_LINE_WIDTH * min(1.0, _LEGIBLE_CELLS / is_seen.sum()) ** 0.5,
            rasterized=True,
        )
        axes.add_collection(cells)
        outline = list(arrays["outline"] - origin)
        axes.add_collection(LineCollection(outline, colors="0.1", linewidths=1.2))
        frame(axes, bounds, *axis_names(arrays))
        axes.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    figure.colorbar(cells, ax=panels, label="cell size", shrink=0.85)
    return figure, text
