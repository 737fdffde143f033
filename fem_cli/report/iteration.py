"""How a stationary method works: its eigenvalues, and the algebraic error after a few sweeps."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from fem_cli.arrays import Array
from fem_cli.report.fields import axis_names, frame, panels_figure
from fem_cli.report.plotting import COLOURS, PAGE_WIDTH, Drawn, Saved, add_legend, at_most, style
from fem_cli.report.text import radius_text

_MOST_PANELS = 9
_MOST_ROWS = 6  # of runs whose error is drawn in the plane
_MOST_MOMENTS = 5  # in such a row
_ROW_GAP = 0.08  # inches
_MARGIN = 1.12  # of the complex plane, round the larger of the two circles


def iteration_spectrum_figure(saved: Saved) -> Iterator[Drawn]:
    having = [k for k, run in enumerate(saved.runs) if run["iteration_eigenvalues"]]
    numbers, note = at_most(having, _MOST_PANELS)
    if not numbers:
        return
    figure, panels = panels_figure(len(numbers), 2.4)
    figure.set_layout_engine("compressed", h_pad=_ROW_GAP)  # which suits square panels
    for axes, number in zip(panels, numbers, strict=True):
        real, imaginary = np.array(saved.runs[number]["iteration_eigenvalues"], dtype=float).T
        radius = float(np.nanmax(np.hypot(real, imaginary)))
        reach = _MARGIN * max(radius, 1.0)
        axes.add_patch(Circle((0, 0), 1, fill=False, color="0.3", linewidth=0.9))
        axes.add_patch(Circle((0, 0), radius, fill=False, color=COLOURS[1], linestyle=":"))
        axes.plot(real, imaginary, "o", color=COLOURS[0], markersize=2.5)
        axes.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
        axes.set(xlabel="real part", ylabel="imaginary part")
        axes.set_title(f"{saved.labels[number]}\nradius {radius_text(radius)}", fontsize=9)
        axes.locator_params(nbins=3)
        axes.grid(True)
    caption = (
        "The eigenvalues of the iteration matrix. The method converges if all lie within the "
        "solid unit circle. The dotted circle has the spectral radius."
    )
    yield Drawn("iteration-eigenvalues", caption + note, figure)


def smoothing_figure(saved: Saved) -> Iterator[Drawn]:
    having = [k for k, run in enumerate(saved.runs) if run["smoothing"]]
    numbers, note = at_most(having, _MOST_ROWS)
    pictures = {k: each for k in numbers if "algebraic_errors" in (each := saved.arrays(k))}
    if not pictures:
        return
    dimension = len(next(iter(pictures.values()))["bounds"])
    pictures = {k: each for k, each in pictures.items() if len(each["bounds"]) == dimension}
    caption = "The algebraic error, which is the iterate less the solution of the linear system."
    if dimension == 1:
        figure = _curves(saved, pictures)
    else:
        figure = _images(saved, pictures)
        caption += " Each picture has its own scale, whose end is given: red is positive."
    if dimension == 3:
        caption += " They show the plane through the middle of z."
    yield Drawn("smoothing", caption + note, figure)


def _moments(saved: Saved, number: int) -> list[str]:
    counts = [each["sweeps"] for each in saved.runs[number]["smoothing"] or []]
    return [{0: "start", 1: "1 sweep"}.get(count, f"{count} sweeps") for count in counts]


def _places(arrays: dict[str, Array], axis: int, count: int) -> Array:
    low, high = arrays["bounds"][axis]
    return np.linspace(float(low), float(high), count)


def _look(rank: int) -> dict[str, Any]:
    """The start is grey. Later errors are smoother, so they can bear thicker lines."""
    if rank == 0:
        return {"color": "0.7", "linewidth": 0.8}
    return style(rank - 1) | {"marker": "", "linewidth": min(0.6 + 0.5 * rank, 2.2)}


def _curves(saved: Saved, pictures: dict[int, dict[str, Array]]) -> Figure:
    across = min(len(pictures), 2)
    down = math.ceil(len(pictures) / across)
    figure = Figure(figsize=(PAGE_WIDTH, 3.9 if len(pictures) == 1 else 2.5 * down))
    moments = list(dict.fromkeys(moment for k in pictures for moment in _moments(saved, k)))
    for position, (number, arrays) in enumerate(pictures.items(), start=1):
        axes = figure.add_subplot(down, across, position, xlabel=axis_names(arrays)[0])
        axes.set_title(saved.labels[number], fontsize=9)
        axes.set_ylabel("algebraic error")
        errors = arrays["algebraic_errors"]
        x = _places(arrays, 0, errors.shape[1])
        for moment, error in zip(_moments(saved, number), errors, strict=True):
            axes.plot(x, error, label=moment, **_look(moments.index(moment)))
    add_legend(figure, *figure.axes)
    return figure


def _images(saved: Saved, pictures: dict[int, dict[str, Array]]) -> Figure:
    shown = {
        number: at_most(
            list(zip(_moments(saved, number), arrays["algebraic_errors"], strict=True)),
            _MOST_MOMENTS,
        )[0]
        for number, arrays in pictures.items()
    }
    across = max(map(len, shown.values()))
    figure = Figure(figsize=(PAGE_WIDTH, len(shown) * (0.45 + min(PAGE_WIDTH / across, 2.5))))
    for row, (number, moments) in enumerate(shown.items()):
        for column, (moment, error) in enumerate(moments):
            axes = figure.add_subplot(len(shown), across, row * across + column + 1)
            _image(axes, pictures[number], moment, error)
            axes.set_ylabel("" if column else saved.labels[number], fontsize=9)
    return figure


def _image(axes: Axes, arrays: dict[str, Array], moment: str, error: Array) -> None:
    x, y = (_places(arrays, axis, count) for axis, count in enumerate(error.shape))
    values = np.ma.masked_invalid(error.T)
    peak = float(np.abs(values.compressed()).max(initial=0.0))
    end = peak or 1.0
    axes.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-end, vmax=end, rasterized=True)
    frame(axes, arrays["bounds"][:2], "", "")
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set_visible(True)
    axes.set_title(f"{moment}\n±{peak:.3g}", fontsize=9)
