"""Keep an iteration from stepping over a pole of a formula.

Beyond the pole of u / (K + u) the equations have further solutions, which mean nothing. Both ends
of a step to there look harmless, so no test of residuals can see it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Array, largest
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.formula import Node, evaluate
from fem_cli.geometry.points import Points, coordinates_of
from fem_cli.problem.inadmissible import OutOfRange
from fem_cli.problem.unknowns import unknown_variable, unknowns_in
from fem_cli.spaces.space import Where

_ON_THE_POLE = 1e-12  # of its largest value; such a denominator has no sign but that of rounding
# The zero of a denominator is bracketed in rounds, and the formula is sampled in the last bracket.
_ROUNDS, _SAMPLES = 7, 101
_NARROWEST = 1e-10  # of a bracket, relative to the values in it, so that rounding plays no part
_GROWTH = 30.0  # from one round to the next; that of a simple pole is 100, and of a 0/0 is 1


@dataclass(frozen=True)
class _Quotient:
    """A denominator, with the formula around it, that formula's key, and where it is integrated."""

    denominator: Node
    formula: Node
    name: str
    where: Where


class Poles:
    """The denominators that depend on the fields' values and on the place alone."""

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        known = {*equations.problem.axes, *map(unknown_variable, equations.assemblers)}
        self.quotients: list[_Quotient] = []
        for coefficient, where in equations.formulas():
            for part in _largest_parts(coefficient.tree, known):
                self.quotients += [
                    _Quotient(each, part, coefficient.name, where) for each in _denominators(part)
                ]
        self._samplers: dict[Where, tuple[Array, Callable[[Array], Array]]] = {}

    def check(self, before: Array, after: Array) -> None:
        """Raise OutOfRange if a pole lies between two states."""
        for quotient in self.quotients:
            start, stop = (self._variables(state, quotient.where) for state in (before, after))
            first, second = (evaluate(quotient.denominator, each) for each in (start, stop))
            crossing = np.where(np.abs(first) > _ON_THE_POLE * largest(first), first * second, 0.0)
            if not crossing.min() < 0:
                continue
            point = int(crossing.argmin())
            ends = {v: (start[v][point], stop[v][point]) for v in quotient.formula.variables}
            if _is_unbounded(quotient.formula, quotient.denominator, ends):
                raise OutOfRange(f"the solution runs into a pole of {quotient.name}")

    def _variables(self, state: Array, where: Where) -> Points:
        """The coordinates and the fields: at the vertices, on a boundary, or at a point."""
        variables: Points = {}
        axes = self.equations.problem.axes
        states = self.equations.split(state)
        for name, assembler in self.equations.assemblers.items():
            own = states[name]
            if where is None:
                points, values = assembler.vertices(own)
                variables |= {axis: points[axis] for axis in axes}
            else:
                columns, evaluator = self._sampler(where)
                values = evaluator(own)
                variables |= dict(zip(axes, columns, strict=True))
            variables[unknown_variable(name)] = values
        arrays = np.broadcast_arrays(*variables.values())
        return {name: array.ravel() for name, array in zip(variables, arrays, strict=True)}

    def _sampler(self, where: str | tuple[float, ...]) -> tuple[Array, Callable[[Array], Array]]:
        """Points as columns, and what evaluates a field's state there."""
        if where not in self._samplers:
            if isinstance(where, str):
                points = self.equations.problem.boundary_samples(where)[0]
                grids = np.broadcast_arrays(*coordinates_of(points))
                columns = np.stack([grid.ravel() for grid in grids]).astype(float)
            else:
                columns = np.array(where, dtype=float)[:, None]
            self._samplers[where] = columns, self.equations.first.evaluator(columns)
        return self._samplers[where]


def _largest_parts(tree: Node, known: set[str]) -> list[Node]:
    """The largest parts of a formula that depend on a field, and on known variables only."""
    if not unknowns_in(tree):
        return []
    if tree.variables <= known:
        return [tree]
    others = (node for node in tree.steps if not node.variables <= known)
    return [arg for node in others for arg in node.args if arg.variables <= known]


def _denominators(tree: Node) -> list[Node]:
    """The factors of what a formula divides by, if they depend on a field."""
    found = []
    for node in tree.steps:
        if node.op == "/":
            found.append(node.args[1])
        elif node.op == "^" and not node.args[1].variables and evaluate(node.args[1], {}) < 0:
            found.append(node.args[0])
    # A square has no change of sign to show its zero, but its base has.
    factors = []
    while found:
        node = found.pop()
        if node.op in ("*", "abs", "negative"):
            found += node.args
        elif node.op == "^" and not node.args[1].variables:
            found.append(node.args[0])
        elif unknowns_in(node):
            factors.append(node)
    return factors


def _is_unbounded(formula: Node, denominator: Node, ends: dict[str, tuple[float, float]]) -> bool:
    """Whether the formula blows up where its denominator changes sign between two points."""
    sizes = []
    for _ in range(_ROUNDS):
        line = {name: np.linspace(*pair, _SAMPLES) for name, pair in ends.items()}
        # The median is blind to a sample that happens to fall on the zero.
        sizes.append(np.median(np.nan_to_num(np.abs(evaluate(formula, line)))))
        signs = np.sign(evaluate(denominator, line))
        beyond = int((signs != signs[0]).argmax())
        ends = {name: (values[beyond - 1], values[beyond]) for name, values in line.items()}
        if len(sizes) > 1 and all(abs(a - b) <= _NARROWEST * abs(a) for a, b in ends.values()):
            break
    return bool(sizes[-1] > _GROWTH * sizes[-2])
