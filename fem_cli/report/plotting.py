"""What all figures share: the runs' saved data, a style for colour-blind readers, and saving."""

import csv
import io
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar
from zipfile import BadZipFile

import matplotlib
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from fem_cli.analysis.fields import of_field, own_fields
from fem_cli.analysis.orders import refinement_of
from fem_cli.arrays import Array
from fem_cli.record import Record
from fem_cli.report.lettering import POINTS_PER_INCH, broken, text_width
from fem_cli.report.table import Results, run_labels

T = TypeVar("T")

MOST_LINES = 24
_DPI = 150  # of the parts of a figure that are pictures
PAGE_WIDTH = 6.2  # inches; the text width of a paper
_LONGEST_LABEL = 120  # characters; a longer one loses its middle
_NARROW_RANGE = 100  # an axis of under two decades needs ticks between the powers of ten
_TINY_RANGE = 4  # and one within this factor has too few at 1, 2 and 5
_HANDLE_WIDTH = 6  # in font sizes: a legend entry's line, with the gaps round it
_MOST_LEGEND_COLUMNS = 4
_LEGEND_ROW_HEIGHT = 0.2  # inches
# The settings by which the runs of one series differ.
SIZE_KEYS = ("mesh.cells", "mesh.size", "mesh.refine", "time.step", "time.steps")
_MESH_KEYS = ("mesh.nodes", "mesh.nodes.x", "mesh.nodes.y", "mesh.nodes.z", "problem.domain.file")
# The arrays that every field's figures use.
_SHARED_ARRAYS = ("bounds", "axis_names", "outline", "pixels_x", "pixels_y", "pixels_z")
# Okabe and Ito's palette ("Color Universal Design"), less its yellow.
# Dashes and markers differ too, so colour is never alone.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "osD^vPX<>*h"
_DASHES = ("-", "--", "-.", (0, (4, 1, 1, 1, 1, 1)))
_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.titlesize": 10,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.color": "0.9",
    "lines.markersize": 5,
    "pdf.fonttype": 42,
    "svg.hashsalt": "fem",
    "figure.constrained_layout.use": True,
}


@dataclass(frozen=True)
class Drawn:
    name: str
    caption: str
    figure: Figure


class Saved:
    """The runs of a results folder. A file that is missing only costs its figure."""

    field = "u"  # what figures call the solution

    def __init__(self, results: Results, folder: Path) -> None:
        self.results = results
        self.folder = folder
        self.runs: list[Record] = results["runs"]
        self.labels = [literal(label) for label in run_labels(self.runs)]

    def _path(self, number: int, name: str) -> Path:
        return self.folder / "runs" / Path(str(self.runs[number]["folder"])).name / name

    def files(self, number: int, pattern: str) -> list[str]:
        """The names of a run's files that match a pattern."""
        return sorted(path.name for path in self._path(number, "").glob(pattern))

    def arrays(self, number: int) -> dict[str, Array]:
        try:
            with np.load(self._path(number, "figures.npz")) as arrays:
                return dict(arrays)
        except (OSError, ValueError, BadZipFile):
            return {}

    def rows(self, number: int, name: str) -> Array | None:
        try:
            return np.loadtxt(self._path(number, name), delimiter=",", skiprows=1, ndmin=2)
        except (OSError, ValueError):
            return None

    def titles(self, number: int, name: str) -> list[str]:
        """Of the columns that `rows` gives."""
        try:
            with self._path(number, name).open(encoding="utf-8", newline="") as stream:
                return next(csv.reader(stream), [])
        except (OSError, ValueError):
            return []

    def means(self, number: int) -> Array | None:
        """The times, and the solution's mean at each, as two rows."""
        rows, titles = self.rows(number, "history.csv"), self.titles(number, "history.csv")
        title = f"{self._prefix(number)}mean"
        if rows is None or title not in titles:
            return None
        return rows[:, [0, titles.index(title)]].T

    def _prefix(self, number: int) -> str:
        """What stands before the names of the solution's arrays and columns in that run."""
        return ""

    def solved(self) -> list[int]:
        """The runs with a solution: those that converged, if any did."""
        having = [k for k, run in enumerate(self.runs) if run["refinement"]]
        return [k for k in having if self.runs[k]["status"] == "converged"] or having

    def series(self) -> list[tuple[str, list[int]]]:
        """The label and the converged runs of each refinement series, coarsest first."""
        groups: dict[str | None, list[int]] = {}
        for number, run in enumerate(self.runs):
            if run["status"] == "converged":
                groups.setdefault(refinement_of(run).get("series"), []).append(number)
        # `auto` may choose another solver on each mesh, so a series is named by what was asked.
        asked = [run.copy() for run in self.runs]
        for run in asked:
            run["solver"] = run["settings"].get("solver", "")
        labels = run_labels(asked, without=SIZE_KEYS + _MESH_KEYS)
        if len({labels[members[0]] for members in groups.values()}) < len(groups):
            labels = run_labels(asked, without=SIZE_KEYS)

        def coarsest_first(number: int) -> tuple[float, float]:
            refinement = refinement_of(self.runs[number])
            return -refinement["spacing"], -(refinement["step"] or 0)

        ordered = [sorted(members, key=coarsest_first) for members in groups.values()]
        return [(literal(labels[members[0]]), members) for members in ordered]

    def finest(self) -> list[int]:
        """The finest run of each series."""
        finest = [members[-1] for _, members in self.series()]
        # A run that missed its accuracy has a sound solution all the same.
        best_efforts = [
            number
            for number, run in enumerate(self.runs)
            if run["adaptation"] and run["estimated_errors"] and run["status"] != "converged"
        ]
        return finest + best_efforts or self.solved()


