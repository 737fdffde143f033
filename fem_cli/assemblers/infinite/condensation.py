"""Condense infinitely many layers onto their outer curve (Ying, "Infinite Element Methods", 1995).

Seen from its two curves, a layer's matrix is [[P, B^T], [B, Q]], outer nodes first. K is the
stiffness of all layers inside a curve, and X the transfer matrix from one curve's values to the
next. Here values are those of free nodes, and an array for several layers has them as columns.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from fem_cli.arrays import EPSILON, Array, Sparse, largest
from fem_cli.assemblers.infinite.layer import Layer
from fem_cli.errors import SolveError

_TOLERANCE = 1e-14  # for what a series leaves out, relative to the stiffness of a smooth mode
_MOST_TERMS = 24
_LAYERS_PER_TERM = 1  # a term of the series costs about as much as condensing so many layers
_MOST_ITERATIONS = 100  # where a series holds, each gains more than half a digit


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


class Middle:
    """The equations of the nodes between a layer's curves. Linear triangles have none."""

    def __init__(self, layer: Layer, matrix: Sparse) -> None:
        self.rows = matrix[layer.middle]
        own = self.rows[:, layer.middle]
        # These nodes are numbered along the layer, which makes their matrix banded.
        self._factors = splu(own.tocsc(), permc_spec="NATURAL") if own.shape[0] else None

    def solve(self, loads: Array) -> Array:
        """Their values, if those on the curves are 0."""
        return loads if self._factors is None else np.asarray(self._factors.solve(loads))


class Condensed:
    """A layer seen from its two curves.

    Attributes:
        matrix: [[P, B^T], [B, Q]]
        between: The map from the values on the curves to those of the middle nodes.
    """

    def __init__(self, layer: Layer, matrix: Sparse) -> None:
        self.middle = Middle(layer, matrix)
        curves = np.r_[layer.outer, layer.inner]
        coupling = self.middle.rows[:, curves]
        self.between = -self.middle.solve(coupling.toarray())
        self.matrix: Array = matrix[curves][:, curves].toarray() + coupling.T @ self.between


class Step:
    """One layer on top of others, whose stiffness is `behind`.

    Attributes:
        transfer: X.
        stiffness: K on the layer's outer curve.
    """

    def __init__(self, layer: Condensed, behind: Array) -> None:
        self._middle, half = layer.middle, len(behind)
        self._from_outer, self._from_inner = np.hsplit(layer.between, 2)
        coupling = layer.matrix[half:, :half]
        self._factors = lu_factor(layer.matrix[half:, half:] + behind, check_finite=False)
        self.transfer: Array = -lu_solve(self._factors, coupling, check_finite=False)
        self.stiffness = _symmetric(layer.matrix[:half, :half] + coupling.T @ self.transfer)

    def extension(self) -> Array:
        """The map from the values on the outer curve to the rest: middle nodes, then inner ones."""
        return np.vstack([self._from_outer + self._from_inner @ self.transfer, self.transfer])

    def solve(self, loads: Array) -> Array:
        """The values of the rest under loads on it, if those on the outer curve are 0."""
        on_middle, on_inner = np.split(loads, [len(self._from_inner)])
        on_inner = on_inner + self._from_inner.T @ on_middle
        inner = lu_solve(self._factors, on_inner, check_finite=False)
        return np.concatenate([self._middle.solve(on_middle) + self._from_inner @ inner, inner])


class Similar(Step):
    """One of infinitely many layers with the same matrix, which doubling sums."""

    def __init__(self, layer: Layer, matrix: Sparse, exponent: float) -> None:
        """`exponent` is that of the slowest mode, whose energy falls by ratio^(2 exponent)."""
        condensed = Condensed(layer, matrix)
        count = math.log(EPSILON / 20) / (2 * exponent * math.log(layer.ratio))
        doublings = max(1, math.ceil(math.log2(count)))
        super().__init__(condensed, combined_stiffness(condensed.matrix, doublings))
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


