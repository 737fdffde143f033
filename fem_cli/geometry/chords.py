"""Divide the edges of a plane domain into the chords that its triangles must have as sides.

A vertex that comes close to a chord splits it at the foot of its perpendicular, not in the middle.
The vertices on the two sides of a thin layer then face each other. The layer fills with flat
triangles whose angles stay far from 180 degrees, and these approximate as well as any (Babuska and
Aziz, SIAM J. Numer. Anal. 13, 1976). So a thin layer costs no more than a thick one.
"""

import cmath
import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain, combinations

import numpy as np
from scipy.spatial import KDTree

from fem_cli.arrays import Array, Index, Mask
from fem_cli.geometry.edges import Places, as_rows
from fem_cli.geometry.lattice import numbered_repeats
from fem_cli.geometry.overlay import Piece

WIDEST_ARC = math.pi / 8
TOO_CLOSE = math.radians(120)  # the angle under which a point that is too close sees a chord
_GROWTH = 2.5  # the most by which chords that meet differ in length
_CUSP = math.radians(5)  # edges that meet at a smaller angle form a cusp
_ROUNDS = 200  # each at least halves a chord or takes up a vertex, so this is never reached
_ROUND_DOWN = 1 - 1e-9  # so that a length which divides an edge but for rounding adds no chord


