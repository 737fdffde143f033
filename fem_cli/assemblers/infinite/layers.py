"""The equation in the layers of a patch: their matrices, their loads and their Dirichlet values.

All values here are u less the corner's Dirichlet value. An array has the layers as its last axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from fem_cli.arrays import Array, Index, chunks, largest
from fem_cli.assemblers.infinite.layer import Layer, Quadrature
from fem_cli.assemblers.infinite.site import Site
from fem_cli.geometry.points import Points, at, coordinates_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Problem
from fem_cli.problem.unknowns import VALUE
from fem_cli.problem.weak_form import Term
from fem_cli.spaces.sampling import Range

DEPTH = 1e-8  # relative to the patch; closer in, the equation is Laplace's to rounding

_FIT_DEGREE = 10
_FIT_TOLERANCE = 1e-13  # relative to the diffusion; some hundred roundings of a formula
_NEGLIGIBLE = 0.05  # of that tolerance; a smaller term of the fit is noise
_STRONGEST = 100  # a reaction, relative to the diffusion, from whose layer a series may start
_DEEPEST_FIT = 1e-5  # relative to the patch; a series may need some layers below its start
_FIT_NODES = (1 + chebyshev.chebpts1(_FIT_DEGREE + 1)) / 2
_TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(2 * _FIT_NODES - 1, _FIT_DEGREE)).T


@cache
def _chebyshev_to_powers() -> Array:
    """Row k holds the Chebyshev polynomial of degree k on [0, 1], by rising powers."""
    table = np.zeros((_FIT_DEGREE + 1, _FIT_DEGREE + 1))
    for k, row in enumerate(table):
        row[: k + 1] = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    return table


@dataclass(frozen=True)
class Part:
    """A term of the weak form, times a factor, in the patch or along one side of the corner."""

    term: Term
    side: int | None
    factor: float = 1.0

    @property
    def power(self) -> int:
        """That of a layer's size in its integral. Each derivative takes one off the dimension."""
        dimension = 2 if self.side is None else 1
        return dimension - len(self.term.test) - len(self.term.trial or VALUE)


@dataclass(frozen=True)
class MatrixPolynomial:
    """The matrices of the layers from `start` on, in powers of their size relative to that one's.

    Attributes:
        blocks: The matrix of each power. The power 0 is the similar layer.
    """

    start: int
    blocks: dict[int, Array]


