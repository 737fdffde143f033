"""The curves that the edges of a plane mesh may follow."""

from dataclasses import dataclass

from fem_cli.arrays import Array, Index


@dataclass(frozen=True)
class Arc:
    """Edges of a mesh that follow one circle.

    Attributes:
        centre: The circle's centre.
        radius: Its radius.
        facets: The edges' numbers, on the boundary or inside. Both ends of each lie on the circle,
            and it follows the shorter arc between them.
    """

    centre: Array
    radius: float
    facets: Index
