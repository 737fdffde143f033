"""The combined element of Ying, section 1: infinitely many layers, seen from their outer curve.

A reaction, a Robin term and a variable diffusion make the layers differ, by amounts that fade
towards the corner. A power series sums them from some depth on. The layers above that are
condensed one at a time. All values here are u less the corner's Dirichlet value.
"""

from collections.abc import Sequence

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.infinite.condensation import Condensed, Extension, Similar, Step
from fem_cli.assemblers.infinite.layers import Layers, Part
from fem_cli.assemblers.infinite.series import Series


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
        exponent = layers.site.wedge.exponents(1)[0]
        self.similar = similar or Similar(layer, polynomial.blocks[0], exponent)
        self._series = Series(layer, polynomial.blocks, self.similar)
        start = min(polynomial.start + self._series.skipped, layers.depth - 1)
        self._sizes = layers.scales[start:-1] / layers.scales[polynomial.start]
        self._first = first

        self.matrix: Array = np.sum(self._series.terms(self._sizes[0]), axis=0)
        self.load: Array = np.zeros(layer.width)
        self._offsets: Array | None = None
        loads, lift = layers.loads(parts), layers.lift
        if lift is not None:
            loads = np.zeros(lift.shape) if loads is None else loads
            loads[:, start:] -= self._series.forces(self._sizes, lift[:, start:])
        if loads is not None:
            self.load, self._offsets = self._series.condensed_loads(self._sizes, loads[:, start:])

        # Of each layer above the series: its values are extension(those of its curve) + offsets.
        self._singles: list[tuple[Extension, Array]] = []
        for k in reversed(range(first, start)):
            blocks = layers.blocks(parts, k)
            load = np.zeros((layer.size, 1)) if loads is None else loads[:, [k]]
            if lift is not None:
                load -= layer.product(blocks, lift[:, [k]])
            load[layer.inner, 0] += self.load
            step = Step(Condensed(layer, blocks), self.matrix)
            self.matrix, self.load = step.stiffness, step.carried(load)[:, 0]
            self._singles.insert(0, (step.extension, step.solve(load)[:, 0]))

    def values(self, outer: Array) -> Array:
        """(node, layer) in its layers, from the values at the free nodes of its outer curve."""
        states, outer = self._through_the_singles(outer)
        values = np.column_stack([*states, self._series.values(self._sizes, outer, self._offsets)])
        lift = self._layers.lift
        return values if lift is None else values + lift[:, self._first :]

    def levelled(self, outer: Array) -> tuple[float, Array]:
        """A level near the corner's value, and `values` less it, if no side is Dirichlet."""
        states, outer = self._through_the_singles(outer)
        level, deep = self._series.levelled(self._sizes, outer, self._offsets)
        return level, np.column_stack([*(state - level for state in states), deep])

    def _through_the_singles(self, outer: Array) -> tuple[list[Array], Array]:
        """The values in each layer above the series, and those on the curve where it starts."""
        states: list[Array] = []
        for extension, offsets in self._singles:
            states.append(extension(outer) + offsets)
            outer = states[-1][self._layers.first.inner]
        return states, outer
