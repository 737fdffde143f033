"""One function of an ODE on a mesh: its weights, and its values and derivatives.

A state has the weights of each cell's `Element` in turn, and then the Taylor weights at the right
end, which are scaled as those of the last cell. The equations join all functions, and so are
another class's job.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import NoReturn, Self
from weakref import WeakKeyDictionary

import numpy as np

from fem_cli.algebra.operator import Size
from fem_cli.arrays import EPSILON, Array, Index, chunks, gauss
from fem_cli.assemblers.assembler import Assembler, Feature, Request, register_assembler
from fem_cli.assemblers.collocation.element import Element, element_of
from fem_cli.assemblers.instant import Instant
from fem_cli.bases.collocation import Collocation
from fem_cli.errors import SolveError, Unsuitable
from fem_cli.geometry.box import SIDES, Box
from fem_cli.geometry.points import Points, Rule, at
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.features import jumps_along_axes
from fem_cli.problem.ode.divergence import as_written
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.problem.ode.system import Ode
from fem_cli.problem.problem import Problem
from fem_cli.problem.unknowns import Derivative
from fem_cli.spaces.iterate import Iterate
from fem_cli.spaces.peaks import (
    SHORTLIST,
    Peaks,
    cell_peaks,
    chebyshev_points,
    highest,
    is_searched_whole,
    lowest,
    samples_along_an_axis,
)
from fem_cli.spaces.sampling import Drawing, Sample, grid_drawing

_BYTES_PER_ENTRY = 80  # of a cell's block: two copies of it, and the band of its factors
_NOISE = 10 * EPSILON

_JUMPS: WeakKeyDictionary[Problem, Array] = WeakKeyDictionary()
_WRITTEN: WeakKeyDictionary[Problem, Ode] = WeakKeyDictionary()


def ode_of(problem: Problem) -> Ode:
    """For the first field's problem."""
    if isinstance(problem, OdeProblem):
        return problem.ode
    if problem not in _WRITTEN:
        _WRITTEN[problem] = as_written(problem)
    return _WRITTEN[problem]


def jumps_of(problem: Problem) -> Array:
    if problem not in _JUMPS:
        (_JUMPS[problem],) = jumps_along_axes(problem)
    return _JUMPS[problem]


def on_the_jumps(nodes: Array, jumps: Array) -> Array:
    """The nearest inner node moves on to each jump, or a node is added if that one is taken."""
    if not jumps.size:
        return nodes
    nearest = np.searchsorted((nodes[1:] + nodes[:-1]) / 2, jumps)
    is_inner = (nearest > 0) & (nearest < len(nodes) - 1)
    return np.union1d(np.delete(nodes, nearest[is_inner]), jumps)


@cache
def _at_chebyshev_points(element: Element, count: int) -> tuple[Array, Array]:
    """The values and the first derivatives of an element's polynomials."""
    return element.table(0, chebyshev_points(count)), element.table(1, chebyshev_points(count))


