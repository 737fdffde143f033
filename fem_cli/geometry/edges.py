"""Straight and circular edges in the plane. A point is the complex number x + iy."""

import cmath
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fem_cli.arrays import EPSILON, Array, Mask
from fem_cli.errors import point_text
from fem_cli.geometry.domain import SLACK

Places: TypeAlias = NDArray[np.complexfloating[Any, Any]]

_COMPASS = (1, 1j, -1, -1j)
_ROUNDINGS = 8  # by which a point that is worked out far from the origin may be off


def as_places(points: Array) -> Places:
    """From points as columns."""
    return np.asarray(points[0] + 1j * points[1])


def as_rows(places: Places | complex) -> Array:
    """With the two coordinates along a last axis."""
    return np.stack([np.asarray(places).real, np.asarray(places).imag], axis=-1)


def place_text(place: complex) -> str:
    return point_text([place.real, place.imag])


def slack_of(bounds: Array) -> float:
    """The distance that counts as none, in a domain with these bounds."""
    size = np.ptp(bounds, axis=1).max()
    return float(SLACK * size + _ROUNDINGS * EPSILON * np.abs(bounds).max())


@dataclass(frozen=True)
class Edge:
    """A segment or, if it has a centre, the shorter arc of a circle between two points."""

    start: complex
    stop: complex
    centre: complex | None = None
    radius: float = math.inf

    @cached_property
    def sweep(self) -> float:
        """The angle through which it turns; positive if anticlockwise."""
        if self.centre is None:
            return 0.0
        return cmath.phase((self.stop - self.centre) / (self.start - self.centre))

    @property
    def length(self) -> float:
        return abs(self.stop - self.start) if self.centre is None else self.radius * abs(self.sweep)

    @property
    def tangent(self) -> complex:
        """The direction in which it leaves its start. This is no unit vector."""
        return (self.stop - self.start) * cmath.exp(-0.5j * self.sweep)

    @property
    def middle(self) -> complex:
        return complex(self.at(0.5))

    @cached_property
    def bounds(self) -> Array:
        """The least and the greatest coordinate along each axis."""
        places = np.array([self.start, self.stop])
        if self.centre is not None:
            extremes = self.centre + self.radius * np.array(_COMPASS)
            fractions = self.fractions(extremes)
            places = np.append(places, extremes[(fractions > 0) & (fractions < 1)])
        rows = as_rows(places)
        return np.stack([rows.min(axis=0), rows.max(axis=0)], axis=1)

    def reversed(self) -> Self:
        return replace(self, start=self.stop, stop=self.start)

    def at(self, fractions: Array | float) -> Places:
        """The points at some fractions of its length."""
        if self.centre is None:
            return np.asarray(self.start + fractions * (self.stop - self.start))
        turned = np.exp(1j * (cmath.phase(self.start - self.centre) + fractions * self.sweep))
        return np.asarray(self.centre + self.radius * turned)

    def fractions(self, places: Places | complex) -> Array:
        """Where the perpendicular from each point meets its line or circle: 0 to 1 on the edge."""
        if self.centre is None:
            return np.asarray(np.real((places - self.start) / (self.stop - self.start)))
        turn = np.angle((places - self.centre) / (self.middle - self.centre))
        return np.asarray(0.5 + turn / self.sweep)

    def nearest(self, places: Places | complex) -> Places:
        return self.at(np.clip(self.fractions(places), 0, 1))

    def distances(self, places: Places | complex) -> Array:
        return np.asarray(np.abs(places - self.nearest(places)))

    def angles_from(self, places: Places) -> Array:
        """The signed angle under which each point sees it."""
        angles = np.angle((self.stop - places) * np.conj(self.start - places))
        if self.centre is None:
            return np.asarray(angles)
        # From within its circle, an arc is seen to turn the way that it does.
        is_within = np.abs(places - self.centre) < self.radius
        is_behind_the_chord = is_within & (angles * np.sign(self.sweep) < -math.pi / 2)
        turn = math.copysign(2 * math.pi, self.sweep)
        return np.asarray(np.where(is_behind_the_chord, angles + turn, angles))


