"""The `fem` command."""

import gc
import os
import sys
import warnings
from typing import Any

import click

from fem_cli.cli.check import check
from fem_cli.cli.compare import compare
from fem_cli.cli.diff import diff
from fem_cli.cli.init import init
from fem_cli.cli.list import list_parts
from fem_cli.cli.options import INTERRUPTED, debug_option, is_debugging, plugin_option
from fem_cli.cli.report import report
from fem_cli.cli.reproduce import reproduce
from fem_cli.cli.run import run
from fem_cli.cli.schema import schema
from fem_cli.errors import InputError
from fem_cli.version import __version__


class _Fem(click.Group):
    """Turns every bad ending into one message, and the exit status that the manual promises."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt:
            click.echo("\ninterrupted", err=True)
            ctx.exit(INTERRUPTED)
        except Exception as error:
            if is_debugging(ctx):
                raise
            from fem_cli.report.text import printable

            text = str(error)
            if not type(error).__module__.startswith("fem_cli"):
                text = f"unexpected {type(error).__name__}: {error}; --debug shows where"
            click.echo(f"error: {printable(text)}", err=True)
            ctx.exit(2 if isinstance(error, InputError) else 1)


@click.group(
    cls=_Fem,
    commands=[run, compare, reproduce, check, report, diff, init, list_parts, schema],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, "--version", prog_name="fem", message="%(prog)s %(version)s")
@plugin_option
@debug_option
def fem() -> None:
    """Finite element experiments from a YAML file.

    \b
    Examples:
      fem init slot                 write slot.yaml, to edit
      fem run slot.yaml             solve it, with a convergence log
      fem compare slot.yaml         one table across bases and solvers
      fem reproduce                 check the papers' numbers

    \b
    Exit status: 0 done; 1 a run did not converge, an expectation failed or
    diff found a difference; 2 bad input, nothing run; 130 interrupted.
    """


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    # Idle OpenBLAS threads otherwise spin for a while, on cores that our own threads need.
    # The setting is a power of two, in processor cycles.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "12")
    try:
        fem(prog_name="fem")
    finally:
        gc.freeze()  # spares the interpreter a last search of all objects as it exits
