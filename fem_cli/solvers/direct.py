"""Direct solves: banded LU in 1D, fast diagonalisation if the problem separates, else sparse LU."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_cli.algebra.banded import Band, banded_lu, bandwidth
from fem_cli.algebra.cellwise import CellOperator
from fem_cli.algebra.condensation import Condensation
from fem_cli.algebra.operator import Operator, Size
from fem_cli.algebra.separable import Separable
from fem_cli.arrays import EPSILON, Array, Sparse, norm
from fem_cli.errors import SolveError, Unsuitable
from fem_cli.solvers.solver import Factorisation, Method, Solver, register_solver

SINGULAR = (
    "the matrix is singular to rounding, so there is no unique solution; look for a reaction at an "
    "eigenvalue, a diffusion that vanishes, or a mesh too fine for double precision"
)
_SEPARATE_FROM = 1000  # unknowns; sparse LU is as fast on fewer
_REFINEMENTS = 4  # steps of iterative refinement before a faster method gives way to plain LU
# A faster method is accepted within ten times the residual that rounding explains, but these
# bound what is asked of it.
_ALWAYS_ACCEPTED, _NEVER_ACCEPTED = 1e-13, 1e-3


def rounding_floor(operator: Operator, values: Array) -> float:
    """About the residual that storing the exact solution in doubles would leave."""
    return EPSILON * norm(operator.diagonal() * values)


def scaled_residual(operator: Operator, values: Array, load: Array) -> tuple[float, float]:
    """The relative residual with every row scaled to one size, and its `rounding_floor`."""
    sizes = operator.uneven_rows
    if sizes is None:
        scale = norm(load)
        residual = operator.residual_norm(values, load)
        return residual / scale, rounding_floor(operator, values) / scale
    scale = norm(load / sizes)
    return norm((load - operator.apply(values)) / sizes) / scale, EPSILON * norm(values) / scale


def exact_separation(operator: Operator) -> Separable | None:
    """The operator's Kronecker factors, if fast diagonalisation is the way to solve with it."""
    if operator.dimension == 1 or operator.size < _SEPARATE_FROM or not operator.symmetric:
        return None
    separable = operator.separable
    return separable if separable and separable.exact and separable.affordable else None


def separable_inverse(operator: Operator, separable: Separable) -> Callable[[Array], Array]:
    """Solve with the Kronecker factors of an operator, or with its separable approximation."""
    try:
        return separable.inverse(singular=operator.null is not None)
    except np.linalg.LinAlgError:
        raise SolveError(SINGULAR) from None


def anchored(operator: Operator) -> Sparse:
    """The matrix, with its largest diagonal entry doubled if it has a nullspace.

    That makes it regular. A load for which the singular system has solutions gets one of them.
    """
    return operator.matrix if operator.null is None else _with_a_spring(operator.matrix)


def _with_a_spring(matrix: Sparse) -> Sparse:
    anchor = _anchor(matrix)
    spring = abs(matrix[anchor, anchor]) or 1.0
    return matrix + sparse.csr_array(([spring], ([anchor], [anchor])), shape=matrix.shape)


def _anchor(matrix: Sparse) -> int:
    return int(np.abs(matrix.diagonal()).argmax())


def left_null(operator: Operator, factors: Sparse) -> Array:
    """A unit vector w with w A = 0, from SuperLU's factors of the `anchored` matrix."""
    load = np.zeros(operator.size)
    load[_anchor(operator.matrix)] = 1.0
    weights: Array = factors.solve(load, "T")
    return weights / norm(weights)


def factorise_bands(matrix: Sparse) -> Callable[[Array], Array]:
    """Solve with a banded or cyclic banded matrix, in time and memory linear in its size."""
    entries = matrix.tocoo()
    band = Band.of(entries)
    try:
        return partial(band.solve, banded_lu(band.storage(entries, 2 * band.width)))
    except np.linalg.LinAlgError:
        raise SolveError(SINGULAR) from None


def _banded_inverse(operator: Operator) -> Callable[[Array], Array]:
    try:
        return operator.banded_inverse() or factorise_bands(anchored(operator))
    except np.linalg.LinAlgError:
        raise SolveError(SINGULAR) from None


def factorise_sparse(matrix: Sparse, definite: bool) -> Sparse:
    """SuperLU's factors (Demmel, Eisenstat, Gilbert, Li and Liu, SIMAX 20, 1999).

    A definite matrix needs no pivoting, and a symmetric ordering then fills in about half as much.
    """
    symmetric = {
        "permc_spec": "MMD_AT_PLUS_A",
        "diag_pivot_thresh": 0.0,
        # Relaxed supernodes pad these factors with zeros: tenfold, on a mesh that was bisected.
        "relax": 1,
        "options": {"SymmetricMode": True},
    }
    try:
        return splu(sparse.csc_array(matrix), **(symmetric if definite else {}))
    except RuntimeError as error:
        # SciPy raises the same type for both faults.
        if "singular" in str(error):
            raise SolveError(SINGULAR) from None
        raise MemoryError(str(error)) from None


