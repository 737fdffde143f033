"""All eigenpairs of a symmetric pencil, by LAPACK, each to a small relative error.

LAPACK's errors are relative to the largest eigenvalue. On a graded mesh, or with a capacity of high
contrast, that would ruin the lowest. So it is given M x = mu (A - shift M) x, which is accurate
where the eigenvalues lie about as far from the spectrum's lower end as the shift does. The shift
then moves away in long strides.
"""

import numpy as np
import scipy.linalg

from fem_cli.arrays import Array
from fem_cli.eigen.inertia import below_the_spectrum
from fem_cli.eigen.pencil import Found, Pencil, Wanted
from fem_cli.errors import SolveError

_REACH = 1e4  # a shift serves the eigenvalues within this factor of its own distance, either way
_SEAM = 4.0  # the next shift takes over at the widest gap within this factor of the reach
# Relative to the shift. A nearer one would put a seam among eigenvalues that rounding mixes.
_LEAST_DISTANCE = 1e-6
DENSE_BYTES = 56  # for each entry: both matrices, LAPACK's workspace, the vectors and the modes


def dense_eigenpairs(pencil: Pencil, wanted: Wanted) -> Found:
    floor = below_the_spectrum(pencil).shift
    values, vectors = np.empty(0), []
    distance = _LEAST_DISTANCE * abs(floor)  # from the shift up to the floor
    while not _suffice(values, wanted, pencil.size):
        inverses, found = _inverted(pencil, floor - distance)
        reach = _REACH * max(distance, 1 / inverses[0])
        if not np.isfinite(reach):
            raise SolveError("the highest eigenvalues overflow; ask for fewer, or use more cells")
        taken = slice(len(values), _seam(inverses, 1 / reach, len(values)))
        values = np.append(values, floor - distance + 1 / inverses[taken])
        vectors.append(found[taken])
        distance = _REACH * reach
    chosen = wanted.among(values)
    return Found(pencil.checked(np.concatenate(vectors)[chosen]), chosen.start, "dense")


def _suffice(values: Array, wanted: Wanted, size: int) -> bool:
    """Whether the lowest `values` of the spectrum hold all that are wanted."""
    if len(values) == size:
        return True
    if wanted.near is None:
        return len(values) >= wanted.count
    return bool(wanted.among(values).stop < len(values))


def _inverted(pencil: Pencil, shift: float) -> tuple[Array, Array]:
    """1 / (lambda - shift) for each eigenvalue in rising order, and the vectors as rows."""
    scales = 1 / np.sqrt(pencil.row_sizes(shift))
    mass, shifted = pencil.mass.matrix.toarray(), pencil.shifted(shift).toarray()
    for matrix in (mass, shifted):
        matrix *= scales
        matrix *= scales[:, None]
    try:
        inverses, vectors = scipy.linalg.eigh(mass.T, shifted.T, overwrite_a=True, overwrite_b=True)
    except np.linalg.LinAlgError:
        raise SolveError(
            "the basis functions are dependent to rounding; use more cells, or another basis"
        ) from None
    vectors *= scales[:, None]
    return inverses[::-1], vectors.T[::-1]


def _seam(inverses: Array, least: float, start: int) -> int:
    """How many eigenvalues one shift has settled. A cluster is never split between two shifts."""
    stop = int(np.count_nonzero(inverses >= least))
    if stop <= start or stop == len(inverses):
        return max(start, stop)
    first = max(start, int(np.count_nonzero(inverses >= _SEAM * least)) - 1)
    ratios = inverses[first + 1 : stop + 1] / inverses[first:stop]
    return first + 1 + int(ratios.argmin())
