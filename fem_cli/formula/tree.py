"""The tree of a formula, and arithmetic on trees that drops zeros and ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any


class Node:
    """An operation on other nodes. `value` holds a number, a variable's name or a Series."""

    def __init__(self, op: str, args: tuple[Node, ...] = (), value: Any = None) -> None:
        self.op, self.args, self.value = op, args, value
        self.variables: frozenset[str] = frozenset().union(*(arg.variables for arg in args))
        if op == "variable":
            self.variables = frozenset([value])
        elif op == "sum":
            self.variables = value.term.variables - {value.index}

    @cached_property
    def steps(self) -> list[Node]:
        """Every node below this one once, arguments first. A long sum is too deep to recurse on."""
        order: list[Node] = []
        seen: set[Node] = set()
        stack: list[tuple[Node, Iterator[Node]]] = [(self, iter(self.args))]
        while stack:
            node, remaining = stack[-1]
            child = next((arg for arg in remaining if arg not in seen), None)
            if child is None:
                order.append(node)
                stack.pop()
            else:
                seen.add(child)
                stack.append((child, iter(child.args)))
        return order

    def equals(self, value: float) -> bool:
        return self.op == "number" and self.value == value

    def __add__(self, other: Node | float) -> Node:
        other = _node(other)
        if self.equals(0) or other.equals(0):
            return other if self.equals(0) else self
        return call("+", self, other)

    def __neg__(self) -> Node:
        return number(-self.value) if self.op == "number" else call("negative", self)

    def __sub__(self, other: Node | float) -> Node:
        return self + -_node(other)

    def __rsub__(self, other: float) -> Node:
        return number(other) - self

    def __mul__(self, other: Node | float) -> Node:
        other = _node(other)
        if self.equals(0) or other.equals(1):
            return self
        return other if other.equals(0) or self.equals(1) else call("*", self, other)

    def __truediv__(self, other: Node | float) -> Node:
        other = _node(other)
        return self if self.equals(0) or other.equals(1) else call("/", self, other)

    def __rtruediv__(self, other: float) -> Node:
        return number(other) / self

    def __pow__(self, other: Node | float) -> Node:
        other = _node(other)
        if other.equals(0):
            return number(1)
        return self if other.equals(1) else call("^", self, other)


@dataclass(frozen=True)
class Series:
    term: Node
    index: str
    first: int
    last: int


def number(value: float) -> Node:
    return Node("number", value=float(value))


def variable(name: str) -> Node:
    return Node("variable", value=name)


def call(op: str, *args: Node) -> Node:
    return Node(op, args)


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)
