"""Dotted names for the parts of a result, such as `flux.top`, `eigenvalues.0` or `errors`."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from fem_cli.config.result_fields import Hint, item_type, kind_of, named_parts, without_null
from fem_cli.errors import InputError, Key, dotted, shorten, suggest
from fem_cli.record import Record

ResultPath = tuple[str, ...]

# What the default table calls some fields. Its `error` and `order` are those of the study's norm.
_SHORT_NAMES = {
    "radius": "spectral_radius",
    "iter": "iterations",
    "pred": "predicted_iterations",
    "condition": "condition_number",
    "seconds": "seconds.total",
    "error": "errors.{norm}",
    "order": "orders.{norm}",
}


def result_path(name: str, key: Key, norm: str = "l2") -> ResultPath:
    """The path in its one spelling. Names that the user chose, as for fields, keep their case.

    Raises:
        InputError: At `key`, if no result can have such a part.
    """
    if (short := name.strip().lower()) in _SHORT_NAMES:
        name = _SHORT_NAMES[short].format(norm=norm)
    path: ResultPath = ()
    hint: Hint = Record
    for written in re.split(r"[.\[]", name.replace("]", "")):
        part, hint = _step(written.strip(), hint, path, key)
        path = (*path, part)
    return path


def _step(name: str, hint: Hint, above: ResultPath, key: Key) -> tuple[str, Hint]:
    if kind_of(hint) is list and name.isdecimal():
        return str(int(name)), item_type(hint)
    if kind_of(hint) is list and named_parts(item_type(hint)):
        hint = item_type(hint)  # that part of every item, as in snapshots.time
    if parts := named_parts(hint):
        written, name = shorten(name), name.lower().replace("-", "_")
        if name not in parts:
            owner = dotted(above) or "a result"
            raise InputError(f'{owner} has no field "{written}"; {suggest(name, parts)}', key)
        return name, without_null(parts[name])
    if kind_of(hint) is dict:
        return name, item_type(hint)
    if hint is Any:
        return name, hint
    fix = f"pick an item, as {dotted(above)}.0 does" if kind_of(hint) is list else "remove that"
    raise InputError(f'{dotted(above)} has no part "{shorten(name)}"; {fix}', key)


def leaves(record: Mapping[str, Any], path: ResultPath) -> dict[str, Any]:
    """Each number or text at or below the path, by its dotted name. Nulls are left out."""
    return {dotted(name): value for name, value in _walk(record, path, ())}


def _walk(value: Any, rest: ResultPath, above: ResultPath) -> Iterator[tuple[ResultPath, Any]]:
    if isinstance(value, list):
        is_picked = bool(rest) and rest[0].isdecimal()
        for position, item in enumerate(value):
            if not is_picked or position == int(rest[0]):
                yield from _walk(item, rest[1:] if is_picked else rest, (*above, str(position)))
    elif isinstance(value, Mapping):
        for name, part in value.items():
            own = tuple(name.split("."))  # a key may hold dots, as those of `settings` do
            if not rest or rest[: len(own)] == own:
                yield from _walk(part, rest[len(own) :], (*above, name))
    elif value is not None and not rest:
        yield above, value
