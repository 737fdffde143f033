"""fem report"""

from pathlib import Path

import click

from fem_cli.cli.options import PATH, debug_option


@click.command()
@click.argument("folder", type=PATH)
@debug_option
def report(folder: Path) -> None:
    """Rebuild tables, figures and report.html from saved results.

    \b
    Example:
      fem report results/slot
    """
    from fem_cli.api.conduct import rebuild_report
    from fem_cli.cli.study import echo, width
    from fem_cli.report.terminal import comparison_lines
    from fem_cli.report.text import printable

    folder = folder.parent if folder.name == "results.json" and folder.is_file() else folder
    results = rebuild_report(folder)
    echo(comparison_lines(results, width()))
    if not results["complete"]:
        echo(["warning: the study was cut short; `fem compare --resume` finishes it"], err=True)
    echo([printable(f"open {folder / 'report.html'}")], err=True)
