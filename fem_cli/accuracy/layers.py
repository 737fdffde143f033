"""Where an ODE can have a thin layer, and the cells that it needs, read from its Jacobian.

Collocation at Gauss points does not damp a fast mode in a cell that is too long for it. One missed
layer then spoils all cells, and no estimate shows where it lies. But a fast mode can only start
at an end, at a jump of the data, or at a turning point. So the mesh is graded away from those until
the mode has died out (Ascher and Weiss, SIAM J. Numer. Anal. 20, 1983).
"""

import math
from itertools import pairwise

import numpy as np

from fem_cli.accuracy.spacing import Limit
from fem_cli.arrays import Array
from fem_cli.assemblers.collocation.assembler import jumps_of
from fem_cli.assemblers.collocation.equations import CollocationEquations

_STIFF = 6.0  # a cell is too long for a mode that falls by the exponential of this within it
_DAMPING = 1.5  # times the points: the exponent in one cell at which a mode is damped best
_DISTANCES = 2.0 ** (np.arange(-110, 1) / 2)  # from a site, as shares of the room beside it
_DIGITS = 1e-13  # of a coordinate; a smaller distance from it is lost
_MOST_TURNING_POINTS = 16
_BRACKET_POINTS, _BRACKETS = 65, 3
_WAVE = 3.0  # a mode oscillates if its frequency is so many times its rate of decay
_MOST_WAVE_CUTS = 64  # of a cell at once
_SAFETY = 0.02  # the share of the accuracy that a layer's cells are planned for


def layer_limits(
    equations: CollocationEquations, state: Array, accuracy: float, with_waves: bool = False
) -> list[Limit]:
    """The largest cell sizes in the layers that the present mesh is too coarse for.

    A mode that oscillates is everywhere if it is anywhere, and a smooth solution may well lack it.
    So those count only `with_waves`.
    """
    with np.errstate(all="ignore"):
        layers = _Layers(equations, state, accuracy)
        return layers.limits() + (layers.wave_limits() if with_waves else [])


