"""How many eigenvalues lie below a shift: as many as A - shift M has negative pivots.

That is Sylvester's law of inertia (Parlett, The Symmetric Eigenvalue Problem, chapter 3).
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fem_cli.arrays import Array, norm
from fem_cli.eigen.pencil import Pencil
from fem_cli.errors import SolveError
from fem_cli.solvers.direct import factorise_sparse

Solve = Callable[[Array], Array]

# Elimination without pivoting may be unstable. Its count is believed up to this backward error.
_STABLE = 1e-9
# Each shift that is tried as a lower bound lies so many times further down than the last.
_STRIDE_ABOVE_THE_GUESS, _STRIDE_BELOW_THE_GUESS = 16.0, 4.0
_MOST_BISECTIONS = 40
_UNEVEN_HALF = 0.4871  # a round share would often meet an eigenvalue


@dataclass(frozen=True)
class Factors:
    """Those of A - shift M, without pivoting. `below` eigenvalues are less than `shift`."""

    shift: float
    below: int
    solve: Solve


def _factorised(pencil: Pencil, shift: float, pivots: bool) -> tuple[sparse.linalg.SuperLU, Solve]:
    """The factors of the matrix with its rows and columns scaled alike, and the solve."""
    # Powers of 2 scale without rounding.
    scales = np.exp2(-np.round(np.log2(pencil.row_sizes(shift)) / 2))
    matrix = pencil.shifted(shift)
    matrix.data *= scales[matrix.indices]
    matrix.data *= np.repeat(scales, np.diff(matrix.indptr))
    factors = factorise_sparse(matrix, definite=not pivots)
    return factors, lambda load: scales * factors.solve(scales * load)


def stable_solve(pencil: Pencil, shift: float) -> Solve | None:
    """With A - shift M, by LU with pivoting. None if the matrix is singular."""
    try:
        return _factorised(pencil, shift, pivots=True)[1]
    except SolveError:
        return None


def counted(pencil: Pencil, shift: float) -> Factors | None:
    """None if a pivot is zero, or so small that the count cannot be trusted."""
    try:
        factors, solve = _factorised(pencil, shift, pivots=False)
    except SolveError:
        return None
    if (factors.perm_r != factors.perm_c).any():
        return None
    below = int(np.count_nonzero(factors.U.diagonal() < 0))
    if below and not _backward_error(pencil, shift, solve) <= _STABLE:
        return None
    return Factors(shift, below, solve)


def _backward_error(pencil: Pencil, shift: float, solve: Solve) -> float:
    roots = np.sqrt(pencil.row_sizes(shift))
    load = roots * np.random.default_rng(0).standard_normal(pencil.size)
    values = solve(load)
    residual = load - pencil.stiffness.apply(values) + shift * pencil.mass.apply(values)
    return norm(residual / roots) / norm(values * roots)


def _falling_shifts(pencil: Pencil) -> Iterator[float]:
    """The guess may be far too low, as under a Coulomb potential. So it is not tried first."""
    step = pencil.unit
    while -step > pencil.floor:
        yield -step
        step *= _STRIDE_ABOVE_THE_GUESS
    step = pencil.unit
    while np.isfinite(step):
        yield pencil.floor - step
        step *= _STRIDE_BELOW_THE_GUESS


def shift_with(pencil: Pencil, below: int, guess: float) -> float:
    """A shift with so many eigenvalues below it, or one near the cluster that prevents that."""
    low = below_the_spectrum(pencil).shift
    step, high = max(guess - low, pencil.unit), math.inf
    for _ in range(_MOST_BISECTIONS):
        shift = low + _UNEVEN_HALF * min(step, high - low)
        factors = counted(pencil, shift)
        if factors is None or factors.below == below:
            break
        if factors.below < below:
            low, step = shift, _STRIDE_BELOW_THE_GUESS * step
        else:
            high = shift
    return shift


def below_the_spectrum(pencil: Pencil) -> Factors:
    """The factors at a shift that is proved to lie below every eigenvalue."""
    for shift in _falling_shifts(pencil):
        factors = counted(pencil, shift)
        if factors and not factors.below:
            return factors
    raise SolveError(
        "the mass matrix is not positive definite, so there is no lowest eigenvalue; "
        "use more cells, or another basis"
    )
