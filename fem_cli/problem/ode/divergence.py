"""Between an ODE as it is written and the divergence form that the other families take."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from fem_cli.arrays import Array
from fem_cli.errors import Key, Unsuitable
from fem_cli.formula import (
    Node,
    derivative,
    evaluate,
    has_steps,
    number,
    substitute,
    switches,
    variable,
)
from fem_cli.geometry.box import SIDES
from fem_cli.geometry.points import NORMAL
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.problem.ode.system import LEFT, RIGHT, Derivative, Ode
from fem_cli.problem.problem import Condition, Problem
from fem_cli.problem.unknowns import total_derivative, unknowns_in

_OUTWARDS = {LEFT: -1.0, RIGHT: 1.0}


def _factor_and_rest(tree: Node, name: str) -> tuple[Node, Node] | None:
    """a and b in tree = a * name + b, if the tree has that form."""
    factor = derivative(tree, name)
    if name in factor.variables or any(name in each.variables for each in switches(tree)):
        return None
    return factor, simplified(substitute(tree, {name: number(0)}))


def simplified(tree: Node) -> Node:
    """Without the terms that have a factor 0, and with constant parts as numbers."""
    results: dict[Node, Node] = {}
    for node in tree.steps:
        args = tuple(results[arg] for arg in node.args)
        if node.op == "+":
            new = args[0] + args[1]
        elif node.op == "*":
            new = args[0] * args[1]
        elif node.op == "/":
            new = args[0] / args[1]
        else:
            new = Node(node.op, args, node.value)
        results[node] = new if new.variables else number(float(evaluate(new, {})))
    return results[tree]


def in_divergence_form(problem: OdeProblem, basis: str) -> OdeProblem:
    """One equation a u'' + ... = 0 as -(k u')' + b u' + c u = f.

    Raises:
        Unsuitable: If the problem has no such form.
    """
    return _Conversion(problem, basis).result()


class _Conversion:
    def __init__(self, problem: OdeProblem, basis: str) -> None:
        self.problem, self.ode, self.basis = problem, problem.ode, basis
        self.value, self.slope, self.curvature = (Derivative(problem.name, j) for j in range(3))

    def refuse(self, needs: str, key: Key = ("basis",)) -> NoReturn:
        raise Unsuitable(f"{self.basis} needs {needs}; use basis: collocation", key)

    def result(self) -> OdeProblem:
        if list(self.ode.orders.values()) != [2] or self.ode.constants:
            self.refuse("a single equation of second order, with no unknown constant")
        (equation,) = self.ode.equations
        parts = _factor_and_rest(equation.tree, self.curvature.variable)
        if parts is None:
            self.refuse(f"an equation that is linear in {self.curvature.label}", equation.key)
        leading, rest = parts
        # A leading factor that is smooth and of one sign stays, so a symmetric problem does too.
        diffusion = number(1)
        if not (unknowns_in(leading) or switches(leading)):
            signs = np.sign(evaluate(leading, self.problem.domain.interior()[0]))
            if signs.min() == signs.max() != 0:
                diffusion = leading * float(signs.max())
        rest = -rest / leading if diffusion.equals(1) else -rest * float(signs.max())
        convection = simplified(derivative(diffusion, "x"))
        if parts := _factor_and_rest(rest, self.slope.variable):
            convection, rest = simplified(convection + parts[0]), parts[1]
        reaction = number(0)
        parts = _factor_and_rest(rest, self.value.variable)
        if parts and not unknowns_in(parts[0]):
            reaction, rest = parts
        if not convection.equals(0) and self._cancels(convection, diffusion):
            convection = number(0)

        def coefficient(tree: Node) -> Coefficient:
            return equation.made_from(simplified(tree))

        return replace(
            self.problem,
            diffusion=replace(coefficient(diffusion), nonnegative=True),
            convection=() if convection.equals(0) else (coefficient(convection),),
            reaction=coefficient(reaction),
            source=replace(coefficient(-rest), may_have_poles=not unknowns_in(rest)),
            conditions=self._conditions(diffusion),
        )

    def _cancels(self, convection: Node, diffusion: Node) -> bool:
        """Whether the equation was written as (k u')', so that the convection is only rounding."""
        if unknowns_in(convection) or not diffusion.variables:
            return False
        points = self.problem.domain.interior()[0]

        def sizes(tree: Node) -> Array:
            return np.abs(evaluate(tree, points))

        return bool((sizes(convection) <= 1e-14 * sizes(derivative(diffusion, "x"))).all())

    def _conditions(self, diffusion: Node) -> dict[str, Condition]:
        if self.problem.periodic:
            ends = evaluate(diffusion, {"x": self.problem.domain.bounds[0]})
            if np.ptp(ends) > 1e-12 * np.max(ends):
                self.refuse(f"a periodic factor of {self.curvature.label}")
            return {}
        ends_of = [self.ode.ends_of(each) for each in self.ode.sorted_conditions]
        if ends_of != [{LEFT}, {RIGHT}]:
            self.refuse("one condition at each end", ("problem", "boundary"))
        return {
            SIDES[0][end]: self._condition(written, end, diffusion)
            for end, written in enumerate(self.ode.sorted_conditions)
        }

    def _condition(self, written: Coefficient, end: int, diffusion: Node) -> Condition:
        own = {each.at(end): variable(each.variable) for each in (self.value, self.slope)}
        tree = substitute(written.tree, own)
        is_dirichlet = self.slope.variable not in tree.variables
        highest = self.value if is_dirichlet else self.slope
        parts = _factor_and_rest(tree, highest.variable)
        if parts is None:
            self.refuse(f"a condition that is linear in {highest.label}", written.key)
        datum, robin = -parts[1] / parts[0], number(0)
        if not is_dirichlet:
            datum = datum * diffusion * _OUTWARDS[end]
            parts = _factor_and_rest(datum, self.value.variable)
            if parts and not unknowns_in(parts[0]):
                robin, datum = -parts[0], parts[1]
        labels = self.ode.equations[0].labels
        g, a = (replace(written, tree=simplified(each), labels=labels) for each in (datum, robin))
        return Condition(is_dirichlet, g, a, written.text)


def as_written(problem: Problem) -> Ode:
    """A steady problem on an interval, with its divergence multiplied out.

    Raises:
        Unsuitable: If the diffusion is 0 or may jump.
    """
    if isinstance(problem, OdeProblem):
        return problem.ode
    equations, conditions = [], []
    lower = [Derivative(field.name, j) for field in problem.fields for j in (0, 1)]
    for field in problem.fields:
        diffusion = field.diffusion_along(0)
        if diffusion.is_zero or has_steps(diffusion.tree):
            raise Unsuitable(
                "collocation needs a diffusion that is positive and does not jump; use hat or "
                "lagrange, or type: ode with the flux as a function",
                diffusion.key,
            )
        value, slope = (variable(Derivative(field.name, j).variable) for j in (0, 1))
        flux = diffusion.tree * slope
        tree = field.reaction.tree * value - field.source.tree - total_derivative(flux, 0)
        tree = tree - flux * problem.coordinates.power / variable("x")
        for velocity in field.convection:
            tree = tree + velocity.tree * slope
        equations.append(replace(field.source.made_from(tree), key=diffusion.key[:-1]))
        for end, side in enumerate(SIDES[0]):
            places = {each.variable: variable(each.at(end)) for each in lower}
            places["x"] = number(problem.domain.bounds[0, end])
            places[NORMAL[0]] = number(_OUTWARDS[end])
            if problem.periodic:
                own = Derivative(field.name, end)
                tree, blamed = variable(own.at(RIGHT)) - variable(own.at(LEFT)), diffusion
            else:
                condition = field.conditions[side]
                tree, blamed = value - condition.g.tree, condition.g
                if not condition.is_dirichlet:
                    tree = flux * _OUTWARDS[end] + condition.a.tree * value - condition.g.tree
            conditions.append(blamed.made_from(substitute(tree, places)))
    return Ode({field.name: 2 for field in problem.fields}, {}, equations, conditions)
