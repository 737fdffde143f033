"""Read equations with primes: f''' for a derivative, u(0) for a value at an end, (k*u')'."""

import re
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from fem_cli.errors import shorten
from fem_cli.formula import FormulaError, Node, Table, evaluate, has_steps, variable
from fem_cli.formula.parse import Parser, refuse_too_long, tokens
from fem_cli.geometry.domain import SLACK
from fem_cli.problem.ode.system import Derivative
from fem_cli.problem.unknowns import total_derivative

PRIME = "'"
HIGHEST_ORDER = 12  # the cells' polynomials lose too many digits beyond it
_PASTED_PRIMES = str.maketrans(
    dict.fromkeys("′’‘´`ʹʼ", PRIME)
    | dict.fromkeys('″”“"ʺ', PRIME * 2)
    | {"‴": PRIME * 3, "⁗": PRIME * 4}
)


def words_of(text: str) -> list[str]:
    refuse_too_long(text)
    return tokens(text.translate(_PASTED_PRIMES))


def primed_names(words: list[str]) -> list[str]:
    """The names that carry a prime, as in u' or u(x)'."""
    joined = " ".join(words).replace(" ( x ) '", " '").split(" ")
    return [word for word, after in pairwise(joined) if after == PRIME and word.isidentifier()]


class EquationParser(Parser):
    """For an equation inside the interval.

    Attributes:
        functions: The names of the unknown functions. `names` has them too.
    """

    def __init__(
        self,
        words: list[str],
        names: Mapping[str, Node],
        tables: Mapping[str, Table],
        functions: list[str],
    ) -> None:
        super().__init__(words, names, tables)
        self.functions = functions

    def sides(self) -> list[Node]:
        """The formulas between the signs =."""
        if "=" not in self.words:
            fix = 'write "=" once, not "=="' if "==" in self.words else 'end it with "= 0"'
            raise FormulaError(f'there is no "=", so this is no equation; {fix}')
        found = [self.expression(0)]
        while self.peek() == "=":
            self.take()
            found.append(self.expression(0))
        if self.peek():
            raise self.unexpected()
        return found

    def primes(self) -> int:
        count = 0
        while self.peek() == PRIME:
            self.take()
            count += 1
        return count

    def operand(self) -> Node:
        is_bracket = self.peek() == "("
        tree = super().operand()
        if self.peek() == PRIME and not is_bracket:
            raise FormulaError("a prime goes after an unknown function, or after a bracket")
        for _ in range(_within_the_limit(self.primes())):
            tree = self.differentiated(tree)
        return tree

    def differentiated(self, tree: Node) -> Node:
        if has_steps(tree):
            raise FormulaError(
                "what is in this bracket may jump, and then has no derivative; make it a function "
                "of its own, as in [q = k*u', q' = f]"
            )
        try:
            return total_derivative(tree, 0, constants=self.constant_variables)
        except ValueError as error:
            raise FormulaError(str(error)) from None

    @property
    def constant_variables(self) -> set[str]:
        others = (node for name, node in self.names.items() if name not in self.functions)
        return {node.value for node in others if node.op == "variable"}

    def name(self, token: str) -> Node:
        if token not in self.functions:
            return super().name(token)
        order = self.primes()
        argument = None
        if self.peek() == "(":
            self.take()
            argument = self.expression(0)
            self.expect(")")
            order += self.primes()
        following = "".join(self.words[self.position : self.position + 4])
        if not order and re.fullmatch(r"\^\(([3-9]|iv)\)", following):
            raise FormulaError(
                f"{token}{following} may be a derivative or a power; write primes for the one, "
                "and no bracket for the other"
            )
        return self.value_of(Derivative(token, _within_the_limit(order)), argument)

    def value_of(self, derivative: Derivative, argument: Node | None) -> Node:
        if argument is not None and (argument.op, argument.value) != ("variable", "x"):
            label = shorten(derivative.label)
            raise FormulaError(
                f"an equation takes {label} only at x; for a product, write {label}*(...)"
            )
        return variable(derivative.variable)


class ConditionParser(EquationParser):
    """For a condition. A function with no argument stays a `Derivative.variable`.

    Attributes:
        ends: Of the interval.
    """

    ends: tuple[float, float]

    def value_of(self, derivative: Derivative, argument: Node | None) -> Node:
        if argument is None or (argument.op, argument.value) == ("variable", "x"):
            return variable(derivative.variable)
        label, (low, high) = shorten(derivative.label), self.ends
        if argument.variables:
            raise FormulaError(f"for a product, write {label}*(...)")
        place = float(evaluate(argument, {}))
        is_at_the_end = np.abs(np.subtract(self.ends, place)) <= SLACK * (high - low)
        if not is_at_the_end.any():
            raise FormulaError(
                f"{label}({place:.10g}) is not at an end; conditions hold at x = {low:.10g} "
                f"and x = {high:.10g}"
            )
        return variable(derivative.at(int(is_at_the_end.argmax())))

    def differentiated(self, tree: Node) -> Node:
        if any(" at end " in name for name in tree.variables):
            raise FormulaError("a value at an end has no derivative; write the prime as in u'(0)")
        return super().differentiated(tree)


def _within_the_limit(order: int) -> int:
    if order > HIGHEST_ORDER:
        raise FormulaError(f"the order is over {HIGHEST_ORDER}; name a derivative as a function")
    return order
