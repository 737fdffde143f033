"""Tree to numbers. Variables are arrays that broadcast, so a grid costs only what depends on it."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from fem_cli.arrays import CHUNK, Array
from fem_cli.formula import scaled
from fem_cli.formula.calculus import product_factors
from fem_cli.formula.functions import OPERATIONS
from fem_cli.formula.scaled import Scaled
from fem_cli.formula.table import Table
from fem_cli.formula.tree import TABLE_OPS, Node, Series

Values: TypeAlias = Mapping[str, Any]  # a number or an array for each variable
T = TypeVar("T")

_MATRIX_PRODUCT_FROM = 256  # with fewer entries, einsum's search for a fast path does not pay


def evaluate(tree: Node, values: Values) -> Array:
    """The value of a tree.

    Args:
        tree: The formula.
        values: A number or an array for each of its variables. They broadcast together.

    Returns:
        The values, even if a step on the way overflows. A result that itself overflows is inf,
        and 0/0 is nan, for the caller to judge.
    """
    return evaluate_with(tree, [], values)[0]


def evaluate_with(tree: Node, parts: Sequence[Node], values: Values) -> tuple[Array, list[Array]]:
    """The value of a tree, and of some of its parts at no further cost."""
    if tree.op == "number" and not parts:
        return np.asarray(tree.value, dtype=float), []
    with np.errstate(all="ignore"):
        result, *others = fold([tree, *parts], lambda node, args: _double(node, args, values))
        if not np.isfinite(result).all():
            result = _in_scaled(tree, values).doubles()
    return np.asarray(result, dtype=float), [np.asarray(other) for other in others]


def fold(trees: Sequence[Node], step: Callable[[Node, list[T]], T]) -> list[T]:
    """Compute each node from its arguments' results, and free those as early as possible."""
    nodes = dict.fromkeys(node for tree in trees for node in tree.steps)
    uses = Counter([*trees, *(arg for node in nodes for arg in node.args)])
    results: dict[Node, T] = {}
    for node in nodes:
        results[node] = step(node, [results[arg] for arg in node.args])
        for arg in node.args:
            uses[arg] -= 1
            if not uses[arg]:
                del results[arg]
    return [results[tree] for tree in trees]


def function_of(node: Node) -> Callable[..., Any]:
    """What computes a node from its arguments, in doubles."""
    if node.op not in TABLE_OPS:
        return OPERATIONS[node.op].compute
    table: Table = node.value
    return table if node.op == "table" else table.derivative


def index_blocks(series: Series, parts: Sequence[Node], values: Values) -> Iterator[Array]:
    """The indices along a new first axis, in blocks for which each part has about CHUNK values."""
    shapes = [
        np.broadcast_shapes(*(np.shape(values[name]) for name in part.variables - {series.index}))
        for part in parts
    ]
    rank = max((np.ndim(value) for value in values.values()), default=0)
    block = max(1, CHUNK // max(1, *map(math.prod, shapes)))
    for start in range(series.first, series.last + 1, block):
        count = min(block, series.last + 1 - start)
        yield (float(start) + np.arange(count)).reshape(-1, *[1] * rank)


def _double(node: Node, args: list[Any], values: Values) -> Any:
    if node.op == "number":
        return np.float64(node.value)
    if node.op == "variable":
        return np.asarray(values[node.value], dtype=float)
    if node.op == "sum":
        return _sum_in_doubles(node.value, values)
    return function_of(node)(*args)


def _in_doubles(tree: Node, values: Values) -> Any:
    return fold([tree], lambda node, args: _double(node, args, values))[0]


def _in_scaled(tree: Node, values: Values) -> Scaled:
    def step(node: Node, args: list[Scaled]) -> Scaled:
        if node.op == "sum":
            return _sum_in_scaled(node.value, values)
        if not node.args:
            return scaled.scaled(_double(node, [], values))
        return scaled.apply(node.op, function_of(node), args)

    return fold([tree], step)[0]


def _separated(series: Series) -> list[Node]:
    """The term as one factor for each set of variables, such as f(x, k) and g(y, k)."""
    groups: dict[frozenset[str], Node] = {}
    for factor in product_factors(series.term):
        names = factor.variables - {series.index}
        groups[names] = groups[names] * factor if names in groups else factor
    return list(groups.values())


def _sum_of_products(factors: list[Array], index: Array) -> Array:
    """Sum over the first axis. For f(x, k) g(y, k) that is a matrix product."""
    *others, last = sorted(factors, key=np.size)
    rest = math.prod(others, start=np.ones(index.shape))
    last = np.broadcast_to(last, np.broadcast_shapes(np.shape(last), index.shape))
    is_large = rest.size > _MATRIX_PRODUCT_FROM
    return np.asarray(np.einsum("k...,k...->...", rest, last, optimize=is_large))


def _sum_in_doubles(series: Series, values: Values) -> Array:
    groups = _separated(series)
    total = np.zeros(())
    for index in index_blocks(series, groups, values):
        factors = [_in_doubles(group, {**values, series.index: index}) for group in groups]
        total = total + _sum_of_products(factors, index)
    return total


def _sum_in_scaled(series: Series, values: Values) -> Scaled:
    """Each factor is divided by its largest value for each index, and so fits in doubles."""
    groups = _separated(series)
    total = scaled.scaled(0.0)
    for index in index_blocks(series, groups, values):
        factors = []
        exponents = np.zeros(index.shape)
        for group in groups:
            factor = _in_scaled(group, {**values, series.index: index})
            finite = np.where(np.isfinite(factor.mantissa), factor.exponent, scaled.ZERO_EXPONENT)
            by_index = finite + np.zeros(index.shape)
            highest = by_index.max(axis=tuple(range(1, index.ndim)), keepdims=True)
            factors.append(factor.over(highest))
            exponents += highest
        weights = np.exp2(exponents - exponents.max())
        block = _sum_of_products([weights, *factors], index)
        total = scaled.add(total, scaled.scaled(block, exponents.max()))
    return total
