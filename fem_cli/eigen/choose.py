"""The cheapest sure way to the wanted eigenpairs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from fem_cli.algebra.operator import Size
from fem_cli.arrays import Array
from fem_cli.eigen.block import block_eigenpairs, block_width
from fem_cli.eigen.dense import DENSE_BYTES, dense_eigenpairs
from fem_cli.eigen.inertia import shift_with
from fem_cli.eigen.pencil import Found, Pencil, Wanted
from fem_cli.eigen.preconditioners import block_preconditioner, suits_a_block
from fem_cli.eigen.slicing import sliced_eigenpairs
from fem_cli.eigen.sums import summed_eigenpairs
from fem_cli.eigen.unsymmetric import unsymmetric_eigenpairs
from fem_cli.errors import SolveError
from fem_cli.solvers.amg import amg_memory
from fem_cli.solvers.direct import factor_memory

_DENSE_UP_TO, _DENSE_AT_A_PINCH = 200, 3000  # unknowns
_DENSE_SHARE = 0.15  # of the spectrum; to find more of it, the dense method is faster
_BYTES_PER_MODE = 80  # for each unknown: the mode, and the vectors of an iteration that finds it
_BYTES_PER_BLOCK_ROW = 104
_BYTES_PER_SUMMED_MODE = 24
_SPARE_MODES = 4  # an iteration's least workspace, counted in modes


@dataclass(frozen=True)
class Iterating:
    """Leave to use the block iteration.

    Attributes:
        tolerance: For the relative error of each eigenvalue.
        start: Gives so many rows that are near the lowest eigenvectors, or None.
    """

    tolerance: float
    start: Callable[[int], Array | None]


def eigenpairs(pencil: Pencil, wanted: Wanted, iterating: Iterating | None = None) -> Found:
    if not pencil.stiffness.symmetric:
        return unsymmetric_eigenpairs(pencil, wanted)
    if found := summed_eigenpairs(pencil, wanted, eigenpairs):
        return found
    if _is_dense(pencil.size, wanted.count):
        return dense_eigenpairs(pencil, wanted)
    if iterating and (precondition := block_preconditioner(pencil, wanted)):
        start = iterating.start(block_width(wanted.count))
        found = block_eigenpairs(pencil, wanted.count, precondition, start, iterating.tolerance)
    try:
        return found or sliced_eigenpairs(pencil, wanted)
    except SolveError:
        if pencil.size > _DENSE_AT_A_PINCH:
            raise
        return dense_eigenpairs(pencil, wanted)  # it needs no gap between the eigenvalues


def _is_dense(size: float, count: float) -> bool:
    return size <= _DENSE_UP_TO or count > _DENSE_SHARE * size


def numbered_eigenpairs(pencil: Pencil, skipped: int, wanted: Wanted) -> Found:
    """The pairs that follow the `skipped` lowest. `wanted.near` tells about where they lie."""
    assert wanted.near is not None
    sought = Wanted(min(wanted.count + _SPARE_MODES, pencil.size), wanted.near)
    is_aimed = not pencil.stiffness.symmetric  # for that, counts would be needed
    while True:
        found = eigenpairs(pencil, sought)
        start = skipped - found.skipped
        if 0 <= start <= len(found.pairs) - wanted.count:
            return replace(found, pairs=found.pairs[start : start + wanted.count], skipped=skipped)
        if is_aimed:
            sought = replace(sought, count=min(2 * sought.count, pencil.size))
        else:
            near = shift_with(pencil, skipped + wanted.count // 2, wanted.near)
            sought, is_aimed = replace(sought, near=near), True


def eigen_memory(size: Size, wanted: Wanted, may_iterate: bool) -> float:
    """About the bytes that it takes to find and hold the wanted modes."""
    count = min(wanted.count, size.unknowns)
    if size.separable:
        return _BYTES_PER_SUMMED_MODE * size.unknowns * (count + _SPARE_MODES)
    if _is_dense(size.unknowns, count):
        return DENSE_BYTES * size.unknowns**2
    if may_iterate and size.dimension == 3 and suits_a_block(size.unknowns, 3, wanted):
        return size.unknowns * _BYTES_PER_BLOCK_ROW * block_width(wanted.count) + amg_memory(size)
    # The count of the pivots copies the factors, and no unknowns are condensed.
    factors = 2 * factor_memory(replace(size, skeleton=1.0))
    return float(factors + _BYTES_PER_MODE * size.unknowns * (count + _SPARE_MODES))
