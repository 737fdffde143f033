"""Figures of single runs: the solution, its error, the mesh, the basis and the matrix."""

import math
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_cli.analysis.orders import error_of, estimate_of
from fem_cli.arrays import Array
from fem_cli.config.sections import AXES
from fem_cli.record import Record
from fem_cli.report.plotting import (
    COLOURS,
    PAGE_WIDTH,
    Drawn,
    Saved,
    add_legend,
    at_most,
    literal,
    single_axes,
    style,
)

_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))  # across, up, and the axis that is cut
_MOST_SOLUTIONS = 12
_MOST_BASES = 9  # three rows of three panels
_LEGIBLE_UNKNOWNS = 50  # a matrix of about this size shows its pattern best
_RUNS_TRIED = 3  # for each basis, since large runs save no pattern
_MARKER_GAP = 0.4  # the fraction of the axis between the markers on a line
_MARKER_SHIFT = 0.05  # and between those of one line and the next
_BULK_PERCENTILE = 99
_SPIKE = 3  # an error this many times above the bulk is cut off
_CONTOUR_LEVELS = 16
_MOST_ELONGATED = 8  # a domain that is longer than this, over its width, is drawn stretched
_CLOSE_UP = 0.05  # the reach of the view round a corner, as a fraction of the domain
_LAYER_WIDTHS = 8  # the reach of the view round a layer; an exponential one has faded by then
_THIN_LAYER = 0.05  # a reach below this fraction of the axis is too small to see without it
_FLAT = 1e-9  # a solution that varies by less than this share shows only rounding errors
_MOST_VECTOR_EDGES = 4000  # more make a file that is slow to open


def solution_figures(saved: Saved) -> Iterator[Drawn]:
    numbers, note = at_most(saved.finest(), _MOST_SOLUTIONS)
    pictures = {k: arrays for k in numbers if "solution" in (arrays := saved.arrays(k))}
    if not pictures:
        return
    best = min(pictures, key=lambda k: _most_accurate_first(saved.runs[k]))
    arrays = pictures[best]
    dimension = len(arrays["bounds"])
    when = " at the end time" if saved.runs[best]["time"] else ""
    if dimension == 1:
        curves = {k: each for k, each in pictures.items() if len(each["bounds"]) == 1}
        yield from _curves(saved, curves, when, note)
        yield from _layer(arrays, saved.labels[best], saved.field)
        if "snapshots" in arrays:
            yield _snapshots(arrays, saved.runs[best], saved.labels[best], saved.field)
        return
    cut = ", on the planes through the middle" if dimension == 3 else ""
    caption = f"The solution{when}{cut}: {saved.labels[best]}."
    yield Drawn("solution", caption, _contours(arrays, "solution", saved.field))
    yield from _layer(arrays, saved.labels[best], saved.field)
    if "error" in arrays:
        where = " at the cells' centres" if "error_at_centres" in arrays else ""
        caption = f"Its error{where}{when}{cut}."
        yield Drawn("error", caption, _contours(arrays, "error", f"{saved.field} − exact"))


def _most_accurate_first(run: Record) -> tuple[float, int]:
    """A run too large for the default estimate has none, and counts as the most accurate."""
    return error_of(run, "l2") or estimate_of(run, "l2") or 0.0, -(run["unknowns"] or 0)


def axis_names(arrays: dict[str, Array]) -> list[str]:
    """Results that do not store them are Cartesian."""
    return list(map(str, arrays.get("axis_names", AXES[: len(arrays["bounds"])])))


def pixel_places(arrays: dict[str, Array], axis: int, count: int) -> Array:
    """Where the pictures were sampled: evenly, unless the places are stored."""
    low, high = arrays["bounds"][axis]
    return arrays.get(f"pixels_{AXES[axis]}", np.linspace(float(low), float(high), count))


