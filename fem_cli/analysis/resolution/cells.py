"""The cells or the boundary faces of any mesh in one form, and those where data are rough."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fem_cli.arrays import EPSILON, Array, Index, Mask, chunks, gauss, grid_points, outer
from fem_cli.config.sections import AXES
from fem_cli.formula import Node, evaluate
from fem_cli.formula.interval import Interval, cost, enclose, rough
from fem_cli.geometry.points import Points, at
from fem_cli.geometry.region import Region
from fem_cli.problem.problem import Problem

# Points of a reference cell as columns, and weights that sum to 1.
UnitRule = tuple[Array, Array]

_FIRST_BLOCKS = {0: 1, 1: 64, 2: 16, 3: 8}  # along each axis of a grid, by dimension
_WORK = 5_000_000  # operations on intervals, for one pass over the rough cells or blocks
_FEWEST_KEPT = 256
_ARRAYS_ALIVE = 8  # about, while cells are bounded
_NUDGE = (1e-4, -0.73e-4, 0.53e-4)


def nudged(reference: Array) -> Array:
    """Reference points moved off the middles and diagonals, where formulas tend to be 0/0."""
    return np.asarray(reference + np.array(_NUDGE[: len(reference)])[:, None])


def gauss_rule(dimension: int, count: int) -> UnitRule:
    """The product rule on the unit cube."""
    points, weights = gauss(count)
    return grid_points([points] * dimension), outer([weights] * dimension).ravel()


def collapsed(cube: Array) -> tuple[Array, Array]:
    """Map the unit cube onto the unit simplex (Duffy, SIAM J. Numer. Anal. 19, 1982).

    Returns:
        The points, and the share of the simplex for each share of the cube there.
    """
    left = np.cumprod(np.concatenate([np.ones_like(cube[:1]), 1 - cube[:-1]]), axis=0)
    return cube * left, math.factorial(len(cube)) * left.prod(axis=0)


@dataclass(frozen=True)
class Integrand:
    """A formula of a problem at one time, with no field in it."""

    problem: Problem
    tree: Node
    time: float

    def values(self, places: Array, extras: Points) -> Array:
        """At points (coordinate, ...), as they come."""
        values = evaluate(self.tree, at(places) | extras | {"t": self.time})
        return np.broadcast_to(values, places.shape[1:])

    def is_inside(self, places: Array) -> Mask:
        """Which points of a mesh lie in the domain. Only the grid of a region reaches beyond."""
        domain = self.problem.domain
        if isinstance(domain, Region):
            return domain.holds(at(places))
        return np.ones(places.shape[1:], dtype=bool)

    def bounds(self, low: Array, high: Array, extras: Points, closed: bool = False) -> Interval:
        """On boxes. What lies within rounding of their sides counts only if they are `closed`."""
        rim = 4 * EPSILON * self.reach[:, None]
        rim = -rim * (high > low) if closed else np.minimum(rim, (high - low) / 2)
        box = dict(zip(AXES, map(Interval, low + rim, high - rim), strict=False))
        box |= {name: Interval.at(value) for name, value in (extras | {"t": self.time}).items()}
        return Interval(*np.broadcast_arrays(*enclose(self.tree, box), low[0])[:3])

    @property
    def reach(self) -> Array:
        """The largest size of each coordinate, which sets its rounding."""
        return np.asarray(np.abs(self.problem.domain.bounds).max(axis=1))

    def room(self, cells: "Cells") -> Array:
        """For each cell, how much of the integral a feature could hide there; 0 if it is smooth."""
        bounds = self.bounds(*cells.boxes, cells.extras)
        with np.errstate(over="ignore"):
            return np.where(bounds.marks & rough(*AXES), bounds.width * cells.sizes, 0.0)

    def roomiest(self, room: Array, parts: int = 1) -> Mask:
        """The cells with room: all, or those with the most if cutting them in parts is too dear."""
        most = max(_WORK // (parts * cost(self.tree)), _FEWEST_KEPT)
        is_kept = room > 0
        if is_kept.sum() > most:
            is_kept[np.argpartition(-room, most)[most:]] = False
        return is_kept

    def size_over(self, cells: "Cells") -> float:
        """The integral of the formula's size over some cells, by the midpoint rule."""
        centres = cells.centres
        values = np.abs(self.values(centres, cells.extras))
        parts = values * cells.sizes * self.problem.coordinates.weight(centres[0])
        return float(parts[np.isfinite(parts) & self.is_inside(centres)].sum())


