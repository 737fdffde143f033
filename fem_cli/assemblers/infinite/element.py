"""The combined element of Ying, section 1: infinitely many layers, seen from their outer curve.

A reaction, a Robin term and a variable diffusion make the layers differ, by amounts that fade
towards the corner. A power series sums them from some depth on. The layers above that are
condensed one at a time. All values here are u less the corner's Dirichlet value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fem_cli.arrays import Array, Sparse
from fem_cli.assemblers.infinite.condensation import Condensed, Middle, Series, Similar, Step
from fem_cli.assemblers.infinite.layers import Layers, Part


class _Single(NamedTuple):
    """What is kept of a layer that is condensed by itself, to find the values in it."""

    matrix: Sparse
    transfer: Array
    offset: Array  # the inner curve has the values transfer @ (those of the outer) + offset
    load: Array  # on all nodes


class CombinedElement:
    """The layers from `first` on, as one element.

    Args:
        layers: Those of the patch.
        parts: The terms of the matrix.
        first: The number of the outermost layer.
        similar: That of another element on these layers with the same diffusion, to save work.

    Attributes:
        matrix: The stiffness, on the free nodes of the outer curve.
        load: The load on them, that of the sides' Dirichlet values included.
        similar: What the layers tend to.
    """

    def __init__(
        self, layers: Layers, parts: Sequence[Part], first: int = 0, similar: Similar | None = None
    ) -> None:
        self._layers, layer = layers, layers.first
        polynomial = layers.polynomial(parts, first)
        matrices = {power: layer.matrix(entries) for power, entries in polynomial.entries.items()}
        self.similar = similar or Similar(layer, matrices[0], layers.site.wedge.exponents(1)[0])
        self._series = Series(layer, matrices, self.similar)
        start = min(polynomial.start + self._series.skipped, layers.depth - 1)
        self._sizes = layers.scales[start:-1] / layers.scales[polynomial.start]
        self._first = first

        self.matrix = self._series.stiffness(self._sizes[0])
        self.load: Array = np.zeros(layer.width)
        self._offsets: Array | None = None
        loads, lift = layers.loads(parts), layers.lift
        if lift is not None:
            loads = np.zeros(lift.shape) if loads is None else loads
            loads[:, start:] -= self._series.forces(self._sizes, lift[:, start:])
        if loads is not None:
            self.load, self._offsets = self._series.condensed_loads(self._sizes, loads[:, start:])

        self._singles: list[_Single] = []
        for k in reversed(range(first, start)):
            matrix = layer.matrix(layers.entries(parts, k))
            load = np.zeros(layer.size) if loads is None else loads[:, k].copy()
            if lift is not None:
                load -= matrix @ lift[:, k]
            self._put_on_top(matrix, load)

    def _put_on_top(self, matrix: Sparse, load: Array) -> None:
        layer = self._layers.first
        step = Step(Condensed(layer, matrix), self.matrix)
        load[layer.inner] += self.load
        offsets = np.zeros(layer.size)
        offsets[layer.rest] = step.solve(load[layer.rest])
        self.matrix, self.load = step.stiffness, (load - matrix @ offsets)[layer.outer]
        self._singles.insert(0, _Single(matrix, step.transfer, offsets[layer.inner], load))

    def values(self, outer: Array) -> Array:
        """(node, layer) in its layers, from the values at the free nodes of its outer curve."""
        layers, layer = self._layers, self._layers.first
        values = np.zeros((layer.size, layers.depth - self._first))
        for state, single in zip(values.T, self._singles, strict=False):
            state[layer.outer] = outer
            state[layer.inner] = outer = single.transfer @ outer + single.offset
            middle = Middle(layer, single.matrix)
            state[layer.middle] = middle.solve(single.load[layer.middle] - middle.rows @ state)
        in_the_series = self._series.values(self._sizes, outer, self._offsets)
        values[layer.free, len(self._singles) :] = in_the_series
        return values if layers.lift is None else values + layers.lift[:, self._first :]
