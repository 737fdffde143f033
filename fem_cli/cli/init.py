"""fem init"""

import re
import shutil
import textwrap
from pathlib import Path

import click

from fem_cli.cli.options import debug_option
from fem_cli.errors import InputError, suggest
from fem_cli.examples import FOLDER, example_names, examples_by_subject


def _complete(ctx: click.Context, argument: click.Parameter, typed: str) -> list[str]:
    return [name for name in example_names() if name.startswith(typed)]


def _wrapped(label: str, text: str, size: int) -> str:
    start = f"  {label:<{size}}  "
    width = max(shutil.get_terminal_size().columns, 2 * len(start))
    return textwrap.fill(
        text,
        width,
        initial_indent=start,
        subsequent_indent=" " * len(start),
        break_on_hyphens=False,
    )


def names_by_subject() -> list[tuple[str, str]]:
    return [
        (subject, ", ".join(example.name for example in examples))
        for subject, examples in examples_by_subject().items()
    ]


def _catalogue() -> str:
    size = max(map(len, example_names()))
    return "\n\n".join(
        "\n".join([subject, *(_wrapped(name, summary, size) for name, summary in examples)])
        for subject, examples in examples_by_subject().items()
    )


def _overview() -> str:
    rows = names_by_subject()
    size = max(len(subject) for subject, _ in rows)
    return "\n".join(_wrapped(subject, names, size) for subject, names in rows)


class _Init(click.Command):
    """Reads the examples only when its help is shown."""

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        formatter.write(f"\nEXAMPLE is one of:\n{_overview()}\n")


@click.command(cls=_Init)
@click.argument("example", required=False, shell_complete=_complete)
@click.option("--list", "only_lists", is_flag=True, help="Describe the examples; write nothing.")
@debug_option
def init(example: str | None, only_lists: bool) -> None:
    """Write a commented config to start from. Never overwrites.

    \b
    Examples:
      fem init             writes slot.yaml, and names the other examples
      fem init heat        writes heat.yaml
      fem init --list      says what each example is
    """
    if only_lists:
        click.echo(_catalogue())
    elif example is None:
        _write("slot")
        click.echo(f"\nThe examples, which `fem init --list` describes:\n{_overview()}")
    else:
        _write(example)


def _write(example: str) -> None:
    name = example.lower().removesuffix(".yaml").replace("_", "-")
    if name not in example_names():
        raise InputError(f'unknown example "{example}"; {suggest(name, example_names())}')
    text = (FOLDER / f"{name}.yaml").read_text(encoding="utf-8")
    files = [f"{name}.yaml", *re.findall(r"file: ([\w.-]+\.msh)", text)]
    try:
        for file in files:
            if Path(file).exists():
                raise FileExistsError(None, "", file)
        for file in files:
            with open(file, "xb") as stream:
                stream.write((FOLDER / file).read_bytes())
    except FileExistsError as error:
        raise InputError(
            "the file exists already, and is left as it is; rename it first", where=error.filename
        ) from None
    except OSError as error:
        raise InputError(
            f"cannot write it: {error.strerror}; change to another folder", where=files[0]
        ) from None
    click.echo(f"wrote {' and '.join(files)}; next: fem run {files[0]}, or fem compare {files[0]}")
