"""A system of ODEs of mixed order, with its conditions, and their partial derivatives."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from fem_cli.formula import Node, variable
from fem_cli.formula.calculus import divisors
from fem_cli.formula.program import Program
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.unknowns import unknown_variable, unknowns_in

LEFT, RIGHT = 0, 1


class Derivative(NamedTuple):
    """The derivative of some order of a function. An unknown constant has only that of order 0."""

    name: str
    order: int

    @property
    def label(self) -> str:
        return self.name + "'" * self.order

    @property
    def variable(self) -> str:
        """Its name in the trees of equations."""
        return unknown_variable(self.name, (0,) * self.order)

    def at(self, end: int) -> str:
        """Its name in the trees of conditions."""
        return unknown_variable(f"{self.name} at end {end}", (0,) * self.order)


class Partials(NamedTuple):
    """Some formulas, and those of their partial derivatives that are not 0.

    Attributes:
        values: Gives the formulas.
        derivatives: Gives the partial derivatives.
        places: For each of those, the number of its formula and that of its variable.
        is_linear: Whether none of them depends on the solution.
    """

    values: Program
    derivatives: Program
    places: list[tuple[int, int]]
    is_linear: bool

    @classmethod
    def of(cls, formulas: list[Coefficient], variables: list[str]) -> "Partials":
        partials = {
            (row, column): formula.derivative(name).tree
            for row, formula in enumerate(formulas)
            for column, name in enumerate(variables)
            if formula.depends_on(name)
        }
        trees = [formula.tree for formula in formulas]
        is_linear = all(map(_is_arithmetic, trees)) and not any(map(unknowns_in, partials.values()))
        return cls(Program(trees), Program(list(partials.values())), list(partials), is_linear)


def _is_arithmetic(tree: Node) -> bool:
    """Whether no function takes the solution. A step, for one, would not show in a derivative."""
    arithmetic = ("variable", "+", "*", "/", "negative", "sum")
    for node in tree.steps:
        if node.op == "if" and not unknowns_in(node.args[0]):
            continue
        if node.op not in arithmetic and unknowns_in(node):
            return False
    return True


@dataclass(frozen=True, eq=False)
class Ode:
    """equations = 0 on an interval, and conditions = 0.

    Attributes:
        orders: Of each unknown function: its highest derivative in the equations.
        constants: The guess of each unknown constant.
        equations: As many as functions. Their variables are x and `Derivative.variable`.
        conditions: As many as the orders' sum and the constants. Theirs are `Derivative.at`.
    """

    orders: dict[str, int]
    constants: dict[str, float]
    equations: list[Coefficient]
    conditions: list[Coefficient]

    @cached_property
    def carried(self) -> list[Derivative]:
        """What is continuous from cell to cell: the lower derivatives, and then the constants."""
        lower = [Derivative(name, j) for name, order in self.orders.items() for j in range(order)]
        return lower + [Derivative(name, 0) for name in self.constants]

    @cached_property
    def derivatives(self) -> list[Derivative]:
        """All that equations may use: `carried`, and then each function's highest derivative."""
        return self.carried + [Derivative(*each) for each in self.orders.items()]

    @cached_property
    def variables(self) -> list[str]:
        return [each.variable for each in self.derivatives]

    @cached_property
    def end_variables(self) -> list[str]:
        """`carried` at the left end, and then at the right."""
        return [each.at(end) for end in (LEFT, RIGHT) for each in self.carried]

    @cached_property
    def equation_orders(self) -> list[int]:
        """The highest order in each equation."""
        return [
            max(each.order for each in self.derivatives if equation.depends_on(each.variable))
            for equation in self.equations
        ]

    def ends_of(self, condition: Coefficient) -> set[int]:
        """The ends at which a condition takes values."""
        return {
            end
            for end in (LEFT, RIGHT)
            if any(condition.depends_on(each.at(end)) for each in self.carried)
        }

    @cached_property
    def sorted_conditions(self) -> list[Coefficient]:
        """Those at the left end alone come first."""
        return sorted(self.conditions, key=lambda each: RIGHT in self.ends_of(each))

    @cached_property
    def left_count(self) -> int:
        """How many conditions hold at the left end alone."""
        return sum(RIGHT not in self.ends_of(each) for each in self.conditions)

    @cached_property
    def _separated(self) -> tuple[list[Coefficient], dict[str, Coefficient]]:
        data: dict[str, Coefficient] = {}
        return [_with_data_apart(equation, data) for equation in self.equations], data

    @property
    def data(self) -> dict[str, Coefficient]:
        """The largest parts of the equations that depend on x alone, by their names in `inside`."""
        return self._separated[1]

    @cached_property
    def data_program(self) -> Program:
        return Program([datum.tree for datum in self.data.values()])

    @cached_property
    def cancelling_data(self) -> set[str]:
        """Those that may lose digits near a 0/0, as (1 - cos(x))/x^2 does."""
        return {
            name
            for name, datum in self.data.items()
            if divisors(datum.tree) and any(node.op in ("+", "sum") for node in datum.tree.steps)
        }

    @cached_property
    def inside(self) -> Partials:
        """Of the equations, by `variables`. They also need x and the values of `data`."""
        return Partials.of(self._separated[0], self.variables)

    @cached_property
    def at_the_ends(self) -> Partials:
        """Of `sorted_conditions`, by `end_variables`."""
        return Partials.of(self.sorted_conditions, self.end_variables)

    @property
    def is_linear(self) -> bool:
        return self.inside.is_linear and self.at_the_ends.is_linear


def _with_data_apart(equation: Coefficient, data: dict[str, Coefficient]) -> Coefficient:
    """The equation with a new variable for each part in x alone. `data` gains those parts."""
    results: dict[Node, Node] = {}

    def replaced(nodes: Iterable[Node]) -> tuple[Node, ...]:
        for node in nodes:
            if node not in results and node.variables and node.op != "variable":
                name = f"@datum {len(data)}"
                data[name] = equation.made_from(node)
                results[node] = variable(name)
        return tuple(results.get(node, node) for node in nodes)

    for node in equation.tree.steps:
        if unknowns_in(node):
            results[node] = Node(node.op, replaced(node.args), node.value) if node.args else node
    return replace(equation, tree=results[equation.tree])
