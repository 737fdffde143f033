"""Piecewise polynomials that satisfy an ODE at the Gauss points of each cell.

See de Boor and Swartz, SIAM J. Numer. Anal. 10 (1973), 582-606.
"""

from typing import Annotated

from pydantic import Field

from fem_cli.bases.family import Family, register_basis
from fem_cli.config.values import SCALAR, whole_from


@register_basis
class Collocation(Family):
    """Smooth piecewise polynomials that satisfy an ODE at Gauss points. For steady 1D problems."""

    name, main = "collocation", "points"
    points: Annotated[int, whole_from(1, 16), SCALAR] = Field(
        8, description="1 to 16 in each cell; a function of order m has degree points + m - 1"
    )

    @property
    def accuracy(self) -> float:
        """For a function of order 2."""
        return self.order_for(2)

    @property
    def stride(self) -> int:
        """The points at which a cell sees the data."""
        return self.points

    def order_for(self, function_order: int) -> int:
        """The order of convergence everywhere. At the nodes it is twice the points."""
        return min(self.points + function_order, 2 * self.points)
