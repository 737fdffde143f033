"""Text to tree, by precedence climbing over an allow-list of tokens."""

import math
import re
from collections.abc import Mapping
from functools import reduce

from fem_cli.errors import decimal_comma, shorten, suggest
from fem_cli.formula.evaluate import evaluate
from fem_cli.formula.functions import COMPARISONS, FUNCTIONS, SYNONYMS
from fem_cli.formula.table import Table
from fem_cli.formula.tree import Node, Series, call, number, variable

MAX_LENGTH = 10_000
MAX_DEPTH = 100
MAX_TERMS = 100_000
CONSTANTS = {"pi": math.pi, "e": math.e}

_PASTED = str.maketrans(
    {
        "−": "-",
        "–": "-",
        "×": "*",
        "·": "*",
        "⋅": "*",
        "∗": "*",
        "÷": "/",
        "≤": "<=",
        "≥": ">=",
        "≠": "!=",
    }
)
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")
_GREEK = {"π": "pi", "θ": "theta"}
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|[<>=!]=|\S")
# How tightly each operator binds.
_BINDING = {
    "or": 1,
    "and": 2,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "^": 8,
}
_NOT_BINDING = 3
_SIGN_BINDING = 7

# The fixes for what other languages write.
_CONDITIONAL = "write a choice as if(condition, a, b), such as if(x < 0.5, x, 0)"
_FOREIGN_WORDS = {
    **dict.fromkeys(["if", "then", "else", "elif", "otherwise", "for", "when"], _CONDITIONAL),
    "mod": "write mod(a, b)",
}
_FOREIGN_SIGNS = {
    "=": "write only the right-hand side, or == to compare",
    "%": "use mod(a, b)",
    "?": _CONDITIONAL,
    "&": 'join conditions by "and"',
    "|": 'join conditions by "or", and write |a| as abs(a)',
    "!": 'negate a condition by "not", and write n! as gamma(n + 1)',
    **dict.fromkeys("[]{}", "only round brackets group"),
}
_FOREIGN_FUNCTIONS = {
    **dict.fromkeys(["where", "ifelse", "iif", "conditional", "piecewise"], _CONDITIONAL),
    **dict.fromkeys(["pow", "power"], "write a^b"),
}
_MODULES = ("np", "numpy", "math")


class FormulaError(ValueError):
    """A formula that cannot be read, with the likely fix."""


class UnknownName(FormulaError):
    """A formula uses `name`, which is no variable, parameter or constant."""

    def __init__(self, message: str, name: str = "") -> None:
        super().__init__(message)
        self.name = name


def parse(text: str, names: Mapping[str, Node], tables: Mapping[str, Table] = {}) -> Node:
    """Read a formula.

    Args:
        text: The formula.
        names: The variables and parameters. They hide built-in names.
        tables: The measured functions. They hide built-in functions.

    Returns:
        The formula's tree.

    Raises:
        FormulaError: The text is no formula. For an undefined name it is an `UnknownName`.
    """
    refuse_too_long(text)
    parser = Parser(tokens(text), names, tables)
    tree = parser.expression(0)
    if parser.peek():
        raise parser.unexpected()
    return tree


def refuse_too_long(text: str) -> None:
    if len(text) > MAX_LENGTH:
        raise FormulaError(
            f"the formula is over the limit of {MAX_LENGTH:,} characters; use sum(...)"
        )


def tokens(text: str) -> list[str]:
    """The numbers, names and signs of a formula, with pasted symbols in their plain form."""
    if not text.isascii():
        text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻]+", lambda found: "^" + found[0].translate(_RAISED), text)
        text = text.translate(_PASTED)
    return ["^" if token == "**" else token for token in _TOKEN.findall(text)]


def is_name(word: str) -> bool:
    """Whether a formula could use `word` as the name of a parameter or a table."""
    return tokens(word) == [word] and word.isidentifier() and word not in ("and", "or", "not")


def _is_number(token: str) -> bool:
    return re.match(r"\.?[0-9]", token) is not None


