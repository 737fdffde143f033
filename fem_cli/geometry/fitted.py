"""Triangles that follow the arcs, the materials and the cracks of a plane domain.

This is Delaunay refinement (Ruppert, J. Algorithms 18, 1995), in rounds. Unlike Ruppert's, it
leaves flat cells along a chord, so it does not fill thin layers and cusps with tiny cells.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fem_cli.arrays import Array, Index, Mask
from fem_cli.errors import SolveError
from fem_cli.geometry.chords import TOO_CLOSE, Chords
from fem_cli.geometry.edges import Places, as_places, as_rows, bounds_of, place_text, slack_of
from fem_cli.geometry.lattice import SPACING, Lattice
from fem_cli.geometry.overlay import OUTSIDE, Piece
from fem_cli.geometry.triangulate import SMALLEST_ANGLE, constrained_delaunay

_CLEARANCE = 0.6  # of its spacing, which the lattice keeps from the chords
_BAND = 5  # steps of the lattice from the chords; no vertex is added further away
_ROUNDS = 80  # of adding vertices; one about halves the cells round a small feature
_ROUNDS_FOR_ARCS = 40  # more, in which only arcs are split
_KEPT_ANGLE = 0.5  # the part of a corner's angle, or of its supplement, that curving must leave


@dataclass(frozen=True)
class Triangles:
    """Anticlockwise triangles. Side k of one joins its corners k and k + 1.

    Attributes:
        places: The vertices. Some may be unused.
        cells: (cell, corner)
        regions: The material of each cell.
        chords: The chord that each side is, or -1: (cell, side).
        neighbours: The cell across each side. It has no meaning across a chord.
    """

    places: Places
    cells: Index
    regions: Index
    chords: Index
    neighbours: Index


def fitted_triangles(
    pieces: Sequence[Piece], length: float, periods: Sequence[complex] = ()
) -> tuple[Triangles, Chords]:
    """Triangles of about `length` at most, none of which folds when its sides follow the arcs.

    Raises:
        SolveError: If no such triangles are found.
    """
    bounds = bounds_of([piece.edge for piece in pieces])
    chords = Chords(pieces, SPACING * length, slack_of(bounds), periods)
    band, rim, deep = _lattice(pieces, chords, bounds, SPACING * length)
    # The work is all near the chords, so the deep part of the lattice joins last.
    triangles, free = _refined(pieces, chords, np.append(rim, band), length, len(rim))
    if len(rim):
        triangles, _ = _refined(pieces, chords, np.append(free, deep), length, 0)
    return triangles, chords


def _lattice(
    pieces: Sequence[Piece], chords: Chords, bounds: Array, spacing: float
) -> tuple[Places, Places, Places]:
    """The lattice's points in the domain: near the chords, at the rim of those, and beyond it."""
    lattice = Lattice(bounds, spacing)
    segments = as_rows(chords.places[chords.ends])
    is_outer = np.array([piece.right == OUTSIDE for piece in pieces])[chords.owners]
    is_kept = lattice.within(segments[is_outer])
    marks = np.vstack([as_rows(chords.places), segments.mean(axis=1)])
    in_band, in_rim = (is_kept & lattice.near(marks, steps) for steps in (_BAND, _BAND + 2))
    is_kept[in_band] = KDTree(marks).query(lattice.points[in_band])[0] > _CLEARANCE * spacing
    places = as_places(lattice.points.T)
    band = places[is_kept & in_band]
    band = np.delete(band, chords.seen_from(band, TOO_CLOSE)[1])
    if (is_kept & ~in_rim).sum() < len(band):
        return np.append(band, places[is_kept & ~in_band]), places[:0], places[:0]
    return band, places[in_rim & ~in_band], places[is_kept & ~in_rim]


def _refined(
    pieces: Sequence[Piece], chords: Chords, free: Places, length: float, rim: int
) -> tuple[Triangles, Places]:
    """Add to the `free` vertices. Cells at the first `rim` of those are left as they are."""
    for turn in range(_ROUNDS + _ROUNDS_FOR_ARCS):
        triangles = _triangles(pieces, chords, free)
        new, too_long = free[:0], chords.owners[:0]
        if turn < _ROUNDS:
            numbers = triangles.cells - len(chords.places)
            is_on_rim = ((numbers >= 0) & (numbers < rim)).any(axis=1)
            new, too_long = _improvements(triangles, ~is_on_rim, chords, length)
        if not (len(new) or len(too_long)):
            too_long = _folding_arcs(triangles, chords)
            if not len(too_long):
                return triangles, free
        free = np.append(free, new)
        chords.halve(too_long)
    place = complex(chords.places[-1])
    raise SolveError(
        f"the gap beside the arc near {place_text(place)} is too narrow to mesh; "
        "widen it, or let the two edges coincide"
    )


def _triangles(pieces: Sequence[Piece], chords: Chords, free: Places) -> Triangles:
    """Those of the constrained Delaunay triangulation that lie in the domain."""
    places = np.append(chords.places, free)
    cells, neighbours = constrained_delaunay(as_rows(places), chords.ends)
    on_chord, is_forwards = _chords_of_sides(cells, chords)
    is_open = (on_chord < 0) & (neighbours >= 0)
    starts = np.append(0, np.cumsum(is_open.sum(axis=1)))
    links = (np.ones(starts[-1], dtype=bool), neighbours[is_open], starts)
    count, areas = connected_components(sparse.csr_array(links, (len(cells),) * 2), directed=False)
    beside, sides = np.nonzero(on_chord >= 0)
    left, right = np.array([(piece.left, piece.right) for piece in pieces]).T
    owners = chords.owners[on_chord[beside, sides]]
    regions = np.full(count, OUTSIDE)
    regions[areas[beside]] = np.where(is_forwards[beside, sides], left[owners], right[owners])
    inside = regions[areas] != OUTSIDE
    neighbours = (np.cumsum(inside) - 1)[neighbours[inside]]
    return Triangles(places, cells[inside], regions[areas[inside]], on_chord[inside], neighbours)