class _Layers:
    def __init__(self, equations: CollocationEquations, state: Array, accuracy: float) -> None:
        self.equations, self.state, self.accuracy = equations, state, accuracy
        self.nodes, self.lengths = equations.first.nodes, equations.first.lengths
        order = equations.first.element.size
        # A polynomial misses exp(-x) on a cell of length c by about 2 (c / 4)^order / order!.
        self.resolving = 4 * (_SAFETY * accuracy * math.factorial(order) / 2) ** (1 / order)
        outer = slice(None, None, max(equations.points.shape[1] - 1, 1))
        variables = equations.variables(state)
        self.outer_points = equations.points[:, outer].ravel()  # the first and last of each cell
        self.outer_rates = self.rates(equations.partials(variables)[..., outer])

    def rates(self, partials: Array) -> Array:
        """The eigenvalues of the linearised system of first order: (point, mode)."""
        ode = self.equations.ode
        partials = partials.reshape(*partials.shape[:2], -1).transpose(2, 0, 1)
        size = sum(ode.orders.values())
        lower, highest = partials[..., :size], partials[..., len(ode.carried) :]
        highest = highest * self.equations.softening
        try:
            rows = -np.linalg.solve(highest, lower) if len(ode.orders) > 1 else -lower / highest
        except np.linalg.LinAlgError:
            return np.zeros((len(partials), size))
        rows = np.where(np.isfinite(rows), rows, 0.0)
        if rows.shape[1:] == (1, 2):
            return _roots(*rows[:, 0].T)
        companion = np.zeros((len(partials), size, size)) + np.eye(size, k=1)
        companion[:, np.cumsum(list(ode.orders.values())) - 1] = rows
        return np.asarray(np.linalg.eigvals(companion))

    def rates_at(self, x: Array) -> Array:
        equations = self.equations
        if equations.ode.inside.is_linear:
            variables = equations.data_at(x) | dict.fromkeys(equations.ode.variables, x)
        else:
            variables = equations.variables_at(self.state, x)
        return self.rates(equations.partials(variables))

    def _in_each_cell(self, rates: Array) -> Array:
        """The largest size of some of the `outer_rates`."""
        return np.asarray(np.abs(rates).reshape(len(self.lengths), -1).max(axis=1))

    def wave_limits(self) -> list[Limit]:
        rates = self.outer_rates
        is_wave = np.abs(rates.imag) > _WAVE * np.abs(rates.real)
        sizes = self.resolving / self._in_each_cell(rates.imag * is_wave)
        sizes = np.maximum(sizes, self.lengths / _MOST_WAVE_CUTS)
        cells = np.flatnonzero(sizes < self.lengths)
        return list(zip(self.nodes[cells], self.nodes[cells + 1], sizes[cells], strict=True))

    def limits(self) -> list[Limit]:
        rates = self.outer_rates.real
        exponents = self._in_each_cell(rates) * self.lengths
        if not (exponents > _STIFF).any():
            return []
        pins = np.concatenate([self.nodes[:1], jumps_of(self.equations.problem), self.nodes[-1:]])
        sites = np.union1d(pins, self._turning_points(self.outer_points, rates.sum(axis=1)))
        limits = []
        for low, high in pairwise(sites):
            first = np.searchsorted(self.nodes[1:-1], low, "right")
            last = np.searchsorted(self.nodes[1:-1], high, "left")
            if exponents[first] > _STIFF and self._decays(first, 1):
                limits += self._graded(low, high - low, self.lengths[first])
            if exponents[last] > _STIFF and self._decays(last, -1):
                limits += self._graded(high, low - high, self.lengths[last])
        return limits

    def _decays(self, cell: int, direction: int) -> bool:
        """Whether some mode falls off in a cell, towards the right for 1 and the left for -1."""
        rates = self.outer_rates.real.reshape(len(self.lengths), -1)[cell]
        return bool((-direction * rates).max() * self.lengths[cell] > 1)

    def _turning_points(self, x: Array, trace: Array) -> list[float]:
        """Where a fast mode turns from growing to decaying, so that it falls off both ways."""
        exponents = self._in_each_cell(trace) * self.lengths
        each = len(x) // len(exponents)
        turns = np.flatnonzero((trace[:-1] > 0) & (trace[1:] <= 0))
        if not turns.size:
            return []
        strengths = np.maximum(exponents[turns // each], exponents[(turns + 1) // each])
        strongest = np.argsort(-strengths)[:_MOST_TURNING_POINTS]
        chosen = turns[strongest[strengths[strongest] > _STIFF / 2]]
        return [self._zero_of_the_trace(x[k], x[k + 1]) for k in chosen]

    def _zero_of_the_trace(self, low: float, high: float) -> float:
        share = 0.5
        for _ in range(_BRACKETS):
            x = np.linspace(low, high, _BRACKET_POINTS)
            trace = self.rates_at(x).real.sum(axis=1)
            after = int((trace <= 0).argmax())
            if not after:
                break
            low, high = x[after - 1], x[after]
            share = trace[after - 1] / (trace[after - 1] - trace[after])
            if (trace[after - 1] - trace[after]) * (high - low) < 1:
                break  # the bracket is narrower than the layer
        return low + share * (high - low)

    def _graded(self, site: float, room: float, length: float) -> list[Limit]:
        """For the modes that decay from a site. `room` has the sign of the direction."""
        distances = abs(room) * _DISTANCES
        distances = distances[distances > _DIGITS * abs(site)]
        if len(distances) < 2:
            return []
        places = site + math.copysign(1, room) * distances
        rates = self.rates_at(places)
        decays = (-math.copysign(1, room) * rates.real).clip(0)
        fastest_first = np.arange(len(rates))[:, None], np.argsort(-decays, axis=1)
        decays, moduli = decays[fastest_first], np.abs(rates[fastest_first])
        exponents = np.cumsum(decays * np.diff(distances, prepend=0.0)[:, None], axis=0)
        is_near = distances <= 2 * length
        # A term such as 2/x has a rate that is never large beside the distance, or never small.
        local = decays * distances[:, None]
        is_layer = (local[0] < 1) & (local[is_near] > _STIFF / 2).any(axis=0)
        limits = []
        for mode in np.flatnonzero(is_layer):
            sizes, stop = self._sizes(exponents[:, mode], moduli[:, mode], length)
            start = min(int(np.searchsorted(exponents[:, mode], 1.0)), stop)
            ends = [site, *places[start : stop + 1].tolist()]
            for k, size in enumerate(sizes[start : stop + 1].tolist()):
                limits.append((min(ends[k : k + 2]), max(ends[k : k + 2]), size))
        return limits

    def _sizes(self, exponents: Array, moduli: Array, length: float) -> tuple[Array, int]:
        """The cell size up to each distance from a site, and the last distance that needs one."""
        element = self.equations.first.element
        before = np.append(0.0, exponents[:-1])
        sizes = self.resolving * np.exp(before / element.size)
        sizes = np.minimum(sizes, _DAMPING * element.points) / moduli
        # What is left of the mode grows in a long cell, by one factor for each derivative.
        highest = max(self.equations.ode.orders.values())
        growth = (highest - 1) * np.log(np.maximum(moduli * length / element.points**2, 1.0))
        is_over = exponents >= -math.log(self.accuracy) + growth
        return sizes, int(is_over.argmax()) if is_over.any() else len(sizes) - 1


def _roots(constant: Array, linear: Array) -> Array:
    """Of r^2 = linear r + constant, without cancellation: (point, root)."""
    larger = (linear + np.copysign(1.0, linear) * np.sqrt(linear**2 + 4 * constant + 0j)) / 2
    roots = np.array([larger, -constant / larger]).T
    return np.where(np.isfinite(roots), roots, 0.0)
