"""The pencil A - lambda M, what is asked of it, and the check of every answer."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.algebra.operator import Operator
from fem_cli.arrays import EPSILON, Array, Sparse, dot, norm
from fem_cli.errors import SolveError

# A row's entries add up to about twice its diagonal, and each carries a few rounding errors.
_ROUNDING = 4 * EPSILON


@dataclass(frozen=True)
class Wanted:
    """`count` eigenvalues: the lowest, or else those that are nearest to `near`."""

    count: int
    near: float | None = None

    def among(self, values: Array) -> slice:
        """Of rising values, those that are wanted. Of two that are as near, the lower is."""
        if self.near is None:
            return slice(0, self.count)
        # A window moves up as long as it would gain a nearer value than it loses.
        middles = values[: -self.count] / 2 + values[self.count :] / 2
        first = int(np.count_nonzero(middles < self.near))
        return slice(first, first + self.count)


@dataclass(frozen=True)
class Found:
    """Consecutive eigenpairs.

    Attributes:
        pairs: In rising order.
        skipped: How many eigenvalues come before them.
        algorithm: Its name, for the record.
        iterations: Those of a block iteration, if one was used.
        imaginary: The largest imaginary part that was dropped, relative to its eigenvalue.
    """

    pairs: Eigenpairs
    skipped: int
    algorithm: str
    iterations: int | None = None
    imaginary: float = 0.0


class Pencil:
    """Everything here is free of units, and of the scale of each unknown.

    Args:
        stiffness: A.
        mass: M, which is positive definite.
        floor: A guess at a lower bound of the spectrum. It saves work, and is never trusted.
    """

    def __init__(self, stiffness: Operator, mass: Operator, floor: float = 0.0) -> None:
        self.stiffness, self.mass, self.floor = stiffness, mass, floor
        self.size = stiffness.size
        self.stiffness_diagonal, self.mass_diagonal = stiffness.diagonal(), mass.diagonal()
        with np.errstate(all="ignore"):
            self._quotients = self.stiffness_diagonal / self.mass_diagonal
        if not ((self.mass_diagonal > 0).all() and np.isfinite(self._quotients).all()):
            raise SolveError(
                "the capacity vanishes on a whole cell, or the eigenvalues overflow; "
                "keep the capacity positive, or rescale the problem's units"
            )

    @cached_property
    def unit(self) -> float:
        """A positive number, about as large as the gaps between the lowest eigenvalues or less.

        By Weyl's law, the eigenvalue of number n grows like n^(2 / dimension).
        """
        quotients = np.abs(np.concatenate([self._quotients, self._quotients - self.floor]))
        least = quotients[quotients > EPSILON * np.abs(self.floor)].min(initial=np.inf)
        if np.isinf(least):
            return 1.0  # A is zero
        return float(least / self.size ** (2 / self.stiffness.dimension))

    @property
    def largest_quotient(self) -> float:
        """Of the two diagonals. The highest eigenvalue is no less, and seldom much more."""
        return float(self._quotients.max())

    def row_sizes(self, value: float) -> Array:
        """Of A - value M, were there no cancellation."""
        of_the_mass = (abs(value) + self.unit) * self.mass_diagonal
        return np.asarray(np.abs(self.stiffness_diagonal) + of_the_mass)

    def shifted(self, shift: float) -> Sparse:
        """A - shift M."""
        return sparse.csr_array(self.stiffness.matrix - shift * self.mass.matrix)

    def random_vector(self, seed: int) -> Array:
        """One that favours no unknown for its mass. Seeds make the results repeat."""
        values = np.random.default_rng(seed).standard_normal(self.size)
        return np.asarray(values / np.sqrt(self.mass_diagonal))

    def backward_error(self, value: float, vector: Array, residual: Array) -> float:
        """The size of a residual, beside that of the terms whose sum it is."""
        roots = np.sqrt(self.row_sizes(value))
        return norm(residual / roots) / norm(vector * roots)

    def rounding(self, value: float, vector: Array) -> float:
        """How far rounding the entries may move the eigenvalue of a normalised vector."""
        return _ROUNDING * dot(vector * self.row_sizes(value), vector)

    def checked(self, vectors: Array) -> Eigenpairs:
        """The rows, normalised in place, with their Rayleigh quotients and their residuals."""
        values, residuals, roundings = np.empty((3, len(vectors)))
        for row, vector in enumerate(vectors):
            massive = self.mass.apply(vector)
            length = np.sqrt(dot(vector, massive))
            vector /= length
            stiff = self.stiffness.apply(vector)
            value = values[row] = dot(vector, stiff)
            residuals[row] = self.backward_error(value, vector, stiff - value / length * massive)
            roundings[row] = self.rounding(value, vector)
        return Eigenpairs(values, vectors, residuals, roundings).rising()