def _chords_of_sides(cells: Index, chords: Chords) -> tuple[Index, Mask]:
    """For each side of each cell, its chord or -1, and whether the two go the same way."""
    count = len(chords.places)
    ahead = np.roll(cells, -1, axis=1)
    may_be = (cells < count) & (ahead < count)
    known = np.concatenate([chords.ends, chords.ends[:, ::-1]]).astype(np.int64) @ [count, 1]
    wanted = cells[may_be].astype(np.int64) * count + ahead[may_be]
    order = np.argsort(known)
    found = order[np.searchsorted(known, wanted, sorter=order).clip(max=len(known) - 1)]
    numbers, is_forwards = np.full(cells.shape, -1), np.zeros(cells.shape, dtype=bool)
    numbers[may_be] = np.where(known[found] == wanted, found % len(chords.ends), -1)
    is_forwards[may_be] = found < len(chords.ends)
    return numbers, is_forwards


def _improvements(
    triangles: Triangles, is_judged: Mask, chords: Chords, length: float
) -> tuple[Places, Index]:
    """The circumcentres of sharp cells and the middles of long sides, where there is room.

    Returns:
        Those new vertices, and the chords that stand in the way of others and are to be halved.
    """
    corners = triangles.places[triangles.cells[is_judged]]
    sides = np.roll(corners, -1, axis=1) - corners
    lengths = np.abs(sides)
    shortest = lengths.min(axis=1)
    twice_areas = (np.conj(sides[:, 0]) * sides[:, 1]).imag
    # The circumradius is the product of the sides over four times the area.
    half_products = lengths.prod(axis=1) / 2
    is_sharp = shortest * twice_areas < 2 * half_products * math.sin(SMALLEST_ANGLE)
    sharp = np.flatnonzero(is_sharp & (half_products < length * twice_areas))
    first, last = sides[sharp, 0], -sides[sharp, 2]
    offsets = (np.abs(first) ** 2 * last - np.abs(last) ** 2 * first) / (2j * twice_areas[sharp])
    centres = corners[sharp, 0] + offsets
    blocking, blocked = chords.seen_from(centres, math.pi / 2)
    culprits = sharp[blocked]
    is_chord = triangles.chords[is_judged][culprits] >= 0
    lies_along_one = (is_chord & (lengths[culprits] > shortest[culprits, None])).any(axis=1)
    is_longer = chords.lengths[blocking] > 2 * shortest[culprits]
    blocking = blocking[is_longer & ~lies_along_one & ~chords.at_a_cusp[blocking]]

    is_long = lengths > length
    middles = corners[is_long] + sides[is_long] / 2
    crowding, crowded = chords.seen_from(middles, TOO_CLOSE)
    new = np.append(np.delete(centres, blocked), np.delete(middles, crowded))
    room = np.append(np.delete(np.abs(offsets), blocked), np.delete(lengths[is_long] / 4, crowded))
    return _spread(new, room, triangles.places), np.union1d(blocking, crowding)


def _spread(new: Places, room: Array, old: Places) -> Places:
    """Those new points that have no old one in half their room, and no roomier new one in it."""
    if not len(new):
        return new
    is_free = KDTree(as_rows(old), balanced_tree=False).query(as_rows(new))[0] > room / 2
    order = np.flatnonzero(is_free)[np.argsort(-room[is_free], kind="stable")]
    new, room = new[order], room[order]
    is_kept = np.zeros(len(new), dtype=bool)
    for number, near in enumerate(KDTree(as_rows(new)).query_ball_point(as_rows(new), room)):
        is_kept[number] = not is_kept[near].any()
    return np.asarray(new[is_kept])


def _folding_arcs(triangles: Triangles, chords: Chords) -> Index:
    """The chords whose arcs take too much from an angle of a cell, or add too much to it.

    The Jacobian of a cell with one parabolic side is linear, so its corners decide its sign.
    """
    sweeps = np.append(chords.sweeps, 0.0)  # the last stands for sides that are no chords
    curved = np.flatnonzero(sweeps[triangles.chords].any(axis=1))
    ahead, cells = triangles.chords[curved], triangles.cells[curved]
    behind = np.roll(ahead, 1, axis=1)
    # An arc that turns the way of the cell bulges out of it.
    bulges = sweeps[ahead] / 2 * np.where(chords.ends[ahead, 0] == cells, 1, -1)
    corners = triangles.places[cells]
    sides = np.roll(corners, -1, axis=1) - corners
    angles = np.abs(np.angle(-np.roll(sides, 1, axis=1) / sides))
    true_angles = angles + bulges + np.roll(bulges, 1, axis=1)
    # Between two chords the angle is the domain's own, which may be 0.
    closes = (true_angles < _KEPT_ANGLE * angles) & ((ahead < 0) | (behind < 0))
    opens = math.pi - true_angles < _KEPT_ANGLE * (math.pi - angles)
    found = np.unique(np.fromiter(chain(ahead[closes | opens], behind[closes | opens]), np.intp))
    return np.asarray(found[sweeps[found] != 0])