def polygon_edges(vertices: Array) -> list[Edge]:
    """The closed loop through vertices that are given as rows."""
    places = as_places(vertices.T).tolist()
    return list(map(Edge, places, [*places[1:], places[0]]))


def circle_edges(centre: complex, radius: float) -> list[Edge]:
    """A circle as four arcs, anticlockwise."""
    places = [centre + radius * direction for direction in _COMPASS]
    return [Edge(places[k], places[(k + 1) % 4], centre, radius) for k in range(4)]


def bounds_of(edges: Sequence[Edge]) -> Array:
    bounds = np.array([edge.bounds for edge in edges])
    return np.stack([bounds[:, :, 0].min(axis=0), bounds[:, :, 1].max(axis=0)], axis=1)


def area_within(edges: Sequence[Edge]) -> float:
    """Of closed loops; positive for those that go anticlockwise."""
    origin, twice = edges[0].start, 0.0
    for edge in edges:
        twice += ((edge.start - origin).conjugate() * (edge.stop - origin)).imag
        if edge.centre is not None:
            twice += edge.radius**2 * (edge.sweep - math.sin(edge.sweep))
    return twice / 2


def surround(edges: Sequence[Edge], places: Places) -> Mask:
    """Which points closed loops of edges wind round."""
    turns = sum((edge.angles_from(places) for edge in edges), np.zeros(len(places)))
    return np.asarray(np.abs(turns) > math.pi)


def contacts(edges: Sequence[Edge], slack: float) -> Iterator[tuple[int, int, complex]]:
    """Each point at which two edges cross, touch or end on each other, with their numbers.

    The earlier edge comes first, and the point lies on it but for rounding.
    """
    bounds = np.array([edge.bounds for edge in edges])
    lows, highs = bounds[..., 0] - slack, bounds[..., 1] + slack
    for later, second in enumerate(edges):
        are_near = ((lows[:later] <= highs[later]) & (highs[:later] >= lows[later])).all(axis=1)
        for earlier in np.flatnonzero(are_near).tolist():
            first = edges[earlier]
            ends = [first.start, first.stop, second.start, second.stop]
            places = np.array(ends + _crossings(first, second, slack))
            on_first = first.nearest(places)
            meet = (np.abs(places - on_first) <= slack) & (second.distances(places) <= slack)
            for place in on_first[meet].tolist():
                yield earlier, later, place


def _crossings(first: Edge, second: Edge, slack: float) -> list[complex]:
    """Where the whole lines or circles of two edges meet. Nowhere, if they are the same."""
    if first.centre is not None and second.centre is not None:
        return _circles_meet(first.centre, first.radius, second.centre, second.radius, slack)
    if first.centre is not None:
        return _line_meets_circle(second, first.centre, first.radius, slack)
    if second.centre is not None:
        return _line_meets_circle(first, second.centre, second.radius, slack)
    along = (first.stop - first.start) / first.length
    before, after = (((end - first.start) / along).imag for end in (second.start, second.stop))
    if before * after >= 0 or min(abs(before), abs(after)) <= slack:
        return []
    return [complex(second.at(before / (before - after)))]


def _line_meets_circle(line: Edge, centre: complex, radius: float, slack: float) -> list[complex]:
    foot = complex(line.at(line.fractions(centre)))
    distance = abs(foot - centre)
    if distance >= radius - slack:
        return [foot]
    along = (line.stop - line.start) / line.length
    half_chord = along * math.sqrt((radius - distance) * (radius + distance))
    return [foot - half_chord, foot + half_chord]


def _circles_meet(
    centre: complex, radius: float, other: complex, other_radius: float, slack: float
) -> list[complex]:
    if radius > other_radius:  # the smaller circle loses fewer digits
        return _circles_meet(other, other_radius, centre, radius, slack)
    distance = abs(other - centre)
    if distance <= slack:
        return []
    towards = (other - centre) / distance
    if distance >= radius + other_radius - slack:
        return [centre + radius * towards]
    if distance <= other_radius - radius + slack:
        return [centre - radius * towards]
    along = ((distance - other_radius) * (distance + other_radius) + radius**2) / (2 * distance)
    across = math.sqrt(max((radius - along) * (radius + along), 0.0))
    return [centre + towards * complex(along, side * across) for side in (-1, 1)]
