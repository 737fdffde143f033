"""Infinitely many layers whose matrix is a polynomial in their size t.

Then the stiffness K and the extension into a layer are power series in t. Matching the powers in
the equations of one layer gives each term from those before. For a constant reaction it is a
series in lambda, for Ying's non-similar case. An array for several layers has them as columns.
"""

import math

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.infinite.condensation import Similar
from fem_cli.assemblers.infinite.layer import Layer
from fem_cli.errors import SolveError

_TOLERANCE = 1e-14  # for what the series leaves out, relative to the stiffness of a smooth mode
_UNFELT = 1e-4 * _TOLERANCE  # a term that is so small in a layer is skipped there
_MOST_TERMS = 24
_LAYERS_PER_TERM = 1.5  # a term costs about as much as condensing so many layers one by one
_MOST_ITERATIONS = 100  # where the series holds, each gains more than half a digit


class Series:
    """Terms are added while they cost less than the layers that they take in.

    Args:
        layer: The first layer.
        blocks: The matrix of each power of t.
        similar: The layers with only the matrix of the power 0.
        layers_per_term: How many layers cost as much as one more term.

    Attributes:
        skipped: The series holds from the layer for which t = ratio^skipped.
    """

    def __init__(
        self,
        layer: Layer,
        blocks: dict[int, Array],
        similar: Similar,
        layers_per_term: float = _LAYERS_PER_TERM,
    ) -> None:
        self._layer, self._similar, self._blocks = layer, similar, blocks
        self._stride = math.gcd(*blocks)  # only its multiples occur as powers
        self._stiffnesses = [similar.stiffness]
        self._extensions: list[Array] = []  # of the terms after the first
        self._sizes = [1.0]
        self.skipped = 0
        if self._stride:
            self._expand(layers_per_term)
        later = (extension[layer.inner] for extension in self._extensions)
        self._transfers = np.stack([similar.transfer, *later])

    def _expand(self, layers_per_term: float) -> None:
        layer, blocks, stride = self._layer, self._blocks, self._stride
        degree, zeros = max(blocks) // stride, np.zeros_like(blocks[0])
        # Side by side, the matrices meet the latest terms of the extension in one product.
        falling = np.concatenate([blocks.get(k * stride, zeros) for k in range(degree, 0, -1)], 2)
        rows = layer.block_dofs.shape[1]
        latest = np.empty((layer.segments, degree * rows, layer.width))  # a ring buffer
        extension = self._similar.extension(np.eye(layer.width))
        skipped = [math.inf, math.inf]
        for number in range(1, _MOST_TERMS + 1):
            slot, filled = (number - 1) % degree * rows, min(number, degree) * rows
            latest[:, slot : slot + rows] = extension[layer.block_dofs]
            matrices = np.roll(falling, number * rows, axis=2)[..., :filled]
            extension = self._add_term(layer.summed(matrices @ latest[:, :filled]))
            if number >= degree:
                skipped.append(self._layers_out_of_reach())
                if skipped[-1] <= 0 or skipped[-3] - skipped[-1] < 2 * layers_per_term:
                    break
        self.skipped = max(0, math.ceil(skipped[-1]))

    def _add_term(self, forces: Array) -> Array:
        """From the forces of the earlier terms in the layer itself. Returns the extension's."""
        inner, similar, number = self._layer.inner, self._similar, len(self._sizes)
        shrinking = self._layer.ratio**self._stride
        for k, stiffness in enumerate(self._stiffnesses[1:], start=1):
            forces[inner] += shrinking**k * (stiffness @ self._extensions[-k][inner])
        stiffness = similar.summed(similar.carried(forces), shrinking**number)
        forces[inner] += shrinking**number * (stiffness @ similar.transfer)
        self._stiffnesses.append((stiffness + stiffness.T) / 2)
        self._extensions.append(-similar.solve(forces))
        # A smooth mode of size 1 has an energy about as large as an entry of the diagonal.
        self._sizes.append(float(np.abs(stiffness).sum() / similar.stiffness.diagonal().min()))
        return self._extensions[-1]

    @property
    def _powers(self) -> Array:
        return self._stride * np.arange(len(self._sizes), dtype=float)

    def _layers_out_of_reach(self) -> float:
        """The terms that are left out are judged by the last, and by products of the others."""
        logarithms = np.log(np.maximum(self._sizes, np.finfo(float).tiny))
        totals = np.add.outer(self._powers, self._powers)
        is_left_out = totals >= self._powers[-1]
        excess = np.add.outer(logarithms, logarithms)[is_left_out] - math.log(_TOLERANCE)
        return float((excess / totals[is_left_out]).max()) / -math.log(self._layer.ratio)

    def terms(self, size: float) -> list[Array]:
        """Those of K on the outer curve of the layer of that size."""
        return [
            size**power * term for power, term in zip(self._powers, self._stiffnesses, strict=True)
        ]

    def _factors(self, sizes: Array, gain: float = 1.0) -> Array:
        """The powers of falling sizes: (term, layer). They are 0 where a term is not felt."""
        factors = sizes ** self._powers[:, None] * gain ** np.arange(len(self._sizes))[:, None]
        is_felt = np.abs(factors) * np.array(self._sizes)[:, None] > _UNFELT
        return np.where(np.logical_or.accumulate(is_felt[::-1])[::-1], factors, 0.0)

    def forces(self, sizes: Array, states: Array, lowest: int = 0) -> Array:
        """The matrices of the layers of these sizes, from a power on, times their states."""
        local = states[self._layer.block_dofs]
        total = np.zeros(local.shape)
        for power, blocks in self._blocks.items():
            if power >= lowest:
                felt = np.count_nonzero(sizes**power > _UNFELT)
                total[..., :felt] += blocks @ (local[..., :felt] * sizes[:felt] ** power)
        return self._layer.summed(total)

    def condensed_loads(self, sizes: Array, loads: Array) -> tuple[Array, Array]:
        """Carry the loads of some layers outwards. Those of deeper ones fall as their sizes do.

        Returns:
            The load on the first layer's outer curve, and the offsets for `values`.
        """
        layer, factors = self._layer, self._factors(sizes)
        own, loads = self._similar.carried(loads), loads.copy()
        for extension, felt in zip(self._extensions, _later(factors), strict=True):
            own[:, : len(felt)] += felt * (extension.T @ loads[:, : len(felt)])
        falling = np.eye(layer.width) - layer.ratio * self._similar.transfer.T
        load = np.linalg.solve(falling, layer.ratio * own[:, -1])
        for k, count in reversed(list(enumerate(np.count_nonzero(factors, axis=0)))):
            loads[layer.inner, k] += load
            load = own[:, k] + factors[:count, k] @ (load @ self._transfers[:count])
        return load, self._solved(sizes, loads)

    def _solved(self, sizes: Array, loads: Array) -> Array:
        """`Step.solve` for each layer, by iteration with that of the similar one."""
        layer = self._layer
        change = self._similar.solve(loads)
        values, heights = change.copy(), np.abs(change).max(axis=0)
        for _ in range(_MOST_ITERATIONS):
            is_open = np.abs(change).max(axis=0) > _TOLERANCE * heights
            if not (self._stride and is_open.any()):
                return values
            count = np.flatnonzero(is_open)[-1] + 1
            change, sizes, heights = change[:, :count], sizes[:count], heights[:count]
            forces = self.forces(sizes, change, lowest=1)
            factors = _later(self._factors(layer.ratio * sizes))
            for stiffness, felt in zip(self._stiffnesses[1:], factors, strict=True):
                behind = np.s_[layer.inner, : len(felt)]
                forces[behind] += felt * (stiffness @ change[behind])
            change = -self._similar.solve(forces)
            values[:, :count] += change
        raise SolveError("the layers of an infinite element did not settle; use lagrange")

    def values(self, sizes: Array, outer: Array, offsets: Array | None, gain: float = 1.0) -> Array:
        """(node, layer), from the values on the first layer's outer curve.

        If the matrix has only one power besides 0, `gain` multiplies that one.
        """
        factors = self._factors(sizes, gain)
        curves = self._curves(factors, outer, offsets)
        values = self._similar.extension(curves.T)
        for extension, felt in zip(self._extensions, _later(factors), strict=True):
            values[:, : len(felt)] += felt * (extension @ curves[: len(felt)].T)
        return values if offsets is None else values + offsets

    def levelled(self, sizes: Array, outer: Array, offsets: Array | None) -> tuple[float, Array]:
        """A level near the corner's value, and `values` less it, if no side is Dirichlet.

        The level is taken off before the layers are passed, or its rounding would swamp the faint
        modes in the deep ones. The first term carries a constant unchanged.
        """
        factors = self._factors(sizes)
        level = float(self._curves(factors, outer, offsets)[-1].mean())
        if self._extensions:
            of_one = np.column_stack([extension.sum(axis=1) for extension in self._extensions])
            drift = level * of_one @ factors[1:]
            offsets = drift if offsets is None else offsets + drift
        return level, self.values(sizes, outer - level, offsets)

    def _curves(self, factors: Array, outer: Array, offsets: Array | None) -> Array:
        """The values on the outer curve of each layer: (layer, node)."""
        curves = np.empty((factors.shape[1], self._layer.width))
        for k, count in enumerate(np.count_nonzero(factors, axis=0)):
            curves[k] = outer
            outer = factors[:count, k] @ (self._transfers[:count] @ outer)
            if offsets is not None:
                outer += offsets[self._layer.inner, k]
        return curves


def _later(factors: Array) -> list[Array]:
    """Those of each term after the first, in as many layers as feel it."""
    return [row[: np.count_nonzero(row)] for row in factors[1:]]
