"""The collocation equations of an ODE system, and their Jacobian.

Each cell has the equations at its Gauss points, times the power of its length that is their order.
Then come the rows that make the lower derivatives continuous. Here a state is the unknowns.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from fem_cli.algebra.staircase import Staircase
from fem_cli.arrays import Array, Index, gauss
from fem_cli.assemblers.collocation.assembler import CollocationAssembler, ode_of
from fem_cli.assemblers.collocation.layout import layout_of
from fem_cli.assemblers.nonlinear.equations import Equations, Storage
from fem_cli.errors import InputError
from fem_cli.geometry.points import Points
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.inadmissible import OutOfRange, Overflow
from fem_cli.spaces.sampling import Range
from fem_cli.spaces.space import Where


class CollocationEquations(Equations):
    """For all functions, from the assembler of the first.

    Attributes:
        softening: A factor on each function's highest derivative. The true problem has 1.
        ode: What they discretise.
        layout: Of the unknowns in a cell.
        points: The collocation points: (cell, point).
    """

    can_be_frozen = False
    first: CollocationAssembler
    assemblers: dict[str, CollocationAssembler]

    def __init__(self, assembler: CollocationAssembler, softening: float = 1.0) -> None:
        problem = assembler.problem
        others = {
            field.name: type(assembler)(
                replace(assembler.request, problem=field, nodes=assembler.nodes)
            )
            for field in problem.coupled
        }
        super().__init__({problem.name: assembler} | others)
        self.softening = softening
        self.ode = ode = ode_of(problem)
        count, lengths = assembler.element.points, assembler.lengths
        self.layout = layout = layout_of(tuple(ode.orders.values()), len(ode.constants), count)
        self.size = len(lengths) * layout.width + layout.carried
        self.points = assembler.places(gauss(count)[0])
        self._data = self.data_at(self.points)
        # Factors that turn derivatives in s into those in x: (derivative, cell, 1).
        self._to_x = (lengths ** -layout.orders[:, None])[..., None]
        self._to_x[layout.carried :] *= softening
        self._row_factors = lengths[:, None] ** np.array(ode.equation_orders)[:, None, None]
        carried = self._to_x[: layout.carried, :, 0].T
        self._links = np.ones(carried.shape)
        self._links[:-1] = carried[1:] / carried[:-1]
        self._ends = carried[[0, -1]] * layout.factorials
        self._condition_rows: Array | None = None  # kept if they do not change

    @cached_property
    def places(self) -> dict[str, Index | slice]:
        """Of the functions, and then of the constants."""
        names, layout = [*self.ode.orders, *self.ode.constants], self.layout
        if len(names) == 1:
            return {names[0]: slice(None)}
        starts = layout.width * np.arange(len(self.points) + 1)[:, None]
        found = ((starts + columns).ravel() for columns in layout.columns)
        return {name: each[each < self.size] for name, each in zip(names, found, strict=True)}

    def state(self, unknowns: Array, time: float = 0.0) -> Array:
        return unknowns

    def split(self, state: Array) -> dict[str, Array]:
        """Each function's own state, and then each constant's value at every node."""
        return {name: state[places] for name, places in self.places.items()}

    def formulas(self) -> list[tuple[Coefficient, Where]]:
        return [(equation, None) for equation in self.ode.equations]

    def constants(self, state: Array) -> dict[str, float]:
        first = self.layout.carried - len(self.ode.constants)
        return {name: float(state[first + k]) for k, name in enumerate(self.ode.constants)}

    def carried_over(self, other: "CollocationEquations", state: Array) -> dict[str, Array]:
        """The unknowns of each function and constant, from a state on another mesh or basis."""
        states, nodes = other.split(state), len(self.points) + 1
        found = {
            name: each.carried_over(other.assemblers[name], states[name])
            for name, each in self.assemblers.items()
        }
        return found | {name: np.full(nodes, c) for name, c in other.constants(state).items()}

    def last_weights(self, state: Array) -> Array:
        """The size of the last two weights, which bounds the local error: (function, cell)."""
        states = self.split(state)
        last = [each.by_cell(states[name])[:, -2:] for name, each in self.assemblers.items()]
        return np.asarray(np.abs(last).sum(axis=2))

    def data_at(self, x: Array) -> Points:
        """x, and the parts of the equations that depend on it alone."""
        points: Points = {"x": x}
        if not self.ode.data:
            return points
        for (name, datum), values in zip(
            self.ode.data.items(), self.ode.data_program(points), strict=True
        ):
            is_sound = name not in self.ode.cancelling_data and np.isfinite(values).all()
            points[name] = values if is_sound else _guarded(datum, {"x": x})
        return points

    def _by_cell(self, state: Array) -> Array:
        return state[: -self.layout.carried].reshape(len(self.points), -1)

    def variables(self, state: Array) -> Points:
        """What the equations use, at the collocation points."""
        derivatives = self._by_cell(state) @ self.layout.by_unknown * self._to_x
        return self._data | {name: derivatives[k] for k, name in enumerate(self.ode.variables)}

    def variables_at(self, state: Array, x: Array) -> Points:
        """The same at any points."""
        variables, states = self.data_at(x), self.split(state)
        for each in self.ode.derivatives:
            if each.name in self.assemblers:
                values = self.assemblers[each.name].derivative(states[each.name], x, each.order)
            else:
                values = np.full(len(x), states[each.name][0])
            variables[each.variable] = values * (1 if each in self.ode.carried else self.softening)
        return variables

    def end_variables(self, state: Array) -> dict[str, Any]:
        """What the conditions use."""
        carried = self.layout.carried
        values = np.concatenate([state[:carried], state[-carried:]]) * self._ends.ravel()
        return {name: values[k] for k, name in enumerate(self.ode.end_variables)}

    def residual(self, state: Array, time: float = 0.0) -> Array:
        ode, layout, top = self.ode, self.layout, self.ode.left_count
        carried, (count, points) = layout.carried, self.points.shape
        residual = np.empty(self.size)
        cells = residual[top : top + count * layout.width].reshape(count, -1)
        variables = self.variables(state)
        for number, values in enumerate(ode.inside.values(variables)):
            cells[:, number * points : (number + 1) * points] = -values * self._row_factors[number]
        following = state[carried:].reshape(count, -1)[:, -carried:]
        cells[:, -carried:] = self._by_cell(state) @ layout.passing.T - self._links * following
        at_the_ends = self.end_variables(state)
        conditions = np.negative(ode.at_the_ends.values(at_the_ends))
        residual[:top], residual[top + cells.size :] = conditions[:top], conditions[top:]
        if not np.isfinite(residual).all():
            self._blame(variables, at_the_ends)
        return residual

    def _blame(self, variables: Points, at_the_ends: dict[str, Any]) -> NoReturn:
        """Name a formula that is not finite, and where."""
        ode = self.ode
        formulas = [
            (ode.equations, ode.inside.values(variables), variables),
            (ode.sorted_conditions, ode.at_the_ends.values(at_the_ends), at_the_ends),
        ]
        for written, results, given in formulas:
            for formula, values in zip(written, map(np.asarray, results), strict=True):
                faulty = np.flatnonzero(~np.isfinite(values))
                if not faulty.size:
                    continue
                for name, datum in ode.data.items():
                    if name in given and not np.isfinite(given[name].flat[faulty[0]]):
                        datum({"x": self.points.flat[faulty[:1]]})  # which is bad input
                place = formula.place(given, values.shape, int(faulty[0]))
                if np.isnan(values.flat[faulty[0]]):
                    raise OutOfRange(f"{formula.name} has no value{place}")
                raise Overflow(f"{formula.name} is infinite or overflows{place}")
        raise Overflow("the residual overflows")

    def partials(self, variables: Points) -> Array:
        """Of each equation by each of `Ode.derivatives`: (equation, derivative, *points).

        One that is not finite, as that of sqrt(u) at 0, counts as 0.
        """
        inside = self.ode.inside
        found = np.zeros((len(self.ode.orders), len(self.layout.orders), *variables["x"].shape))
        for place, values in zip(inside.places, inside.derivatives(variables), strict=True):
            found[place] = values
        return _finite(found)

    def condition_partials(self, at_the_ends: dict[str, Any]) -> Array:
        """(condition, 2 ends, carried derivative)"""
        formulas, carried = self.ode.at_the_ends, self.layout.carried
        found = np.zeros((carried, 2 * carried))
        for place, value in zip(formulas.places, formulas.derivatives(at_the_ends), strict=True):
            found[place] = value
        return _finite(found).reshape(carried, 2, carried)

    def operator(
        self,
        state: Array,
        time: float = 0.0,
        stiffness: float = 1.0,
        storage: Storage | None = None,
        frozen: bool = False,
    ) -> Staircase:
        """Minus the derivative of the residual."""
        if storage:
            self.first.operator()
        layout, top, (count, points) = self.layout, self.ode.left_count, self.points.shape
        factors = self.partials(self.variables(state)) * (self._to_x * self._row_factors[:, None])
        cells = np.empty((count, layout.width, layout.width))
        for number, own in enumerate(factors):
            rows = cells[:, number * points : (number + 1) * points]
            np.matmul(own.transpose(2, 1, 0), layout.table, out=rows.transpose(1, 0, 2))
        cells[:, -layout.carried :] = -layout.passing
        conditions = self._condition_rows
        if conditions is None:
            conditions = self.condition_partials(self.end_variables(state)) * self._ends
        if self.ode.at_the_ends.is_linear:
            self._condition_rows = conditions
        return Staircase(conditions[:top, 0], cells, self._links, conditions[top:], self._scales)

    @cached_property
    def _scales(self) -> Array:
        shares = self.first.lengths / self.problem.domain.size
        by_cell = shares[:, None] ** self.layout.powers
        return np.concatenate([by_cell.ravel(), by_cell[-1, : self.layout.carried]])

    def mass_action(self, storage: Storage, time: float) -> NoReturn:
        self.first.operator()

    def diffusion_ranges(self, state: Array) -> dict[str, Range]:
        return {}


def _guarded(datum: Coefficient, points: Points) -> Array:
    """With the limit at a 0/0. Other faults may lie in a branch of `if` that is not taken."""
    try:
        return datum(points)
    except InputError:
        return datum.raw(points)


def _finite(values: Array) -> Array:
    return values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)
