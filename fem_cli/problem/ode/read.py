"""The section of an ode problem to an `Ode`, with a name for each way in which it is ill-posed."""

import re
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from scipy import sparse

from fem_cli.config.ode import OdeSection
from fem_cli.errors import InputError, Key, shorten, suggest
from fem_cli.formula import FormulaError, Node, UnknownName, number, substitute, variable
from fem_cli.formula.parse import is_name
from fem_cli.geometry.box import SIDES, Box
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.ode.notation import (
    HIGHEST_ORDER,
    ConditionParser,
    EquationParser,
    primed_names,
    words_of,
)
from fem_cli.problem.ode.system import LEFT, RIGHT, Derivative, Ode
from fem_cli.problem.scope import Scope
from fem_cli.problem.unknowns import meaning_of, unknowns_in

_EQUATIONS, _BOUNDARY = ("problem", "equations"), ("problem", "boundary")
_ENDS = {SIDES[0][LEFT]: [LEFT], SIDES[0][RIGHT]: [RIGHT]}
_DEFAULT = "default"


class OdeReader:
    """`scope` has x, the parameters and the tables."""

    def __init__(self, section: OdeSection, scope: Scope, domain: Box) -> None:
        self.section, self.scope, self.domain = section, scope, domain
        self.constants = dict(section.constants or {})
        self.words = [_words(text, (*_EQUATIONS, k)) for k, text in enumerate(section.equations)]
        self.functions = self._functions()
        unknown = {name: variable(Derivative(name, 0).variable) for name in self._unknown_names()}
        self.names = {"x": scope.names["x"]}
        self.names |= {name: scope.names[name] for name in scope.parameters} | unknown

    def read(self) -> Ode:
        equations = [self._equation(k) for k in range(len(self.words))]
        orders = self._orders(equations)
        _refuse_undetermined(orders, equations)
        conditions = list(self._conditions(orders))
        self._refuse_a_wrong_count(orders, len(conditions))
        if self.is_periodic:
            conditions += self._periodic_conditions(orders)
        ode = Ode(orders, self.constants, equations, conditions)
        _refuse_unused_constants(ode)
        return ode

    @property
    def is_periodic(self) -> bool:
        for axis in self.section.periodic or []:
            if axis.strip().lower() != "x":
                message = f'the domain has no axis "{shorten(axis)}"; write periodic: [x]'
                raise InputError(message, "problem.periodic")
        return bool(self.section.periodic)

    def _functions(self) -> list[str]:
        """The names that carry a prime, in the order in which they first appear at all."""
        primed = set()
        for position, words in enumerate(self.words):
            for name in primed_names(words):
                if kind := self._known_as(name) or (name in self.constants and "a constant"):
                    message = f"{shorten(name)} is {kind}, and only unknown functions take a prime"
                    raise InputError(f"{message}; rename one", (*_EQUATIONS, position))
                primed.add(name)
        if not primed:
            message = "no name carries a prime, so there is no unknown function"
            raise InputError(f"{message}; write derivatives as in u'' + u' = 0", _EQUATIONS)
        return list(dict.fromkeys(word for words in self.words for word in words if word in primed))

    def _known_as(self, name: str) -> str | None:
        if name == "x":
            return "the variable"
        if name in self.scope.parameters:
            return "a parameter"
        return "a table" if name in self.scope.tables else None

    def _unknown_names(self) -> list[str]:
        for name in self.constants:
            key = ("problem", "constants", name)
            if not is_name(name):
                message = "a formula could not name this; use letters, digits and _"
                raise InputError(f"{message}, starting with a letter", key)
            if kind := self._known_as(name):
                raise InputError(f"{name} is already {kind}; rename the constant", key)
        return [*self.functions, *self.constants]

    def _sides(self, parser: EquationParser, key: Key) -> list[Node]:
        try:
            return parser.sides()
        except UnknownName as error:
            raise InputError(self._why_unknown(error.name), key) from None
        except FormulaError as error:
            raise InputError(str(error), key) from None

    def _why_unknown(self, name: str) -> str:
        fault = f'unknown name "{shorten(name)}"'
        is_leibniz = re.fullmatch(r"d\d?(\w*)", name)
        owner = is_leibniz[1] if is_leibniz else name.rpartition("_")[0]
        if owner in (*self.functions, "x"):
            return f"{fault}; write derivatives with primes, as in {self.functions[0]}'"
        if name == "t":
            return f"{fault}; the variable of an ode problem is x"
        return (
            f"{fault}: a function must carry a prime in some equation, and a number goes under "
            f"parameters, or under problem.constants if it is unknown; {suggest(name, self.names)}"
        )

    def _coefficient(self, tree: Node, key: Key, text: str) -> Coefficient:
        scales = {"x": self.domain.size} | dict.fromkeys(unknowns_in(tree), 1.0)
        labels = {}
        for name in unknowns_in(tree):
            function, axes = meaning_of(name)
            labels[name] = Derivative(function.partition(" ")[0], len(axes)).label
        return Coefficient(tree, key, text, scales, labels=labels)

    def _equation(self, position: int) -> Coefficient:
        key = (*_EQUATIONS, position)
        parser = EquationParser(self.words[position], self.names, self.scope.tables, self.functions)
        left, right, *more = self._sides(parser, key)
        if more:
            raise InputError('an equation has one "="; write each as an item of the list', key)
        return self._coefficient(left - right, key, self.section.equations[position])

    def _orders(self, equations: list[Coefficient]) -> dict[str, int]:
        orders = dict.fromkeys(self.functions, 0)
        for equation in equations:
            for name, axes in map(meaning_of, equation.unknowns):
                if name in orders:
                    orders[name] = max(orders[name], len(axes))
        if max(orders.values()) > HIGHEST_ORDER:
            message = f"the order is over {HIGHEST_ORDER}; name a derivative as a function"
            raise InputError(message, _EQUATIONS)
        return orders

    def _written_conditions(self) -> Iterator[tuple[str, Key, int | None]]:
        """Each condition's text and key, and the end under which it stands, if any."""
        given = self.section.boundary or []
        if isinstance(given, list):
            yield from ((text, (*_BOUNDARY, k), None) for k, text in enumerate(given))
            return
        names = [side.lower() for side in given]
        others = [end for name, (end,) in _ENDS.items() if name not in names]
        for side, name in zip(given, names, strict=True):
            key = (*_BOUNDARY, side)
            if name not in (*_ENDS, _DEFAULT):
                raise InputError(f"unknown boundary name; {suggest(side, _ENDS)}", key)
            if names.count(name) > 1:
                raise InputError("it is repeated in another letter case; keep one", key)
            for end in _ENDS.get(name, others):
                yield from ((text, (*key, k), end) for k, text in enumerate(given[side]))

    def _conditions(self, orders: dict[str, int]) -> Iterator[Coefficient]:
        for text, key, end in self._written_conditions():
            words = _words(text, key)
            if "=" not in words and not set(words) & set(self.functions):
                example = f"{self.functions[0]} = {shorten(text)}"
                raise InputError(f'there is no "="; write an equation, as in {example}', key)
            parser = ConditionParser(words, self.names, self.scope.tables, self.functions)
            parser.ends = tuple(self.domain.bounds[0].tolist())
            sides = self._sides(parser, key)
            # u = u' = 0 is two conditions.
            for first, _ in pairwise(sides):
                tree = self._at_its_end(first - sides[-1], end, key)
                condition = self._coefficient(tree, key, text)
                _refuse_too_high(condition, orders)
                yield condition

    def _at_its_end(self, tree: Node, end: int | None, key: Key) -> Node:
        """Give the end to the functions that have no argument, and to x."""
        if not unknowns_in(tree):
            message = f"the condition has no unknown function; name one, as in {self.functions[0]}"
            raise InputError(f"{message} = 0", key)
        bare = {name: meaning_of(name) for name in unknowns_in(tree) if " at end " not in name}
        named = {int(meaning_of(name)[0][-1]) for name in unknowns_in(tree) if name not in bare}
        if end is None:
            needs_an_end = any(function in self.functions for function, _ in bare.values())
            if needs_an_end or "x" in tree.variables:
                example = f"{self.functions[0]}({self.domain.bounds[0, 0]:g})"
                message = f"say at which end it holds: write {example}, or put it under left"
                raise InputError(f"{message} or right", key)
            end = min(named, default=LEFT)
        elif named and end not in named and not any(f in self.functions for f, _ in bare.values()):
            other = SIDES[0][1 - end]
            raise InputError(f"its argument is the {other} end; move it under {other}", key)
        values = {
            name: variable(Derivative(function, len(axes)).at(end))
            for name, (function, axes) in bare.items()
        }
        return substitute(tree, values | {"x": number(self.domain.bounds[0, end])})

    def _periodic_conditions(self, orders: dict[str, int]) -> list[Coefficient]:
        lower = (Derivative(name, j) for name, order in orders.items() for j in range(order))
        return [
            self._coefficient(
                variable(each.at(RIGHT)) - variable(each.at(LEFT)),
                ("problem", "periodic"),
                f"{each.label} is periodic",
            )
            for each in lower
        ]

    def _refuse_a_wrong_count(self, orders: dict[str, int], count: int) -> None:
        reasons = [f"{name} has order {order}" for name, order in orders.items()]
        needed = sum(orders.values())
        if self.is_periodic:
            reasons, needed = ["the ends are periodic"], 0
        reasons += [f"{name} is an unknown constant" for name in self.constants]
        needed += len(self.constants)
        if count == needed:
            return
        given = "there is 1" if count == 1 else f"there are {count}"
        fix = f"add {needed - count}" if count < needed else f"remove {count - needed}"
        if count > needed and not self.is_periodic:
            fix += ". If an equation is in 'single quotes', YAML reads '' as one prime; use double"
        noun = "condition" if needed == 1 else "conditions"
        message = f"the problem needs {needed} {noun}, since {' and '.join(reasons)}"
        raise InputError(f"{message}, but {given}; {fix}", _BOUNDARY)


