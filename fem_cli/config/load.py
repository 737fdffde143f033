"""Files, dicts and command-line values to Documents, with keys in their one spelling."""

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fem_cli.config.document import Document
from fem_cli.config.read import MAX_NESTING, TOO_DEEP, Item, read_text, read_yaml
from fem_cli.errors import InputError, Key, dotted

TEXT_KEYS = ("name", "file", "label")  # whose values are text, whatever they look like
_COEFFICIENTS = ("diffusion", "reaction", "source", "capacity", "initial", "exact")
# The keys in these sections are names that the user chose, and keep their spelling.
_USERS_NAMES = {
    ("parameters",),
    ("tables",),
    ("lines",),
    ("nonlinear", "guess"),
    ("problem", "fields"),
    ("problem", "boundary"),
    ("problem", "constants"),
    *(("problem", name) for name in _COEFFICIENTS),
}


def load_file(path: Path) -> Document:
    document = load_text(read_text(path), str(path), path.parent)
    if document.data.get("name") is None:
        document.data["name"] = path.stem
    return document


def load_text(text: str, label: str, folder: Path) -> Document:
    item = read_yaml(text, label)
    if item is None:
        raise InputError("the file is empty; `fem init` writes one to start from", where=label)
    return _document(item, label, folder)


def load_mapping(data: Mapping[str, Any]) -> Document:
    return _document(_wrap(data, 0), "config", Path())


def plain_value(value: Any, key: Key) -> Any:
    """A Python value for `key`, with the keys inside it in their one spelling."""
    return _unwrap(_wrap(value, 0), key, key, "", {})


def typed_value(text: str, key: Key, flag: str) -> Any:
    """A YAML value typed after a command-line flag."""
    try:
        item = read_yaml(text, flag)
        if item is not None and key[-1] in TEXT_KEYS and not isinstance(item.content, str):
            return text
        return _unwrap(item, key, key, "", {}) if item else None
    except InputError as error:
        raise InputError(error.message, key, flag) from error


def key_path(text: str) -> Key:
    """A dotted key in its one spelling."""
    path: Key = ()
    for part in text.split("."):
        path = (*path, _spelling(path, part.strip()))
    return ("solver", *path) if path[0] == "measure" else path


def _spelling(section: Key, name: str) -> str:
    if section[:2] == ("problem", "fields") and len(section) > 2:
        section = ("problem", *section[3:])  # a field has the keys of a scalar problem
    # Only the type of a result's field tells which names under `expect` are the user's.
    if section in _USERS_NAMES or section[:1] == ("expect",) or _names_shapes(section):
        return name
    return name.lower().replace("-", "_")


def _names_shapes(section: Key) -> bool:
    """Whether the keys of a section that lies deep in the problem name materials or edges."""
    match section:
        case ("problem", "domain", "materials") | ("problem", "domain", "arcs"):
            return True
        case ("problem", "domain", "holes", *_, "arcs"):
            return True
        case ("problem", "domain", "materials", _, "arcs"):
            return True
        case ("problem", "convection", *_) | ("problem", "boundary", _, "neumann"):
            return True
        case ("problem", "boundary", _, "robin", _):
            return True
    return False


def _document(item: Item, label: str, folder: Path) -> Document:
    if not isinstance(item.content, dict):
        message = "a config is a mapping that starts with `problem:`; `fem init` writes an example"
        raise InputError(message, where=_place(label, item))
    places: dict[Key, str] = {(): _place(label, item)}
    return Document(_unwrap(item, (), (), label, places), label, folder, places)


def _place(label: str, item: Item) -> str:
    return f"{label}:{item.line}" if item.line else label


def _wrap(value: Any, depth: int) -> Item:
    if depth > MAX_NESTING:
        raise InputError(TOO_DEEP)
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Mapping):
        return Item({str(name): _wrap(inner, depth + 1) for name, inner in value.items()}, 0)
    if isinstance(value, list | tuple | range):
        return Item([_wrap(inner, depth + 1) for inner in value], 0)
    if isinstance(value, os.PathLike):
        return Item(os.fspath(value), 0)
    return Item(value if isinstance(value, str | int | float | None) else repr(value), 0)


def _unwrap(item: Item, key: Key, meaning: Key, label: str, places: dict[Key, str]) -> Any:
    """`key` is where the item stands; `meaning` is the key it sets, which differs in a study."""
    if isinstance(item.content, list):
        values = []
        for position, inner in enumerate(item.content):
            if inner.line != item.line:
                places[(*key, position)] = _place(label, inner)
            is_axis = len(key) == 2 and key[0] == "compare"
            inner_meaning = meaning if is_axis else (*meaning, position)
            values.append(_unwrap(inner, (*key, position), inner_meaning, label, places))
        return values
    if isinstance(item.content, float) and not math.isfinite(item.content):
        raise InputError(
            "the number overflows or is not a number; rescale it", key, _place(label, item)
        )
    if not isinstance(item.content, dict):
        return item.content
    has_dotted_keys = key == ("compare",) or (len(key) == 2 and key[0] == "cases")
    result: dict[str, Any] = {}
    for written, inner in item.content.items():
        if has_dotted_keys:
            path = key_path(written)
            name = dotted(path)
        else:
            name = _spelling(meaning, written)
            path = (*meaning, name)
        if name in result:
            message = f'the key is repeated as "{written}"; keep one'
            raise InputError(message, (*key, name), _place(label, inner))
        places[(*key, name)] = _place(label, inner)
        result[name] = _unwrap(inner, (*key, name), path, label, places)
    return result
