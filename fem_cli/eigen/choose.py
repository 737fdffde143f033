"""The cheapest sure way to the wanted eigenpairs."""

from dataclasses import replace

from fem_cli.algebra.operator import Size
from fem_cli.eigen.dense import DENSE_BYTES, dense_eigenpairs
from fem_cli.eigen.pencil import Found, Pencil, Wanted
from fem_cli.eigen.slicing import sliced_eigenpairs
from fem_cli.eigen.sums import summed_eigenpairs
from fem_cli.eigen.unsymmetric import unsymmetric_eigenpairs
from fem_cli.solvers.direct import factor_memory

_DENSE_UP_TO = 200  # unknowns
_DENSE_SHARE = 0.15  # of the spectrum; to find more of it, the dense method is faster
_BYTES_PER_MODE = 80  # for each unknown: the mode, and the vectors of an iteration that finds it
_BYTES_PER_SUMMED_MODE = 24
_SPARE_MODES = 4  # an iteration's least workspace, counted in modes


def eigenpairs(pencil: Pencil, wanted: Wanted) -> Found:
    """By a method that factorises, or that separates the variables."""
    if not pencil.stiffness.symmetric:
        return unsymmetric_eigenpairs(pencil, wanted)
    if pencil.stiffness.dimension > 1 and (found := summed_eigenpairs(pencil, wanted, eigenpairs)):
        return found
    if _is_dense(pencil.size, wanted.count):
        return dense_eigenpairs(pencil, wanted)
    return sliced_eigenpairs(pencil, wanted)


def _is_dense(size: float, count: float) -> bool:
    return size <= _DENSE_UP_TO or count > _DENSE_SHARE * size


def numbered_eigenpairs(pencil: Pencil, skipped: int, wanted: Wanted) -> Found:
    """The pairs that follow the `skipped` lowest. `wanted.near` tells about where they lie."""
    sought = wanted.count + _SPARE_MODES
    while True:
        found = eigenpairs(pencil, Wanted(min(sought, pencil.size), wanted.near))
        start = skipped - found.skipped
        if 0 <= start <= len(found.pairs) - wanted.count:
            return replace(found, pairs=found.pairs[start : start + wanted.count], skipped=skipped)
        sought *= 2


def eigen_memory(size: Size, count: float) -> float:
    """About the bytes that it takes to find and hold so many modes."""
    count = min(count, size.unknowns)
    if size.separable:
        return _BYTES_PER_SUMMED_MODE * size.unknowns * (count + _SPARE_MODES)
    if _is_dense(size.unknowns, count):
        return DENSE_BYTES * size.unknowns**2
    # The count of the pivots copies the factors, and no unknowns are condensed.
    factors = 2 * factor_memory(replace(size, skeleton=1.0))
    return float(factors + _BYTES_PER_MODE * size.unknowns * (count + _SPARE_MODES))
