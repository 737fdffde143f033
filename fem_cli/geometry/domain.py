"""What every domain offers: names for its boundary, sample points, and a test for being inside."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from fem_cli.arrays import Array, Mask
from fem_cli.config.sections import AXES

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

# The values of a formula's variables at some points, as arrays that broadcast together. Besides
# x, y and z there may be the outward normal and an indicator for each group of a Gmsh mesh.
Points: TypeAlias = dict[str, Any]
Rule: TypeAlias = tuple[Points, Array]  # quadrature points and weights
NORMAL = ("@nx", "@ny", "@nz")
SLACK = 1e-9  # a point this near the boundary, relative to the domain, counts as inside


def at(coordinates: Iterable[Any], normal: Iterable[Any] = ()) -> Points:
    return dict(zip(AXES, coordinates, strict=False)) | dict(zip(NORMAL, normal, strict=False))


def coordinates_of(points: Points) -> list[Any]:
    return [points[axis] for axis in AXES if axis in points]


def shape_of(points: Points) -> tuple[int, ...]:
    return np.broadcast_shapes(*map(np.shape, coordinates_of(points)))


def select(points: Points, chosen: Mask) -> Points:
    """The chosen points, as flat arrays."""
    return {name: np.broadcast_to(value, chosen.shape)[chosen] for name, value in points.items()}


def group_variable(name: str) -> str:
    return f"@in {name}"


@dataclass(frozen=True)
class Corner:
    """A vertex of a 2D boundary. The domain opens anticlockwise from the first edge to the second."""

    point: Array
    heading: float  # the direction in which the first edge leaves the point
    angle: float
    edges: tuple[str, str]


class Domain(ABC):
    bounds: Array  # (dimension, 2)
    names: list[str]  # the parts of the boundary that need a condition
    # Only a domain from a file has these. Its flat faces may stand for curves.
    mesh: "Mesh | None" = None
    face_groups: Sequence[str] = ()

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @property
    def extents(self) -> Array:
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def size(self) -> float:
        return float(self.extents.max())

    @abstractmethod
    def interior(self, level: int = 0) -> Rule:
        """A rule that needs no mesh of the user's. Levels 0, 1 and 2 are ever finer and unrelated."""

    @abstractmethod
    def boundary(self, name: str, level: int = 0) -> Rule:
        """The same on a part of the boundary, with normals."""

    @abstractmethod
    def contains(self, points: Array) -> Mask:
        """Which columns of `points` lie in the closed domain."""

    @abstractmethod
    def describe(self) -> str: ...

    def corners(self) -> list[Corner]:
        return []

    def outline(self) -> Array:
        """Straight pieces of a 2D boundary, for drawing: (pieces, 2 ends, 2 coordinates)."""
        return np.zeros((0, 2, 2))

    def locate_groups(self, points: Array) -> Points:
        """The columns of `points` with all that a coefficient may ask about them."""
        return at(points)

    def group_interfaces(self) -> tuple[Array, Array]:
        """Points on the faces between groups, as columns, and the normals there."""
        return np.zeros((self.dimension, 0)), np.zeros((self.dimension, 0))