def _layer(arrays: dict[str, Array], label: str, field: str) -> Iterator[Drawn]:
    """A close-up along the line on which a graded grid's solution is steepest, if it needs one."""
    values, bounds = arrays["solution"][0], arrays["bounds"]
    graded = [axis for axis in range(len(bounds)) if f"pixels_{AXES[axis]}" in arrays]
    if not graded or len(bounds) == 3 or not np.ptp(values) > _FLAT * np.abs(values).max():
        return
    places = [pixel_places(arrays, axis, count) for axis, count in enumerate(values.shape)]
    slopes = {k: np.abs(np.diff(np.moveaxis(values, k, -1)) / np.diff(places[k])) for k in graded}
    axis = max(graded, key=lambda k: slopes[k].max())
    *row, steepest = np.unravel_index(slopes[axis].argmax(), slopes[axis].shape)
    reach = _LAYER_WIDTHS * np.ptp(values) / slopes[axis].max()
    if reach > _THIN_LAYER * np.ptp(bounds[axis]):
        return
    # The shortest number near the layer, so that the axis's label is exact.
    origin = round(float(places[axis][steepest]), -math.ceil(math.log10(reach))) + 0.0
    if abs(origin - places[axis][steepest]) > reach / 2:
        origin = round(float(places[axis][steepest]), 1 - math.floor(math.log10(reach)))
    is_near = np.abs(places[axis] - places[axis][steepest]) <= reach
    names = axis_names(arrays)
    sign = "+" if origin < 0 else "−"
    across = f"{names[axis]} {sign} {abs(origin):.15g}" if origin else names[axis]
    figure, axes = single_axes(across, field)
    x, line = places[axis][is_near] - origin, np.moveaxis(values, axis, -1)[tuple(row)][is_near]
    axes.plot(x, line, color=COLOURS[0], label=label)
    if "error" in arrays:
        error = np.moveaxis(arrays["error"][0], axis, -1)[tuple(row)][is_near]
        axes.plot(x, line - error, ":", color="0.2", linewidth=2, label="exact")
    axes.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    add_legend(figure, axes)
    where = f", along {names[1 - axis]} = {places[1 - axis][row[0]]:.6g}" if row else ""
    yield Drawn("layer", f"A close-up of the solution where it is steepest{where}.", figure)


def _curves(
    saved: Saved, pictures: dict[int, dict[str, Array]], when: str, note: str
) -> Iterator[Drawn]:
    which = note
    if len(pictures) < len(saved.solved()):
        which = f" Of runs that differ only in mesh or step, the finest is drawn.{note}"
    grids = {
        k: pixel_places(arrays, 0, arrays["solution"].shape[1]) for k, arrays in pictures.items()
    }
    (across,) = axis_names(next(iter(pictures.values())))
    figure, axes = single_axes(across, saved.field)
    for position, (number, arrays) in enumerate(pictures.items()):
        axes.plot(
            grids[number],
            arrays["solution"][0],
            label=saved.labels[number],
            markevery=_markers(grids[number], _MARKER_SHIFT * position % _MARKER_GAP, _MARKER_GAP),
            **style(position),
        )
    if "error" in arrays:
        axes.plot(
            grids[number],
            arrays["solution"][0] - arrays["error"][0],
            ":",
            color="0.3",
            label="exact",
        )
    add_legend(figure, axes)
    yield Drawn("solution", f"The solution{when}.{which}", figure)
    if not all("error" in arrays for arrays in pictures.values()):
        return
    # Errors differ by powers of ten, so each gets axes of its own.
    figure, panels = panels_figure(len(pictures), 2.0)
    for position, (axes, (number, arrays)) in enumerate(zip(panels, pictures.items(), strict=True)):
        axes.plot(grids[number], arrays["error"][0], color=style(position)["color"], linewidth=1)
        axes.set(xlabel=across, ylabel=f"{saved.field} − exact")
        axes.set_title(saved.labels[number], fontsize=9, pad=14)
        axes.ticklabel_format(axis="y", scilimits=(-2, 3), useMathText=True)
    yield Drawn("error", f"The error{when}.{which}", figure)


def _markers(x: Array, first: float, gap: float) -> list[int]:
    """The samples at even distances, which are given as fractions of the axis."""
    return list(map(int, np.searchsorted(x, x[0] + np.arange(first, 1, gap) * np.ptp(x))))


