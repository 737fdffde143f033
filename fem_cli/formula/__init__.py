"""The formula language: text to tree, tree to numbers, tree to derivative. Nothing is executed."""

from fem_cli.formula.calculus import (
    derivative,
    has_steps,
    level_function,
    product_factors,
    substitute,
    sum_terms,
    switches,
    table_calls,
)
from fem_cli.formula.evaluate import evaluate
from fem_cli.formula.parse import FormulaError, UnknownName, parse
from fem_cli.formula.table import Table
from fem_cli.formula.tree import Node, call, number, variable

__all__ = [
    "FormulaError",
    "Node",
    "Table",
    "UnknownName",
    "call",
    "derivative",
    "evaluate",
    "has_steps",
    "level_function",
    "number",
    "parse",
    "product_factors",
    "substitute",
    "sum_terms",
    "switches",
    "table_calls",
    "variable",
]
