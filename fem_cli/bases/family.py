"""The kinds of basis family, and how one registers."""

from abc import abstractmethod
from typing import Annotated, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import Field

from fem_cli.arrays import Array, Index, Sparse
from fem_cli.config.choices import BASES, Choice
from fem_cli.config.values import one_of


class Family(Choice):
    """A basis family. Its fields are its options."""

    @property
    def accuracy(self) -> float:
        """The order to expect on a smooth solution: in L2, or at cell centres for step functions."""
        return 2.0


F = TypeVar("F", bound=type[Family])


def register_basis(family: F) -> F:
    BASES.add(family)
    return family


class LineFamily(Family):
    """Continuous functions on an interval; their tensor products serve 2D and 3D.

    `width` functions are alive on each cell, and `stride` of them are new in the next cell. At each
    end of the interval only the outermost function is non-zero, and it is 1 there.
    """

    holds_constants: ClassVar[bool] = False  # True saves a check of how nearly it does

    @property
    def width(self) -> int:
        return 2

    @property
    def stride(self) -> int:
        return 1

    @property
    def simplex_degree(self) -> int | None:
        """The degree of the Lagrange triangles that stand for this family, if any do."""
        return None

    @abstractmethod
    def functions(self, nodes: Array, cell: Index, s: Array) -> tuple[Array, Array]:
        """Values and x-derivatives, each (points, width), at x = nodes[cell] + s * (the cell's length)."""

    def check(self, lengths: Array) -> None:
        """Raise Unsuitable if the family does not exist on cells of these lengths."""

    def conditioning(self, length: float) -> float:
        """Roughly how near to dependent the functions are on cells of this length, as a condition number."""
        return 1.0

    def gauss_points(self, length: float) -> int:
        """Gauss points per cell that integrate products of the functions well, on cells up to this long."""
        return self.width + 1

    def anchors(self, nodes: Array) -> Array:
        """One point per function at which to interpolate data."""
        return nodes

    def combination(self, nodes: Array) -> Sparse | None:
        """For a family that is not local: its functions as columns of weights on `functions`."""
        return None


class StepFamily(Family):
    """Orthogonal step functions on an element of cells (Sun, Chen and Yang, section 2)."""

    # Whether the rows are eigenvectors of the operator on each of `groups`, rather than fixed.
    adapts: ClassVar[bool] = False

    closure: Annotated[Literal["face", "ghost"], one_of("face", "ghost")] = Field(
        "face", description="face: data on the wall, second order; ghost: the paper's, first order"
    )

    @property
    def accuracy(self) -> float:
        return 2.0 if self.closure == "face" else 1.0

    @property
    def span(self) -> int:
        """Cells per element and axis."""
        return int(getattr(self, "order", 1))

    def matrix(self, cells: int) -> Array | None:
        """The group on that many cells, or None to orthogonalise what is left of the full group."""
        return None

    def groups(self, cells: int) -> Index:
        """For a family that adapts: rising labels of the cells that share their functions."""
        return np.zeros(cells, dtype=np.intp)
