"""The deep layers of a patch in an eigenproblem, as a stiffness and a mass matrix.

Their combined element K(lambda) is what is left of stiffness - lambda mass on their outer curve. It
holds to rounding for the eigenvalues up to some bound, and only from some layer on.
"""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg

from fem_cli.arrays import EPSILON, Array, largest
from fem_cli.assemblers.infinite.element import CombinedElement
from fem_cli.assemblers.infinite.layers import Part
from fem_cli.assemblers.infinite.patch import Patch
from fem_cli.assemblers.infinite.series import Series

_TOLERANCE = 1e-13  # for an eigenvalue, relative
# With q = lambda capacity r^2 / diffusion, the term in q^2 moves an eigenvalue by about this share
# of q^2, times the square of what is left of the mode at the radius r.
_CURVATURE = 0.02
_LAYERS_PER_TERM = 0.2  # a term of a series costs as much as so many layers of unknowns
_NOISE = 100 * EPSILON  # in the terms of a series, relative to the largest entry of each


def capacity_strength(patch: Patch) -> Array:
    """In each layer, q for an eigenvalue of 1."""
    (part,) = patch.layers.parts(patch.layers.problem.form.mass)
    return patch.layers.strength(part)


def _shifted(patch: Patch, eigenvalue: float) -> list[Part]:
    return patch.parts + patch.layers.parts(patch.layers.problem.form.mass, -eigenvalue)


class Tail(ABC):
    """The layers from `first` on.

    Attributes:
        stiffness: On the free nodes of their outer curve, and then on any unknowns of its own.
        mass: Likewise.
    """

    first: int
    stiffness: Array
    mass: Array

    @abstractmethod
    def values(self, eigenvalue: float, outer: Array) -> Array:
        """(node, layer) for a mode with these values on the outer curve."""


def tail_of(patch: Patch, bound: float) -> Tail:
    """For the eigenvalues up to `bound` in size."""
    parts = _shifted(patch, bound)
    is_constant = all(patch.layers.values(part).shape[-1] == 1 for part in parts)
    if is_constant and not any(part.power for part in patch.parts):
        tail = Pade(patch, bound)
        if np.linalg.eigvalsh(tail.mass)[0] > 0:
            return tail
    return Secant(patch, bound)


class Secant(Tail):
    """So deep that K is the line through its values at 0 and at the bound."""

    def __init__(self, patch: Patch, bound: float) -> None:
        layers, self._bound = patch.layers, bound
        strengths = bound * capacity_strength(patch)
        others = sum(layers.strength(part) for part in patch.parts if part.power)
        errors = _CURVATURE * strengths**2
        if any(patch.site.wedge.is_dirichlet):
            # A mode falls like a power of r, from the patch's edge or from its own wavelength.
            falls = np.maximum(layers.scales[:-1], np.sqrt(strengths + others)).clip(max=1)
            errors *= falls ** (2 * patch.site.wedge.exponents(1)[0])
        is_too_high = (errors > _TOLERANCE) | (strengths + others > 1)
        self.first = min(int(np.flatnonzero(is_too_high).max(initial=0)) + 1, layers.depth - 1)
        self._low, self._high = (
            CombinedElement(layers, parts, self.first, patch.element.similar)
            for parts in (patch.parts, _shifted(patch, bound))
        )
        self.stiffness = self._low.matrix
        self.mass = (self._low.matrix - self._high.matrix) / bound

    def values(self, eigenvalue: float, outer: Array) -> Array:
        low, high = self._low.values(outer), self._high.values(outer)
        return np.asarray(low + eigenvalue / self._bound * (high - low))


class Pade(Tail):
    """For constant coefficients and no reaction, where K is a power series in lambda.

    Let E extend the outer curve's values for lambda = 0, and let A and M be the matrices inside.
    The term in lambda^k is -E^T M (A^-1 M)^(k - 1) E. So the terms are the products, in A and in M,
    of the functions (A^-1 M)^k E. Galerkin's method with these functions needs nothing more, and
    gives a Pade approximant that agrees with the series. Few of them are independent.
    """

    def __init__(self, patch: Patch, bound: float) -> None:
        layers, self._bound = patch.layers, bound
        polynomial = layers.polynomial(_shifted(patch, bound), 0)
        self._series = Series(
            patch.layer, polynomial.blocks, patch.element.similar, _LAYERS_PER_TERM
        )
        self.first = min(polynomial.start + self._series.skipped, layers.depth - 1)
        self._sizes = layers.scales[self.first : -1] / layers.scales[polynomial.start]
        static, *moments = self._series.terms(self._sizes[0])
        moments = [-term for term in moments] or [np.zeros_like(static)]
        self.stiffness, self.mass = static, moments[0] / bound
        if count := (len(moments) - 1) // 2:
            self._add_unknowns(moments, count)

    def _add_unknowns(self, moments: list[Array], count: int) -> None:
        """From so many powers of A^-1 M. Cholesky's method with pivots picks the functions."""
        energies, masses = (
            np.block([moments[shift + k : shift + k + count] for k in range(count)])
            for shift in (1, 2)
        )
        least = _TOLERANCE * float(self.stiffness.diagonal().min()) / len(self.stiffness)
        least = max(least, _NOISE * largest(energies))
        factor, pivots, rank, _ = scipy.linalg.lapack.dpstrf(energies, tol=least, lower=True)
        if energies.diagonal().max() <= least:
            return
        chosen = pivots[:rank] - 1
        inverse = scipy.linalg.solve_triangular(factor[:rank, :rank], np.eye(rank), lower=True)
        coupling = inverse @ np.vstack(moments[1 : count + 1])[chosen]
        # A little more mass keeps rounding from making it indefinite.
        own = masses[np.ix_(chosen, chosen)] + _NOISE * largest(masses) * np.eye(rank)
        own = inverse @ own @ inverse.T
        mass = np.block([[moments[0], coupling.T], [coupling, (own + own.T) / 2]])
        self.mass = mass / self._bound
        self.stiffness = scipy.linalg.block_diag(self.stiffness, np.eye(rank))

    def values(self, eigenvalue: float, outer: Array) -> Array:
        return self._series.values(self._sizes, outer, None, eigenvalue / self._bound)
