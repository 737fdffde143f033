"""Read the loops of a plane domain, and refuse those that cross, touch or lie astray."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Array
from fem_cli.config.domain import LONGEST, ArcSection, Outline
from fem_cli.errors import InputError, Key, point_text, suggest
from fem_cli.geometry.domain import SLACK
from fem_cli.geometry.edges import (
    Edge,
    as_rows,
    bounds_of,
    circle_edges,
    contacts,
    place_text,
    polygon_edges,
    slack_of,
    surround,
)
from fem_cli.geometry.overlay import Shape

# The ends of an arc may differ by this part of its radius, as coordinates of seven digits do.
_SAME_RADIUS = 1e-6

Arcs = Mapping[str, tuple[ArcSection, Key]]  # for the name of an edge: its arc, and that one's key


@dataclass(frozen=True)
class Ring:
    """A closed loop as the config gives it.

    Attributes:
        edges: In the config's order. A circle has four.
        names: One for each edge.
        title: What messages call it.
        key: Of its section.
        is_circle: Whether it was given as one.
    """

    edges: list[Edge]
    names: list[str]
    title: str
    key: Key
    is_circle: bool = False

    @property
    def edge_count(self) -> int:
        """As users count."""
        return 1 if self.is_circle else len(self.edges)

    @property
    def vertices(self) -> Array:
        return as_rows(np.array([edge.start for edge in self.edges]))

    @property
    def shape(self) -> Shape:
        return Shape.within(self.edges, self.names)

    def describe(self) -> str:
        first = self.edges[0]
        if self.is_circle and first.centre is not None:
            return f"a disc of radius {first.radius:g} about {place_text(first.centre)}"
        text = f"a polygon with {len(self.edges)} edges"
        arcs = sum(edge.centre is not None for edge in self.edges)
        return f"{text} ({arcs} curved)" if arcs else text

    def edge_title(self, number: int) -> str:
        return self.title if self.is_circle else f"edge {number + 1} of {self.title}"


def arcs_of(section: Outline, key: Key) -> Arcs:
    return {name: (arc, (*key, "arcs", name)) for name, arc in (section.arcs or {}).items()}


def read_ring(section: Outline, key: Key, title: str, arcs: Arcs, before: int = 0) -> Ring:
    """One loop. Default names count on from the `before` edges of earlier loops."""
    if section.circle:
        names = section.edges if section.edges is not None else [f"edge{before + 1}"]
        if len(names) != 1:
            message = "a circle is one edge, so give one name; for several, use a polygon with arcs"
            raise InputError(message, (*key, "edges"))
        centre, radius = complex(*section.circle.center), section.circle.radius
        _refuse_extremes(abs(centre) + radius, (*key, "circle"))
        if radius <= SLACK * abs(centre):
            message = "the radius is lost in the rounding of the centre; raise it"
            raise InputError(message, (*key, "circle", "radius"))
        return Ring(circle_edges(centre, radius), names * 4, title, key, is_circle=True)
    vertices = np.array(section.polygon or [])
    if len(vertices) > 3 and (vertices[0] == vertices[-1]).all():
        vertices = vertices[:-1]
    if len(vertices) < 3:
        fix = "; put another on an arc" if section.arcs else ""
        raise InputError(f"a polygon needs at least three vertices{fix}", (*key, "polygon"))
    names = [f"edge{before + k + 1}" for k in range(len(vertices))]
    if section.edges is not None:
        names = list(section.edges)
    if len(names) != len(vertices):
        message = f"{len(names)} names for {len(vertices)} edges"
        raise InputError(f"{message}; name each edge, the closing one too", (*key, "edges"))
    _refuse_extremes(np.abs(vertices).max(), (*key, "polygon"))
    edges = polygon_edges(vertices)
    lengths = np.array([edge.length for edge in edges])
    if lengths.min() <= SLACK * lengths.max():
        short = int(lengths.argmin())
        message = (
            f"edge {short + 1} has no length: the vertex {point_text(vertices[short])} is repeated"
        )
        raise InputError(f"{message}; remove one", (*key, "polygon"))
    for number, name in enumerate(names):
        if name in arcs:
            edges[number] = _arc(edges[number], *arcs[name])
    return Ring(edges, names, title, key)


def _refuse_extremes(size: float, key: Key) -> None:
    if not 1 / LONGEST < size < LONGEST:
        message = f"the coordinates must be between {1 / LONGEST:g} and {LONGEST:g} in size"
        raise InputError(f"{message}; change units", key)


def _arc(chord: Edge, section: ArcSection, key: Key) -> Edge:
    centre = complex(*section.center)
    first, second = abs(chord.start - centre), abs(chord.stop - centre)
    ends = f"{place_text(chord.start)} and {place_text(chord.stop)}"
    if abs(first - second) > _SAME_RADIUS * min(first, second, chord.length):
        raise InputError(
            f"the ends {ends} are not equally far from the centre: {first:.9g} and {second:.9g}; "
            "move the centre, or give the ends as formulas such as cos(pi/6)",
            (*key, "center"),
        )
    if abs(chord.middle - centre) <= _SAME_RADIUS * first:
        message = f"the arc between {ends} is a half circle, which could bulge either way"
        raise InputError(f"{message}; add a vertex in its middle", key)
    if first * _SAME_RADIUS > chord.length:
        message = f"the centre is so far from {ends} that the arc is straight"
        raise InputError(f"{message}; remove the arc", (*key, "center"))
    if abs(first - second) > 4 * math.ulp(first + abs(centre)):
        centre += (0.5 - float(chord.fractions(centre))) * (chord.stop - chord.start)
    return Edge(chord.start, chord.stop, centre, abs(chord.start - centre))


def refuse_unused_arcs(arcs: Arcs, rings: Sequence[Ring]) -> None:
    names = dict.fromkeys(name for ring in rings if not ring.is_circle for name in ring.names)
    for name, (_, key) in arcs.items():
        if name not in names:
            raise InputError(f"no edge of a polygon has this name; {suggest(name, names)}", key)


def refuse_contact(rings: Sequence[Ring]) -> None:
    """Refuse edges that touch or cross, other than neighbours at their common vertex."""
    edges = [edge for ring in rings for edge in ring.edges]
    owners = [(ring, number) for ring in rings for number in range(len(ring.edges))]
    slack = slack_of(bounds_of(edges))
    for earlier, later, place in contacts(edges, slack):
        (ring, number), (other, other_number) = owners[earlier], owners[later]
        first, second = edges[earlier], edges[later]
        if ring is other and _is_their_joint(first, second, other_number - number, place, slack):
            continue
        titles = ring.edge_title(number), other.edge_title(other_number)
        key = (*other.key, "circle" if other.is_circle else "polygon")
        if _cross_at(first, second, place, slack):
            fix = "list the vertices in order around the boundary, with holes wholly inside"
            if ring.is_circle or other.is_circle:
                fix = "keep holes wholly inside and apart, or draw a notch as a polygon with arcs"
            raise InputError(f"{titles[0]} crosses {titles[1]}; {fix}", key)
        raise InputError(
            f"{titles[0]} touches {titles[1]}; a slit or pinch, as at {place_text(place)}, cannot "
            "be meshed: open it to a thin wedge, or give a slit under cracks",
            key,
        )


def _is_their_joint(first: Edge, second: Edge, apart: int, place: complex, slack: float) -> bool:
    """Whether two edges of one loop, so many apart, are neighbours that meet at a point."""
    joint = first.stop if apart == 1 else first.start
    if joint != (second.start if apart == 1 else second.stop):
        return False
    if first.centre is None and second.centre is None:
        return abs(place - joint) <= 2 * slack
    # An arc that is tangent to its neighbour stays within the slack of it for some way.
    radius = min(first.radius, second.radius)
    return abs(place - joint) <= max(2 * slack, 4 * _SAME_RADIUS * radius)


def _cross_at(first: Edge, second: Edge, place: complex, slack: float) -> bool:
    """Whether two edges pass through each other at a point that they share."""
    directions = []
    for edge in (first, second):
        if edge.centre is None and min(abs(place - edge.start), abs(place - edge.stop)) <= slack:
            return False
        along = edge.tangent if edge.centre is None else 1j * (place - edge.centre)
        directions.append(along / abs(along))
    return abs((directions[0] / directions[1]).imag) > math.sqrt(SLACK)


def refuse_misplaced_holes(outer: Ring, holes: Sequence[Ring]) -> None:
    """The loops do not cross, so one vertex tells where a whole hole lies."""
    places = np.array([hole.edges[0].start for hole in holes])
    for ring in [outer, *holes]:
        is_within = surround(ring.edges, places)
        for hole, is_inside in zip(holes, is_within, strict=True):
            if hole is not ring and is_inside != (ring is outer):
                where = "inside" if is_inside else "outside"
                message = f"{hole.title} lies {where} {ring.title}; move or remove it"
                raise InputError(message, hole.key)
