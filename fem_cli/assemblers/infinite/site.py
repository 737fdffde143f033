"""A corner that gets an infinite element, and the domain that has such corners."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import EPSILON, Array, largest
from fem_cli.assemblers.infinite.wedge import Wedge, polar_angle
from fem_cli.config.sections import MeshSection
from fem_cli.errors import Unsuitable, point_text
from fem_cli.geometry.domain import Corner
from fem_cli.problem.regularity import direction

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

_ROUNDINGS = 8  # of the corner's coordinates, by which the points of a side move into the domain


def refusal(corner: Corner, reason: str) -> Unsuitable:
    return Unsuitable(
        f"an infinite element cannot treat the corner at {point_text(corner.point)}: {reason}; "
        "list the corners to treat in basis.corners, or use lagrange",
        "basis",
    )


@dataclass(frozen=True)
class Site:
    """A corner that is fit for an infinite element. Its first side is 0, and its second 1.

    Attributes:
        corner: The corner.
        wedge: Its modes.
        radius: Of its patch.
        ring: The name of the patch's outer edge.
        value: The Dirichlet value at the corner, or 0.
    """

    corner: Corner
    wedge: Wedge
    radius: float
    ring: str
    value: float = 0.0

    def direction(self, theta: Array | float) -> Array:
        return direction(self.corner.heading + theta)

    def theta(self, offsets: Array) -> Array:
        """The polar angle of offsets from the corner, anticlockwise from the first side."""
        return polar_angle(self.corner, offsets)

    def normal(self, side: int) -> Array:
        """The outward one."""
        return self.direction(self.corner.angle + math.pi / 2 if side else -math.pi / 2)

    def origin_of(self, side: int) -> Array:
        """The corner, moved so that rounding puts no point of a crack's face on the other face."""
        point = self.corner.point
        return np.asarray(point - _ROUNDINGS * EPSILON * largest(point) * self.normal(side))


class Ground(ABC):
    """A 2D domain as infinite elements see it.

    Attributes:
        corners: The vertices of its boundary.
    """

    corners: list[Corner]

    def doubt(self, corner: Corner) -> float:
        """How much of a corner's angle may come from straight edges that stand for a curve."""
        return 0.0

    @abstractmethod
    def rays(self, corner: Corner) -> Array:
        """The polar angles of the edges between materials that leave a corner, rising."""

    @abstractmethod
    def clearance(self, corner: Corner) -> float:
        """How far from a corner all edges are straight rays from it. Refuses a curved one."""

    @abstractmethod
    def cell_count(self, section: MeshSection) -> float:
        """About how many triangles the whole domain would have."""

    @abstractmethod
    def edge_length(self, section: MeshSection, site: Site) -> float:
        """About the longest edge around a patch, before the mesh is refined."""

    @abstractmethod
    def mesh(self, section: MeshSection, sites: Sequence[Site]) -> "Mesh":
        """Triangles on the domain without the patches, whose outer edges become boundaries."""
