"""The solution inside formulas: the variables that stand for a field and for its derivatives."""

from collections.abc import Container, Iterable
from functools import lru_cache
from typing import TypeAlias

from fem_cli.config.sections import AXES
from fem_cli.formula import Node, derivative, variable

# The axes along which a function is differentiated: () is its value, (0,) is d/dx, and so on.
Derivative: TypeAlias = tuple[int, ...]
VALUE: Derivative = ()
_REMEMBERED = 1024  # names
SCALAR_FIELD = "u"  # the field of a problem that has no `fields`


@lru_cache(maxsize=_REMEMBERED)
def unknown_variable(field: str, axes: Derivative = VALUE) -> str:
    """The name in trees of a derivative of a field. No user's name can clash with it."""
    return f"${field}'" + "".join(AXES[axis] for axis in sorted(axes))


@lru_cache(maxsize=_REMEMBERED)
def meaning_of(name: str) -> tuple[str, Derivative]:
    """The field and the derivative that `unknown_variable` gave this name."""
    field, _, letters = name[1:].rpartition("'")
    return field, tuple(map(AXES.index, letters))


def unknowns_in(tree: Node) -> list[str]:
    return sorted([name for name in tree.variables if name[0] == "$"])


def fields_in(trees: Iterable[Node]) -> set[str]:
    return {meaning_of(name)[0] for tree in trees for name in unknowns_in(tree)}


def total_derivative(tree: Node, axis: int, constants: Container[str] = ()) -> Node:
    """The derivative along an axis, by the chain rule through every field in the tree.

    `constants` names the variables of unknowns that do not vary.
    """
    total = derivative(tree, AXES[axis])
    for name in unknowns_in(tree):
        if name in constants:
            continue
        field, axes = meaning_of(name)
        total = total + derivative(tree, name) * variable(unknown_variable(field, (*axes, axis)))
    return total


def as_functions(trees: dict[str, Node], dimension: int) -> dict[str, Node]:
    """What replaces the variables of some fields and their gradients, if they are these trees."""
    replacements = {}
    for field, tree in trees.items():
        replacements[unknown_variable(field)] = tree
        for axis in range(dimension):
            replacements[unknown_variable(field, (axis,))] = derivative(tree, AXES[axis])
    return replacements