@dataclass(frozen=True)
class Cells:
    """Parallelepipeds or simplices, which may have fewer dimensions than the space.

    Attributes:
        origins: The first corner of each: (coordinate, cell).
        spans: The edges that leave it: (coordinate, edge, cell).
        is_simplex: Which of the two kinds they are.
        extras: The other variables of formulas, such as normals: one value for each cell.
    """

    origins: Array
    spans: Array
    is_simplex: bool = False
    extras: Points = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.origins.shape[1])

    def __getitem__(self, chosen: Index | Mask | slice) -> "Cells":
        extras = {name: values[chosen] for name, values in self.extras.items()}
        return Cells(self.origins[:, chosen], self.spans[..., chosen], self.is_simplex, extras)

    @property
    def dimension(self) -> int:
        return int(self.spans.shape[1])

    @cached_property
    def sizes(self) -> Array:
        """Their lengths, areas or volumes."""
        spans = np.moveaxis(self.spans, 2, 0)
        if self.dimension == len(self.origins):
            sizes = np.abs(np.linalg.det(spans))
        else:
            sizes = np.sqrt(np.abs(np.linalg.det(spans.transpose(0, 2, 1) @ spans)))
        return np.asarray(sizes / math.factorial(self.dimension) if self.is_simplex else sizes)

    @property
    def bulges(self) -> Array | float:
        """How far each may reach beyond the hull of its corners."""
        return 0.0

    @property
    def centres(self) -> Array:
        return self.origins + self.spans.sum(axis=1) / (
            self.dimension + 1 if self.is_simplex else 2
        )

    @property
    def boxes(self) -> tuple[Array, Array]:
        """The least and the greatest coordinates of each."""
        back, ahead = np.minimum(self.spans, 0), np.maximum(self.spans, 0)
        if self.is_simplex:
            return self.origins + back.min(axis=1), self.origins + ahead.max(axis=1)
        return self.origins + back.sum(axis=1), self.origins + ahead.sum(axis=1)

    def place(self, reference: Array) -> Array:
        """Reference points (edge, point, cell or 1) in space: (coordinate, point, cell)."""
        return self.place_around(reference)

    def place_around(self, reference: Array) -> Array:
        """As `place`, but roughly, for points that may lie far outside the reference cell."""
        parts = (self.spans[:, edge, None] * reference[edge] for edge in range(self.dimension))
        return sum(parts, self.origins[:, None])


class Tiling(ABC):
    """The cells that cover a domain or a part of its boundary."""

    @abstractmethod
    def rough_cells(self, integrand: Integrand) -> tuple[Cells, float]:
        """The cells in which a formula may be rough, and the integral of its size over the rest."""


@dataclass(frozen=True)
class Listed(Tiling):
    """Cells that are all at hand."""

    cells: Cells

    def rough_cells(self, integrand: Integrand) -> tuple[Cells, float]:
        parts = list(chunks(len(self.cells), _ARRAYS_ALIVE))
        room = np.zeros(len(self.cells))
        for part in parts:
            room[part] = integrand.room(self.cells[part])
        is_rough = integrand.roomiest(room)
        size = sum(integrand.size_over(self.cells[part][~is_rough[part]]) for part in parts)
        return self.cells[is_rough], size


@dataclass(frozen=True)
class Grid(Tiling):
    """The cells between grid lines, searched in blocks so that smooth parts cost nothing.

    Attributes:
        nodes: Along each axis. For the faces on a side, one axis has a single node.
        extras: The other variables of formulas, each the same in all cells.
    """

    nodes: list[Array]
    extras: Points = field(default_factory=dict)

    def rough_cells(self, integrand: Integrand) -> tuple[Cells, float]:
        grid = self._merged_for(integrand)
        first, last = grid._first_blocks()
        size = 0.0
        found = []
        while first.size:
            blocks = grid._blocks(first, last)
            is_rough = integrand.roomiest(integrand.room(blocks), 2**blocks.dimension)
            size += integrand.size_over(blocks[~is_rough])
            is_cell = (last - first <= 1).all(axis=0)
            found.append(np.stack([first, last])[..., is_rough & is_cell])
            is_open = is_rough & ~is_cell
            first, last = _halves(first[:, is_open], last[:, is_open])
        return grid._blocks(*np.concatenate(found, axis=2)), size

    def _merged_for(self, integrand: Integrand) -> "Grid":
        """With a single cell along each axis on which nothing depends."""
        if isinstance(integrand.problem.domain, Region):
            return self
        used = integrand.tree.variables
        if integrand.problem.coordinates.is_radial:
            used |= {"x"}
        nodes = [
            line if name in used else np.unique(line[[0, -1]])
            for name, line in zip(AXES, self.nodes, strict=False)
        ]
        return replace(self, nodes=nodes)

    def _first_blocks(self) -> tuple[Index, Index]:
        """The numbers of each block's first and last nodes: (axis, block)."""
        count = _FIRST_BLOCKS[sum(len(line) > 1 for line in self.nodes)]
        cuts = [np.unique(np.linspace(0, len(x) - 1, count + 1).astype(int)) for x in self.nodes]
        firsts = [each[:-1] if len(each) > 1 else each for each in cuts]
        lasts = [each[1:] if len(each) > 1 else each for each in cuts]
        return grid_points(firsts), grid_points(lasts)

    def _blocks(self, first: Index, last: Index) -> Cells:
        low, high = (
            np.stack([line[numbers] for line, numbers in zip(self.nodes, end, strict=True)])
            for end in (first, last)
        )
        edges = np.eye(len(self.nodes))[:, [len(line) > 1 for line in self.nodes]]
        extras = {name: np.full(first.shape[1], value) for name, value in self.extras.items()}
        return Cells(low, edges[..., None] * (high - low)[:, None], extras=extras)


def _halves(first: Index, last: Index) -> tuple[Index, Index]:
    """Blocks cut in two along every axis on which they have more than one cell."""
    for axis in range(len(first)):
        is_long = last[axis] - first[axis] > 1
        upper_first, upper_last, last = first[:, is_long], last[:, is_long], last.copy()
        upper_first[axis] = last[axis, is_long] = (upper_first[axis] + upper_last[axis]) // 2
        first, last = np.hstack([first, upper_first]), np.hstack([last, upper_last])
    return first, last
