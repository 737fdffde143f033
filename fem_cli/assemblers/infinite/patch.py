"""The patch of a corner: how it joins the mesh, and the function that a state has in it."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import Array, Index, Mask, chunks
from fem_cli.assemblers.infinite.element import CombinedElement
from fem_cli.assemblers.infinite.layer import GRADIENT, Layer
from fem_cli.assemblers.infinite.layers import Layers, Part
from fem_cli.assemblers.infinite.site import Site
from fem_cli.formula import number
from fem_cli.problem.problem import Problem
from fem_cli.problem.unknowns import VALUE, Derivative
from fem_cli.problem.weak_form import Term
from fem_cli.spaces.sampling import Drawing, Sample
from fem_cli.spaces.unstructured.space import SimplexSpace

# Figures leave out the layers that are smaller than these fractions of their patch.
_SMALLEST_DRAWN = 1e-4
_SMALLEST_OUTLINED = 0.01
_MOST_OUTLINED = 100  # layers of a patch
_AT_THE_CORNER = 1e-30  # of the patch; a point that is so near is the corner
_ON_A_SIDE = 1e-6  # radians


class Inside(NamedTuple):
    """A function in a patch. Near the corner it differs from a level by less than its rounding.

    Attributes:
        level: The corner's Dirichlet value. If it has none, any value near that of the function.
        layers: The rest: (node, layer).
    """

    level: float
    layers: Array


def _ring(space: SimplexSpace, site: Site) -> tuple[Array, Index]:
    """The vertices of a patch's outer edge about the corner, and its nodes, in order of theta."""
    topology, facets = space.mesh.topology, space.mesh.boundaries[site.ring]
    offsets = topology.p - site.corner.point[:, None]
    ends = topology.facets[:, facets]
    ends = ends[:, np.argsort(site.theta(offsets[:, ends].mean(axis=1)))]
    (x, other_x), (y, other_y) = offsets[:, ends]
    starts, stops = np.where(x * other_y > y * other_x, ends, ends[::-1])
    vertices = np.append(starts, stops[-1])
    # On the two faces of a crack, the angle does not tell the first node from the last.
    first, last = space.vertex_dofs[vertices[[0, -1]]]
    between = np.setdiff1d(space.dofs_on(facets), [first, last])
    by_angle = np.argsort(site.theta(space.nodes[:, between] - site.corner.point[:, None]))
    return offsets[:, vertices], np.concatenate([[first], between[by_angle], [last]])


