"""The polynomials of one function on one cell, in the local coordinate s from 0 to 1.

A function of order m has the Taylor terms 1, s, ..., s^(m-1), and then the m-fold integrals of the
first k Legendre polynomials. Like the monomials of Ascher, Pruess and Russell (SIAM J. Numer. Anal.
20, 1983), these take no differences of values, so tiny cells lose no digits. Each has the largest
size 1, so every weight is in the function's own unit, and the last ones show the error.
"""

import math
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import Chebyshev, Legendre, Polynomial

from fem_cli.arrays import Array, gauss

_UNIT = (0.0, 1.0)
_SIZE_SAMPLES = 201


class Element:
    """Tables have a row for each polynomial, and a column for each point.

    Attributes:
        order: m.
        points: k.
        size: The number of polynomials, m + k.
        factorials: Of 0 to m - 1. A Taylor weight times its factorial is a derivative in s.
    """

    def __init__(self, order: int, points: int) -> None:
        self.order, self.points, self.size = order, points, order + points
        self.factorials = np.array([math.factorial(j) for j in range(order)], dtype=float)
        taylor = [Polynomial.basis(j).convert(_UNIT, Chebyshev) for j in range(order)]
        highest = [Legendre.basis(n, _UNIT).convert(_UNIT, Chebyshev) for n in range(points)]
        grid = np.linspace(0, 1, _SIZE_SAMPLES)
        highest = [each / np.abs(each.integ(order, lbnd=0)(grid)).max() for each in highest]
        # Chebyshev coefficients: (derivative, polynomial, degree).
        self._series = np.zeros((order + 1, self.size, self.size))
        for j, series in enumerate(self._series):
            polynomials = [each.deriv(j) for each in taylor]
            polynomials += [each.integ(order - j, lbnd=0) for each in highest]
            for row, polynomial in zip(series, polynomials, strict=True):
                row[: len(polynomial.coef)] = polynomial.coef

    def table(self, derivative: int, s: Array) -> Array:
        """The derivative of that order with respect to s."""
        chebyshev = np.cos(np.arange(self.size)[:, None] * np.arccos(2 * s - 1))
        table: Array = self._series[derivative] @ chebyshev
        if derivative < self.order:
            table[derivative + 1 :, s == 0] = 0.0  # exactly, and not but for rounding
        return table

    @cached_property
    def at_the_points(self) -> Array:
        """At the collocation points: (derivative, polynomial, point)."""
        return np.array([self.table(j, gauss(self.points)[0]) for j in range(self.order + 1)])

    @cached_property
    def at_the_end(self) -> Array:
        """The Taylor weights about s = 1: (Taylor term, polynomial)."""
        exact = [[math.comb(n, j) for n in range(self.order)] for j in range(self.order)]
        # The m-fold integrals are polynomials, so their Chebyshev coefficients sum to the value.
        table: Array = self._series[:-1].sum(axis=2) / self.factorials[:, None]
        table[:, : self.order] = exact
        for j in range(self.order):
            table[j, 2 * self.order - j :] = 0.0  # by the orthogonality of Legendre polynomials
        return table

    @cached_property
    def rule(self) -> tuple[Array, Array]:
        """A Gauss rule that is dense enough to show the largest error within a few percent."""
        return gauss(2 * self.size + 1)

    @cached_property
    def at_the_rule(self) -> tuple[Array, Array]:
        """The values and the first derivatives."""
        return self.table(0, self.rule[0]), self.table(1, self.rule[0])

    @cached_property
    def interpolation(self) -> Array:
        """Takes a row of values at `size` Gauss points to a row of weights."""
        return np.linalg.inv(self.table(0, gauss(self.size)[0]))

    @cached_property
    def from_the_highest(self) -> Array:
        """Takes a row of m-th derivatives at the collocation points to the last k weights."""
        return np.linalg.inv(self.at_the_points[-1, self.order :])


@cache
def element_of(order: int, points: int) -> Element:
    return Element(order, points)
