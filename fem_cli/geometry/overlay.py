"""Lay materials, cut-outs and cracks over an outline, and cut their edges where they meet.

Shapely has no arcs. With polygons in their place, crossings would lie off the circles.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

from fem_cli.arrays import Index
from fem_cli.geometry.edges import Edge, Places, area_within, as_rows, contacts, surround

# A region is the number of a material, or one of these.
REST, OUTSIDE = -1, -2
# Points that are merged may each move by the slack, so an edge is cut by those within twice that.
_REACH = 2


@dataclass(frozen=True)
class Shape:
    """Closed loops of edges, with the inside to their left.

    Attributes:
        edges: Of all loops.
        names: One for each edge.
    """

    edges: list[Edge]
    names: list[str]

    @classmethod
    def within(cls, edges: list[Edge], names: list[str]) -> "Shape":
        """From one loop, which may go either way round."""
        shape = cls(edges, names)
        return shape if area_within(edges) > 0 else shape.inverted()

    def inverted(self) -> "Shape":
        return Shape([edge.reversed() for edge in self.edges[::-1]], self.names[::-1])


@dataclass(frozen=True)
class Crack:
    edge: Edge
    name: str


@dataclass(frozen=True)
class Piece:
    """A part of an edge that meets others only at its ends.

    Attributes:
        edge: Where it lies. On the boundary, the domain is to its left.
        left: The region to its left.
        right: The region to its right.
        name: The boundary to which it belongs. None between two materials.
    """

    edge: Edge
    left: int
    right: int
    name: str | None

    @property
    def is_crack(self) -> bool:
        return self.name is not None and self.right != OUTSIDE


@dataclass(frozen=True)
class Layout:
    """All that a plane domain is made of.

    Attributes:
        outline: The domain, with its holes.
        materials: A later one covers an earlier one.
        cracks: They lie in the domain.
        cutouts: Shapes that are taken away. Unlike holes, they may meet anything.
    """

    outline: Shape
    materials: Sequence[Shape] = ()
    cracks: Sequence[Crack] = ()
    cutouts: Sequence[Shape] = ()

    def regions_at(self, places: Places) -> Index:
        """For points that lie on no edge."""
        return self._regions(np.array([surround(shape.edges, places) for shape in self._shapes]))

    def pieces(self, slack: float) -> list[Piece]:
        """The boundary, the cracks, and the edges between different materials."""
        shapes = self._shapes
        edges = [edge for shape in shapes for edge in shape.edges]
        edges += [crack.edge for crack in self.cracks]
        owners = [number for number, shape in enumerate(shapes) for _ in shape.edges]
        names = [name for shape in shapes for name in shape.names]
        names += [crack.name for crack in self.cracks]
        parts = cut_up(edges, slack)
        middles = np.array([edge.middle for edge, _ in parts])
        is_left_in = np.array([surround(shape.edges, middles) for shape in shapes])
        is_right_in = is_left_in.copy()
        for part, (_, sources) in enumerate(parts):
            for source, is_forwards in sources:
                if source < len(owners):
                    is_left_in[owners[source], part] = is_forwards
                    is_right_in[owners[source], part] = not is_forwards
        in_materials = range(len(self.outline.edges), len(owners) - self._cutout_edges)
        sides = zip(self._regions(is_left_in), self._regions(is_right_in), strict=True)
        pieces = []
        for (edge, sources), (left, right) in zip(parts, sides, strict=True):
            name = next((names[k] for k, _ in sources if k not in in_materials), None)
            if left == right and (left == OUTSIDE or name is None):
                continue
            if left == OUTSIDE:
                pieces.append(Piece(edge.reversed(), int(right), OUTSIDE, name))
            else:
                pieces.append(Piece(edge, int(left), int(right), name))
        return pieces

    @property
    def _shapes(self) -> list[Shape]:
        return [self.outline, *self.materials, *self.cutouts]

    @property
    def _cutout_edges(self) -> int:
        return sum(len(shape.edges) for shape in self.cutouts)

    def _regions(self, is_in: np.ndarray) -> Index:
        """From whether each point is in each shape: (shape, point)."""
        regions = np.full(is_in.shape[1], REST)
        for number in range(len(self.materials)):
            regions[is_in[1 + number]] = number
        regions[~is_in[0] | is_in[1 + len(self.materials) :].any(axis=0)] = OUTSIDE
        return regions


def cut_up(edges: Sequence[Edge], slack: float) -> list[tuple[Edge, list[tuple[int, bool]]]]:
    """Cut edges where they meet, and merge the parts that coincide.

    Returns:
        Each part, with the numbers of the edges on which it lies and whether it goes their way.
    """
    vertices = _vertices(edges, slack)
    parts: list[tuple[Edge, list[tuple[int, bool]]]] = []
    between: dict[frozenset[complex], list[int]] = defaultdict(list)
    for number, edge in enumerate(edges):
        on_it = vertices[edge.distances(vertices) <= _REACH * slack]
        for start, stop in pairwise(on_it[np.argsort(edge.fractions(on_it))].tolist()):
            part = replace(edge, start=start, stop=stop)
            known = between[frozenset((start, stop))]
            same = (k for k in known if abs(parts[k][0].middle - part.middle) <= _REACH * slack)
            position = next(same, len(parts))
            if position == len(parts):
                known.append(position)
                parts.append((part, []))
            parts[position][1].append((number, parts[position][0].start == start))
    return parts


def _vertices(edges: Sequence[Edge], slack: float) -> Places:
    """All ends and crossings. Of those that nearly coincide, the one on the earliest edge stays."""
    ranked = [(k, False, end) for k, edge in enumerate(edges) for end in (edge.start, edge.stop)]
    ranked += [(earlier, True, place) for earlier, _, place in contacts(edges, slack)]
    places = np.array([place for *_, place in sorted(ranked, key=lambda each: each[:2])])
    rows = as_rows(places)
    is_kept = np.ones(len(places), dtype=bool)
    for number, near in enumerate(KDTree(rows).query_ball_point(rows, _REACH * slack)):
        if is_kept[number]:
            is_kept[[other for other in near if other > number]] = False
    return np.asarray(places[is_kept])
