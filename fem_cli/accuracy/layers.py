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
from fem_cli.geometry.points import Points

_STIFF = 6.0  # a cell is too long for a mode that falls by the exponential of this within it
_DAMPING = 1.5  # times the points: the exponent in one cell at which a mode is damped best
_DISTANCES = 2.0 ** (np.arange(-110, 1) / 2)  # from a site, as shares of the room beside it
_DIGITS = 1e-13  # of a coordinate; a smaller distance from it is lost
_MOST_TURNING_POINTS = 16
_BRACKET_POINTS, _BRACKETS = 33, 2
_SAFETY = 0.02  # the share of the accuracy that a layer's cells are planned for


def layer_limits(equations: CollocationEquations, state: Array, accuracy: float) -> list[Limit]:
    """The largest cell sizes in the layers that the present mesh is too coarse for."""
    with np.errstate(all="ignore"):
        return _Layers(equations, state, accuracy).limits()


class _Layers:
    def __init__(self, equations: CollocationEquations, state: Array, accuracy: float) -> None:
        self.equations, self.state, self.accuracy = equations, state, accuracy
        self.nodes, self.lengths = equations.first.nodes, equations.first.lengths

    def rates(self, variables: Points) -> Array:
        """The eigenvalues of the linearised system of first order: (point, mode)."""
        ode = self.equations.ode
        partials = self.equations.partials(variables).transpose(2, 0, 1)
        size = sum(ode.orders.values())
        lower, highest = partials[..., :size], partials[..., len(ode.carried) :]
        highest = highest * self.equations.softening
        try:
            rows = -np.linalg.solve(highest, lower) if len(ode.orders) > 1 else -lower / highest
        except np.linalg.LinAlgError:
            return np.zeros((len(partials), size))
        companion = np.zeros((len(partials), size, size)) + np.eye(size, k=1)
        companion[:, np.cumsum(list(ode.orders.values())) - 1] = np.where(
            np.isfinite(rows), rows, 0
        )
        return np.asarray(np.linalg.eigvals(companion))

    def rates_at(self, x: Array) -> Array:
        equations = self.equations
        if equations.ode.inside.is_linear:
            return self.rates(equations.data_at(x) | dict.fromkeys(equations.ode.variables, x))
        return self.rates(equations.variables_at(self.state, x))

    def limits(self) -> list[Limit]:
        shape = self.equations.points.shape
        outer = {  # the first and the last collocation point of each cell
            name: np.broadcast_to(values, shape)[:, [0, -1]].ravel()
            for name, values in self.equations.variables(self.state).items()
        }
        rates = self.rates(outer).real
        exponents = np.abs(rates).reshape(len(self.lengths), -1).max(axis=1) * self.lengths
        if not (exponents > _STIFF).any():
            return []
        pins = np.concatenate([self.nodes[:1], jumps_of(self.equations.problem), self.nodes[-1:]])
        sites = np.union1d(pins, self._turning_points(outer["x"], rates.sum(axis=1)))
        limits = []
        for low, high in pairwise(sites):
            first = np.searchsorted(self.nodes[1:-1], low, "right")
            last = np.searchsorted(self.nodes[1:-1], high, "left")
            if exponents[first] > _STIFF:
                limits += self._graded(low, high - low, self.lengths[first])
            if exponents[last] > _STIFF:
                limits += self._graded(high, low - high, self.lengths[last])
        return limits

    def _turning_points(self, x: Array, trace: Array) -> list[float]:
        """Where a fast mode turns from growing to decaying, so that it falls off both ways."""
        exponents = np.abs(trace).reshape(-1, 2).max(axis=1) * self.lengths
        turns = np.flatnonzero((trace[:-1] > 0) & (trace[1:] <= 0))
        strengths = np.maximum(exponents[turns // 2], exponents[(turns + 1) // 2])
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
        order = element.size
        # A polynomial misses exp(-x) on a cell of length c by about 2 (c / 4)^order / order!.
        first = 4 * (_SAFETY * self.accuracy * math.factorial(order) / 2) ** (1 / order)
        before = np.append(0.0, exponents[:-1])
        sizes = np.minimum(first * np.exp(before / order), _DAMPING * element.points) / moduli
        # What is left of the mode grows in a long cell, by one factor for each derivative.
        highest = max(self.equations.ode.orders.values())
        growth = (highest - 1) * np.log(np.maximum(moduli * length / element.points**2, 1.0))
        is_over = exponents >= -math.log(self.accuracy) + growth
        return sizes, int(is_over.argmax()) if is_over.any() else len(sizes) - 1
