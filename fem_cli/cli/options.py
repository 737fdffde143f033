"""The options that several commands share."""

import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

if TYPE_CHECKING:  # `fem --help` must not wait for the numerical packages
    from fem_cli.study.plugins import Plugin

F = TypeVar("F", bound=Callable[..., Any])
PATH = click.Path(path_type=Path, readable=False)
INTERRUPTED = 130  # the exit status that shells give a command ended by Ctrl-C


def _remember(ctx: click.Context, option: click.Parameter, value: Any) -> None:
    """These options may stand before or after the command's name."""
    ctx.meta.setdefault(f"fem.{option.name}", []).extend(
        value if isinstance(value, tuple) else [value]
    )


debug_option = click.option(
    "--debug",
    is_flag=True,
    expose_value=False,
    callback=_remember,
    help="Show a traceback on an error.",
)
plugin_option = click.option(
    "--plugin",
    type=PATH,
    multiple=True,
    expose_value=False,
    callback=_remember,
    metavar="FILE.py",
    help="Load bases, solvers or assemblers from a Python file.",
)
set_option = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Set a dotted key to a YAML value.",
)
json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print JSON, and nothing else, to standard output."
)


def is_debugging(ctx: click.Context) -> bool:
    return any(ctx.meta.get("fem.debug", []))


def loaded_plugins() -> tuple["Plugin", ...]:
    from fem_cli.study.plugins import load_parts, read_plugin

    plugins = tuple(map(read_plugin, click.get_current_context().meta.get("fem.plugin", [])))
    with redirect_stdout(sys.stderr):  # a plugin may print
        load_parts(plugins)
    return plugins


def _completing(section: str) -> Callable[[click.Context, click.Parameter, str], list[str]]:
    def complete(ctx: click.Context, option: click.Parameter, typed: str) -> list[str]:
        from fem_cli.config.choices import REGISTRIES
        from fem_cli.study.plugins import load_parts

        load_parts()
        before, comma, last = typed.rpartition(",")
        return [
            before + comma + name for name in REGISTRIES[section].choices if name.startswith(last)
        ]

    return complete


def choice_options(several: bool) -> Callable[[F], F]:
    """--basis, --solver, --cells, --refine and --accuracy: one value each, or lists and ranges."""
    more = ",..." if several else ""
    options = [
        click.option(
            "--basis",
            multiple=True,
            metavar=f"NAME{more}",
            shell_complete=_completing("basis"),
            help="Such as hat or oaeg:4.",
        ),
        click.option(
            "--solver",
            multiple=True,
            metavar=f"NAME{more}",
            shell_complete=_completing("solver"),
            help="Such as jacobi or cg:amg.",
        ),
        click.option("--cells", multiple=True, metavar=f"N{more}", help="Cells per axis."),
        click.option("--refine", multiple=True, metavar=f"K{more}", help="Halve the mesh K times."),
        click.option(
            "--accuracy",
            multiple=True,
            metavar=f"E{more}",
            help="Refine until the estimated relative error is below E, such as 1e-6.",
        ),
    ]
    return lambda command: _with(options, command)


def view_options(command: F) -> F:
    options = [
        click.option(
            "--columns",
            multiple=True,
            metavar="NAME,...",
            help="The table's results, such as iterations,errors.max.",
        ),
        click.option("--pivot", metavar="KEY", help="Let this varied key run across the table."),
    ]
    return _with(options, command)


def chosen_view(columns: Sequence[str], pivot: str | None) -> dict[str, str]:
    """The keys that those flags set. An empty text brings back the default."""
    view = {"columns": ",".join(columns)} if columns else {}
    return view if pivot is None else view | {"pivot": pivot}


def results_folder(path: Path) -> Path:
    """The folder, if its results.json was named instead."""
    return path.parent if path.name == "results.json" and path.is_file() else path


def _folder(ctx: click.Context, option: click.Parameter, value: str | None) -> Path | None:
    if value == "":
        raise click.BadParameter("it is empty; give a folder, or . for this one")
    return None if value is None else Path(value)


def output_options(command: F) -> F:
    options = [
        click.option(
            "--out",
            callback=_folder,
            metavar="FOLDER",
            type=click.Path(readable=False),
            help="Where to save; default results/<name>.",
        ),
        json_option,
        click.option("--report", is_flag=True, help="Also write report.html and the figures."),
        click.option(
            "--save",
            multiple=True,
            metavar="field,matrix",
            help="Also write the solution, or the system.",
        ),
        click.option(
            "--quiet",
            "-q",
            is_flag=True,
            help="No log or progress; warnings and the result remain.",
        ),
        plugin_option,
        debug_option,
    ]
    return _with(options, command)


def _with(options: list[Any], command: F) -> F:
    for option in reversed(options):
        command = option(command)
    return command
