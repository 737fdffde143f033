"""What differs between two results folders, as lines for a terminal."""

from collections.abc import Sequence
from typing import Any

from fem_cli.errors import shorten
from fem_cli.report.table import settings_label
from fem_cli.report.terminal import wrapped
from fem_cli.report.text import printable, setting_text
from fem_cli.study.difference import Comparison, Difference

_MOST_ENTRIES = 3  # of one list; the rest are counted
_FEWEST_DIGITS, _MOST_DIGITS = 6, 17


def difference_lines(found: Comparison, first: str, second: str, width: int) -> list[str]:
    lines = []
    if found.config:
        lines += ["config", *_listed(found.config)]
    for run in found.runs:
        lines += [_run_name(run.settings), *_listed(run.differences)]
    for folder, runs in ((first, found.only_first), (second, found.only_second)):
        lines += [f"only in {folder}: {_run_name(settings)}" for settings in runs]
    if found.unstored:
        note = f"not compared, as only one folder stores them: {', '.join(found.unstored)}"
        lines += wrapped(note, width)
    runs_text = "1 run" if found.compared == 1 else f"{found.compared:,} runs"
    if found.differs:
        lines.append(f"{first} and {second} differ; of {runs_text} in both, in {len(found.runs):,}")
    else:
        lines.append(f"{first} and {second} agree, in the config and in {runs_text}")
    return list(map(printable, lines))


def _run_name(settings: dict[str, Any]) -> str:
    return settings_label(settings) or "the run"


def _listed(differences: Sequence[Difference]) -> list[str]:
    """The entries of a long list are cut short."""
    by_list: dict[str, list[Difference]] = {}
    for each in differences:
        stem = ".".join(part for part in each.name.split(".") if not part.isdecimal())
        by_list.setdefault(stem, []).append(each)
    rows = []
    for stem, entries in by_list.items():
        rows += [(each.name, _change(each.first, each.second)) for each in entries[:_MOST_ENTRIES]]
        if len(entries) > _MOST_ENTRIES:
            rows.append((stem, f"and {len(entries) - _MOST_ENTRIES:,} more entries"))
    size = max(len(name) for name, _ in rows)
    return [f"  {name:<{size}}  {text}" for name, text in rows]


def _change(first: Any, second: Any) -> str:
    """Numbers get as many digits as it takes to tell them apart."""
    if not all(type(value) in (int, float) for value in (first, second)):
        return f"{_text(first)} -> {_text(second)}"
    if isinstance(first, int) and isinstance(second, int):
        return f"{first} -> {second}"
    digits = _FEWEST_DIGITS
    while digits < _MOST_DIGITS and f"{first:.{digits}g}" == f"{second:.{digits}g}":
        digits += 1
    relative = abs(first - second) / max(abs(first), abs(second))
    return f"{first:.{digits}g} -> {second:.{digits}g}  (by {relative:.1e})"


def _text(value: Any) -> str:
    if isinstance(value, list) and len(shorten(value)) < len(str(value)):
        return f"a list of {len(value):,}"
    return "none" if value is None else shorten(setting_text(value), 200)