def _words(text: str, key: Key) -> list[str]:
    try:
        return words_of(text)
    except FormulaError as error:
        raise InputError(str(error), key) from None


def _refuse_too_high(condition: Coefficient, orders: dict[str, int]) -> None:
    for function, axes in map(meaning_of, condition.unknowns):
        name = function.partition(" ")[0]
        if name in orders and len(axes) >= orders[name]:
            highest = Derivative(name, orders[name] - 1).label
            raise InputError(
                f"{name} has order {orders[name]}, so conditions go up to {highest}, and this one "
                f"has {Derivative(name, len(axes)).label}; eliminate that by the equation",
                condition.key,
            )


def _refuse_undetermined(orders: dict[str, int], equations: list[Coefficient]) -> None:
    """Each function needs an equation of its own that holds its highest derivative."""
    names = list(orders)
    highest = [Derivative(*each) for each in orders.items()]
    holds = np.array([[each.depends_on(top.variable) for each in equations] for top in highest])
    if len(equations) > len(names):
        message = f"there are {len(equations)} equations for the functions {', '.join(names)}"
        fix = "every unknown function must carry a prime; remove or substitute the extra equation"
        raise InputError(f"{message}; {fix}", _EQUATIONS)
    if holds.shape[0] == holds.shape[1] and holds.diagonal().all() and all(orders.values()):
        return
    from scipy.sparse.csgraph import maximum_bipartite_matching  # slow to import

    partners = maximum_bipartite_matching(sparse.csr_array(holds), perm_type="column")
    for top, partner in zip(highest, partners, strict=True):
        if partner >= 0 and top.order:
            continue
        fix = f"each function needs an equation of its own with its highest derivative, {top.label}"
        if len(equations) < len(names):
            fix = (
                f"there are {len(names)} functions ({', '.join(names)}), so give as many equations"
            )
        raise InputError(f"no equation determines {top.name}; {fix}", _EQUATIONS)


def _refuse_unused_constants(ode: Ode) -> None:
    used = set().union(*(each.tree.variables for each in ode.equations + ode.conditions))
    for name in ode.constants:
        constant = Derivative(name, 0)
        if used.isdisjoint([constant.variable, constant.at(LEFT), constant.at(RIGHT)]):
            message = "no equation or condition uses this constant, so none determines it"
            raise InputError(f"{message}; remove it", ("problem", "constants", name))
