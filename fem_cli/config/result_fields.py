"""The shape of a run's record, read from its types, so that no second list of fields is kept."""

from functools import cache
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints, is_typeddict

from fem_cli.config.sections import NORMS
from fem_cli.record import Norms

Hint = Any  # a type annotation, which has no type of its own


def kind_of(hint: Hint) -> object:
    """`list` for list[float], `Literal` for Literal["a"], and None for a plain type."""
    return get_origin(hint)


def without_null(hint: Hint) -> Hint:
    """X for `X | None`. Any other union promises nothing, and so is Any."""
    if kind_of(hint) not in (Union, UnionType):
        return hint
    members = [member for member in get_args(hint) if member is not NoneType]
    if set(members) == {int, float}:
        return float
    return members[0] if len(members) == 1 else Any


@cache
def _declared(typed_dict: type) -> dict[str, Hint]:
    return get_type_hints(typed_dict)


def named_parts(hint: Hint) -> dict[str, Hint]:
    """The parts of a mapping whose keys are fixed, with their types. Empty for any other type."""
    if is_typeddict(hint):
        return _declared(hint)
    if kind_of(hint) is not dict:
        return {}
    keys, values = get_args(hint)
    if kind_of(keys) is Literal:
        return dict.fromkeys(get_args(keys), values)
    return dict.fromkeys(NORMS, values) if hint is Norms else {}


def item_type(hint: Hint) -> Hint:
    """The type of the items of a list, or of the values of a mapping."""
    return without_null(get_args(hint)[-1])


def holds_numbers(hint: Hint) -> bool:
    """Whether this is a number, or a list of them at any depth."""
    return holds_numbers(item_type(hint)) if kind_of(hint) is list else hint in (int, float)


def completed(value: Any, hint: Hint) -> Any:
    """A stored value, with null for each declared field that it lacks, at any depth."""
    hint = without_null(hint)
    if isinstance(value, list) and kind_of(hint) is list:
        return [completed(item, item_type(hint)) for item in value]
    if isinstance(value, dict) and is_typeddict(hint):
        parts = named_parts(hint)
        lacking = {name: None for name in parts if name in hint.__required_keys__}
        return lacking | {name: completed(part, parts.get(name)) for name, part in value.items()}
    if isinstance(value, dict) and kind_of(hint) is dict:
        keys = get_args(hint)[0]
        lacking = dict.fromkeys(get_args(keys)) if kind_of(keys) is Literal else {}
        return lacking | {name: completed(part, item_type(hint)) for name, part in value.items()}
    return value
