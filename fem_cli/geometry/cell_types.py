"""The reference cells: the unit simplices and the unit cubes. Points are columns."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from fem_cli.arrays import Array, grid_points

Entity: TypeAlias = tuple[int, ...]  # a vertex, an edge, a face or a cell, as its corners' numbers


@dataclass(frozen=True, eq=False)
class CellType:
    """A reference cell. A cube's corners count in binary, with x as the lowest digit.

    Attributes:
        name: As Basix has it.
        plural: For messages.
        dimension: Its number of axes.
        is_simplex: If not, it is a cube.
        edges: The corners of each edge.
        facets: The corners of each facet, in the order of the corners of `facet_type`.
    """

    name: str
    plural: str
    dimension: int
    is_simplex: bool
    edges: tuple[Entity, ...]
    facets: tuple[Entity, ...]

    def __reduce__(self) -> str:
        """A copy in another process is that process's constant of this name."""
        return self.name.upper()

    @property
    def facet_type(self) -> "CellType":
        if self.dimension == 2:
            return INTERVAL
        return TRIANGLE if self.is_simplex else QUADRILATERAL

    @cached_property
    def corners(self) -> Array:
        if self.is_simplex:
            return np.hstack([np.zeros((self.dimension, 1)), np.eye(self.dimension)])
        return grid_points([np.array([0.0, 1.0])] * self.dimension)[::-1]

    @property
    def corner_count(self) -> int:
        return int(self.corners.shape[1])

    @property
    def axis_corners(self) -> list[int]:
        """For each axis, the corner that lies on it."""
        return [axis + 1 if self.is_simplex else 2**axis for axis in range(self.dimension)]

    @property
    def centre(self) -> Array:
        return np.asarray(self.corners.mean(axis=1, keepdims=True))

    @property
    def volume(self) -> float:
        return 1 / math.factorial(self.dimension) if self.is_simplex else 1.0

    def corner_functions(self, points: Array) -> Array:
        """The linear or multilinear function of each corner at points: (corner, ...)."""
        if self.is_simplex:
            return np.concatenate([1 - points.sum(axis=0, keepdims=True), points])
        functions = np.ones_like(points[:1])
        for along in points:
            functions = np.concatenate([functions * (1 - along), functions * along])
        return functions

    def outside(self, points: Array) -> Array:
        """How far each point lies outside, in heights of the cell. That is negative inside."""
        farthest = points.sum(axis=0) if self.is_simplex else points.max(axis=0)
        return np.asarray(np.maximum(-points.min(axis=0), farthest - 1))

    def clamped(self, points: Array) -> Array:
        """For each point, one of the cell that is near it."""
        if not self.is_simplex:
            return points.clip(0, 1)
        barycentric = self.corner_functions(points).clip(0)
        return np.asarray(barycentric[1:] / barycentric.sum(axis=0))

    def on_facet(self, facet: int, points: Array) -> Array:
        """Points of `facet_type`, placed on one of the facets."""
        corners = self.corners[:, self.facets[facet]]
        spans = corners[:, self.facet_type.axis_corners] - corners[:, :1]
        return np.asarray(corners[:, :1] + spans @ points)

    def area_normal(self, facet: int) -> Array:
        """A facet's outward normal, as long as the facet is large."""
        corners = self.corners[:, self.facets[facet]]
        spans = (corners[:, self.facet_type.axis_corners] - corners[:, :1]).T
        normal = np.cross(*spans) if self.dimension == 3 else spans[0, ::-1] * [1, -1]
        outwards = np.sign(normal @ (corners[:, 0] - self.centre[:, 0]))
        return np.asarray(outwards * self.facet_type.volume * normal)


def entities(digits: str) -> tuple[Entity, ...]:
    """From a word for each, whose digits are its corners."""
    return tuple(tuple(map(int, word)) for word in digits.split())


INTERVAL = CellType("interval", "lines", 1, True, entities("01"), entities("0 1"))
TRIANGLE = CellType("triangle", "triangles", 2, True, entities("01 12 02"), entities("01 12 02"))
QUADRILATERAL = CellType(
    "quadrilateral", "quadrilaterals", 2, False, entities("01 02 13 23"), entities("01 02 13 23")
)
TETRAHEDRON = CellType(
    "tetrahedron", "tetrahedra", 3, True, entities("01 12 02 03 13 23"), entities("012 013 023 123")
)
HEXAHEDRON = CellType(
    "hexahedron",
    "hexahedra",
    3,
    False,
    entities("01 02 04 13 15 23 26 37 45 46 57 67"),
    entities("0123 0145 0246 1357 2367 4567"),
)


def simplex(dimension: int) -> CellType:
    return (INTERVAL, TRIANGLE, TETRAHEDRON)[dimension - 1]
