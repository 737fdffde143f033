"""fem compare"""

from collections.abc import Sequence
from pathlib import Path

import click

from fem_cli.cli.options import (
    PATH,
    choice_options,
    chosen_view,
    loaded_plugins,
    output_options,
    set_option,
    view_options,
)


@click.command()
@click.argument("configs", metavar="CONFIG...", type=PATH, nargs=-1, required=True)
@set_option
@choice_options(several=True)
@click.option("--vary", multiple=True, metavar="KEY=V1,V2", help="Vary any dotted key.")
@view_options
@click.option(
    "--jobs",
    "-j",
    type=click.IntRange(1, 1024),
    default=1,
    metavar="N",
    help="Solve N runs at once.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Send the runs to a dask.distributed cluster.")
@click.option(
    "--resume",
    is_flag=True,
    help="Reuse finished runs whose settings, files and code are unchanged.",
)
@output_options
def compare(
    configs: Sequence[Path],
    assignments: Sequence[str],
    vary: Sequence[str],
    columns: Sequence[str],
    pivot: str | None,
    jobs: int,
    scheduler: str | None,
    resume: bool,
    out: Path | None,
    as_json: bool,
    report: bool,
    save: Sequence[str],
    quiet: bool,
    **choices: Sequence[str],
) -> None:
    """Solve every combination of the varied settings, as one table.

    A flag replaces the config's axis for the same key. The last axis varies fastest.
    A list may hold ranges: 1..10, 1..1.9:0.1 in steps, 8..256:x2 by factors, lagrange:1..4.

    \b
    Examples:
      fem compare slot.yaml
      fem compare slot.yaml --basis pulse,oaeg:2,hat --cells 8,16,32
      fem compare bvp.yaml --vary basis.omega=0.5,1,2 --basis trig --report
      fem compare slot.yaml --solver jacobi,cg --cells 8..64:x2 --columns iterations --pivot cells
    """
    from fem_cli.config.load import load_file

    documents = {config: load_file(config) for config in configs}

    from fem_cli.api.conduct import Options
    from fem_cli.cli import flags, study
    from fem_cli.config.axes import comparison
    from fem_cli.study.plan import make_plan

    if scheduler and jobs > 1:
        raise click.UsageError("--jobs and --scheduler both say where to run; give one of them")
    plugins = loaded_plugins()
    view = chosen_view(columns, pivot)
    studies = [
        comparison(
            document,
            flags.assignments(assignments, config) + flags.as_typed(view, config),
            flags.axes(choices, vary, config),
        )
        for config, document in documents.items()
    ]
    sharers = None if scheduler else min(jobs, sum(each.count for each in studies))
    plan = make_plan(studies, plugins, study.to_save(save), is_single=False, sharers=sharers)
    study.conduct(
        plan, Options(study.folder_for(plan, out), report, jobs, scheduler, resume), as_json, quiet
    )
