"""Condense infinitely many layers onto their outer curve (Ying, "Infinite Element Methods", 1995).

Seen from its two curves, a layer's matrix is [[P, B^T], [B, Q]], outer nodes first. K is the
stiffness of all layers inside a curve, and X the transfer matrix from one curve's values to the
next. Values and loads come as columns.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from fem_cli.arrays import EPSILON, Array, Index
from fem_cli.assemblers.infinite.layer import Layer


def combined_stiffness(layer: Array, doublings: int) -> Array:
    """The stiffness of 2^doublings similar layers, with the innermost curve left free."""
    half = len(layer) // 2
    outer, coupling, inner = layer[:half, :half], layer[half:, :half], layer[half:, half:]
    for _ in range(doublings):
        down, up = np.hsplit(np.linalg.solve(outer + inner, np.hstack([coupling, coupling.T])), 2)
        outer, inner, coupling = outer - coupling.T @ down, inner - coupling @ up, -coupling @ down
    return _symmetric(outer - coupling.T @ np.linalg.solve(inner, coupling))


def _symmetric(matrix: Array) -> Array:
    return np.asarray((matrix + matrix.T) / 2)


def _without_row_sums(matrix: Array) -> Array:
    """A constant has no energy. Rounding would give it the same in every layer, and so add up."""
    return np.asarray(matrix - np.diag(matrix.sum(axis=1)))


def _solve(factors: tuple[Array, Index], loads: Array) -> Array:
    return np.asarray(lu_solve(factors, loads, check_finite=False))


class Interiors:
    """The nodes inside a layer's quadrilaterals, eliminated block by block.

    Attributes:
        frames: The blocks that are left.
    """

    def __init__(self, layer: Layer, blocks: Array) -> None:
        self._layer, count = layer, layer.frame
        self._inverses = np.linalg.inv(blocks[:, count:, count:])
        self._from_frames = -np.linalg.solve(blocks[:, count:, count:], blocks[:, count:, :count])
        self.frames = blocks[:, :count, :count] + blocks[:, :count, count:] @ self._from_frames

    def _by_block(self, loads: Array) -> Array:
        return loads[self._layer.interior].reshape(*self._inverses.shape[:2], loads.shape[1])

    def carried(self, loads: Array) -> Array:
        """Loads on all nodes, with those on the interiors carried to the frames."""
        if not self._inverses.size:
            return loads
        return loads + self._layer.summed(
            self._from_frames.transpose(0, 2, 1) @ self._by_block(loads)
        )

    def fill(self, values: Array, loads: Array | None = None) -> None:
        """Give the interiors their values, from those on the frames."""
        layer = self._layer
        if self._inverses.size:
            inside = self._from_frames @ values[layer.block_dofs[:, : layer.frame]]
            if loads is not None:
                inside += self._inverses @ self._by_block(loads)
            values[layer.interior] = inside.reshape(-1, values.shape[1])


class Condensed:
    """A layer seen from its two curves.

    Attributes:
        matrix: [[P, B^T], [B, Q]]
        between: The map from the values on the curves to those of the radial nodes.
        radial_factors: Those of the radial nodes' own matrix.
    """

    def __init__(self, layer: Layer, blocks: Array) -> None:
        self.layer, self.interiors = layer, Interiors(layer, blocks)
        order = np.r_[layer.outer, layer.inner, layer.radial]
        numbers = np.full(layer.size, len(order))  # the Dirichlet nodes share a last row
        numbers[order] = np.arange(len(order))
        rows, size = numbers[layer.block_dofs[:, : layer.frame]], len(order) + 1
        places = rows[:, :, None] * size + rows[:, None, :]
        frames = np.bincount(places.ravel(), self.interiors.frames.ravel(), size**2)
        whole = frames.reshape(size, size)
        curves, radial = slice(2 * layer.width), slice(2 * layer.width, -1)
        self.matrix: Array = whole[curves, curves]
        self.between: Array = whole[radial, curves]
        self.radial_factors = None
        if self.between.size:
            self.radial_factors = lu_factor(whole[radial, radial], check_finite=False)
            self.between = -_solve(self.radial_factors, self.between)
            self.matrix = self.matrix + whole[curves, radial] @ self.between


class Extension:
    """The map from the values on a layer's outer curve to those on all its nodes, with no load."""

    def __init__(self, layer: Layer, interiors: Interiors, on_frames: Array) -> None:
        """`on_frames` is the map to the radial and the inner nodes."""
        self._layer, self._interiors, self._on_frames = layer, interiors, on_frames

    def __call__(self, outer: Array) -> Array:
        layer, columns = self._layer, outer.reshape(len(outer), -1)
        values = np.zeros((layer.size, columns.shape[1]))
        values[layer.outer] = columns
        values[layer.radial.start : layer.inner.stop] = self._on_frames @ columns
        self._interiors.fill(values)
        return values.reshape(layer.size, *outer.shape[1:])


