"""A run and a comparison as pieces of HTML, which a notebook shows in its own style."""

from collections.abc import Iterable
from html import escape

from fem_cli.record import Record
from fem_cli.report.layout import shown_table
from fem_cli.report.table import Results, table_notes, warnings
from fem_cli.report.terminal import summary

# These classes tell MathJax, in versions 2 and 3, that a dollar sign in a label is no formula.
_AS_TEXT = '<div class="tex2jax_ignore mathjax_ignore">{}</div>'


def run_html(run: Record) -> str:
    """The summary that `fem run` prints."""
    rows = (_cell("th", label) + _cell("td", text) for label, text in summary(run))
    return _AS_TEXT.format(f"<table>{_rows(rows)}</table>{_notes([], [run])}")


def table_html(results: Results) -> str:
    """The table that `fem compare` prints."""
    table = shown_table(results)
    columns = table.with_status
    caption = f"<caption>{escape(table.caption)}</caption>" if table.caption else ""
    heading = "".join(_cell("th", column.title, column.numeric) for column in columns)
    cells = [[_cell("td", text, column.numeric) for text in column.texts] for column in columns]
    body = _rows(map("".join, zip(*cells, strict=True)))
    notes = _notes([*table.notes, *table_notes(results)], results["runs"])
    return _AS_TEXT.format(
        f"<table>{caption}<thead>{_rows([heading])}</thead><tbody>{body}</tbody></table>{notes}"
    )


def _cell(tag: str, text: str, is_numeric: bool = False) -> str:
    side = "right" if is_numeric else "left"
    return f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>'


def _rows(rows: Iterable[str]) -> str:
    return "".join(f"<tr>{row}</tr>\n" for row in rows)


def _notes(notes: list[str], runs: list[Record]) -> str:
    cautions = [f"{where}: {text}" if where else text for where, text in warnings(runs)]
    missed = [text for run in runs for text in run["missed"]]
    items = "".join(f"<li>{escape(text)}</li>" for text in (*notes, *cautions, *missed))
    return f"<ul>{items}</ul>" if items else ""
