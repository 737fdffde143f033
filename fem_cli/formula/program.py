"""Several trees as one flat list of operations, for formulas that are evaluated over and over."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fem_cli.formula.evaluate import Values, evaluate, function_of
from fem_cli.formula.tree import Node


class Program:
    """What the trees share is computed once, and what is constant is computed here.

    Unlike `evaluate`, it keeps every intermediate array and does not mend an overflow on the way.
    """

    def __init__(self, trees: Sequence[Node]) -> None:
        slots: dict[Node, int] = {}
        self._start: list[Any] = []
        self._variables: list[tuple[int, str]] = []
        self._series: list[tuple[int, Node]] = []
        self._steps: list[tuple[int, Callable[..., Any], list[int]]] = []
        with np.errstate(all="ignore"):
            for node in dict.fromkeys(node for tree in trees for node in tree.steps):
                slots[node] = len(self._start)
                self._start.append(self._enter(node, slots))
        self._results = [slots[tree] for tree in trees]

    def _enter(self, node: Node, slots: dict[Node, int]) -> Any:
        """Note how a node is computed. If it is constant, return its value instead."""
        slot, arguments = slots[node], [slots[arg] for arg in node.args]
        if node.op == "number":
            return np.float64(node.value)
        if node.op == "variable":
            self._variables.append((slot, node.value))
        elif node.op == "sum":
            if not node.variables:
                return evaluate(node, {})
            self._series.append((slot, node))
        elif node.variables:
            self._steps.append((slot, function_of(node), arguments))
        else:
            return function_of(node)(*(self._start[each] for each in arguments))
        return None

    def __call__(self, values: Values) -> list[Any]:
        """A number or an array for each tree, finite or not."""
        found = self._start.copy()
        for slot, name in self._variables:
            found[slot] = values[name]
        for slot, series in self._series:
            found[slot] = evaluate(series, values)
        if self._steps:
            with np.errstate(all="ignore"):
                for slot, function, arguments in self._steps:
                    found[slot] = function(*map(found.__getitem__, arguments))
        return [found[slot] for slot in self._results]
