"""What every domain offers: boundary names, sample points, and a test for being inside."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from fem_cli.arrays import Array, Mask
from fem_cli.config.sections import MeshSection
from fem_cli.formula import Node
from fem_cli.geometry.points import Points, Rule, at

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

SLACK = 1e-9  # a point this near the boundary, relative to the domain, counts as inside


@dataclass(frozen=True)
class Corner:
    """A vertex of a 2D boundary. The domain opens anticlockwise from the first edge to the second.

    Attributes:
        point: Where it is.
        heading: The direction in which the first edge leaves the point, in radians.
        angle: The interior angle, in radians.
        edges: The names of the two edges.
    """

    point: Array
    heading: float
    angle: float
    edges: tuple[str, str]


@dataclass(frozen=True)
class Material:
    """A named part of a domain.

    Attributes:
        name: By which coefficients select it.
        place: Its shape in a few words.
        test: A formula that is not 0 in it. Where several hold, the last material counts.
    """

    name: str
    place: str
    test: Node


class Domain(ABC):
    """Where a problem is posed.

    Attributes:
        bounds: The least and the greatest coordinate along each axis: (dimension, 2).
        names: The parts of the boundary.
        has_own_names: Whether the user chose those names. Built-in ones go in any letter case.
        mesh: The mesh, if the domain comes from a file. Its flat faces may stand for curves.
        face_groups: The names of such a file's groups of boundary faces.
        no_groups_advice: What to do if such a file has no groups at all.
        materials: Those that the config draws in the domain, in its order.
        has_rest: Whether some of the domain is in none of them.
    """

    bounds: Array
    names: list[str]
    has_own_names: bool = False
    mesh: "Mesh | None" = None
    face_groups: Sequence[str] = ()
    no_groups_advice: str | None = None
    materials: Sequence[Material] = ()
    has_rest: bool = True

    @property
    def known_names(self) -> Sequence[str]:
        """The names that a config may give a condition."""
        return self.face_groups if self.mesh else self.names

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return len(self.bounds)

    @property
    def extents(self) -> Array:
        """The length of the bounding box along each axis."""
        return self.bounds[:, 1] - self.bounds[:, 0]

    @property
    def size(self) -> float:
        """The longest of the extents."""
        return float(self.extents.max())

    @abstractmethod
    def interior(self, level: int = 0) -> Rule:
        """A quadrature rule that needs no mesh.

        Args:
            level: 0, 1 or 2, for ever finer rules that are not nested.

        Returns:
            The points and their weights.
        """

    @abstractmethod
    def boundary(self, name: str, level: int = 0) -> Rule:
        """A quadrature rule on a part of the boundary, which needs no mesh.

        Args:
            name: One of `names`.
            level: As for `interior`.

        Returns:
            The points, with their outward normals, and their weights.
        """

    @abstractmethod
    def contains(self, points: Array) -> Mask:
        """Test points against the closed domain.

        Args:
            points: One point in each column.

        Returns:
            For each, whether it lies inside or on the boundary.
        """

    @abstractmethod
    def describe(self) -> str:
        """The domain in a few words."""

    def simplex_count(self, mesh: MeshSection) -> float:
        """About how many cells `simplex_mesh` has, found without building it."""
        raise NotImplementedError

    def simplex_mesh(self, mesh: MeshSection) -> "Mesh":
        """The domain cut into triangles or tetrahedra, if `takes_simplices`."""
        raise NotImplementedError

    def takes_simplices(self, mesh: MeshSection) -> bool:
        """Whether these settings ask for triangles or tetrahedra, and the domain has them."""
        return True

    def corners(self) -> list[Corner]:
        """The vertices of a rectangle or a polygon. Other domains report none."""
        return []

    def outline(self) -> Array:
        """A 2D domain's boundary, cracks and materials, for drawing: (segment, end, coordinate)."""
        return np.zeros((0, 2, 2))

    def on_cracks(self, points: Array) -> dict[str, Mask]:
        """For each name of a crack, which columns of `points` lie on it, but not on a tip."""
        return {}

    def crack_at(self, point: Array) -> str | None:
        """The name of the crack on which a point lies, unless it is the tip."""
        return next((name for name, on in self.on_cracks(point[:, None]).items() if on[0]), None)

    def junction(self) -> Array | None:
        """A point at which the edge of a material bends, branches or ends at a slant, if any."""
        return None

    def faces_along(self, axis: int) -> Array:
        """The coordinates at which a grid has a line across an axis, because a material ends."""
        return np.zeros(0)

    def locate_groups(self, points: Array) -> Points:
        """The columns of `points` with all that a coefficient may ask about them."""
        return at(points)

    def group_interfaces(self) -> tuple[Array, Array]:
        """Points on the faces between groups, as columns, and the normals there."""
        return np.zeros((self.dimension, 0)), np.zeros((self.dimension, 0))
