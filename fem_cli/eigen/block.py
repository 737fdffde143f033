"""The lowest eigenpairs of a pencil that is too large to factorise cheaply.

The method is LOBPCG (Knyazev, SISC 23, 2001), on a block with a few spare vectors. It needs only
products and a preconditioner. That none is missed is shown afterwards: with the pairs that were
found moved out of the way, A - cut M must be positive definite.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.arrays import Array, chunks, dot
from fem_cli.eigen.pencil import Found, Pencil

Map = Callable[[Array], Array]

_MOST_ITERATIONS = 80  # a preconditioner that needs more is no match for factors
_DEPENDENT = 1e-11  # the squared length below which a direction adds nothing to the search space
_ATTEMPTS = 3  # each with a wider block
# Relative gaps between eigenvalues. The proof is quick in a wide one, and hopeless in a cluster.
_WIDE_GAP, _NO_GAP = 0.02, 1e-4
_WORST_RESIDUAL = 3e-7
_DRIFT = 1.5  # by this factor a converged vector's residual may grow before it is looked at again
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
    rows = np.empty((0, pencil.size)) if start is None else start
    width, iterations = block_width(count), 0
    for _ in range(_ATTEMPTS):
        loads = (pencil.mass.apply(pencil.random_vector(k)) for k in range(len(rows), width))
        try:
            block = _Block(pencil, [*rows, *(precondition(pencil.unit * load) for load in loads)])
            while block.improve(precondition, block.up_to_a_gap(count), tolerance):
                iterations += 1
                if iterations > _MOST_ITERATIONS:
                    return None
        except np.linalg.LinAlgError:
            return None  # the vectors are dependent
        if pairs := _proved(block, count, precondition):
            return Found(pairs, 0, "LOBPCG", iterations)
        # A cluster may fill the block, or the start may lack a mode.
        rows, width = block.vectors.copy(), block_width(block_width(width))
        del block
    return None


def _proved(block: "_Block", count: int, precondition: Map) -> Eigenpairs | None:
    pencil, needed = block.pencil, block.up_to_a_gap(count)
    if block.gaps()[needed - 1] < _NO_GAP:
        return None
    pairs = pencil.checked(block.vectors[:needed].copy())
    is_accurate = pairs.residuals.max() <= _DRIFT * _WORST_RESIDUAL
    if is_accurate and _is_complete(pencil, pairs, block.values[needed], precondition):
        return pairs[:count]
    return None


class _Block:
    """Ritz vectors as rows, with their products and the direction of their last change."""

    def __init__(self, pencil: Pencil, start: Sequence[Array]) -> None:
        self.pencil, self.width = pencil, len(start)
        # Rows for the vectors, their corrections and their directions; then A and M times those.
        self._space = np.empty((3, 3 * self.width, pencil.size))
        self._directions: Array | None = None
        # For each vector, a residual at which it was seen to be accurate enough.
        self._sufficient = np.zeros(self.width)
        self.values = np.empty(0)
        for row, vector in enumerate(start):
            self._enter(row, vector)
        self._rayleigh_ritz(self.width)

    @property
    def vectors(self) -> Array:
        return self._space[0, : self.width]

    def gaps(self) -> Array:
        """From each value to the next, relative to its distance from the first."""
        distances = self.values[1:] - self.values[0] + self.pencil.unit
        return np.asarray(np.diff(self.values) / distances)

    def up_to_a_gap(self, count: int) -> int:
        """How many values, and at least `count`, come before the first wide gap or the widest."""
        return count + int(self.gaps()[count - 1 :].clip(max=_WIDE_GAP).argmax())

    def _enter(self, row: int, vector: Array) -> None:
        plain, stiff, massive = self._space[:, row]
        plain[:] = vector
        stiff[:] = self.pencil.stiffness.matrix @ plain
        massive[:] = self.pencil.mass.matrix @ plain

    def _correction(self, row: int, precondition: Map, tolerance: float) -> Array | None:
        """None if the row's eigenvalue is within the tolerance."""
        vector, stiff, massive = self._space[:, row]
        value = self.values[row]
        residual = stiff - value * massive
        size = self.pencil.backward_error(value, vector, residual)
        if size <= self._sufficient[row]:
            return None
        correction = precondition(residual)
        error = dot(residual, correction) / (abs(value) + self.pencil.unit)
        if error > tolerance or size > _WORST_RESIDUAL:
            return correction
        self._sufficient[row] = min(_DRIFT * size, _WORST_RESIDUAL)
        return None

    def improve(self, precondition: Map, needed: int, tolerance: float) -> bool:
        """Take a step, unless the first `needed` values are within the tolerance."""
        active: list[int] = []
        for row in range(self.width):
            if row == needed and not active:
                return False
            if (correction := self._correction(row, precondition, tolerance)) is not None:
                self._enter(self.width + len(active), correction)
                active.append(row)
        rows = self.width + len(active)
        if self._directions is not None:
            for row in active:
                self._enter(rows, self._directions[row])
                rows += 1
        self._rayleigh_ritz(rows)
        return True

    def _rayleigh_ritz(self, rows: int) -> None:
        """Replace the vectors by the best that the first `rows` of the space hold."""
        space, known = self._space[:, :rows], len(self.values)
        plain, stiff, massive = space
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
        if known:
            self._directions = mixes[:, known:] @ plain[known:]
        for columns in chunks(self.pencil.size, rows):
            space[:, : self.width, columns] = mixes @ space[:, :, columns]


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
