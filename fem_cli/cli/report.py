"""fem report"""

from collections.abc import Sequence
from pathlib import Path

import click

from fem_cli.cli.options import PATH, chosen_view, debug_option, results_folder, view_options


@click.command()
@click.argument("folder", type=PATH)
@view_options
@debug_option
def report(folder: Path, columns: Sequence[str], pivot: str | None) -> None:
    """Rebuild tables, figures and report.html from saved results.

    \b
    Examples:
      fem report results/slot
      fem report results/slot --columns iterations --pivot mesh.cells
    """
    from fem_cli.api.conduct import rebuild_report
    from fem_cli.cli.study import echo, width
    from fem_cli.report.terminal import comparison_lines
    from fem_cli.report.text import printable
    from fem_cli.study.plugins import load_parts

    folder = results_folder(folder)
    load_parts()
    results = rebuild_report(folder, chosen_view(columns, pivot))
    echo(comparison_lines(results, width()))
    if not results["complete"]:
        echo(["warning: the study was cut short; `fem compare --resume` finishes it"], err=True)
    echo([printable(f"open {folder / 'report.html'}")], err=True)
