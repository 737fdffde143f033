"""A given function for each field, such as a guess."""

from typing import Any

from fem_cli.errors import InputError, Key, suggest
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.scope import AUTO, CoefficientReader


def read_for_each(
    reader: CoefficientReader, given: Any, key: str, what: str
) -> dict[str, Coefficient]:
    """Functions of x, from one formula for all fields, a list, or a mapping of some."""
    names = reader.scope.fields
    if given is None:
        return {}
    values: dict[str, tuple[Any, Key]] = dict.fromkeys(names, (given, (key,)))
    if isinstance(given, list):
        if len(given) != len(names):
            message = f"give one formula for each field ({', '.join(names)}), or one for all"
            raise InputError(message, (*reader.section, key))
        values = {name: (given[k], (key, k)) for k, name in enumerate(names)}
    elif isinstance(given, dict):
        values = {name: (value, (key, name)) for name, value in given.items()}
    functions = {}
    for name, (value, place) in values.items():
        if name not in names:
            raise InputError(f"unknown field; {suggest(name, names)}", (*reader.section, *place))
        if value != AUTO:
            functions[name] = reader.read(value, place)
            reader.refuse_fields(functions[name], what)
    return functions
