"""The lowest eigenpairs of a pencil that is too large to factorise cheaply.

The method is LOBPCG (Knyazev, SISC 23, 2001), on a block with a few spare vectors. It needs only
products and a preconditioner. That none is missed is shown afterwards: with the pairs that were
found moved out of the way, A - cut M must be positive definite.
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.arrays import Array, dot
from fem_cli.eigen.pencil import Found, Pencil

Map = Callable[[Array], Array]

_MOST_ITERATIONS = 80  # a preconditioner that needs more is no match for factors
_DEPENDENT = 1e-11  # the squared length below which a direction adds nothing to the search space
_GAP = 0.02  # of the wanted eigenvalues' spread; the cut lies in the first gap that is so wide
_WORST_RESIDUAL = 1e-7
# The proof's residual must fall by this factor. A random load would have to be as nearly orthogonal
# to a missed mode for that to happen.
_PROOF_REDUCTION, _MOST_PROOF_STEPS = 1e-6, 400
_FEWEST_SPARE, _SPARE_SHARE = 4, 0.2


def block_width(count: int) -> int:
    """The spare vectors speed up the last wanted ones, and find a gap behind them."""
    return count + max(_FEWEST_SPARE, round(_SPARE_SHARE * count))


def block_eigenpairs(
    pencil: Pencil, count: int, precondition: Map, start: Array | None, tolerance: float
) -> Found | None:
    """None if the iteration is slow, or its result cannot be proved complete.

    Args:
        pencil: A symmetric one.
        count: Of the lowest eigenvalues.
        precondition: Positive definite, and about the inverse of A shifted to be so.
        start: `block_width` rows that are near the eigenvectors, if any are known.
        tolerance: For the relative error of each eigenvalue.
    """
    if start is None:
        loads = (pencil.mass.apply(pencil.random_vector(k)) for k in range(block_width(count)))
        start = np.array([precondition(pencil.unit * load) for load in loads])
    try:
        block = _Block(pencil, start)
        for iteration in range(_MOST_ITERATIONS):
            needed = _up_to_a_gap(block.values, count, pencil.unit)
            if block.improve(precondition, needed or count, tolerance):
                continue
            if needed is None:
                return None  # a cluster fills the block
            pairs = pencil.checked(block.vectors[:needed])
            is_accurate = pairs.residuals.max() <= _WORST_RESIDUAL
            if is_accurate and _is_complete(pencil, pairs, block.values[needed], precondition):
                return Found(pairs[:count], 0, "LOBPCG", iteration)
            break
    except np.linalg.LinAlgError:
        pass  # the start's vectors are dependent
    return None


def _up_to_a_gap(values: Array, count: int, unit: float) -> int | None:
    """How many of the values, and at least `count`, come before a clear gap."""
    spread = values[count - 1] - values[0] + unit
    wide = np.flatnonzero(np.diff(values[count - 1 :]) > _GAP * spread)
    return count + int(wide[0]) if wide.size else None


class _Block:
    """Ritz vectors as rows, with their products and the direction of their last change."""

    def __init__(self, pencil: Pencil, start: Array) -> None:
        self.pencil, self.width = pencil, len(start)
        # Rows for the vectors, their corrections and their directions; then A and M times those.
        self._space = np.empty((3, 3 * self.width, pencil.size))
        self._directions: Array | None = None
        self.values = np.empty(0)
        for row, vector in enumerate(start):
            self._enter(row, vector)
        self._rayleigh_ritz(self.width, known=0)

    @property
    def vectors(self) -> Array:
        return self._space[0, : self.width]

    def _enter(self, row: int, vector: Array) -> None:
        plain, stiff, massive = self._space[:, row]
        plain[:] = vector
        stiff[:], massive[:] = self.pencil.stiffness.apply(plain), self.pencil.mass.apply(plain)

    def improve(self, precondition: Map, needed: int, tolerance: float) -> bool:
        """Take a step, unless the first `needed` values are within the tolerance."""
        _, stiff, massive = self._space
        rows, active = self.width, []
        for k, value in enumerate(self.values):
            if k == needed and not active:
                return False
            residual = stiff[k] - value * massive[k]
            correction = precondition(residual)
            # This product is about the eigenvalue's error.
            if dot(residual, correction) > tolerance * (abs(value) + self.pencil.unit):
                self._enter(rows, correction)
                rows += 1
                active.append(k)
        if self._directions is not None:
            for k in active:
                self._enter(rows, self._directions[k])
                rows += 1
        self._rayleigh_ritz(rows, known=self.width)
        return True

    def _rayleigh_ritz(self, rows: int, known: int) -> None:
        """On the first `rows` of the space, of which `known` are Ritz vectors already."""
        plain, stiff, massive = self._space[:, :rows]
        stiffness = _gram(plain, stiff[known:], self.values)
        mass = _gram(plain, massive[known:], np.ones(known))
        lengths = np.sqrt(mass.diagonal())
        sizes, axes = scipy.linalg.eigh(mass / np.outer(lengths, lengths))
        is_kept = sizes > _DEPENDENT
        if np.count_nonzero(is_kept) < self.width:
            raise np.linalg.LinAlgError
        axes = axes[:, is_kept] / np.sqrt(sizes[is_kept]) / lengths[:, None]
        values, mixes = scipy.linalg.eigh(axes.T @ stiffness @ axes, axes.T @ mass @ axes)
        self.values, mixes = values[: self.width], (axes @ mixes[:, : self.width]).T
        vectors = mixes[:, known:] @ plain[known:]
        if known:
            self._directions = vectors
            vectors = mixes[:, :known] @ plain[:known]
            vectors += self._directions
        for row, vector in enumerate(vectors):
            self._enter(row, vector)


def _gram(vectors: Array, products: Array, diagonal: Array) -> Array:
    """A symmetric matrix of inner products. Its first rows and columns are known to be diagonal."""
    known = len(diagonal)
    gram = np.diag(np.append(diagonal, np.zeros(len(products))))
    gram[known:] = products @ vectors.T
    gram[:known, known:] = gram[known:, :known].T
    return gram


def _is_complete(pencil: Pencil, pairs: Eigenpairs, following: float, precondition: Map) -> bool:
    """Whether no other eigenvalue lies below a cut between the pairs and the `following` value.

    Adding a matrix of rank k to A - cut M can remove at most k negative eigenvalues. The conjugate
    gradient method then tests the sum. As long as it meets no negative curvature, it cannot shrink
    the residual's part along a negative eigenvector, which a random load has.
    """
    cut = pairs.values[-1] + (following - pairs.values[-1]) / 8
    massive = np.array([pencil.mass.apply(vector) for vector in pairs.vectors])
    lift = cut - min(pairs.values[0], 0.0) + pencil.unit  # which the preconditioner expects
    shifted = pencil.shifted(cut)
    # The load is smoothed once, which gives the low modes a large share of it.
    noise = pencil.mass.apply(pencil.unit * pencil.random_vector(0))
    residual = pencil.mass.apply(precondition(noise))
    direction = precondition(residual)
    first = size = dot(residual, direction)
    for _ in range(_MOST_PROOF_STEPS):
        mapped = shifted @ direction + (lift * (massive @ direction)) @ massive
        curvature = dot(direction, mapped)
        if not curvature > 0:
            return False
        residual -= size / curvature * mapped
        correction = precondition(residual)
        last, size = size, dot(residual, correction)
        if size <= _PROOF_REDUCTION**2 * first:
            return True
        direction = correction + size / last * direction
    return False
