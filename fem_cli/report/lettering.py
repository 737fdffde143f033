"""Break and turn a figure's labels, so that none runs into another, whatever their length."""

import re
from collections.abc import Sequence
from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.ticker import AutoLocator

POINTS_PER_INCH = 72
LINE_SPACING = 1.25  # in font sizes
_CHARACTER = re.compile(r"\\\$|.")  # an escaped dollar sign must stay in one piece
_MATHEMATICS = re.compile(r"(?<!\\)\$")
_SHORT = 12  # characters that fit over any panel
# Of a panel's place in its grid, about so many points go to ticks, labels and gaps.
_BESIDE_A_PANEL, _BELOW_A_PANEL = 52, 58
_LEAST_ROOM = 60  # points
_TICK_CHARACTERS = 4
_TURNED_TICK = 130  # the longest line of an upright tick label, in points


def text_width(text: str, font: FontProperties) -> float:
    """Of the longest line, in points."""
    lines = [line.replace(r"\$", "$") for line in text.split("\n") if line]
    widths = (text_to_path.get_text_width_height_descent(line, font, False)[0] for line in lines)
    return max(widths, default=0.0)


def broken(text: str, font: FontProperties, room: float) -> str:
    """In lines of at most `room` points. They end at spaces, unless a word is longer than that."""
    if len(text) <= _SHORT or _MATHEMATICS.search(text) or text_width(text, font) <= room:
        return text
    lines: list[str] = []
    for paragraph in text.split("\n"):
        line = ""
        for word in paragraph.split(" "):
            longer = f"{line} {word}" if line else word
            if text_width(longer, font) <= room:
                line = longer
                continue
            if line:
                lines.append(line)
            *whole, line = _pieces(word, font, room)
            lines += whole
        lines.append(line)
    return "\n".join(lines)


def _pieces(word: str, font: FontProperties, room: float) -> list[str]:
    pieces, used = [""], 0.0
    for character in _CHARACTER.findall(word):
        width = text_width(character, font)
        if pieces[-1] and used + width > room:
            pieces.append("")
            used = 0.0
        pieces[-1] += character
        used += width
    return pieces


def fit_labels(figure: Figure) -> None:
    """Break the titles and the axes' labels to their panels. The figure grows by the new lines."""
    width, height = figure.get_size_inches() * POINTS_PER_INCH
    added: dict[int, float] = {}  # by the row of the panels, in points
    for axes in figure.axes:
        if (place := axes.get_subplotspec()) is None:
            continue
        rows, columns = place.get_gridspec().get_geometry()
        across = max(width * len(place.colspan) / columns - _BESIDE_A_PANEL, _LEAST_ROOM)
        up = max(height * len(place.rowspan) / rows - _BELOW_A_PANEL, _LEAST_ROOM)
        extra = _break(axes.title, across) + _break(axes.xaxis.label, across)
        _break(axes.yaxis.label, up)
        _thin_the_ticks(axes)
        added[place.rowspan.start] = max(added.get(place.rowspan.start, 0.0), extra)
    figure.set_figheight((height + sum(added.values())) / POINTS_PER_INCH)


def _thin_the_ticks(axes: Axes) -> None:
    """Matplotlib leaves room for about four characters at each tick, and -0.075 has six."""
    locator = axes.xaxis.get_major_locator()
    if isinstance(locator, AutoLocator):
        longest = max((len(f"{tick:.4g}") for tick in axes.get_xticks()), default=0)
        if longest > _TICK_CHARACTERS:
            room = axes.xaxis.get_tick_space() * (_TICK_CHARACTERS - 1) // longest
            locator.set_params(nbins=max(room, 2))


def _break(label: Text, room: float) -> float:
    """Gives the height of the lines that this adds."""
    old, font = label.get_text(), label.get_fontproperties()
    new = broken(old, font, room)
    label.set_text(new)
    return (new.count("\n") - old.count("\n")) * LINE_SPACING * font.get_size_in_points()


def name_the_ticks(figure: Figure, axes: Axes, names: Sequence[str]) -> None:
    """Put the names at 0, 1, 2... along x. If they cannot stand side by side, they are turned."""
    font = axes.xaxis.get_major_ticks(1)[0].label1.get_fontproperties()
    size = font.get_size_in_points()
    place = axes.get_subplotspec()
    columns = place.get_gridspec().ncols if place else 1
    across = figure.get_figwidth() * POINTS_PER_INCH / columns - _BESIDE_A_PANEL
    axes.set_xlim(-0.5, len(names) - 0.5)
    widths = [text_width(name, font) for name in names]
    if all((a + b) / 2 + size < across / len(names) for a, b in pairwise([0.0, *widths])):
        axes.set_xticks(range(len(names)), names)
        return
    turned = [broken(name, font, _TURNED_TICK) for name in names]
    axes.set_xticks(range(len(names)), turned, rotation=90, multialignment="right")
    thickest = (max(name.count("\n") for name in turned) + 1.5) * LINE_SPACING * size
    wider = max(thickest * len(names) - across, 0.0) * columns / POINTS_PER_INCH
    higher = max(text_width(name, font) for name in turned) / POINTS_PER_INCH
    figure.set_size_inches(figure.get_figwidth() + wider, figure.get_figheight() + higher)
