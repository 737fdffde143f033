"""fem diff"""

import math
from dataclasses import asdict
from pathlib import Path

import click

from fem_cli.cli.options import (
    PATH,
    debug_option,
    json_option,
    loaded_plugins,
    plugin_option,
    results_folder,
)


def _tolerance(ctx: click.Context, option: click.Parameter, value: float) -> float:
    if not 0 <= value < math.inf:
        raise click.BadParameter("give a finite number that is not negative, such as 1e-6")
    return value


@click.command()
@click.argument("first", metavar="A", type=PATH)
@click.argument("second", metavar="B", type=PATH)
@click.option(
    "--tolerance",
    type=float,
    default=1e-9,
    callback=_tolerance,
    metavar="T",
    help="Numbers that agree to this relative tolerance are equal; default 1e-9.",
)
@json_option
@plugin_option
@debug_option
def diff(first: Path, second: Path, tolerance: float, as_json: bool) -> None:
    """Show what differs between two results folders, times aside.

    The exit status is 0 if nothing does, and else 1.

    \b
    Example:
      fem diff results/before results/after --tolerance 1e-6
    """
    from fem_cli.cli.study import echo, width
    from fem_cli.record import to_json
    from fem_cli.report.differences import difference_lines
    from fem_cli.study.difference import compare_folders

    loaded_plugins()
    found = compare_folders(results_folder(first), results_folder(second), tolerance)
    if as_json:
        click.echo(to_json({"differs": found.differs, **asdict(found)}), nl=False)
    else:
        echo(difference_lines(found, str(first), str(second), width()))
    click.get_current_context().exit(1 if found.differs else 0)