@register_assembler
class CollocationAssembler(Assembler):
    """For any steady problem on an interval.

    Attributes:
        nodes: Of the mesh. There is one on each jump of the data.
        lengths: Of its cells.
        element: The polynomials of a cell.
    """

    name = "collocation"
    supports = frozenset({Feature.FIELDS, Feature.NONLINEAR, Feature.PERIODIC, Feature.RADIAL})

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        problem, nodes = self.problem, request.nodes
        if nodes is None:
            assert isinstance(problem.domain, Box)
            (nodes,) = problem.domain.nodes(request.mesh)
        nodes = on_the_jumps(nodes, jumps_of(problem))
        self.nodes, self.lengths = nodes, nodes[1:] - nodes[:-1]
        order = problem.ode.orders[problem.name] if isinstance(problem, OdeProblem) else 2
        self.element = element_of(order, self.basis.points)
        self.unknowns = len(self.lengths) * self.element.size + order
        self.spacing = float(nodes[-1] - nodes[0]) / len(self.lengths)
        self.accuracy = self.basis.order_for(order)

    @classmethod
    def accepts(cls, request: Request) -> bool:
        return isinstance(request.basis, Collocation)

    @classmethod
    def estimate(cls, request: Request) -> Size:
        """For an average function."""
        problem = request.problem
        if not isinstance(problem.domain, Box) or problem.dimension > 1 or problem.is_transient:
            message = "collocation takes steady problems on an interval; use hat or lagrange"
            raise Unsuitable(message, "basis")
        if problem.is_eigen:
            message = "collocation has no mass matrix; use hat or lagrange, or find one eigenvalue"
            raise Unsuitable(f"{message} as an unknown constant of type: ode", "basis")
        if request.stabilisation != "none":
            raise Unsuitable("collocation needs none; remove it", "stabilisation")
        ode = ode_of(problem)
        row = request.basis.points + len(ode.carried) / len(ode.orders)
        if request.nodes is None:
            unknowns = (problem.domain.cell_counts(request.mesh)[0] + 1) * row
        else:
            unknowns = len(request.nodes) * row
        return Size(unknowns, row, 1, _BYTES_PER_ENTRY * unknowns * row)

    def operator(self, time: float = 0.0, stiffness: float = 1.0, mass: float = 0.0) -> NoReturn:
        raise SolveError("collocation has no stiffness and mass matrices, only a Jacobian")

    def residual(self, state: Array, time: float = 0.0) -> NoReturn:
        self.operator()

    def mass_action(self, state: Array, time: float = 0.0) -> NoReturn:
        self.operator()

    def state(self, unknowns: Array, time: float = 0.0) -> Array:
        return unknowns

    def by_cell(self, state: Array) -> Array:
        """(cell, polynomial)"""
        return state[: -self.element.order].reshape(-1, self.element.size)

    def from_cells(self, weights: Array) -> Array:
        """The state with these weights, which ends as its last cell does."""
        return np.concatenate([weights.ravel(), self.element.at_the_end @ weights[-1]])

    def places(self, s: Array, cells: slice = slice(None)) -> Array:
        """Local coordinates in each of some cells: (cell, point)."""
        return self.nodes[:-1][cells, None] + self.lengths[cells, None] * s

    def approximate(self, function: Coefficient, project: bool) -> Array:
        if function.constant is not None:
            state = np.zeros(self.unknowns)
            state[:: self.element.size] = function.constant
            return state
        return self.interpolant(lambda x: np.broadcast_to(function(at([x])), x.shape))

    def interpolant(self, function: Callable[[Array], Array]) -> Array:
        """Each cell interpolates at Gauss points, so the cells need not join."""
        values = function(self.places(gauss(self.element.size)[0]))
        weights = values @ self.element.interpolation
        # In a tiny cell, rounding errors would pass for huge derivatives.
        noise = _NOISE * np.abs(values) @ np.abs(self.element.interpolation)
        weights[np.abs(weights) < noise] = 0.0
        return self.from_cells(weights)

    def carried_over(self, other: Self, state: Array) -> Array:
        """The state here with the derivatives of another's function at the nodes and the points."""
        element = self.element
        if np.array_equal(self.nodes, other.nodes) and element.points >= other.element.points:
            weights = np.zeros((len(self.lengths), element.size))
            weights[:, : other.element.size] = other.by_cell(state)
            return np.concatenate([weights.ravel(), state[-element.order :]])
        weights = np.empty((len(self.lengths), element.size))
        cells, s = other.locate(self.nodes[:-1])
        for j, factorial in enumerate(element.factorials):
            weights[:, j] = other.derivative_in(cells, s, j)(state) * self.lengths**j / factorial
        places = self.places(gauss(element.points)[0])
        highest = other.derivative_in(*other.locate(places.ravel()), element.order)(state)
        highest = highest.reshape(places.shape) * self.lengths[:, None] ** element.order
        weights[:, element.order :] = highest @ element.from_the_highest
        return self.from_cells(weights)

    def locate(self, x: Array) -> tuple[Index, Array]:
        """The cell of each point, and its local coordinate there."""
        cells = np.searchsorted(self.nodes[1:-1], x, "right")
        s = (x - self.nodes[cells]) / self.lengths[cells]
        return cells, np.minimum(np.maximum(s, 0.0), 1.0)

    def derivative_in(self, cells: Index, s: Array, order: int) -> Callable[[Array], Array]:
        """A map from a state to a derivative at local coordinates in some cells."""
        table = self.element.table(order, s) / self.lengths[cells] ** order
        return lambda state: np.asarray(np.einsum("nf,fn->n", self.by_cell(state)[cells], table))

    def derivative(self, state: Array, x: Array, order: int) -> Array:
        """A derivative of a state's function at some points, up to the function's own order."""
        values = np.empty(len(x))
        for part in chunks(len(x), self.element.size):
            values[part] = self.derivative_in(*self.locate(x[part]), order)(state)
        return values

    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        return lambda state: self.derivative(state, points[0], 0)

    def gradients(self, state: Array, points: Array) -> Array:
        """On a jump of the data, the derivative is the mean of those on its two sides."""
        (x,) = points
        cells, s = self.locate(x)
        slopes = self.derivative_in(cells, s, 1)(state)
        is_on_a_node = (s == 0) & (cells > 0)
        if is_on_a_node.any():
            behind = self.derivative_in(cells - 1, np.ones(len(x)), 1)(state)
            slopes = np.where(is_on_a_node, (slopes + behind) / 2, slopes)
        return slopes[None]

    def fluxes(self, instant: Instant) -> dict[str, float]:
        """From the derivatives at the ends, which have the order of the values at the nodes."""
        problem, ends = self.problem, self.nodes[[0, -1]]

        def lookup(field: str, derivative: Derivative) -> Array:
            state, order = instant.states[field], self.element.order
            weights = np.array([state[len(derivative)], state[len(derivative) - order]])
            return np.asarray(weights / self.lengths[[0, -1]] ** len(derivative))

        terms = [(1.0, term) for term in problem.diffusion_terms]
        parts = Iterate({}, instant.time).integrands(terms, at([ends]), lookup, problem.name)
        densities = sum(parts.values(), np.zeros(2)) * problem.coordinates.weight(ends)
        return dict(zip(SIDES[0], (densities * [-1, 1] + 0.0).tolist(), strict=True))

    def peaks(self, instant: Instant) -> Peaks:
        weights = self.by_cell(instant.states[self.problem.name])
        count = samples_along_an_axis(self.element.size - 1)

        def sample(cells: Index, s: Array) -> Sample:
            values, slopes = _at_chebyshev_points(self.element, count)
            own, lengths = weights[cells], self.lengths[cells, None]
            points = {"x": self.nodes[cells, None] + lengths * s}
            return Sample(points, lengths, own @ values, [own @ slopes / lengths])

        cells = np.arange(len(weights))
        if not is_searched_whole(len(cells), count, 1):
            values, slopes = weights[:, 0], np.abs(weights[:, 1]) / self.lengths
            nodes = [
                lowest(values, SHORTLIST),
                highest(values, SHORTLIST),
                highest(slopes, SHORTLIST),
            ]
            cells = np.union1d(np.hstack([*nodes, cells[-1]]), np.maximum(np.hstack(nodes) - 1, 0))
        return cell_peaks(sample, cells, count)

    def vertices(self, state: Array) -> tuple[Points, Array]:
        return {"x": self.nodes}, state[:: self.element.size]

    def _weights(self, places: Array, cells: slice) -> Array:
        weights = self.lengths[cells, None] * self.element.rule[1]
        return weights * self.problem.coordinates.weight(places)

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        s, (values, slopes) = self.element.rule[0], self.element.at_the_rule
        for part in chunks(len(self.lengths), len(s)):
            local, places = self.by_cell(state)[part], self.places(s, part)
            derivatives: list[Array] = []
            if gradient:
                derivatives.append(local @ slopes / self.lengths[part, None])
            yield Sample({"x": places}, self._weights(places, part), local @ values, derivatives)

    def integral(self, state: Array) -> float:
        return sum(float(np.vdot(each.weights, each.values)) for each in self.samples(state, False))

    @cached_property
    def volume(self) -> float:
        coordinates = self.problem.coordinates
        power = coordinates.power + 1
        return float(
            coordinates.factor * (self.nodes[-1] ** power - self.nodes[0] ** power) / power
        )

    def quadrature(self) -> Rule:
        s, weights = gauss(self.element.points)
        return at([self.places(s)]), self.lengths[:, None] * weights

    def cell_lengths(self) -> tuple[Points, Sequence[Array]]:
        return at([self.nodes[:-1] + self.lengths / 2]), [self.lengths / self.element.points]

    def drawing(self, state: Array) -> Drawing:
        count = self.element.points + 2  # the same for all functions, whatever their order
        s = np.arange(count) / count
        values = self.by_cell(state) @ self.element.table(0, s)
        last = state[-self.element.order]
        return grid_drawing([np.append(self.places(s), self.nodes[-1])], np.append(values, last))