class Chords:
    """The chords of some pieces, which are split until they suit a mesh.

    Args:
        pieces: They meet only at their ends.
        length: Of the longest chord.
        slack: The distance that counts as none.
        periods: The translations that map a side of the domain onto the opposite one.

    Attributes:
        places: The vertices, each on its true edge.
        ends: The two vertices of each chord, in the direction of its piece.
        owners: The piece of each chord.
    """

    def __init__(
        self, pieces: Sequence[Piece], length: float, slack: float, periods: Sequence[complex] = ()
    ) -> None:
        edges = [piece.edge for piece in pieces]
        self.places, numbers = np.unique(
            [(edge.start, edge.stop) for edge in edges], return_inverse=True
        )
        self.ends: Index = numbers.reshape(-1, 2)
        self.owners: Index = np.arange(len(edges))
        self._slack, self._periods = slack, periods
        self._is_arc = np.array([edge.centre is not None for edge in edges])
        self._centres = np.array([edge.centre or 0j for edge in edges])
        self._radii = np.array([edge.radius for edge in edges])
        self._cusps = np.flatnonzero(np.isin(self.places, _cusps(pieces)))
        # The ends of layers go first, so that their two sides are divided alike.
        self._settle(reach=length / 4, is_graded=False)
        counts = np.maximum(self.lengths / length, np.abs(self.sweeps) / WIDEST_ARC)
        counts = np.ceil(counts * _ROUND_DOWN).astype(np.intp)
        # A crack needs a vertex between its tips, at which it can open.
        counts[np.array([piece.is_crack for piece in pieces])[self.owners] & (counts == 1)] = 2
        chords, nth = numbered_repeats(counts - 1)
        self._split(chords, (nth + 1) / counts[chords])
        self._settle()

    @property
    def sweeps(self) -> Array:
        """The angle through which each chord's arc turns; 0 on a straight edge."""
        start, stop = (self.places[self.ends] - self._centres[self.owners, None]).T
        return np.where(self._is_arc[self.owners], np.angle(stop * np.conj(start)), 0.0)

    @property
    def lengths(self) -> Array:
        """Along the true edge."""
        chords = np.abs(np.diff(self.places[self.ends], axis=1)[:, 0])
        return np.asarray(chords / np.sinc(self.sweeps / (2 * math.pi)))

    @property
    def at_a_cusp(self) -> Mask:
        """A cusp looks alike at every scale, so splitting its chords for shape would not end."""
        return np.asarray(np.isin(self.ends, self._cusps).any(axis=1))

    def halve(self, chords: Index) -> None:
        self._split(chords, np.full(len(chords), 0.5))
        self._settle()

    def seen_from(self, places: Places, angle: float) -> tuple[Index, Index]:
        """Each chord and point such that the point sees the chord under more than some angle.

        The angle is at least 90 degrees.
        """
        chords, numbers, _, _, angles = self._views(places)
        return chords[angles > angle], numbers[angles > angle]

    def _at(self, chords: Index, fractions: Array) -> Places:
        start, stop = self.places[self.ends[chords]].T
        places: Places = start + fractions * (stop - start)
        on_arc = self._is_arc[self.owners[chords]]
        owners = self.owners[chords[on_arc]]
        angles = np.angle(start[on_arc] - self._centres[owners])
        angles += fractions[on_arc] * self.sweeps[chords[on_arc]]
        places[on_arc] = self._centres[owners] + self._radii[owners] * np.exp(1j * angles)
        return places

    def _views(self, places: Places) -> tuple[Index, Index, Array, Array, Array]:
        """Pair each chord with the points near it. An arc is thought of as rolled out straight.

        Returns:
            The chord, the point, the fraction of the chord at the point's foot, the point's
            distance, and the angle under which it sees the chord.
        """
        lengths, every = self.lengths, np.arange(len(self.ends))
        middles = self._at(every, np.full(len(every), 0.5))
        found = KDTree(as_rows(places)).query_ball_point(as_rows(middles), lengths / 2)
        chords = np.repeat(every, [len(near) for near in found])
        numbers = np.fromiter(chain.from_iterable(found), dtype=np.intp)
        start, stop = self.places[self.ends[chords]].T
        local = (places[numbers] - start) / (stop - start)
        on_arc = self._is_arc[self.owners[chords]]
        arcs = chords[on_arc]
        centres = self._centres[self.owners[arcs]]
        offsets = places[numbers[on_arc]] - centres
        along = 0.5 + np.angle(offsets / (middles[arcs] - centres)) / self.sweeps[arcs]
        local[on_arc] = (
            along + 1j * (np.abs(offsets) - self._radii[self.owners[arcs]]) / lengths[arcs]
        )
        fractions, heights = local.real, np.abs(local.imag)
        angles = np.arctan2(fractions, heights) + np.arctan2(1 - fractions, heights)
        angles[np.minimum(fractions, 1 - fractions) * lengths[chords] <= self._slack / 2] = 0.0
        return chords, numbers, fractions, heights * lengths[chords], angles

    def _split(self, chords: Index, fractions: Array) -> None:
        """A chord may occur several times, with rising fractions."""
        if not len(chords):
            return
        order = np.argsort(chords, kind="stable")
        chords, fractions = chords[order], fractions[order]
        new = len(self.places) + np.arange(len(chords))
        self.places = np.append(self.places, self._at(chords, fractions))
        starts = np.insert(self.ends[:, 0], chords + 1, new)
        stops = np.insert(self.ends[:, 1], chords, new)
        self.ends = np.stack([starts, stops], axis=1)
        self.owners = np.insert(self.owners, chords, self.owners[chords])

    def _settle(self, reach: float = math.inf, is_graded: bool = True) -> None:
        for _ in range(_ROUNDS):
            if self._match_periodic_sides() or self._face_close_vertices(reach):
                continue
            if not (is_graded and self._grade()):
                return

    def _split_at_feet(self, chords: Index, fractions: Array, angles: Array) -> bool:
        """Each of the chords, for the point that sees it under the widest angle."""
        order = np.argsort(-angles, kind="stable")
        chosen = order[np.unique(chords[order], return_index=True)[1]]
        self._split(chords[chosen], fractions[chosen])
        return bool(len(chosen))

    def _face_close_vertices(self, reach: float) -> bool:
        chords, _, fractions, distances, angles = self._views(self.places)
        is_close = (angles > TOO_CLOSE) & (distances < reach)
        return self._split_at_feet(chords[is_close], fractions[is_close], angles[is_close])

    def _match_periodic_sides(self) -> bool:
        if not self._periods:
            return False
        images = [self.places + sign * period for period in self._periods for sign in (-1, 1)]
        chords, _, fractions, distances, angles = self._views(np.concatenate(images))
        is_on = (angles > TOO_CLOSE) & (distances <= self._slack / 2)
        centrality = -np.abs(fractions[is_on] - 0.5)
        return self._split_at_feet(chords[is_on], fractions[is_on], centrality)

    def _grade(self) -> bool:
        lengths = self.lengths
        shortest = np.full(len(self.places), np.inf)
        np.minimum.at(shortest, self.ends, lengths[:, None])
        is_long = lengths > _GROWTH * shortest[self.ends].min(axis=1)
        chords = np.flatnonzero(is_long & ~self.at_a_cusp)
        self._split(chords, np.full(len(chords), 0.5))
        return bool(len(chords))


def _cusps(pieces: Sequence[Piece]) -> list[complex]:
    """The vertices that an arc and another piece leave in nearly the same direction."""
    leaving = defaultdict(list)
    for piece in pieces:
        for edge in (piece.edge, piece.edge.reversed()):
            leaving[edge.start].append(edge)
    return [
        vertex
        for vertex, edges in leaving.items()
        for first, second in combinations(edges, 2)
        if (first.sweep or second.sweep)
        and abs(cmath.phase(first.tangent / second.tangent)) < _CUSP
    ]
