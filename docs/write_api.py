"""Write docs/api.md from the docstrings."""

import inspect
import re
from functools import cached_property
from pathlib import Path
from typing import Any

import fem_cli
from fem_cli import extend

PAGE = Path(__file__).with_name("api.md")
_HEADINGS = ("Args:", "Returns:", "Raises:", "Attributes:", "Example:")


def _signature(name: str, function: Any) -> str:
    """Without the annotations, whose text differs between versions of Python."""
    signature = inspect.signature(function)
    parameters = [
        each.replace(annotation=each.empty)
        for each in signature.parameters.values()
        if each.name != "self"
    ]
    return f"{name}{signature.replace(parameters=parameters, return_annotation=signature.empty)}"


def _text(documented: Any) -> list[str]:
    """A docstring with its sections as Markdown lists, and its example as code."""
    lines: list[str] = []
    for paragraph in (inspect.getdoc(documented) or "").split("\n\n"):
        heading, _, body = paragraph.partition("\n")
        body = inspect.cleandoc("\n" + body)
        if heading not in _HEADINGS:
            lines += ["", " ".join(paragraph.split())]
        elif heading == "Example:":
            lines += ["", "```pycon", body, "```"]
        elif heading == "Returns:":
            lines += ["", f"Returns {body[0].lower()}{' '.join(body[1:].split())}"]
        else:
            lines += ["", heading.replace("Args", "Arguments"), ""]
            for item in re.split(r"\n(?! )", body):
                name, _, meaning = item.partition(": ")
                lines.append(f"- `{name}`: {' '.join(meaning.split())}")
    return lines


def _summary(documented: Any) -> str:
    return " ".join((inspect.getdoc(documented) or "").split("\n\n")[0].split()).replace("|", "\\|")


def page() -> str:
    lines = [
        "# Python API",
        "",
        "`make reference` writes this page from the code. [Extending](extending.md) has examples, "
        "and [Results](results.md) lists the fields of a run.",
    ]
    for function in (fem_cli.run, fem_cli.compare):
        name = f"fem_cli.{function.__name__}"
        lines += ["", f"## {name}", "", f"`{_signature(name, function)}`", *_text(function)]
    lines += ["", "## fem_cli.Run", *_text(fem_cli.Run)]
    members = {name: each for name, each in vars(fem_cli.Run).items() if not name.startswith("_")}
    lines += ["", "| Property | Is |", "|---|---|"]
    for name, member in members.items():
        if isinstance(member, property | cached_property):
            meaning = " ".join((inspect.getdoc(member) or "").split()).replace("|", "\\|")
            lines.append(f"| `{name}` | {meaning} |")
    for name, member in members.items():
        if inspect.isfunction(member):
            lines += ["", f"### Run.{name}", "", f"`{_signature(name, member)}`", *_text(member)]
    lines += ["", "## fem_cli.InputError", *_text(fem_cli.InputError)]
    lines += [
        "",
        "## fem_cli.extend",
        "",
        "The classes and functions that plugins import. `help()` on each gives its details.",
        "",
        "| Name | Is |",
        "|---|---|",
    ]
    for name in extend.__all__:
        part = getattr(extend, name)
        is_documented = inspect.isclass(part) or inspect.isfunction(part)
        if is_documented and part.__module__.startswith("fem_cli"):
            lines.append(f"| `{name}` | {_summary(part)} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
