"""Integrate a formula over cells so that no narrow feature escapes.

A piece of a cell is cut up for as long as the formula's bounds mark it rough and leave room for a
part of the integral that matters. When there are too many such pieces, as along a thin slanted
layer, a weighted sample of them goes on (Russian roulette: Kahn and Harris, 1951).
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_cli.analysis.resolution.cells import Cells, Integrand, collapsed, gauss_rule, nudged
from fem_cli.arrays import Array, Index, Mask, grid_points
from fem_cli.config.sections import AXES
from fem_cli.formula.interval import cost, rough

_MOST_PIECES = 2048  # that one round makes
_FEWEST_PIECES = 128
_WORK = 400_000  # operations on intervals in one round
_CUTS = (16, 8, 4)  # of an edge in one round: the most that the budget allows
_SMALLEST = 1e-12  # of the coordinates' size: a piece that is not cut again
_MOST_ROUNDS = 60
_LEFT_OPEN = 0.25  # of the tolerance, which the pieces that one round drops may hide
_POINTS = 2  # Gauss points along each edge of a piece
# At a pole, the values still double while the pieces shrink by this last factor.
_LAST_STRETCH = 1e3
_TELLING = 0.03  # of a cell's largest correction: one that shows where the feature is


@dataclass(frozen=True)
class _Pieces:
    """Boxes in the unit cubes of some cells. A simplex is a collapsed cube.

    Attributes:
        owners: The cell of each.
        starts: Its least reference coordinates: (edge, piece).
        lengths: Its extent in them.
        weights: How many pieces it stands for.
    """

    owners: Index
    starts: Array
    lengths: Array
    weights: Array

    def __getitem__(self, chosen: Index) -> "_Pieces":
        starts, lengths = self.starts[:, chosen], self.lengths[:, chosen]
        return _Pieces(self.owners[chosen], starts, lengths, self.weights[chosen])

    def cut(self, counts: Index) -> tuple["_Pieces", Index]:
        """Into `counts` (edge, piece) equal parts, and the piece that each part came from."""
        totals = counts.prod(axis=0)
        parents = np.repeat(np.arange(len(totals)), totals)
        numbers = np.arange(len(parents)) - (np.cumsum(totals) - totals)[parents]
        counts = counts[:, parents]
        positions = numbers // (np.cumprod(counts, axis=0) // counts) % counts
        parts = self[parents]
        lengths = parts.lengths / counts
        return replace(parts, starts=parts.starts + positions * lengths, lengths=lengths), parents


class Survey:
    """What a close look finds in each of some cells.

    Args:
        integrand: The formula.
        cells: Where to look.
        filler: For each cell, the value that stands in for points outside the domain.
        scale: The integral of the formula's size elsewhere.
        tolerance: The share of the whole integral that may stay hidden.

    Attributes:
        integrals: Of the formula and of its size: (2, cell).
        least: The least value that was met in each cell.
        greatest: The greatest.
        marks: Those of the formula's bounds on each whole cell.
        has_pole: Whether the formula is infinite in a cell, which makes its integrals worthless.
    """

    def __init__(
        self, integrand: Integrand, cells: Cells, filler: Array, scale: float, tolerance: float
    ) -> None:
        self._integrand, self._cells, self._filler = integrand, cells, filler
        self._sizes = cells.sizes
        self._budget = int(np.clip(_WORK // cost(integrand.tree), _FEWEST_PIECES, _MOST_PIECES))
        self._corrections: list[tuple[Index, Array, Array]] = []  # cells, sizes and boxes
        self.least, self.greatest = np.full(len(cells), np.inf), np.full(len(cells), -np.inf)
        self._coarse_size = np.zeros(len(cells))  # the largest value before the last stretch
        self._is_unbounded = np.zeros(len(cells), dtype=bool)
        self.marks = integrand.bounds(*cells.boxes, cells.extras).marks
        shape = (cells.dimension, len(cells))
        whole = _Pieces(np.arange(len(cells)), np.zeros(shape), np.ones(shape), np.ones(len(cells)))
        self.integrals = self._integrate(whole)
        with np.errstate(invalid="ignore", over="ignore"):
            self._search(whole, scale, tolerance)
        largest = np.maximum(self.greatest, -self.least)
        self.has_pole = self._is_unbounded & (largest > 2 * self._coarse_size)

    def features(self) -> tuple[Array, Array]:
        """Where in each cell a closer look changed the integral much; the whole cell if nowhere.

        Returns:
            The box round all the pieces in which it did, and the smallest of those pieces. Both
            are (coordinate, 2 ends, cell).
        """
        whole = np.stack(self._cells.boxes, axis=1)
        if not self._corrections:
            return whole, whole
        owners, sizes, boxes = (
            np.concatenate(each, axis=-1) for each in zip(*self._corrections, strict=True)
        )
        largest = np.zeros(len(self._cells))
        np.maximum.at(largest, owners, sizes)
        tells = sizes > _TELLING * largest[owners]
        owners, boxes = owners[tells], boxes[..., tells]
        smallest = whole.copy()
        smallest[..., owners] = boxes  # they are in the order of the rounds, and the last stays
        around = smallest.copy()
        np.minimum.at(around[:, 0].T, owners, boxes[:, 0].T)
        np.maximum.at(around[:, 1].T, owners, boxes[:, 1].T)
        return around, smallest

    def _search(self, pieces: _Pieces, scale: float, tolerance: float) -> None:
        estimates = self.integrals.copy()
        previous = 0.0
        for _ in range(_MOST_ROUNDS):
            boxes, is_long, room = self._examine(pieces)
            is_settled = ~self._is_unbounded
            is_settled[pieces.owners[np.isinf(room)]] = False
            total = scale + self.integrals[1, is_settled].sum()
            # One lucky point can swell the total for a round.
            room = _without_the_least(room, _LEFT_OPEN * tolerance * min(total, previous or scale))
            previous = total
            if not room.any():
                return
            edges = int(is_long[:, room > 0].sum(axis=0).max())
            chosen, factors = _roulette(room, self._budget // 2**edges)
            cuts = next((n for n in _CUTS if len(chosen) * n**edges <= self._budget), 2)
            pieces = replace(pieces[chosen], weights=pieces.weights[chosen] * factors)
            parts, parents = pieces.cut(np.where(is_long[:, chosen], cuts, 1))
            finer = self._integrate(parts)
            sums = np.stack([np.bincount(parents, each) for each in finer])
            changes = (sums - estimates[:, chosen]) * pieces.weights
            np.add.at(self.integrals.T, pieces.owners, changes.T)
            self._corrections.append((pieces.owners, np.abs(changes).max(0), boxes[..., chosen]))
            pieces, estimates = parts, finer

    def _examine(self, pieces: _Pieces) -> tuple[Array, Mask, Array]:
        """Bound the formula on some pieces, and keep note of what may be poles.

        Returns:
            The box round each piece, the edges along which to cut it, and how much of the
            integral it may hide.
        """
        integrand, cells = self._integrand, self._cells[pieces.owners]
        corners = self._corners(cells, pieces)
        bulges = cells.bulges * pieces.lengths.max(axis=0) ** 2
        low, high = corners.min(axis=1) - bulges, corners.max(axis=1) + bulges
        bounds = integrand.bounds(low, high, cells.extras, closed=True)
        is_rough = np.stack([bounds.marks & rough(name) != 0 for name in AXES[: len(low)]])
        smallest = _SMALLEST * integrand.reach[:, None]
        is_long = _long_edges(corners, is_rough, smallest)
        can_be_cut = is_long.any(axis=0)
        coarse = pieces.owners[(is_rough & (high - low > _LAST_STRETCH * smallest)).any(axis=0)]
        self._coarse_size[coarse] = np.maximum(self.greatest, -self.least)[coarse]
        is_unbounded = is_rough.any(axis=0) & np.isinf(bounds.width)
        self._is_unbounded[pieces.owners[is_unbounded & ~can_be_cut]] = True
        volumes = self._volumes(pieces) * integrand.problem.coordinates.weight(high[0])
        room = np.where(can_be_cut, bounds.width * volumes * pieces.weights, 0.0)
        return np.stack([low, high], axis=1), is_long, room

    def _corners(self, cells: Cells, pieces: _Pieces) -> Array:
        """(coordinate, corner, piece). They enclose the piece, unless its cell is curved."""
        offsets = grid_points([np.array([0.0, 1.0])] * cells.dimension)
        cube = pieces.starts[:, None] + offsets[..., None] * pieces.lengths[:, None]
        return cells.place(collapsed(cube)[0] if cells.is_simplex else cube)

    def _volumes(self, pieces: _Pieces) -> Array:
        volumes: Array = self._sizes[pieces.owners] * pieces.lengths.prod(axis=0)
        if self._cells.is_simplex:
            volumes *= collapsed(pieces.starts + pieces.lengths / 2)[1]
        return np.asarray(volumes)

    def _integrate(self, pieces: _Pieces) -> Array:
        """The formula and its size over each piece, by a small Gauss rule."""
        cells, integrand = self._cells[pieces.owners], self._integrand
        offsets, weights = gauss_rule(cells.dimension, _POINTS)
        reference: Array = (
            pieces.starts[:, None] + nudged(offsets)[..., None] * pieces.lengths[:, None]
        )
        weights = weights[:, None] * self._sizes[pieces.owners] * pieces.lengths.prod(axis=0)
        if cells.is_simplex:
            reference, density = collapsed(reference)
            weights = weights * density
        places = cells.place(reference)
        values = integrand.values(places, cells.extras)
        counts = np.isfinite(values) & integrand.is_inside(places)
        values = np.where(counts, values, self._filler[pieces.owners])
        np.minimum.at(self.least, pieces.owners, values.min(axis=0))
        np.maximum.at(self.greatest, pieces.owners, values.max(axis=0))
        parts = values * weights * integrand.problem.coordinates.weight(places[0])
        return np.stack([parts.sum(axis=0), np.abs(parts).sum(axis=0)])


def _long_edges(corners: Array, is_rough: Mask, smallest: Array) -> Mask:
    """(edge, piece): the edges to cut, which reach furthest along the axes that are rough."""
    edges = corners.shape[1].bit_length() - 1
    cube = corners.reshape(len(corners), *[2] * edges, -1)
    extents = np.stack(
        [
            np.abs(np.diff(cube, axis=1 + edge)).max(axis=tuple(range(1, edges + 1)))
            for edge in range(edges)
        ]
    )
    is_long = is_rough & (extents > smallest) & (2 * extents >= extents.max(axis=0))
    return np.asarray(is_long.any(axis=1))


def _without_the_least(room: Array, allowed: float) -> Array:
    """With 0 for the smallest entries, as many as sum to no more than `allowed`."""
    order = np.argsort(room)
    room = room.copy()
    room[order[np.cumsum(room[order]) <= allowed]] = 0.0
    return np.nan_to_num(room, nan=0.0, posinf=np.inf)


def _roulette(room: Array, most: int) -> tuple[Index, Array]:
    """About `most` of the entries that are not 0, the larger the likelier, and 1 / their chances.

    The sample is systematic, so it is spread evenly and is the same on every run.
    """
    candidates = np.flatnonzero(room)
    if len(candidates) <= most:
        return candidates, np.ones(len(candidates))
    is_finite = np.isfinite(room[candidates])
    chances = np.zeros(len(candidates))
    kinds = [kind for kind in (is_finite, ~is_finite) if kind.any()]
    for kind in kinds:
        sizes = np.nan_to_num(room[candidates[kind]], posinf=1.0)
        sizes = sizes / sizes.max()
        # Half of the places are dealt out evenly, lest one large feature starve the others.
        chances[kind] = most / len(kinds) * (sizes / sizes.sum() + 1 / len(sizes)) / 2
    chances = np.minimum(chances, 1.0)
    is_chosen = np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0.0) > 0
    return candidates[is_chosen], 1 / chances[is_chosen]
