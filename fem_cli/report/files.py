"""The tables as CSV, Markdown and LaTeX, and the report with its figures."""

from pathlib import Path

from fem_cli.report.latex import latex_document
from fem_cli.report.layout import Table, shown_table
from fem_cli.report.spreadsheet import chosen_csv, whole_csv
from fem_cli.report.table import Results, table_notes
from fem_cli.report.text import for_markdown


def table_files(results: Results) -> dict[str, bytes]:
    """The content of each table's file, by its name."""
    table, whole = shown_table(results), whole_csv(results["runs"])
    texts = {
        "table.csv": whole,
        "table.md": _markdown(table, [*table.notes, *table_notes(results)]),
        "table.tex": latex_document(table.with_status, table.caption),
    }
    if table.is_chosen:
        texts |= {"table.csv": chosen_csv(table), "table-all.csv": whole}
    return {name: text.encode() for name, text in texts.items()}


def report_files(results: Results, folder: Path) -> dict[str, bytes]:
    """The page and its figures, by their paths. The runs' arrays are read from `folder`."""
    from fem_cli.report.page import page_files  # Matplotlib is slow to import

    return page_files(results, folder)


def markdown_table(titles: list[str], rows: list[list[str]], right: list[bool]) -> str:
    """Cells flagged in `right` hold numbers."""
    lines = [[for_markdown(cell) for cell in line] for line in [titles, *rows]]
    lines.insert(1, ["---:" if numeric else "---" for numeric in right])
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _markdown(table: Table, notes: list[str]) -> str:
    shown = table.with_status
    rows = [list(row) for row in zip(*(column.texts for column in shown), strict=True)]
    text = markdown_table([c.title for c in shown], rows, [c.numeric for c in shown])
    if table.caption:
        notes = [table.caption, *notes]
    listed = "".join(f"- {for_markdown(note)}\n" for note in notes)
    return f"{text}\n{listed}" if notes else text