def is_definite(operator: Operator) -> bool:
    """For a symmetric operator, by the signs of the pivots (Sylvester's law of inertia)."""
    if operator.coercive:
        return True
    if separable := exact_separation(operator):
        return separable.is_definite
    try:
        factors = factorise_sparse(operator.matrix, definite=True)
    except SolveError:
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


class Direct(Factorisation):
    """The cheapest factorisation that suits an operator. `banded` insists on banded LU."""

    def __init__(self, operator: Operator, banded: bool = False) -> None:
        super().__init__(operator)
        self.label = None if banded else "direct"
        self._is_trusted = True
        if not operator.size:
            self._solve: Callable[[Array], Array] = np.copy
        elif banded or operator.dimension == 1:
            self._solve = _banded_inverse(operator)
            self.details["algorithm"] = "banded LU"
        elif separable := exact_separation(operator):
            self._solve = separable_inverse(operator, separable)
            self._is_trusted = False
            self.details["algorithm"] = "fast diagonalisation"
        elif isinstance(operator, CellOperator):
            self._use_condensation(operator.condensation())
        else:
            self._use_sparse_factors()

    def _use_condensation(self, condensation: Condensation) -> None:
        operator = self.operator
        try:
            matrix = condensation.schur_complement()
            if operator.null is not None:
                matrix = _with_a_spring(matrix)
            factors = factorise_sparse(matrix, operator.symmetric and operator.coercive)
        except (np.linalg.LinAlgError, SolveError):
            self._use_sparse_factors()  # only a cell may be singular, and not the whole
            return
        self._solve = partial(condensation.solve, factors.solve)
        self._is_trusted = False
        self.details["algorithm"] = "static condensation and sparse LU"

    def _use_sparse_factors(self) -> None:
        definite = self.operator.symmetric and self.operator.coercive
        self._solve = factorise_sparse(anchored(self.operator), definite).solve
        self._is_trusted = True
        self.details["algorithm"] = "sparse LU"

    def solve(self, load: Array) -> Array:
        values = self._solve(load)
        if self._is_trusted or not load.any():
            return values
        # A graded mesh or a huge Robin coefficient spoils dense eigenvectors. Condensation cannot
        # pivot between cells, so a cell at its own resonance spoils it.
        for attempt in range(_REFINEMENTS):
            residual, floor = scaled_residual(self.operator, values, load)
            if residual <= np.clip(10 * floor, _ALWAYS_ACCEPTED, _NEVER_ACCEPTED):
                self._is_trusted = attempt == 0 and self.operator.uneven_rows is None
                return values
            values += self._solve(load - self.operator.apply(values))
        self._use_sparse_factors()
        return self._solve(load)


def factor_memory(size: Size) -> float:
    """The bytes of `Direct`. Fill is that of nested dissection, with constants fit to SuperLU."""
    if size.dimension == 1:
        return size.unknowns * size.row * 70  # enough for the doubled band of a periodic matrix
    if size.separable:
        # Five vectors, and perhaps the band of one axis.
        return float(size.unknowns * 8 * (5 + size.row ** (1 / size.dimension)))
    fill = 3 * np.log2(size.unknowns + 2) if size.dimension == 2 else 10 * size.unknowns ** (1 / 3)
    row = min(size.unknowns, size.row + fill * np.sqrt(size.row / 3))
    return float(size.skeleton * size.unknowns * row * 16)


@register_solver
class DirectSolver(Solver):
    """Banded LU in 1D, fast diagonalisation where the problem separates, else sparse LU."""

    name = "direct"

    def memory(self, size: Size) -> float:
        return factor_memory(size)

    def prepare(self, operator: Operator, solves: int) -> Method:
        return Direct(operator)


@register_solver
class Thomas(Solver):
    """The sweep method for tridiagonal systems (Kosachev, Koshevoy and Podgorny, (9)-(11))."""

    name = "thomas"

    def check(self, operator: Operator) -> None:
        if (width := bandwidth(operator.matrix, cyclic=True)) > 1:
            raise Unsuitable(
                f"thomas needs a tridiagonal matrix, but this one has {width} diagonals on each "
                "side; use direct",
                "solver",
            )

    def prepare(self, operator: Operator, solves: int) -> Method:
        return Direct(operator, banded=True)