def _snapshots(arrays: dict[str, Array], run: Record, label: str, field: str) -> Drawn:
    figure, axes = single_axes(axis_names(arrays)[0], field)
    for position, (shot, values) in enumerate(
        zip(run["snapshots"] or [], arrays["snapshots"][0], strict=False)
    ):
        x = pixel_places(arrays, 0, len(values))
        axes.plot(
            x,
            values,
            label=f"t = {shot['time']:g}",
            markevery=_markers(x, 0.5, 1),
            **style(position),
        )
    add_legend(figure, axes)
    return Drawn("snapshots", f"The solution at the snapshot times: {label}.", figure)


def _colour_scale(values: Array, is_error: bool) -> tuple[Array, str]:
    """The contour levels, and at which ends values pass them, as `contourf` names that."""
    low, high = (float(values.min()), float(values.max())) if values.size else (0.0, 0.0)
    extend = "neither"
    if is_error and values.size:
        high = max(-low, high)
        bulk = float(np.percentile(np.abs(values), _BULK_PERCENTILE))
        # A spike at a corner would leave the rest of the picture blank.
        if 0 < _SPIKE * bulk < high:
            high = bulk
            extend = "both"
        low = -high
    spread = max(high - low, 1e-9 * abs(high)) or 1.0  # levels must rise, even for a constant
    locator = MaxNLocator(_CONTOUR_LEVELS, symmetric=is_error)
    return np.asarray(locator.tick_values(low, low + spread)), extend


def _contours(arrays: dict[str, Array], name: str, label: str) -> Figure:
    bounds = arrays["bounds"]
    planes = np.ma.masked_invalid(arrays[name])
    figure = Figure(figsize=(PAGE_WIDTH, 4.6) if len(planes) == 1 else (8.0, 3.0))
    panels = figure.subplots(1, len(planes), squeeze=False)[0]
    levels, extend = _colour_scale(planes.compressed(), is_error=name == "error")
    for axes, plane, (across, up, cut) in zip(panels, planes, _PLANES, strict=False):
        x, y = (
            pixel_places(arrays, axis, count)
            for axis, count in zip((across, up), plane.shape, strict=True)
        )
        filled = axes.contourf(
            x, y, plane.T, levels, cmap="RdBu_r" if name == "error" else "viridis", extend=extend
        )
        filled.set(edgecolor="face", linewidth=0.1, rasterized=name == "error")
        frame(axes, bounds[[across, up]], axis_names(arrays)[across], axis_names(arrays)[up])
        if len(bounds) == 3:
            axes.set_title(f"{'xyz'[cut]} = {bounds[cut].mean():g}")
        elif len(arrays["outline"]):
            axes.add_collection(
                LineCollection(list(arrays["outline"]), colors="0.1", linewidths=1.2, clip_on=False)
            )
    figure.colorbar(filled, ax=list(panels), label=label, shrink=0.85)
    return figure


def frame(axes: Axes, bounds: Array, across: str, up: str) -> None:
    extents = bounds[:, 1] - bounds[:, 0]
    axes.set(
        xlabel=across,
        ylabel=up,
        xlim=bounds[0],
        ylim=bounds[1],
        aspect="equal" if extents.max() < _MOST_ELONGATED * extents.min() else "auto",
    )


