"""Coefficients that take their value from the material."""

from collections.abc import Mapping

from fem_cli.errors import InputError, Key, suggest
from fem_cli.formula import Node, call
from fem_cli.geometry.domain import Domain


def by_material(domain: Domain, trees: Mapping[str, Node], key: Key) -> Node:
    """One formula from those of the materials, among which `default` stands for all the rest."""
    names = [material.name for material in domain.materials]
    default = None
    for name, tree in trees.items():
        if name.lower() == "default":
            default = tree
        elif name not in names:
            raise InputError(
                f"unknown material; {suggest(name, [*names, 'default'])}", (*key, name)
            )
    if default is None:
        if missing := [name for name in names if name not in trees]:
            raise InputError(f"no value for {', '.join(missing)}; add one, or default", key)
        if domain.has_rest:
            raise InputError("the part that no material covers has no value; add default", key)
        default = trees[names[0]]
    tree = default
    for material in domain.materials:
        own = trees.get(material.name, default)
        if not _is_same(own, tree):
            tree = call("if", material.test, own, tree)
    return tree


def _is_same(first: Node, second: Node) -> bool:
    return first is second or (first.op == "number" and second.equals(first.value))