class SavedField(Saved):
    """The same runs, as if one field of their system were the whole solution."""

    def __init__(self, saved: Saved, name: str) -> None:
        having = [k for k, run in enumerate(saved.runs) if name in own_fields(run)]
        runs = [of_field(saved.runs[k], name) for k in having]
        super().__init__(saved.results | {"runs": runs}, saved.folder)
        self.labels = [saved.labels[k] for k in having]
        self.name = name
        self.field = literal(name)

    def _prefix(self, number: int) -> str:
        return "" if own_fields(self.runs[number])[0] == self.name else f"{self.name}."

    def arrays(self, number: int) -> dict[str, Array]:
        arrays, prefix = super().arrays(number), self._prefix(number)
        return {
            key.removeprefix(prefix): values
            for key, values in arrays.items()
            if key.startswith(prefix) or key in _SHARED_ARRAYS
        }


def literal(text: str) -> str:
    """A label that Matplotlib will neither read as mathematics nor leave out of a legend."""
    if len(text) > _LONGEST_LABEL:  # its end may be all that tells it from the next
        text = f"{text[: _LONGEST_LABEL // 2]}…{text[-_LONGEST_LABEL // 2 :]}"
    text = text.replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def style(number: int) -> dict[str, Any]:
    """The arguments of `plot` that set one line apart from the others."""
    return {
        "color": COLOURS[number % len(COLOURS)],
        "linestyle": _DASHES[number // len(COLOURS) % len(_DASHES)],
        "marker": _MARKERS[number % len(_MARKERS)],
        "linewidth": 1.4,
    }


def single_axes(xlabel: str, ylabel: str, **settings: Any) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(PAGE_WIDTH, 3.9))
    axes = figure.add_subplot(xlabel=xlabel, ylabel=ylabel, **settings)
    axes.grid(True)
    return figure, axes


def tick_a_narrow_range(axes: Axes) -> None:
    """Label a logarithmic x axis with plain numbers, if it holds few powers of ten."""
    low, high = axes.dataLim.intervalx
    if high < _NARROW_RANGE * low:
        is_tiny = high < _TINY_RANGE * low
        axes.xaxis.set_major_locator(MaxNLocator(5) if is_tiny else LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter(NullFormatter())


def add_legend(figure: Figure, *panels: Axes) -> None:
    """Below the plot, which keeps its size however many entries there are.

    An entry that several panels have is given once.
    """
    entries: list[tuple[Artist, str]] = []
    for axes in panels:
        known = {label for _, label in entries}
        own = zip(*axes.get_legend_handles_labels(), strict=True)
        entries += [(handle, label) for handle, label in own if label and label not in known]
    if not entries:
        return
    font = FontProperties(size=matplotlib.rcParams["legend.fontsize"])
    room = figure.get_figwidth() * POINTS_PER_INCH
    handle_width = _HANDLE_WIDTH * font.get_size_in_points()
    labels = [broken(label, font, room - handle_width) for _, label in entries]
    fitting = int(room / (max(text_width(label, font) for label in labels) + handle_width))
    count = max(1, min(_MOST_LEGEND_COLUMNS, fitting))
    rows = math.ceil(sum(label.count("\n") + 1 for label in labels) / count)
    figure.set_figheight(figure.get_figheight() + _LEGEND_ROW_HEIGHT * rows)
    handles = [handle for handle, _ in entries]
    figure.legend(handles, labels, loc="outside lower center", ncols=count, handlelength=3)


def at_most(items: list[T], count: int = MOST_LINES) -> tuple[list[T], str]:
    """Evenly chosen items, and a sentence for the caption if some are left out."""
    if len(items) <= count:
        return items, ""
    chosen = [items[round(k)] for k in np.linspace(0, len(items) - 1, count)]
    return chosen, f" {count} of {len(items)} are shown."


@contextmanager
def house_style() -> Iterator[None]:
    """Set aside the user's own settings, which could ask for LaTeX or a missing font."""
    # Matplotlib warns of a missing glyph, and draws it as a box.
    with matplotlib.rc_context(), warnings.catch_warnings(action="ignore"):
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


def encoded(figure: Figure, kinds: Sequence[str]) -> dict[str, bytes]:
    """The figure in some file formats. It is laid out once, since that takes most of the time."""
    figure.set_dpi(_DPI)
    figure.draw_without_rendering()
    box = figure.get_tightbbox().padded(matplotlib.rcParams["savefig.pad_inches"])
    files = {}
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)
        for kind in kinds:
            stream = io.BytesIO()
            metadata = {"Date" if kind == "svg" else "CreationDate": None}
            figure.savefig(stream, format=kind, dpi=_DPI, bbox_inches=box, metadata=metadata)
            files[kind] = stream.getvalue()
    return files