class Patch:
    """The layers of one corner, and their combined element.

    Args:
        problem: The equation.
        site: The corner.
        space: That of the mesh around the patch.
        ratio: Of the layers, or `auto`.
        start: Where its part of a state begins. That holds an `Inside`.

    Attributes:
        dofs: The functions of the mesh at the free nodes of the outer curve.
        stop: Where its part of a state ends.
    """

    def __init__(
        self, problem: Problem, site: Site, space: SimplexSpace, ratio: float | str, start: int
    ) -> None:
        curve, dofs = _ring(space, site)
        if isinstance(ratio, str):
            ratio = math.exp(-site.corner.angle / (curve.shape[1] - 1))  # about square cells
        is_dirichlet = site.wedge.is_dirichlet
        self.site, self.origin = site, site.corner.point[:, None]
        self.layer = Layer(curve, ratio, space.degree, is_dirichlet)
        self.layers = Layers(problem, site, self.layer)
        self.dofs: Index = dofs[1:] if is_dirichlet[0] else dofs
        self.dofs = self.dofs[: self.layer.width]
        self.parts = self.layers.parts(problem.form.stiffness)
        self.element = CombinedElement(self.layers, self.parts)
        self._start, self.stop = start, start + 1 + self.layer.size * self.layers.depth

    def inside(self, state: Array) -> Inside:
        """The function that a state has in the patch."""
        layers = state[self._start + 1 : self.stop].reshape(self.layer.size, -1)
        return Inside(float(state[self._start]), layers)

    def extension(self, on_mesh: Array) -> Array:
        """Its part of the state that solves the equation in it, for these weights on the mesh."""
        if not any(self.site.wedge.is_dirichlet):
            return np.append(*self.element.levelled(on_mesh[self.dofs]))
        level = self.site.value
        return np.append(level, self.element.values(on_mesh[self.dofs] - level))

    def embedded(self, other: "Patch", state: Array) -> Array:
        """Its part of a state, for that of the same patch with a lower degree."""
        level, layers = other.inside(state)
        return np.append(level, self.layer.embedded(other.layer, layers))

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        layer, layers, inside = self.layer, self.layers, self.inside(state)
        for some in chunks(layers.depth, layer.area.weights.size):
            states, scales = inside.layers[:, some], layers.scales[some]
            points = layers.points(scales)
            weights = layers.weighted(layer.area.weights[..., None] * scales**2, points)
            values = layer.sampled(states + inside.level, VALUE)
            slopes = [layer.sampled(states / scales, d) for d in GRADIENT] if gradient else []
            yield Sample(points, weights, values, slopes)

    @cached_property
    def _integrals(self) -> Array:
        """Of the function of each node: (node, layer)."""
        one = self.layers.problem.capacity.made_from(number(1))
        return self.layers.load_of(Part(Term(one, trial=None), None))

    @property
    def volume(self) -> float:
        return float(self._integrals.sum())

    def integral(self, state: Array) -> float:
        level, layers = self.inside(state)
        return float((self._integrals * (layers + level)).sum())

    def deep_energy(self, state: Array) -> float:
        """What the layers past the last sampled one hold; a strong singularity leaves some."""
        deepest = self.inside(state).layers[self.layer.inner, -1]
        if not any(self.site.wedge.is_dirichlet):
            deepest = deepest - deepest.mean()
        return float(deepest @ self.element.similar.stiffness @ deepest)

    def vertices(self, state: Array) -> tuple[Array, Array]:
        """Those of the layers as columns, and the values there."""
        level, layers = self.inside(state)
        offsets = self.layer.curve[..., None] * self.layers.scales[:-1]
        return self.origin + offsets.reshape(2, -1), layers[self.layer.vertex_dofs].ravel() + level

    def _located(self, points: Array) -> tuple[Array, Index]:
        """For each point the size of the curve through it, inf off the wedge, and its segment."""
        curve, offsets = self.layer.curve, points - self.origin
        theta = np.where(offsets.any(axis=0), self.site.theta(offsets), 0.0)
        segments = np.searchsorted(self.site.theta(curve[:, 1:-1]), theta)
        start, step = curve[:, segments], np.diff(curve)[:, segments]
        sizes = (offsets[0] * step[1] - offsets[1] * step[0]) / (
            start[0] * step[1] - start[1] * step[0]
        )
        beyond = np.maximum(-theta, theta - self.site.corner.angle)
        is_in_the_wedge = beyond <= _ON_A_SIDE
        return np.where(is_in_the_wedge, sizes, np.inf), segments

    def contains(self, points: Array) -> Mask:
        """Which of the columns lie in the patch."""
        return self._located(points)[0] < 1

    def values(self, state: Array, points: Array, at_the_corner: float) -> Array:
        """The function at points of the patch."""
        values = self._evaluated(state, points, VALUE) + self.inside(state).level
        return np.where(np.isnan(values), at_the_corner, values)

    def gradients(self, state: Array, points: Array) -> Array:
        """(axis, point). A singular corner itself has none, so there they are not numbers."""
        site = self.site
        if site.wedge.exponents(1)[0] > 1 - _ON_A_SIDE:
            near = self.layers.scales[-2] * self.layer.curve[:, [self.layer.segments // 2]]
            is_nearer = self._located(points)[0] < self.layers.scales[-2]
            points = np.where(is_nearer, self.origin + near, points)
        return np.stack([self._evaluated(state, points, each) for each in GRADIENT])

    def _evaluated(self, state: Array, points: Array, derivative: Derivative) -> Array:
        """A derivative of the function less its level. It is not a number at the corner."""
        layer, inside = self.layer, self.inside(state)
        sizes, segments = self._located(points)
        off = np.flatnonzero(sizes > _AT_THE_CORNER)
        numbers = np.floor(np.log(sizes[off]) / math.log(layer.ratio)).astype(np.intp).clip(0)
        scales = layer.ratio**numbers
        offsets = (points[:, off] - self.origin) / scales
        dofs, table = layer.table_at(offsets, segments[off], derivative)
        weights = inside.layers[dofs, numbers.clip(max=self.layers.depth - 1)[:, None]]
        for k in np.unique(numbers[numbers >= self.layers.depth]):
            is_there = numbers == k
            weights[is_there] = self._deep_layer(inside, k)[dofs[is_there]]
        values = np.full(len(sizes), np.nan)
        values[off] = (table * weights).sum(axis=1) / scales ** len(derivative)
        return values

    def _deep_layer(self, inside: Inside, k: int) -> Array:
        """The weights in a layer past the last that a state holds. There, all are similar."""
        layer, similar = self.layer, self.element.similar
        transfer = np.linalg.matrix_power(similar.transfer, k - self.layers.depth)
        return similar.extension(transfer @ inside.layers[layer.inner, -1])

    def drawing(self, state: Array) -> Drawing:
        level, layers = self.inside(state)
        scales = self.layers.scales[self.layers.scales > _SMALLEST_DRAWN]
        drawing = self.layer.drawing(layers[:, : len(scales)] + level, scales)
        return replace(drawing, points=self.origin + drawing.points)

    def mesh_lines(self) -> Array:
        """The edges of the outer layers: (edges, 2 ends, 2 coordinates)."""
        scales = self.layers.scales[self.layers.scales > _SMALLEST_OUTLINED][:_MOST_OUTLINED]
        edges = np.multiply.outer(scales, self.layer.edges).reshape(-1, 2, 2)
        return np.asarray(self.site.corner.point + edges)