def mesh_figure(saved: Saved) -> Iterator[Drawn]:
    """The coarsest mesh. One with infinite elements is preferred, and gets a close-up too.

    Other adapted meshes have their own figures.
    """
    numbers = sorted(
        (
            k
            for k in saved.solved()
            if not saved.runs[k]["adaptation"] or saved.runs[k]["singularities"]
        ),
        key=lambda k: (not saved.runs[k]["singularities"], saved.runs[k]["unknowns"] or 0),
    )
    arrays = saved.arrays(numbers[0]) if numbers else {}
    if "mesh" not in arrays:
        return
    corners = saved.runs[numbers[0]]["singularities"]
    figure = Figure(figsize=(7.4, 3.7) if corners else (PAGE_WIDTH, 4.6))
    views = [arrays["bounds"]]
    if corners:
        reach = _CLOSE_UP * np.ptp(arrays["bounds"], axis=1).max()
        views.append(np.array(corners[0]["corner"])[:, None] + [-reach, reach])
    for axes, bounds in zip(figure.subplots(1, len(views), squeeze=False)[0], views, strict=True):
        axes.add_collection(
            LineCollection(
                list(arrays["mesh"]),
                colors=COLOURS[0],
                linewidths=0.4,
                rasterized=len(arrays["mesh"]) > _MOST_VECTOR_EDGES,
            )
        )
        axes.add_collection(LineCollection(list(arrays["outline"]), colors="0.1", linewidths=1.2))
        frame(axes, bounds, *axis_names(arrays))
    layers = ", and the layers at its corner, which go on without end" if corners else ""
    yield Drawn("mesh", f"The mesh of {saved.labels[numbers[0]]}{layers}.", figure)


def _one_run_per_basis(saved: Saved, name: str) -> dict[str, Array]:
    """The saved array `name` of each basis, from its run of the most legible size."""
    distances = {
        number: abs(math.log(run["unknowns"] / _LEGIBLE_UNKNOWNS))
        for number, run in enumerate(saved.runs)
        if run["unknowns"]
    }
    found: dict[str, Array] = {}
    for basis in list(dict.fromkeys(saved.runs[k]["basis"] for k in distances))[:_MOST_BASES]:
        own = [k for k in distances if saved.runs[k]["basis"] == basis]
        for number in sorted(own, key=distances.__getitem__)[:_RUNS_TRIED]:
            if name in (arrays := saved.arrays(number)):
                found[literal(basis)] = arrays[name]
                break
    return found


def panels_figure(count: int, height: float) -> tuple[Figure, list[Axes]]:
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure = Figure(figsize=(PAGE_WIDTH, 0.5 + height * down * (1.5 if count == 1 else 1)))
    return figure, [figure.add_subplot(down, across, k + 1) for k in range(count)]


def basis_figure(saved: Saved) -> Iterator[Drawn]:
    if not (functions := _one_run_per_basis(saved, "functions")):
        return
    figure, panels = panels_figure(len(functions), 1.9)
    for axes, (basis, (x, *rows)) in zip(panels, functions.items(), strict=True):
        is_step = bool(x[0] == x[1])
        for position, row in enumerate(rows):
            if is_step:
                # Step functions overlap everywhere, so each gets a line of its own.
                values = row / np.abs(row).max() * 0.4 + position + 1
            else:
                is_in_support = np.convolve(row != 0, [1, 1, 1], "same")  # with its end points
                values = np.where(is_in_support, row, np.nan)
            axes.plot(x, values, color=COLOURS[position % len(COLOURS)], linewidth=1.3)
        axes.set(title=basis, xlabel="x, in cells", ylabel="function" if is_step else "value")
        for axis in [axes.xaxis, axes.yaxis] if is_step else [axes.xaxis]:
            axis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    yield Drawn(
        "basis",
        "The basis functions along one axis: on a few cells, "
        "or on one inner element of a step family.",
        figure,
    )


def pattern_figure(saved: Saved) -> Iterator[Drawn]:
    if not (patterns := _one_run_per_basis(saved, "pattern")):
        return
    figure, panels = panels_figure(len(patterns), 2.2)
    for axes, (basis, (rows, columns)) in zip(panels, patterns.items(), strict=True):
        image = np.zeros((int(max(rows.max(initial=0), columns.max(initial=0))) + 1,) * 2)
        image[rows, columns] = 1
        axes.imshow(image, cmap="Greys", vmin=0, vmax=1.15, interpolation="none")
        axes.set(title=f"{basis}\n{len(rows):,} nonzeros", xlabel="column", ylabel="row")
        axes.spines[:].set_visible(True)
        axes.locator_params(integer=True, nbins=4)
    yield Drawn("matrix", "Where the matrix is non-zero, for a small run of each basis.", figure)
