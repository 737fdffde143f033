"""Some eigenpairs of a large symmetric pencil: shift-invert Lanczos, proved by inertia counts.

Lanczos may miss a copy of a multiple eigenvalue. So the eigenvalues in the interval that it has
covered are counted, and those that it lacks are sought again, apart from those that it has. If that
is slow, the interval is cut into slices with shifts of their own. This is the plan of Ericsson and
Ruhe (Math. Comp. 35, 1980) and of Grimes, Lewis and Simon (SIMAX 15, 1994).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackError, ArpackNoConvergence, LinearOperator, eigsh

from fem_cli.arrays import EPSILON, Array, dot
from fem_cli.eigen.inertia import Solve, below_the_spectrum, counted, shift_with, stable_solve
from fem_cli.eigen.pencil import Found, Pencil, Wanted
from fem_cli.errors import SolveError

_ACCEPTED = 1e-10  # the largest residual of a pair that is kept
_LANCZOS_TOLERANCE = 1e-13
_RESTARTS = 20  # of one Lanczos run; a shift that needs more is too far away
_MOST_AT_ONCE = 100  # eigenvalues from one shift; orthogonalising more costs more than a new shift
# An eigenvalue very near the shift drowns those that are over this many times further away.
_DROWNED = 1e5
# A count is taken this far from any known eigenvalue: a share of the interval's length, and a
# multiple of the eigenvalue's rounding error.
_CLEARANCE, _CLEARANCE_OF_ROUNDING = 1e-4, 30.0
_LEAST_SPREAD = 0.01  # of their distance from the shift, for eigenvalues that lie close together
# Where in an interval to put a shift, in the order of preference. Round shares would often meet an
# eigenvalue of the problem, or of a part of it.
_SHARES = (0.4871, 0.5523, 0.4139, 0.6317, 0.3211, 0.7433, 0.1709, 0.8963)
_SPARE = 4  # eigenvalues beyond the wanted ones, which an interval found by bisection may hold
_WIDENING = 4.0
_CLUSTER = 1e-9  # relative; bisection does not try to part eigenvalues that are closer
_MOST_BISECTIONS = 60  # enough to exhaust double precision
_UNSETTLED = (
    "the eigenvalues that are found and those that are counted disagree, as rounding errors "
    "swamp them; use a coarser mesh, or coefficients of less contrast"
)


class _Cut(NamedTuple):
    """A place on the real axis, and the number of eigenvalues below it."""

    shift: float
    below: int


def sliced_eigenpairs(pencil: Pencil, wanted: Wanted) -> Found:
    return _Search(pencil, wanted).run()


class _Search:
    """`pairs` holds what has been found so far. Each Lanczos run is kept orthogonal to it."""

    def __init__(self, pencil: Pencil, wanted: Wanted) -> None:
        self.pencil, self.wanted = pencil, wanted
        self.pairs = pencil.checked(np.empty((0, pencil.size)))
        self._runs = 0
        self._bottom: _Cut | None = None

    def run(self) -> Found:
        centre = self._first_run()
        low, high = self._around_the_found(centre) or self._bracketed(centre)
        self._complete(low, high)
        inside = self.pairs[self._inside(low, high)]
        chosen = self.wanted.among(inside.values)
        return Found(inside[chosen], low.below + chosen.start, "shift-invert Lanczos")

    def _first_run(self) -> float:
        """Returns the point to which the wanted eigenvalues are nearest."""
        pencil, centre = self.pencil, self.wanted.near
        if centre is not None and centre > pencil.largest_quotient:
            centre = min(centre, shift_with(pencil, pencil.size, pencil.largest_quotient))
        if centre is None or self._is_below_the_spectrum(centre):
            factors = below_the_spectrum(pencil)
            self._bottom = _Cut(factors.shift, 0)
            self._lanczos(factors.solve, factors.shift, self.wanted.count)
            return factors.shift
        shift = centre - _SHARES[0] * pencil.unit  # `near` may well be an eigenvalue
        if solve := stable_solve(pencil, shift):
            self._lanczos(solve, shift, self.wanted.count)
        return centre

    def _is_below_the_spectrum(self, shift: float) -> bool:
        factors = counted(self.pencil, shift) if shift < self.pencil.floor else None
        return factors is not None and not factors.below

    def _lanczos(self, solve: Solve, shift: float, count: int) -> int:
        """Seek the unknown eigenvalues that are nearest to a shift. Returns how many were found."""
        pencil, known = self.pencil, self.pairs.vectors
        mass = pencil.mass.matrix
        massive = (mass @ known.T).T

        def deflated(load: Array) -> Array:
            values = solve(load - (known @ load) @ massive) if len(known) else solve(load)
            return values - (massive @ values) @ known if len(known) else values

        def length(vector: Array) -> float:
            return float(np.sqrt(dot(vector, mass @ vector)))

        # ARPACK's test of convergence depends on the units, unless the operator's norm is near 1.
        self._runs += 1
        start = pencil.random_vector(self._runs)
        scale = pencil.unit * length(start) / length(deflated(pencil.unit * (mass @ start)))
        inverse = LinearOperator(mass.shape, lambda load: deflated(scale * load), dtype=float)
        count = min(count, _MOST_AT_ONCE, pencil.size - len(known) - 1)
        if not count:
            return 0  # ARPACK cannot find the very last one
        options = {"v0": start, "maxiter": _RESTARTS, "tol": _LANCZOS_TOLERANCE}
        try:
            vectors = eigsh(inverse, count, mass, sigma=0.0, OPinv=inverse, **options)[1]
        except ArpackNoConvergence as partial:
            vectors = partial.eigenvectors
        except ArpackError:
            return 0
        found = pencil.checked(np.ascontiguousarray(vectors.T))
        if (found.residuals > _ACCEPTED).any():
            # Lanczos does not see errors where the mass is tiny. Inverse iteration removes them.
            found = pencil.checked(np.array([inverse @ (mass @ x) for x in found.vectors]))
        distances = np.abs(found.values - shift)
        is_clear = distances <= _DROWNED * distances.min(initial=np.inf)
        found = found[is_clear & (found.residuals <= _ACCEPTED)]
        self.pairs = self.pairs.joined(found)
        return len(found)

    def _is_clear(self, shift: float, length: float) -> bool:
        """Whether no known eigenvalue is so near that it might be counted on the wrong side."""
        clearances = _CLEARANCE * length + _CLEARANCE_OF_ROUNDING * self.pairs.roundings
        return bool((np.abs(self.pairs.values - shift) > clearances).all())

    def _cut(self, shifts: Iterator[float], length: float) -> _Cut:
        """At the first of the shifts that gives a sure count."""
        for shift in shifts:
            if self._is_clear(shift, length) and (factors := counted(self.pencil, shift)):
                return _Cut(shift, factors.below)
        raise SolveError(_UNSETTLED)

    def _ends(self, centre: float, radius: float, length: float) -> tuple[_Cut, _Cut]:
        """Cuts that lie beyond `radius` from the centre, by a small share of `length`."""
        step = _CLEARANCE * length + EPSILON * (abs(centre) + radius)

        def beyond(sign: int) -> _Cut:
            radii = (radius + step * 2**k / _SHARES[0] for k in range(_MOST_BISECTIONS))
            return self._cut((centre + sign * each for each in radii), length)

        return self._bottom or beyond(-1), beyond(1)

    def _around_the_found(self, centre: float) -> tuple[_Cut, _Cut] | None:
        """An interval that holds the wanted eigenvalues, if the first run has shown one."""
        if len(self.pairs) < self.wanted.count:
            return None
        radius = float(np.abs(self.pairs.values - centre).max())
        spread = float(np.ptp(self.pairs.values))
        return self._ends(centre, radius, max(spread, _LEAST_SPREAD * radius, self.pencil.unit))

    def _bracketed(self, centre: float) -> tuple[_Cut, _Cut]:
        """Such an interval from counts alone, with few other eigenvalues in it."""
        count = self.wanted.count
        short, long = 0.0, max(self.pencil.unit, _CLEARANCE * abs(centre))
        while _between(*(ends := self._ends(centre, long, long))) < count:
            short, long = long, _WIDENING * long
        for _ in range(_MOST_BISECTIONS):
            if _between(*ends) <= count + _SPARE:
                break
            radius = (short + long) / 2
            narrower = self._ends(centre, radius, long - short)
            if _between(*narrower) >= count:
                long, ends = radius, narrower
            else:
                short = radius
            if long - short <= _CLUSTER * (abs(centre) + long):
                break
        return ends

    def _middle(self, low: _Cut, high: _Cut) -> _Cut | None:
        length = high.shift - low.shift
        try:
            return self._cut((low.shift + share * length for share in _SHARES), length)
        except SolveError:
            return None

    def _inside(self, low: _Cut, high: _Cut) -> slice:
        return slice(*np.searchsorted(self.pairs.values, [low.shift, high.shift]).tolist())

    def _missing(self, low: _Cut, high: _Cut) -> int:
        inside = self._inside(low, high)
        missing: int = _between(low, high) - (inside.stop - inside.start)
        if missing < 0:
            raise SolveError(_UNSETTLED)
        return missing

    def _complete(self, low: _Cut, high: _Cut, depth: int = 0) -> None:
        """Find every eigenvalue between two cuts."""
        missing = self._missing(low, high)
        if missing and (missing <= _MOST_AT_ONCE or _is_a_cluster(low, high)):
            shift = low.shift + _SHARES[0] * (high.shift - low.shift)
            solve = stable_solve(self.pencil, shift)
            while solve and missing and self._lanczos(solve, shift, missing):
                before, missing = missing, self._missing(low, high)
                if missing == before:
                    break
            del solve  # its factors are large
        if not missing:
            return
        middle = self._middle(low, high)
        if middle is None or depth == _MOST_BISECTIONS:
            raise SolveError(_UNSETTLED)
        self._complete(low, middle, depth + 1)
        self._complete(middle, high, depth + 1)


def _between(low: _Cut, high: _Cut) -> int:
    return high.below - low.below


def _is_a_cluster(low: _Cut, high: _Cut) -> bool:
    return high.shift - low.shift <= _CLUSTER * abs(high.shift)