class Parser:
    """Reads a list of `tokens` from its start."""

    def __init__(
        self, words: list[str], names: Mapping[str, Node], tables: Mapping[str, Table]
    ) -> None:
        self.words = words
        self.names = names
        self.tables = tables
        self.position = 0
        self.terms = 0  # in all the series so far
        self.depth = -1

    def peek(self, ahead: int = 0) -> str:
        place = self.position + ahead
        return self.words[place] if 0 <= place < len(self.words) else ""

    def take(self) -> str:
        self.position += 1
        return self.peek(-1)

    def expect(self, token: str) -> None:
        if self.peek() != token:
            raise self.unexpected(token)
        self.take()

    def unexpected(self, wanted: str = "") -> FormulaError:
        before, token, after = self.peek(-1), self.peek(), self.peek(1)
        if token == "," and _is_number(before) and _is_number(after):
            return FormulaError(decimal_comma(before, after))
        if not token:
            missing = f'a "{wanted}"' if wanted else "a value"
            return FormulaError(f"the formula ends too early: {missing} is missing")
        ends_value = before == ")" or _is_number(before) or before.isidentifier()
        if ends_value and _is_number(token):
            return FormulaError(
                f'an operator is missing between "{shorten(before)}" and "{shorten(token)}"'
            )
        # A name before a bracket may be a call that lacks its multiplication sign: 2 if(...).
        is_call = token in FUNCTIONS and after == "(" and "else" not in self.words
        if ends_value and token in _FOREIGN_WORDS and token not in self.names and not is_call:
            return FormulaError(f'unexpected "{token}" in the formula; {_FOREIGN_WORDS[token]}')
        if ends_value and (token == "(" or token.isidentifier()):
            pair = shorten(before), shorten(token)
            return FormulaError(
                f'"{"".join(pair)}" needs a multiplication sign; write {"*".join(pair)}'
            )
        fix = _FOREIGN_SIGNS.get(token, "remove it or complete the formula")
        return FormulaError(f'unexpected "{shorten(token)}" in the formula; {fix}')

    def expression(self, floor: int) -> Node:
        """Read up to the first operator that binds no more tightly than `floor`."""
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise FormulaError(f"the formula is nested over {MAX_DEPTH} deep; simplify it")
        left = self.operand()
        compared: Node | None = None
        while (binding := _BINDING.get(self.peek(), 0)) > floor:
            op = self.take()
            right = self.expression(_SIGN_BINDING - 1 if op == "^" else binding)
            if op in COMPARISONS:
                # a < b < c means a < b and b < c.
                if compared:
                    left = call("and", left, call(op, compared, right))
                else:
                    left = call(op, left, right)
                compared = right
            else:
                left = call("+", left, -right) if op == "-" else call(op, left, right)
                compared = None
        self.depth -= 1
        return left

    def operand(self) -> Node:
        token = self.peek()
        is_word = token.isidentifier() and token not in _BINDING
        if not (is_word or _is_number(token) or token in ("+", "-", "(")):
            raise self.unexpected()
        self.take()
        if _is_number(token):
            return number(float(token))
        if token in ("+", "-"):
            value = self.expression(_SIGN_BINDING)
            return -value if token == "-" else value
        if token == "not":
            return call("not", self.expression(_NOT_BINDING))
        if token == "(":
            inner = self.expression(0)
            self.expect(")")
            return inner
        return self.name(token)

    def name(self, token: str) -> Node:
        if token in self.tables and self.peek() == "(":
            return self.table_call(self.tables[token])
        word = token if token in self.names else _GREEK.get(token, token)
        if word in self.names:
            return self.names[word]
        if word in CONSTANTS:
            return number(CONSTANTS[word])
        if token in self.tables:
            raise FormulaError(f'"{token}" is a table; give it an argument, as in {token}(t)')
        function = SYNONYMS.get(word.lower(), word.lower())
        if function == "if" and (self.peek() != "(" or "then" in self.words):
            raise FormulaError(_CONDITIONAL)
        if function in FUNCTIONS or function == "sum":
            if self.take() != "(":
                raise FormulaError(
                    f'"{word}" is a function; write {function}(...), or define the parameter'
                )
            return self.series() if function == "sum" else self.function(function)
        if self.peek() == "(":
            known = [*self.tables, *FUNCTIONS, "sum"]
            fix = _FOREIGN_FUNCTIONS.get(function) or suggest(word, known)
            raise FormulaError(f'unknown function "{shorten(word)}"; {fix}')
        if function in _MODULES and self.peek() == ".":
            raise FormulaError(f'names have no prefix; remove "{word}."')
        fix = suggest(word, [*self.names, *CONSTANTS])
        raise UnknownName(
            f'unknown name "{shorten(word)}": define it under parameters, or {fix}', word
        )

    def table_call(self, table: Table) -> Node:
        self.expect("(")
        args = self.arguments()
        if len(args) != 1:
            raise FormulaError(f"the table {table.name} takes 1 argument, not {len(args)}")
        return Node("table", (args[0],), table)

    def arguments(self) -> list[Node]:
        args = [self.expression(0)]
        while self.peek() == ",":
            self.take()
            args.append(self.expression(0))
        self.expect(")")
        return args

    def function(self, name: str) -> Node:
        args = self.arguments()
        if name in ("min", "max") and len(args) > 1:
            return reduce(lambda a, b: call(name, a, b), args)
        count = {"if": 3, "min": 2, "max": 2}.get(name) or len(FUNCTIONS[name].partials)
        if len(args) != count:
            noun = "argument" if count == 1 else "arguments"
            raise FormulaError(f"{name} takes {count} {noun}, not {len(args)}")
        return call(name, *args)

    def series(self) -> Node:
        outer_names = self.names
        outer_terms = self.terms
        word = self.series_index()
        index = f"#{self.depth}"
        self.names = {**outer_names, word: variable(index)}
        self.terms = 0
        term = self.expression(0)
        self.names = outer_names
        for token in (",", word, ","):
            self.expect(token)
        first = self.series_bound(",")
        last = self.series_bound(")")
        self.terms = outer_terms + max(last - first + 1, 1) * max(self.terms, 1)
        if self.terms > MAX_TERMS:
            raise FormulaError(
                f"the series have over {MAX_TERMS:,} terms in all; lower the last index"
            )
        return Node("sum", value=Series(term, index, first, last))

    def series_index(self) -> str:
        """The index is named after the term that uses it, so look ahead for it."""
        level = 0
        for place in range(self.position, len(self.words) - 1):
            level += {"(": 1, ")": -1}.get(self.words[place], 0)
            if level < 0:
                break
            if level == 0 and self.words[place] == "," and self.words[place + 1].isidentifier():
                return self.words[place + 1]
        raise FormulaError("a series is written sum(term, k, first, last)")

    def series_bound(self, closing: str) -> int:
        bound = self.expression(0)
        self.expect(closing)
        value = math.nan if bound.variables else float(evaluate(bound, {}))
        if not value.is_integer():
            raise FormulaError(
                "the first and last index of sum(term, k, first, last) must be fixed whole numbers"
            )
        return int(value)
