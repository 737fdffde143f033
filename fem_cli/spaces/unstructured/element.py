"""The Lagrange element on a reference cell, with its functions tabulated for quadrature."""

import math
from functools import cache, cached_property
from itertools import product

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.geometry.cell_types import CellType, simplex
from fem_cli.geometry.lagrange import LagrangeFunctions, lagrange_functions, lattice
from fem_cli.geometry.quadrature import classical_quadrature, quadrature
from fem_cli.problem.unknowns import Derivative

_FINEST_CLASSICAL_RULE = {2: 12, 3: 7}  # by dimension
_ON_A_FACET = 1e-12  # a distance from it in the reference cell that is only rounding


class ReferenceRule:
    """Points of the reference cell, with the element's functions tabulated there.

    Attributes:
        points: As columns.
        weights: They sum to 1.
    """

    def __init__(
        self, functions: LagrangeFunctions, points: Array, weights: Array | None = None
    ) -> None:
        """Without weights, all points count alike."""
        self.points = points
        if weights is None:
            weights = np.ones(points.shape[1])
        self.weights: Array = weights / weights.sum()
        self._functions = functions
        self._shapes: dict[Derivative, Array] = {}
        self._means: dict[tuple[Derivative, Derivative], Array] = {}

    def shapes(self, derivative: Derivative = ()) -> Array:
        """A derivative of each function along the reference axes: (points, functions)."""
        if derivative not in self._shapes:
            self._shapes[derivative] = self._functions.table(self.points, derivative)
        return self._shapes[derivative]

    def products(self, test: Derivative, trial: Derivative) -> Array:
        """Of two derivatives: (points, pairs of a test and a trial function)."""
        products = self.shapes(test)[:, :, None] * self.shapes(trial)[:, None, :]
        return products.reshape(len(products), -1)

    def mean_products(self, test: Derivative, trial: Derivative) -> Array:
        """The weighted mean of `products`: a reference matrix, flattened."""
        if (test, trial) not in self._means:
            matrix = (self.shapes(test).T * self.weights) @ self.shapes(trial)
            if trial:
                # A constant has no derivative. Rounding in the sum of a row would be the same in
                # every cell, and so add up like a reaction term.
                matrix -= np.diag([math.fsum(row) for row in matrix.tolist()])
            self._means[test, trial] = matrix.ravel()
        return self._means[test, trial]


class Element:
    """The Lagrange functions of one degree. They are numbered by corners, edges, faces, interior.

    Args:
        cell_type: Its reference cell.
        degree: On a cube, along each axis.
        avoids_faces: Whether the data may jump between cells, so that a face is no place for them.

    Attributes:
        nodes: Where each function is 1, as columns.
        corner_functions: The functions of degree 1 there: (corner, node).
        size: The number of functions.
        inner_size: How many of them, the last, vanish on the whole boundary of the cell.
        total_degree: Derivatives of a higher order vanish.
    """

    def __init__(self, cell_type: CellType, degree: int, avoids_faces: bool) -> None:
        self._avoids_faces = avoids_faces
        self.cell_type = cell_type
        self.dimension = cell_type.dimension
        self.degree = degree
        self.total_degree = degree if cell_type.is_simplex else degree * self.dimension
        self.functions = lagrange_functions(cell_type, degree)
        self.nodes = self.functions.nodes
        self.corner_functions = cell_type.corner_functions(self.nodes)
        self.size: int = self.nodes.shape[1]
        self.inner_size = len(self.functions.inside(range(cell_type.corner_count)))
        # Stored results depend on the rules of these elements. Those rules run out beyond them.
        self._is_classical = cell_type.is_simplex and self.functions.is_evenly_spaced

    def at(self, points: Array, weights: Array | None = None) -> ReferenceRule:
        """The functions at the columns of `points`."""
        return ReferenceRule(self.functions, points, weights)

    def derivatives(self, order: int) -> list[Derivative]:
        """All derivatives of that order along the reference axes."""
        return list(product(range(self.dimension), repeat=order))

    @cached_property
    def facet_functions(self) -> list[Index]:
        """For each facet, the functions that do not vanish on it."""
        sums = [self.corner_functions[list(facet)].sum(axis=0) for facet in self.cell_type.facets]
        return [np.flatnonzero(total > 1 - _ON_A_FACET) for total in sums]

    @cached_property
    def cell_rule(self) -> ReferenceRule:
        """For matrices and loads. It is exact for a mass matrix with a quadratic coefficient."""
        return self.at(*self._quadrature(self.cell_type, 2 * self.degree + 2))

    @cached_property
    def facet_rules(self) -> list[ReferenceRule]:
        """The same on each facet."""
        cell_type = self.cell_type
        points, weights = self._quadrature(cell_type.facet_type, 2 * self.degree + 2)
        facets = range(len(cell_type.facets))
        return [self.at(cell_type.on_facet(facet, points), weights) for facet in facets]

    @cached_property
    def error_rule(self) -> ReferenceRule:
        """A finer rule than `cell_rule`, at whose points the error is not especially small."""
        degree = 2 * self.degree + 4
        if self._is_classical:
            degree = min(degree, _FINEST_CLASSICAL_RULE[self.dimension])
        return self.at(*self._quadrature(self.cell_type, degree))

    def _quadrature(self, cell_type: CellType, degree: int) -> tuple[Array, Array]:
        if self._is_classical:
            points, weights = classical_quadrature(cell_type, degree)
            if not (self._avoids_faces and cell_type.outside(points).max() > -_ON_A_FACET):
                return points, weights
        return quadrature(cell_type, degree)

    @cached_property
    def lattice(self) -> ReferenceRule:
        """Points, the boundary's included, among which a function's largest size is sought."""
        if self._is_classical:
            return self.at(
                lattice(self.cell_type, 2 if self.degree == 1 or self.dimension == 3 else 4)
            )
        # An error of the next degree has its extremes between the nodes, and like them these
        # crowd towards the boundary.
        return self.at(lattice(self.cell_type, 2 * self.degree, is_even=False))


def element(cell_type: CellType | int, degree: int, avoids_faces: bool = False) -> Element:
    """The one `Element` with these arguments. A dimension stands for its simplex."""
    return _element(
        simplex(cell_type) if isinstance(cell_type, int) else cell_type, degree, avoids_faces
    )


_element = cache(Element)
