"""Change one key of a Document, as a flag, an axis or a case does."""

from dataclasses import dataclass, replace
from typing import Any

from fem_cli.config.choices import BASES, LABEL, REGISTRIES, Registry
from fem_cli.config.document import Document
from fem_cli.config.expect import Condition, FieldPath, conditions
from fem_cli.config.ode import COLLOCATION, is_ode
from fem_cli.errors import InputError, Key, dotted

# A mapping for one of these sections sets its keys and leaves the others.
MERGED_SECTIONS = ("problem", "parameters", "tables", "mesh", "nonlinear", "time", "eigen")
# To set one of these keys removes its rivals, which say the same thing in another way.
_RIVALS: dict[Key, list[str]] = {
    ("time", "step"): ["steps"],
    ("time", "steps"): ["step"],
    ("mesh", "cells"): ["size"],
    ("mesh", "nodes"): ["size"],
    ("mesh", "size"): ["cells", "nodes"],
}
_BUILT_IN_SIDES = {"left", "right", "bottom", "top", "back", "front", "curve", "default"}


@dataclass(frozen=True)
class Override:
    key: Key
    value: Any
    where: str

    @property
    def registry(self) -> Registry[Any] | None:
        return REGISTRIES.get(str(self.key[0]))

    @property
    def chooses(self) -> bool:
        """Whether this sets a basis or solver as a whole, or its name."""
        return self.registry is not None and self.key[1:] in ((), (self.registry.selector,))

    def conditions(self) -> dict[tuple[FieldPath, str], Condition]:
        """The entries that this gives to `expect`."""
        try:
            return conditions(self.value, self.key) if self.key[0] == "expect" else {}
        except InputError as error:
            error.where = self.where
            raise


def apply(document: Document, overrides: list[Override]) -> Document:
    """Apply whole sections before the keys inside them, so that none undoes a finer override."""
    for override in sorted(overrides, key=lambda item: 1 if item.chooses else len(item.key)):
        try:
            document = _apply(document, override)
        except InputError as error:
            error.where = error.where or override.where
            raise
    return document


def spelled_out(document: Document) -> Document:
    """The document with basis and solver as named mappings, and `measure` under solver."""
    data, places = dict(document.data), dict(document.places)
    for section, registry in REGISTRIES.items():
        is_collocated = registry is BASES and is_ode(data.get("problem"))
        try:
            data[section] = {
                registry.selector: COLLOCATION if is_collocated else registry.default,
                **registry.spelled_out(data.get(section)),
            }
        except InputError as error:
            raise document.locate(error) from None
    if "measure" in data:
        if "measure" in data["solver"]:
            raise document.locate(InputError("it is given under solver too; keep one", "measure"))
        data["solver"]["measure"] = data.pop("measure")
        places |= {
            ("solver", *key): place for key, place in places.items() if key[:1] == ("measure",)
        }
    return replace(document, data=data, places=places)


def _apply(document: Document, override: Override) -> Document:
    key, value, registry = override.key, override.value, override.registry
    if key[0] == "expect":
        return _with_expectations(document, override)
    if registry and override.chooses:
        given = registry.spelled_out(value)
        data = {**document.data, registry.section: _kept(document, registry, given)}
        document = replace(document, data=data, places={**document.places, key[:1]: override.where})
    elif len(key) == 1 and key[0] in MERGED_SECTIONS and isinstance(value, dict):
        given = value
    else:
        return _set(document, key, value, override.where)
    for name, part in given.items():
        document = _set(document, (key[0], name), part, override.where)
    return document


def _with_expectations(document: Document, override: Override) -> Document:
    """Merge entry by entry, however each side spells its fields. An empty section clears."""
    added = override.conditions()
    try:
        kept = conditions(document.data.get("expect")) if added else {}
    except InputError as error:
        raise document.locate(error) from None
    section: dict[str, dict[str, Any]] = {}
    places = {key: place for key, place in document.places.items() if key[:1] != ("expect",)}
    for (field, word), condition in (kept | added).items():
        where = override.where if (field, word) in added else document.where(condition.key)
        section.setdefault(dotted(field), {})[word] = condition.wanted
        places["expect", dotted(field)] = places["expect", dotted(field), word] = where
    return replace(document, data={**document.data, "expect": section}, places=places)


def _kept(document: Document, registry: Registry[Any], given: dict[str, Any]) -> dict[str, Any]:
    """The options that outlive a change of name. A misspelt one stays, so that it is reported."""
    old: dict[str, Any] = document.data[registry.section]
    if any(str(value) != str(old.get(option)) for option, value in given.items()):
        old = {option: old[option] for option in old if option != LABEL}  # it named another
    name = given.get(registry.selector, old[registry.selector])
    if name == old[registry.selector]:
        return old
    new = registry.get(name)
    return {
        option: value
        for option, value in old.items()
        if option != new.main and (option in new.model_fields or not registry.knows_option(option))
    }


def _set(document: Document, key: Key, value: Any, where: str) -> Document:
    data = _with(document.data, key, value, key)
    section = data.get(str(key[0]))
    if value is not None and isinstance(section, dict):
        rivals = list(_RIVALS.get(key[:2], []))
        if key == ("mesh", "cells") and _nodes_cover_the_box(data):
            rivals.append("nodes")
        if rivals:
            data[key[0]] = {name: part for name, part in section.items() if name not in rivals}
    places = {known: place for known, place in document.places.items() if known[: len(key)] != key}
    return replace(document, data=data, places={**places, key: where})


def _nodes_cover_the_box(data: dict[str, Any]) -> bool:
    try:
        return all(
            axis in data["mesh"]["nodes"] for axis in "xyzr" if axis in data["problem"]["domain"]
        )
    except (KeyError, TypeError):
        return False


def _with(node: Any, rest: Key, value: Any, key: Key) -> Any:
    """A copy of `node` with `value` at `rest`. Only the containers on the way are copied."""
    if not rest:
        return value
    name, above = str(rest[0]), key[: len(key) - len(rest)]
    if isinstance(node, list):
        if not name.isdecimal() or int(name) >= len(node):
            raise InputError(f"{dotted(above)} is a list of {len(node)}; index it from 0", key)
        return [
            _with(item, rest[1:], value, key) if position == int(name) else item
            for position, item in enumerate(node)
        ]
    mapping = dict(node) if isinstance(node, dict) else {}
    if above == ("problem", "boundary") and name not in mapping and name.lower() in _BUILT_IN_SIDES:
        name = next((known for known in mapping if known.lower() == name.lower()), name)
    if above[:2] == ("problem", "boundary") and len(above) == 3 and name not in mapping:
        mapping = {}  # another kind of condition replaces the one there
    mapping[name] = _with(mapping.get(name), rest[1:], value, key)
    return mapping
