"""Trees made from trees: derivatives, factors, and the places where a formula switches.

Derivatives are taken piece by piece, so a jump contributes nothing; `switches` finds the jumps.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

from fem_cli.formula.functions import COMPARISONS, ONE, OPERATIONS, ZERO
from fem_cli.formula.table import Table
from fem_cli.formula.tree import TABLE_OPS, Node, call, number

# These bound the work for a formula that is thousands of operations long.
_MOST_FACTORS = 64
_STEPS = {*COMPARISONS, "if", "sign", "heaviside", "floor", "ceil", "mod"}
_MOST_SWITCHES = 40
_MOST_DIVISORS = 40


def derivative(tree: Node, name: str) -> Node:
    """The partial derivative. Raises ValueError for one that has no rule."""
    derivatives: dict[Node, Node] = {}
    for node in tree.steps:
        if name in node.variables:
            inner = [derivatives.get(arg, ZERO) for arg in node.args]
            derivatives[node] = _chain_rule(node, inner, name)
    return derivatives.get(tree, ZERO)


def _chain_rule(node: Node, inner: list[Node], name: str) -> Node:
    if node.op == "variable":
        return ONE
    if node.op == "sum":
        return Node("sum", value=replace(node.value, term=derivative(node.value.term, name)))
    if node.op == "table":
        return Node("table derivative", node.args, node.value) * inner[0]
    if node.op == "table derivative":
        return ZERO
    if node.op == "if":
        return call("if", node.args[0], *inner[1:])
    if node.op in ("min", "max"):
        return call("if", call("<" if node.op == "min" else ">", *node.args), *inner)
    total = ZERO
    for partial, factor in zip(OPERATIONS[node.op].partials, inner, strict=True):
        if factor.equals(0):
            continue
        if partial is None:
            raise ValueError(f"the order of {node.op} cannot depend on {name}")
        total = total + partial(node, *node.args) * factor
    return total


def substitute(tree: Node, replacements: Mapping[str, Node]) -> Node:
    """The tree with each named variable replaced, all at once."""
    results: dict[Node, Node] = {}
    for node in tree.steps:
        if node.variables.isdisjoint(replacements):
            results[node] = node
        elif node.op == "variable":
            results[node] = replacements[node.value]
        elif node.op == "sum":
            free = {name: replacements[name] for name in node.variables & replacements.keys()}
            term = substitute(node.value.term, free)
            results[node] = Node("sum", value=replace(node.value, term=term))
        else:
            results[node] = Node(node.op, tuple(results[arg] for arg in node.args), node.value)
    return results[tree]


def table_calls(tree: Node) -> list[tuple[Table, Node]]:
    """Each table that the tree uses, with an argument that has only the tree's own variables.

    Where an `if` does not take the branch with the call, the argument is the table's first row.
    A call in a series is listed for the first and for the last index.
    """
    calls: list[tuple[Table, Node]] = []
    if not any(node.op in (*TABLE_OPS, "sum") for node in tree.steps):
        return calls
    for node, is_used in _conditions_of_use(tree).items():
        found: list[tuple[Table, Node]] = []
        if node.op in TABLE_OPS:
            found = [(node.value, node.args[0])]
        elif node.op == "sum" and node.value.first <= node.value.last:
            series = node.value
            found = [
                (table, substitute(argument, {series.index: number(index)}))
                for table, argument in table_calls(series.term)
                for index in (series.first, series.last)
            ]
        for table, argument in found:
            if is_used is not ONE:
                argument = call("if", is_used, argument, number(table.x[0]))
            calls.append((table, argument))
    return list(dict.fromkeys(calls))


def _conditions_of_use(tree: Node) -> dict[Node, Node]:
    """For each node, arguments first, the condition under which its value reaches the result."""
    conditions = {tree: ONE}
    for node in reversed(tree.steps):
        needs = [conditions[node]] * len(node.args)
        if node.op == "if":
            needs[1] = call("and", conditions[node], node.args[0])
            needs[2] = call("and", conditions[node], call("not", node.args[0]))
        for arg, need in zip(node.args, needs, strict=True):
            known = conditions.get(arg, need)
            if ONE in (known, need):
                conditions[arg] = ONE
            else:
                conditions[arg] = need if known is need else call("or", known, need)
    return {node: conditions[node] for node in tree.steps}


def product_factors(tree: Node) -> list[Node]:
    """Trees whose product is `tree`, split until each has one variable or is no product."""
    factors: list[Node] = []
    stack = [(tree, False)]
    while stack:
        node, inverted = stack.pop()
        divisible = len(node.variables) > 1 and len(factors) + len(stack) < _MOST_FACTORS
        if divisible and node.op in ("*", "/"):
            stack += [(node.args[0], inverted), (node.args[1], inverted != (node.op == "/"))]
        elif divisible and node.op == "negative":
            factors.append(-ONE)
            stack.append((node.args[0], inverted))
        else:
            factors.append(ONE / node if inverted else node)
    return factors


def sum_terms(tree: Node, most: int) -> list[Node]:
    """Trees whose sum is `tree`: its outermost terms, if there are no more than `most`."""
    terms: list[Node] = []
    stack = [tree]
    while stack and len(terms) + len(stack) <= most:
        node = stack.pop()
        if node.op == "+" and node.variables:
            stack += node.args
        else:
            terms.append(node)
    return [tree] if stack else terms


def has_steps(tree: Node) -> bool:
    """Whether a formula may jump, so that its derivative may lack a Dirac term."""
    return any(node.op in _STEPS and node.variables for node in tree.steps)


def switches(tree: Node) -> list[Node]:
    """Trees that change sign where `tree` may have a jump or a kink."""
    found: list[Node] = []
    for node in tree.steps:
        if not node.variables:
            continue
        if node.op in COMPARISONS or node.op in ("min", "max"):
            found.append(node.args[0] - node.args[1])
        elif node.op in ("abs", "sign", "heaviside"):
            found.append(node.args[0])
        elif node.op in ("floor", "ceil", "mod"):
            ratio = node.args[0] / node.args[1] if node.op == "mod" else node.args[0]
            found.append(call("sin", ratio * math.pi))
        elif node.op in TABLE_OPS and node.value.switch:
            found.append(Node("table", node.args, node.value.switch))
    return found[:_MOST_SWITCHES]


def divisors(tree: Node) -> list[Node]:
    """Trees that vanish where `tree` may have a pole or a 0/0."""
    pending: list[Node] = []
    for node in tree.steps:
        if node.op in ("/", "bessely", "besselk"):
            pending.append(node.args[1])
        elif node.op in ("log", "log10", "coth", "csch"):
            pending.append(node.args[0])
        elif node.op == "^":
            base, exponent = node.args
            if exponent.op != "number" or exponent.value < 0:
                pending.append(base)
        elif node.op in ("cot", "csc"):
            pending.append(call("sin", *node.args))
        elif node.op in ("tan", "sec"):
            pending.append(call("cos", *node.args))
        elif node.op == "sum" and node.value.first <= node.value.last:
            pending += [d for d in divisors(node.value.term) if node.value.index not in d.variables]
    found: list[Node] = []
    seen: set[Node] = set()
    while pending and len(found) < _MOST_DIVISORS:
        node = pending.pop()
        if node in seen or not node.variables or node.op in ("exp", "cosh"):
            continue
        seen.add(node)
        if node.op == "*":
            pending += node.args
        elif node.op in ("/", "^", "sqrt", "abs", "negative"):
            pending.append(node.args[0])
        else:
            found.append(node)
    return found


def level_function(condition: Node) -> Node:
    """A continuous function that is negative just where `condition` holds: a level set."""
    levels: dict[Node, Node] = {}
    for node in condition.steps:
        if node.op in ("<", "<="):
            levels[node] = node.args[0] - node.args[1]
        elif node.op in (">", ">="):
            levels[node] = node.args[1] - node.args[0]
        elif node.op in ("and", "or", "not") and all(arg in levels for arg in node.args):
            parts = [levels[arg] for arg in node.args]
            if node.op == "not":
                levels[node] = -parts[0]
            else:
                levels[node] = call("max" if node.op == "and" else "min", *parts)
    if condition not in levels:
        raise ValueError("write inequalities joined by and, or, not, such as x^2 + y^2 < 1")
    return levels[condition]
