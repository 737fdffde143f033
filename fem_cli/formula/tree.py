"""The tree of a formula, and arithmetic on trees that drops zeros and ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

TABLE_OPS = ("table", "table derivative")
_NO_VARIABLES: frozenset[str] = frozenset()


class Node:
    """An operation on other nodes.

    Attributes:
        op: "number", "variable", "sum", one of `TABLE_OPS`, or a key of `OPERATIONS`.
        args: The operands.
        value: The number, the variable's name, the Series or the Table.
        variables: The names of the free variables.
    """

    def __init__(self, op: str, args: tuple[Node, ...] = (), value: Any = None) -> None:
        self.op = op
        self.args = args
        self.value = value
        self.variables: frozenset[str] = _NO_VARIABLES
        for arg in args:
            self.variables = self.variables | arg.variables if self.variables else arg.variables
        if op == "variable":
            self.variables = frozenset([value])
        elif op == "sum":
            self.variables = value.term.variables - {value.index}

    @property
    def steps(self) -> list[Node]:
        """Every node of the tree once, arguments first. A long sum is too deep to recurse on."""
        return [*self._descendants, self] if self.args else [self]

    @cached_property
    def _descendants(self) -> list[Node]:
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
        return order[:-1]  # a node that held itself would be a reference cycle

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the steps as a flat list, which needs no recursion."""
        positions = {node: position for position, node in enumerate(self.steps)}
        flat = [(node.op, [positions[arg] for arg in node.args], node.value) for node in positions]
        return _from_steps, (flat,)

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
    """The sum of `term` over the variable `index`, from `first` to `last` inclusive."""

    term: Node
    index: str
    first: int
    last: int


def number(value: float) -> Node:
    """A constant as a formula, such as for `Coefficient.made_from`.

    Args:
        value: The constant.

    Returns:
        A tree with no variable.
    """
    return Node("number", value=float(value))


def variable(name: str) -> Node:
    return Node("variable", value=name)


def call(op: str, *args: Node) -> Node:
    return Node(op, args)


def _from_steps(steps: list[tuple[str, list[int], Any]]) -> Node:
    nodes: list[Node] = []
    for op, positions, value in steps:
        nodes.append(Node(op, tuple(nodes[position] for position in positions), value))
    return nodes[-1]


def _node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else number(value)
