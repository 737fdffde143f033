"""Command-line flags as overrides and axes."""

from collections.abc import Sequence
from pathlib import Path

from fem_cli.config.axes import Axis, axis_entry
from fem_cli.config.load import key_path, typed_value
from fem_cli.config.overrides import Override
from fem_cli.config.ranges import range_in_text
from fem_cli.errors import InputError, shorten

KEYS = {
    "basis": "basis",
    "solver": "solver",
    "cells": "mesh.cells",
    "refine": "mesh.refine",
    "accuracy": "accuracy",
}


def comma_list(text: str) -> list[str]:
    """Split at the commas that no bracket or quote holds."""
    parts = [""]
    depth = 0
    quote = ""
    for char in text:
        if quote:
            quote = "" if char == quote else quote
        elif char in "\"'":
            quote = char
        elif char in "([{":
            depth += 1
        elif char in ")]}":
            depth -= 1
        if char == "," and not (depth or quote):
            parts.append("")
        else:
            parts[-1] += char
    return [part.strip() for part in parts]


def _override(key: str, text: str, flag: str, config: Path) -> Override:
    where = f"{config} ({flag})"
    if not text and flag != "--set":
        raise InputError("a value is missing; remove the stray comma", key, where)
    return Override(key_path(key), typed_value(text, key_path(key), where), where)


def _assignment(text: str, flag: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not all(part.strip() for part in key.split(".")):
        example = "mesh.cells=32" if flag == "--set" else "basis.closure=face,ghost"
        raise InputError(
            f'"{shorten(text)}" is not KEY=VALUE; write, for one, {flag} {example}', where=flag
        )
    return key, value


def assignments(texts: Sequence[str], config: Path) -> list[Override]:
    return [_override(*_assignment(text, "--set"), "--set", config) for text in texts]


def as_typed(flags: dict[str, str], config: Path) -> list[Override]:
    """For flags that set the key of their own name to a text, which is no YAML."""
    return [Override((name,), text, f"{config} (--{name})") for name, text in flags.items()]


def single_choices(flags: dict[str, Sequence[str]], config: Path) -> list[Override]:
    found = []
    for name, texts in flags.items():
        values = [value for text in texts for value in comma_list(text)]
        if len(values) > 1 or any(range_in_text(value, (name,)) for value in values):
            message = "one run takes one value; `fem compare` takes a list or a range"
            raise InputError(message, KEYS[name], f"--{name}")
        found += [_override(KEYS[name], text, f"--{name}", config) for text in texts]
    return found


def axes(flags: dict[str, Sequence[str]], varied: Sequence[str], config: Path) -> list[Axis]:
    """In the order basis, solver, --vary, cells, refine, accuracy."""

    def named(*names: str) -> list[tuple[str, str, str]]:
        return [(KEYS[name], ",".join(flags[name]), f"--{name}") for name in names if flags[name]]

    others = [(*_assignment(text, "--vary"), "--vary") for text in varied]
    ordered = [*named("basis", "solver"), *others, *named("cells", "refine", "accuracy")]
    return [
        [axis_entry(_override(key, value, flag, config)) for value in comma_list(text)]
        for key, text, flag in ordered
    ]
