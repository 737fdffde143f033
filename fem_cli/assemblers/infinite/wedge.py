"""The true modes r^exponent T(theta) of a corner, about which the diffusion is constant by sectors.

In a sector, take the coordinates z that make the diffusion a scalar k. A mode is the real part of
w = C z^exponent, and k Im w is the flux through a ray. Both are continuous from sector to sector.
The argument of w is Pruefer's angle, which rises with the exponent and so counts the modes.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Array
from fem_cli.geometry.domain import Corner
from fem_cli.problem.regularity import direction


def polar_angle(corner: Corner, offsets: Array) -> Array:
    """Anticlockwise from the first edge, with the branch cut in the middle of the missing wedge."""
    spare = math.pi - corner.angle / 2
    angle = np.arctan2(offsets[1], offsets[0]) - corner.heading
    return np.asarray((angle + spare) % (2 * math.pi) - spare)


@dataclass(frozen=True)
class _Sector:
    """The part of a wedge between the polar angles `start` and `stop`.

    Attributes:
        stretch: The map that makes its diffusion a scalar and keeps areas.
        diffusion: That scalar.
    """

    heading: float
    start: float
    stop: float
    stretch: Array
    diffusion: float

    def logarithm(self, theta: Array | float) -> Array:
        """Of z at the distance 1, with its argument counted from the start of the sector."""

        def with_the_turn_by_the_stretch(theta: Array | float) -> Array:
            unit = direction(self.heading + theta)
            image = self.stretch @ unit
            turn = np.log((image[0] + 1j * image[1]) / (unit[0] + 1j * unit[1]))
            return np.asarray(turn + 1j * theta)

        origin = with_the_turn_by_the_stretch(self.start).imag
        return np.asarray(with_the_turn_by_the_stretch(theta) - 1j * origin)


class Wedge:
    """A corner with its kinds of condition and its diffusion.

    Args:
        corner: The corner.
        is_dirichlet: For its first and its second edge.
        rays: The polar angles of both edges, and of those between materials, rising.
        tensors: The diffusion between each two rays, which is positive definite.
    """

    def __init__(
        self, corner: Corner, is_dirichlet: tuple[bool, bool], rays: Array, tensors: Sequence[Array]
    ) -> None:
        self.is_dirichlet, self.rays = is_dirichlet, rays
        self._sectors = []
        for start, stop, tensor in zip(rays, rays[1:], tensors, strict=False):
            values, vectors = np.linalg.eigh(tensor)
            mean = float(np.sqrt(values).prod())
            stretch = vectors * np.sqrt(mean / values) @ vectors.T
            self._sectors.append(_Sector(corner.heading, start, stop, stretch, mean))
        self._angles = [float(sector.logarithm(sector.stop).imag) for sector in self._sectors]

    def exponents(self, count: int) -> Array:
        """Of the first modes, the constant left out."""
        first = 1.0 if self.is_dirichlet[0] == self.is_dirichlet[1] else 0.5
        turns = (first + np.arange(count)) * math.pi
        if len(self._sectors) == 1:
            return np.asarray(turns / self._angles[0])
        from scipy.optimize import brentq

        def gap(exponent: float, turn: float) -> float:
            return self._turn(exponent) - turn

        # Between two sectors, the argument stays in its quadrant.
        most = (turns[-1] + len(self._sectors) * math.pi) / sum(self._angles)
        return np.array([brentq(gap, 0, most, (turn,), xtol=1e-15) for turn in turns])

    def _turn(self, exponent: float) -> float:
        """How far the argument of w rises from the first edge to the second."""
        start = -math.pi / 2 if self.is_dirichlet[0] else 0.0
        argument, diffusion = start, self._sectors[0].diffusion
        for sector, angle in zip(self._sectors, self._angles, strict=True):
            half_turns = math.pi * round(argument / math.pi)
            slope = math.tan(argument - half_turns) * diffusion / sector.diffusion
            argument = half_turns + math.atan(slope) + exponent * angle
            diffusion = sector.diffusion
        return argument - start

    def mode(self, exponent: float, radii: Array, theta: Array) -> Array:
        """In the first sector it is |z|^exponent times the sine or cosine of exponent arg z."""
        first = self._sectors[0]
        w = cmath.exp(exponent * first.logarithm(0.0).item())
        if self.is_dirichlet[0]:
            w *= -1j
        diffusion, values = first.diffusion, np.empty(len(theta))
        for sector in self._sectors:
            w = w.real + 1j * w.imag * diffusion / sector.diffusion
            factor = w / cmath.exp(exponent * sector.logarithm(sector.start).item())
            is_reached = theta >= (-math.inf if sector is first else sector.start)
            powers = np.exp(exponent * sector.logarithm(theta[is_reached]))
            values[is_reached] = (factor * powers).real
            w = factor * cmath.exp(exponent * sector.logarithm(sector.stop).item())
            diffusion = sector.diffusion
        return np.asarray(radii**exponent * values)