class Layers:
    """Those of one patch, down to `DEPTH`. A formula is evaluated once, on all of them.

    Attributes:
        first: The first layer, of which the others are scaled copies.
        depth: Their number.
        scales: The size of each curve relative to the outermost; one more than there are layers.
    """

    def __init__(self, problem: Problem, site: Site, first: Layer) -> None:
        self.problem, self.site, self.first = problem, site, first
        self.depth = math.ceil(math.log(DEPTH) / math.log(first.ratio))
        self.scales: Array = first.ratio ** np.arange(self.depth + 1)
        self._rules: dict[int | None, Quadrature] = {None: first.area}
        self._values: dict[tuple[Coefficient, int | None], Array] = {}
        self._unchanging: dict[tuple[Term, int | None], Array] = {}  # the matrices of constants
        self._shape = (*first.block_dofs.shape, first.block_dofs.shape[1])  # of a matrix
        centres = site.corner.point[:, None] + first.area.points.mean(axis=2) / 2
        located = problem.domain.locate_groups(centres)
        self._groups = {name: located[name] for name in located.keys() - set(problem.axes)}

    def parts(self, terms: Sequence[Term], factor: float = 1.0) -> list[Part]:
        """What the patch holds of some terms. Both sides of the corner may have one name."""
        places = {None: None} | dict(enumerate(self.site.corner.edges))
        return [
            Part(term, side, factor)
            for term in terms
            for side, where in places.items()
            if term.where == where
        ]

    def _rule(self, side: int | None) -> Quadrature:
        if side is not None and side not in self._rules:
            self._rules[side] = self.first.along(side)
        return self._rules[side]

    def _placed(self, offsets: Array, cells: Index, side: int | None, scales: Array) -> Points:
        """Points of the first layer, (coordinate, cell, point), in the layers of these scales."""
        groups = {name: inside[cells, None, None] for name, inside in self._groups.items()}
        origin = self.site.corner.point if side is None else self.site.origin_of(side)
        places = origin[:, None, None, None] + offsets[..., None] * scales
        return at(places, () if side is None else self.site.normal(side)) | groups

    def points(self, scales: Array, side: int | None = None) -> Points:
        """The quadrature points of the layers of these scales: (cell, point, layer)."""
        rule = self._rule(side)
        return self._placed(rule.points, rule.cells, side, scales)

    def weighted(self, values: Array, points: Points) -> Array:
        """Values times the weight of the coordinate system."""
        coordinates = self.problem.coordinates
        return values * coordinates.weight(points["x"]) if coordinates.is_radial else values

    def _evaluated(self, coefficient: Coefficient, side: int | None, scales: Array) -> Array:
        points = self.points(scales, side)
        values = self.weighted(coefficient(points), points)
        return np.broadcast_to(values, coordinates_of(points)[0].shape)

    def values(self, part: Part) -> Array:
        """A coefficient with the weight of the coordinates: (cell, point, layer), or one layer."""
        coefficient, shape = part.term.coefficient, self._rule(part.side).weights.shape
        key = coefficient, part.side
        if key in self._values:
            return self._values[key]
        if self.problem.coordinates.is_radial or any(map(coefficient.depends_on, "xy")):
            values: Array = np.empty((*shape, self.depth))
            for some in chunks(self.depth, math.prod(shape)):
                values[..., some] = self._evaluated(coefficient, part.side, self.scales[some])
            if (values == values[..., :1]).all():
                values = values[..., :1].copy()
        else:
            values = self._evaluated(coefficient, part.side, self.scales[:1])
        self._values[key] = values
        return values

    def range_of(self, term: Term) -> Range:
        """The values of a term's coefficient in the patch."""
        parts = self.parts([term])
        if not self.problem.coordinates.is_radial:
            return Range.of(map(self.values, parts))
        return Range.of(term.coefficient(self.points(self.scales[:-1], p.side)) for p in parts)

    @cached_property
    def diffusion(self) -> float:
        """The least at the corner, with the weight of the coordinates."""
        return float(self._evaluated(self.problem.diffusion, None, self.scales[-1:]).min())

    def strength(self, part: Part) -> Array:
        """In each layer, the size of a term relative to that of the diffusion."""
        sizes = np.abs(self.values(part)).max(axis=(0, 1)) * abs(part.factor)
        lengths = self.scales[:-1] * largest(np.hypot(*self.first.curve))
        return np.asarray(sizes * lengths**part.power / self.diffusion)

    def _blocks(self, part: Part, values: Array) -> Array:
        term, rule = part.term, self._rule(part.side)
        key = term, part.side
        blocks = self._unchanging.get(key)
        if blocks is None:
            blocks = self.first.blocks(rule, term.test, term.trial or VALUE, values)
            if self.values(part).shape[-1] == 1:
                self._unchanging[key] = blocks
        return part.factor * blocks

    def blocks(self, parts: Sequence[Part], k: int) -> Array:
        """The matrix of layer k."""
        total = np.zeros(self._shape)
        for part in parts:
            values = self.values(part)
            own = values[..., min(k, values.shape[-1] - 1)]
            total += self.scales[k] ** part.power * self._blocks(part, own)
        return total

    def outer_blocks(self, parts: Sequence[Part], count: int) -> Array:
        """The matrices of the first layers, along the first axis."""
        total = np.zeros((count, *self._shape))
        for part in parts:
            if self.values(part).shape[-1] == 1:
                total += np.multiply.outer(
                    self.scales[:count] ** part.power, self.blocks([part], 0)
                )
            else:
                total += np.reshape([self.blocks([part], k) for k in range(count)], total.shape)
        return total

    def polynomial(self, parts: Sequence[Part], first: int) -> MatrixPolynomial:
        """From the outermost layer, `first` or deeper, whose coefficients are polynomials in r."""
        strengths = sum((self.strength(part) for part in parts if part.power), np.zeros(self.depth))
        halving = math.ceil(math.log(0.5) / math.log(self.first.ratio))
        for start in range(first, np.count_nonzero(self.scales >= _DEEPEST_FIT), halving):
            if strengths[start] <= _STRONGEST and (blocks := self._fitted(parts, start)):
                return MatrixPolynomial(start, blocks)
        similar = [part for part in parts if not part.power]
        return MatrixPolynomial(self.depth - 1, {0: self.blocks(similar, self.depth - 1)})

    def _fitted(self, parts: Sequence[Part], start: int) -> dict[int, Array] | None:
        fits = []
        for part in parts:
            if (fit := self._fit(part, start)) is None:
                return None
            fits.append(fit)
        blocks: dict[int, Array] = {}
        for part, fit in zip(parts, fits, strict=True):
            for power, values in enumerate(np.moveaxis(fit, -1, 0), start=part.power):
                if values.any():
                    own = self.scales[start] ** part.power * self._blocks(part, values)
                    blocks[power] = blocks.get(power, 0.0) + own
        return blocks

    def _fit(self, part: Part, start: int) -> Array | None:
        """The factors of the powers: (cell, point, power). They are checked in every layer."""
        values = self.values(part)
        if values.shape[-1] == 1:
            return values
        values, top = values[..., start:], self.scales[start]
        series = self._evaluated(part.term.coefficient, part.side, top * _FIT_NODES) @ _TO_CHEBYSHEV
        sizes = np.abs(series).max(axis=(0, 1))
        length = top * largest(self.first.curve)
        tolerance = _FIT_TOLERANCE * max(
            sizes.max(), self.diffusion / (length**part.power * abs(part.factor))
        )
        count = 1 + max(np.flatnonzero(sizes > _NEGLIGIBLE * tolerance), default=0)
        if sizes[-1] > tolerance:
            return None
        fit = series[..., :count] @ _chebyshev_to_powers()[:count, :count]
        relative = self.scales[start:-1] / top
        powers = relative ** np.arange(count)[:, None]
        for some in chunks(len(relative), series[..., 0].size):
            gaps = np.abs(fit @ powers[:, some] - values[..., some]).max(axis=(0, 1))
            if (gaps * relative[some] ** part.power > tolerance).any():
                return None
        return np.asarray(fit)

    def load_of(self, part: Part) -> Array:
        """(node, layer), with the coefficient of a term as a source."""
        loads = self.first.loads(self._rule(part.side), self.values(part))
        return np.asarray(loads * (part.factor * self.scales[:-1] ** part.power))

    def loads(self, parts: Sequence[Part]) -> Array | None:
        """(node, layer) for the equation with these stiffness terms; None if it has no load."""
        loads = [self.load_of(part) for part in self.parts(self.problem.form.load)]
        if level := self.site.value:
            loads += [-level * self.load_of(part) for part in parts if part.term.is_zeroth_order]
        return sum(loads[1:], loads[0]) if any(load.any() for load in loads) else None

    def tested(self, part: Part, test: Array, level: float, states: Array, some: slice) -> Array:
        """A term in each of some layers, for one test function and the function level + states."""
        term, rule = part.term, self._rule(part.side)
        dofs = self.first.dofs[rule.cells]
        cells = np.flatnonzero(test[dofs].any(axis=1))
        values = self.values(part)
        values = values[cells] if values.shape[-1] == 1 else values[cells, :, some]
        if term.trial is not None:
            local = states[dofs[cells], some] + (level if term.trial == VALUE else 0.0)
            values = values * (rule.tables[term.trial][cells] @ local)
        tests = (rule.tables[term.test][cells] @ test[dofs[cells], None])[..., 0]
        integrals = np.tensordot(tests * rule.weights[cells], values, 2)
        return np.asarray(part.factor * integrals * self.scales[:-1][some] ** part.power)

    @cached_property
    def lift(self) -> Array | None:
        """(node, layer): the Dirichlet values, and 0 at the free nodes. None if all are 0."""
        layer, lift = self.first, np.zeros((self.first.size, self.depth))
        for side, name in enumerate(self.site.corner.edges):
            condition = self.problem.conditions[name]
            if condition.is_dirichlet:
                dofs, cells = layer.side_dofs[side], self._rule(side).cells
                points = self._placed(layer.nodes[:, None, dofs], cells, side, self.scales[:-1])
                values = np.broadcast_to(condition.g(points), (1, len(dofs), self.depth))
                lift[dofs] = values[0] - self.site.value
        return lift if lift.any() else None