class Series:
    """Infinitely many layers whose matrix is a polynomial in their size t.

    Then K and the extension are power series in t. Matching the powers in the equations of one
    layer gives each term from those before. For a constant reaction this is the series in
    lambda of Ying's non-similar case. Terms are added while they cost less than the layers that
    they take in.

    Args:
        layer: The first layer.
        matrices: That of each power of t.
        similar: The layers with only the matrix of the power 0.

    Attributes:
        skipped: The series holds from the layer for which t = ratio^skipped.
    """

    def __init__(self, layer: Layer, matrices: dict[int, Sparse], similar: Similar) -> None:
        self._layer, self._matrices, self._similar = layer, matrices, similar
        self._stiffnesses = {0: similar.stiffness}
        self._extensions = {0: similar.extension()}
        self._sizes = {0: 1.0}
        self.skipped = 0
        if stride := math.gcd(*matrices):
            self._expand(stride)
        self._powers = np.array(list(self._sizes))
        self._transfers = np.stack([each[-layer.width :] for each in self._extensions.values()])

    def _expand(self, stride: int) -> None:
        layer = self._layer
        blocks = {
            power: (matrix[layer.free, layer.outer].toarray(), matrix[layer.free, layer.rest])
            for power, matrix in self._matrices.items()
            if power
        }
        skipped = [math.inf, math.inf]
        for power in range(stride, stride * _MOST_TERMS + 1, stride):
            self._add_term(power, blocks)
            if power >= max(blocks):
                skipped.append(self._layers_out_of_reach())
                if skipped[-1] <= 0 or skipped[-3] - skipped[-1] < 2 * _LAYERS_PER_TERM:
                    break
        self.skipped = max(0, math.ceil(skipped[-1]))

    def _add_term(self, power: int, blocks: dict[int, tuple[Array, Sparse]]) -> None:
        """`blocks` has the columns of the outer nodes and of the rest, of each matrix."""
        width, ratio, similar = self._layer.width, self._layer.ratio, self._similar
        forces = np.zeros((self._layer.free.stop, width))
        for own, (of_outer, of_rest) in blocks.items():
            if own == power:
                forces += of_outer
            if own <= power:
                forces += of_rest @ self._extensions[power - own]
        for own, stiffness in self._stiffnesses.items():
            if own:
                forces[-width:] += ratio**own * (stiffness @ self._extensions[power - own][-width:])
        on_outer, on_rest = forces[:width], forces[width:]
        stiffness = similar.summed(on_outer + self._extensions[0].T @ on_rest, ratio**power)
        on_rest[-width:] += ratio**power * (stiffness @ similar.transfer)
        self._stiffnesses[power] = _symmetric(stiffness)
        self._extensions[power] = -similar.solve(on_rest)
        # A smooth mode of size 1 has an energy about as large as an entry of the diagonal.
        self._sizes[power] = float(np.abs(stiffness).sum() / similar.stiffness.diagonal().min())

    def _layers_out_of_reach(self) -> float:
        """The terms that are left out are judged by the last, and by products of the others."""
        powers = np.array(list(self._sizes))
        logarithms = np.log(np.maximum(list(self._sizes.values()), np.finfo(float).tiny))
        totals = np.add.outer(powers, powers)
        is_left_out = totals >= powers[-1]
        excess = np.add.outer(logarithms, logarithms)[is_left_out] - math.log(_TOLERANCE)
        return float((excess / totals[is_left_out]).max()) / -math.log(self._layer.ratio)

    def stiffness(self, size: float) -> Array:
        """K on the outer curve of the layer of that size."""
        return np.asarray(sum(size**power * term for power, term in self._stiffnesses.items()))

    def _factors(self, sizes: Array) -> Array:
        """The powers of each layer's size: (term, layer). They are 0 where a term is negligible."""
        factors = sizes ** self._powers[:, None]
        is_felt = factors * np.array(list(self._sizes.values()))[:, None] > EPSILON**1.25
        return np.where(np.logical_or.accumulate(is_felt[::-1])[::-1], factors, 0.0)

    def _terms(self, sizes: Array) -> Iterator[tuple[Array, Array, slice]]:
        """Each term of the extension, with its factors in the first layers, which feel it."""
        for extension, factors in zip(self._extensions.values(), self._factors(sizes), strict=True):
            felt = slice(np.count_nonzero(factors))
            yield extension, factors[felt], felt

    def forces(self, sizes: Array, states: Array) -> Array:
        """The matrices of the layers of these sizes, times their states on all nodes."""
        terms = (sizes**power * (matrix @ states) for power, matrix in self._matrices.items())
        return np.asarray(sum(terms))

    def condensed_loads(self, sizes: Array, loads: Array) -> tuple[Array, Array]:
        """Carry the loads of some layers outwards. Those of deeper ones fall as their sizes do.

        Returns:
            The load on the first layer's outer curve, and the offsets for `values`.
        """
        layer, factors = self._layer, self._factors(sizes)
        own, on_rest = loads[layer.outer].copy(), loads[layer.rest].copy()
        for extension, factor, felt in self._terms(sizes):
            own[:, felt] += factor * (extension.T @ on_rest[:, felt])
        falling = np.eye(layer.width) - layer.ratio * self._similar.transfer.T
        load = np.linalg.solve(falling, layer.ratio * own[:, -1])
        for k, count in reversed(list(enumerate(np.count_nonzero(factors, axis=0)))):
            on_rest[-layer.width :, k] += load
            load = own[:, k] + factors[:count, k] @ (load @ self._transfers[:count])
        return load, self._solved(sizes, on_rest)

    def _solved(self, sizes: Array, loads: Array) -> Array:
        """`Step.solve` for each layer, by iteration with that of the similar one."""
        layer = self._layer
        blocks = {p: matrix[layer.rest, layer.rest] for p, matrix in self._matrices.items() if p}
        values = self._similar.solve(loads)
        change, heights = values.copy(), np.abs(values).max(axis=0)
        for _ in range(_MOST_ITERATIONS):
            is_open = np.abs(change).max(axis=0) > EPSILON * heights
            if not (blocks and is_open.any()):
                return values
            count = np.flatnonzero(is_open)[-1] + 1
            change, sizes, heights = change[:, :count], sizes[:count], heights[:count]
            forces = sum(sizes**power * (block @ change) for power, block in blocks.items())
            for (power, stiffness), factors in zip(
                self._stiffnesses.items(), self._factors(layer.ratio * sizes), strict=True
            ):
                if power:
                    felt = np.s_[-layer.width :, : np.count_nonzero(factors)]
                    forces[felt] += factors[felt[1]] * (stiffness @ change[felt])
            change = -self._similar.solve(forces)
            values[:, :count] += change
        raise SolveError(
            f"the layers of an infinite element did not settle, by {largest(change):.1e}; "
            "use lagrange"
        )

    def values(self, sizes: Array, outer: Array, offsets: Array | None) -> Array:
        """(free node, layer), from the values on the first layer's outer curve."""
        layer, factors = self._layer, self._factors(sizes)
        values = np.zeros((layer.free.stop, len(sizes)))
        if offsets is not None:
            values[layer.rest] = offsets
        for k, count in enumerate(np.count_nonzero(factors, axis=0)):
            values[layer.outer, k] = outer
            outer = values[layer.inner, k] + factors[:count, k] @ (self._transfers[:count] @ outer)
            values[layer.inner, k] = outer
        for extension, factor, felt in self._terms(sizes):
            middle = extension[: -layer.width] @ values[layer.outer, felt]
            values[layer.middle, felt] += factor * middle
        return values