class Step:
    """One layer on top of others, whose stiffness is `behind`.

    Attributes:
        transfer: X.
        stiffness: K on the layer's outer curve.
        extension: From that curve into the layer.
    """

    def __init__(self, condensed: Condensed, behind: Array) -> None:
        self._condensed, half = condensed, len(behind)
        from_outer, self._from_inner = np.hsplit(condensed.between, 2)
        matrix, coupling = condensed.matrix, condensed.matrix[half:, :half]
        self._factors = lu_factor(matrix[half:, half:] + behind, check_finite=False)
        self.transfer = -_solve(self._factors, coupling)
        self.stiffness = _symmetric(matrix[:half, :half] + coupling.T @ self.transfer)
        self._on_frames = np.vstack([from_outer + self._from_inner @ self.transfer, self.transfer])
        self.extension = Extension(condensed.layer, condensed.interiors, self._on_frames)

    def carried(self, loads: Array) -> Array:
        """Loads on all nodes, carried to the outer curve. It is the extension's transpose."""
        layer, loads = self._condensed.layer, self._condensed.interiors.carried(loads)
        return loads[layer.outer] + self._on_frames.T @ loads[layer.radial.start : layer.inner.stop]

    def solve(self, loads: Array) -> Array:
        """The values under loads, both on all nodes, if those on the outer curve are 0."""
        condensed, layer = self._condensed, self._condensed.layer
        carried, values = condensed.interiors.carried(loads), np.zeros(loads.shape)
        on_radial = carried[layer.radial]
        inner = _solve(self._factors, carried[layer.inner] + self._from_inner.T @ on_radial)
        values[layer.inner] = inner
        if condensed.radial_factors:
            own = _solve(condensed.radial_factors, on_radial)
            values[layer.radial] = own + self._from_inner @ inner
        condensed.interiors.fill(values, loads)
        return values


class Similar(Step):
    """One of infinitely many layers with the same matrix, which doubling sums."""

    def __init__(self, layer: Layer, blocks: Array, exponent: float) -> None:
        """`exponent` is that of the slowest mode, whose energy falls by ratio^(2 exponent)."""
        condensed = Condensed(layer, blocks)
        count = math.log(EPSILON / 20) / (2 * exponent * math.log(layer.ratio))
        doublings = max(1, math.ceil(math.log2(count)))
        holds_constants = layer.size == layer.free.stop
        if holds_constants:
            condensed.matrix = _without_row_sums(condensed.matrix)
        behind = combined_stiffness(condensed.matrix, doublings)
        super().__init__(condensed, _without_row_sums(behind) if holds_constants else behind)
        if holds_constants:
            self.stiffness = _without_row_sums(self.stiffness)
        self.blocks = blocks
        self._squares = [self.transfer]

    def summed(self, matrix: Array, factor: float) -> Array:
        """The sum over all k of factor^k (X^k)^T matrix X^k.

        It solves a Stein equation, by doubling (Smith, SIAM J. Appl. Math. 16 (1968), 198-201).
        """
        for square in self._squared_transfers():
            matrix = matrix + factor * (square.T @ matrix @ square)
            factor *= factor
            if factor < EPSILON:
                break
        return matrix

    def _squared_transfers(self) -> Iterator[Array]:
        yield from self._squares
        while True:
            self._squares.append(self._squares[-1] @ self._squares[-1])
            yield self._squares[-1]
