"""Eigenpairs of a pencil that is not symmetric, as that of ghost cells on a curve is.

There is no inertia to count. Instead Arnoldi's method runs again from a new random start, apart
from the invariant subspace that it has found, until a run adds nothing that is wanted (Lehoucq and
Sorensen, SIMAX 17, 1996). The eigenvalues are ordered by their real parts.
"""

from functools import partial

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.arrays import Array, dot, norm
from fem_cli.eigen.inertia import Solve, stable_solve
from fem_cli.eigen.pencil import Found, Pencil, Wanted
from fem_cli.errors import SolveError

_DENSE_UP_TO = 200  # unknowns
_DENSE_SHARE = 0.2  # of the spectrum; to find more of it, the dense method is faster
_TOLERANCE = 1e-13
_FURTHER = 3  # eigenvalues that each later run seeks
_NEW_DIRECTION = 1e-8  # a vector adds to the subspace if this share of it lies outside


def unsymmetric_eigenpairs(pencil: Pencil, wanted: Wanted) -> Found:
    """With `near`, all lower eigenvalues are found too, so that the modes' numbers are known."""
    shift = _lower_bound(pencil)
    solve = stable_solve(pencil, shift)
    if solve is None:
        raise SolveError("the shifted matrix is singular; use another mesh or basis")
    inverted = partial(_inverted, pencil, solve)
    count = wanted.count
    while True:
        is_dense = pencil.size <= _DENSE_UP_TO or count > _DENSE_SHARE * pencil.size
        basis = np.eye(pencil.size) if is_dense else _dominant_subspace(pencil, solve, count + 1)
        inverses, mixes = scipy.linalg.eig(basis @ np.array([inverted(row) for row in basis]).T)
        values = shift + pencil.unit / inverses
        order = np.argsort(values.real, kind="stable")
        chosen = wanted.among(values.real[order])
        if is_dense or chosen.stop <= count:
            break
        count *= 2
    picked = order[chosen]
    values, vectors = values[picked], mixes.T[picked] @ basis / np.sqrt(pencil.mass_diagonal)
    imaginary = float(np.max(np.abs(values.imag) / (np.abs(values) + pencil.unit)))
    algorithm = "dense" if is_dense else "shift-invert Arnoldi"
    return Found(_real_pairs(pencil, values, vectors), chosen.start, algorithm, None, imaginary)


def _lower_bound(pencil: Pencil) -> float:
    """Below the real parts, by Gershgorin's theorem. That needs a diagonal mass, as steps have."""
    if pencil.mass.matrix.count_nonzero() > pencil.size:
        return pencil.floor - pencil.unit
    diagonal, sizes = pencil.stiffness_diagonal, abs(pencil.stiffness.matrix)
    bounds = []
    for weights in (np.ones(pencil.size), 1 / np.sqrt(pencil.mass_diagonal)):  # any give a bound
        radii = sizes @ weights / weights - np.abs(diagonal)
        bounds.append(float(np.min((diagonal - radii) / pencil.mass_diagonal)))
    return max(bounds) - pencil.unit


def _inverted(pencil: Pencil, solve: Solve, vector: Array) -> Array:
    """unit (A - shift M)^-1 M, on unknowns that are scaled to masses of 1."""
    roots = np.sqrt(pencil.mass_diagonal)
    return roots * solve(pencil.unit * pencil.mass.apply(vector / roots))


def _dominant_subspace(pencil: Pencil, solve: Solve, count: int) -> Array:
    """Orthonormal rows. Their span holds the vectors of the eigenvalues nearest the shift."""
    basis, sizes = np.empty((0, pencil.size)), np.empty(0)
    generator = np.random.default_rng(0)

    def deflated(vector: Array) -> Array:
        mapped = _inverted(pencil, solve, vector - (basis @ vector) @ basis)
        return np.asarray(mapped - (basis @ mapped) @ basis)

    while True:
        operator = LinearOperator((pencil.size,) * 2, deflated, dtype=float)
        start = generator.standard_normal(pencil.size)
        try:
            inverses, vectors = eigs(
                operator, _FURTHER if len(basis) else count, v0=start, tol=_TOLERANCE
            )
        except ArpackError:
            raise SolveError("Arnoldi's method does not converge; use closure: face") from None
        if len(basis) and np.abs(inverses).max() <= np.sort(sizes)[-count]:
            return basis
        sizes = np.append(sizes, np.abs(inverses))
        spanning = np.vstack([vectors.real.T, vectors.imag.T])
        spanning -= spanning @ basis.T @ basis
        basis = np.vstack([basis, scipy.linalg.orth(spanning.T, _NEW_DIRECTION).T])


def _real_pairs(pencil: Pencil, values: Array, vectors: Array) -> Eigenpairs:
    """A complex pair gives the real and the imaginary part of its vector, which span its plane."""
    stiffness, mass = pencil.stiffness.matrix, pencil.mass.matrix
    modes = np.where(values.imag[:, None] < 0, vectors.imag, vectors.real)
    residuals, roundings = np.empty((2, len(values)))
    for row, (value, vector, mode) in enumerate(zip(values, vectors, modes, strict=True)):
        residual = stiffness @ vector - value * (mass @ vector)
        residuals[row] = pencil.backward_error(value.real, np.abs(vector), np.abs(residual))
        mode /= norm(mode)
        mode /= np.sqrt(dot(mode, mass @ mode))
        roundings[row] = pencil.rounding(value.real, mode)
    return Eigenpairs(values.real, modes, residuals, roundings)
