"""Quadrature on a chunk of cells.

Every cell has the same reference points. So the cells' matrices are one matrix product: of their
weighted coefficients with a table of products of reference functions. Where a coefficient is
constant in each affine cell, that table is summed beforehand, to a reference matrix (Kirby and
Logg, ACM Trans. Math. Software 32 (2006), 417-444).
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from fem_cli.arrays import Array
from fem_cli.geometry.coordinates import CARTESIAN, Coordinates
from fem_cli.geometry.maps import Jacobians
from fem_cli.geometry.mesh import Cells, Mesh
from fem_cli.geometry.points import Points, at, metric_variable, uses_the_metric
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.unknowns import Derivative
from fem_cli.spaces.iterate import Integrands
from fem_cli.spaces.unstructured.element import Element, ReferenceRule

# With more functions than this, a table of their products at every point outgrows the cache.
_MOST_TABULATED = 30


class CellRule:
    """The same points in each of some cells: inside them, on one of their facets, or just one.

    Args:
        mesh: Where the cells are.
        element: Theirs.
        cells: Which cells. They share their `Mesh.maps`, and none is there twice.
        reference: The points on the reference cell.
        measures: A column that stands in for the size of each cell or facet.
        coordinates: They give the weight of every integral.
        facet: The number of the reference cell's facet on which the points lie, if they do.
    """

    def __init__(
        self,
        mesh: Mesh,
        element: Element,
        cells: Cells,
        reference: ReferenceRule,
        measures: Array | None = None,
        coordinates: Coordinates = CARTESIAN,
        facet: int | None = None,
    ) -> None:
        self.mesh = mesh
        self.element = element
        self.cells = cells
        self.reference = reference
        self.coordinates = coordinates
        self._given_measures = measures
        self._facet = facet
        self._maps = mesh.maps(cells)

    @cached_property
    def _jacobians(self) -> Jacobians:
        return self._maps.jacobians(self.reference.points)

    @cached_property
    def points(self) -> Points:
        """The points in space: (cell, point)."""
        normal: Iterable[Array] = ()
        if self._facet is not None:
            normal = self._jacobians.on_facet(self.element.cell_type, self._facet)[0]
        places = self._maps.places(self.reference.points)
        return at(places, normal) | self.mesh.indicators(self.cells)

    @cached_property
    def weights(self) -> Array:
        """Their weights: (cell, point)."""
        return self._density * self.reference.weights

    @cached_property
    def _density(self) -> Array:
        """The weights over those of the reference rule: one column, if affine and not radial."""
        cell_type = self.element.cell_type
        if self._given_measures is not None:
            measures = self._given_measures
        elif self._facet is not None:
            measures = self._jacobians.on_facet(cell_type, self._facet)[1]
        else:
            measures = cell_type.volume * np.abs(self._jacobians.determinants)
        if self.coordinates.is_radial:
            return np.asarray(measures * self.coordinates.weight(self.points["x"]))
        return measures

    def shapes(self, derivative: Derivative) -> Array:
        """Along the reference axes: (points, functions)."""
        return self.reference.shapes(derivative)

    def chain_rule(self, derivative: Derivative) -> Iterator[tuple[Derivative, Array]]:
        """A derivative in space as a sum of reference derivatives, each times (cell, point)."""
        if not derivative:
            yield derivative, np.ones((1, 1))
            return
        inverses = self._jacobians.inverses
        if len(derivative) <= self.element.total_degree:
            for reference in self.element.derivatives(len(derivative)):
                first, *others = (
                    inverses[pair] for pair in zip(reference, derivative, strict=True)
                )
                for other in others:
                    first = first * other
                yield reference, first
        if len(derivative) > 1 and not self._maps.is_affine:
            for axis, factor in enumerate(self._inverse_curvature(*derivative)):
                yield (axis,), factor

    def _inverse_curvature(self, first: int, second: int) -> Array:
        """A second derivative in space of each reference coordinate: (axis, cell, point)."""
        inverses = self._jacobians.inverses
        bend = sum(
            self._maps.derivatives(self.reference.points, (a, b))
            * (inverses[a, first] * inverses[b, second])
            for a, b in self.element.derivatives(2)
        )
        return np.asarray(-(inverses * bend).sum(axis=1))

    @cached_property
    def _metric(self) -> Points:
        """The sum of g g^T over the gradients g of a cube's coordinates: 1 / h^2 if it is regular.

        On a simplex it is half that sum, over the barycentric coordinates.
        """
        gradients, scale = self._jacobians.inverses, 1.0
        if self.element.cell_type.is_simplex:
            gradients = np.concatenate([gradients, -gradients.sum(axis=0, keepdims=True)])
            scale = 0.5
        return {
            metric_variable(i, j): scale * (gradients[:, i] * gradients[:, j]).sum(axis=0)
            for i, j in combinations_with_replacement(range(self.element.dimension), 2)
        }

    def values(self, local: Array, derivative: Derivative) -> Array:
        """A derivative of a function at the points, from its weights (cell, function)."""
        parts = (f * (local @ self.shapes(d).T) for d, f in self.chain_rule(derivative))
        return sum(parts, np.zeros(()))

    def points_for(self, coefficients: Iterable[Coefficient]) -> Points:
        """As much of `points` as the coefficients need, with the metric if one of them uses it."""
        variables = {name for each in coefficients for name in each.tree.variables}
        groups = self.mesh.indicators(self.cells)
        if variables <= {"t", *groups}:
            return at(self._maps.origins[..., None]) | groups
        return self.points | self._metric if uses_the_metric(variables) else self.points

    def loads(self, integrands: Integrands) -> Array:
        """(cell, test function)"""
        total = np.zeros((len(self._density), self.element.size))
        for (test, _), values in integrands.items():
            density = self._density * values
            for derivative, factor in self.chain_rule(test):
                weighted = self.reference.weights[:, None] * self.shapes(derivative)
                scaled = factor * density if test else density
                total += (
                    scaled * weighted.sum(axis=0) if scaled.shape[1] == 1 else scaled @ weighted
                )
        return total

    def matrices(self, integrands: Integrands) -> Array:
        """(cell, test function, trial function)"""
        densities: Integrands = {}
        for (test, trial), values in integrands.items():
            density = self._density * values
            for along_test, test_factor in self.chain_rule(test):
                scaled = test_factor * density
                for along_trial, trial_factor in self.chain_rule(trial):
                    key, part = (along_test, along_trial), scaled * trial_factor
                    densities[key] = densities[key] + part if key in densities else part
        size, reference = self.element.size, self.reference
        constant = [key for key, density in densities.items() if density.shape[1] == 1]
        if constant:
            tables = np.stack([reference.mean_products(*key) for key in constant])
            total = np.stack([densities.pop(key)[:, 0] for key in constant]).T @ tables
        else:
            total = np.zeros((len(self._density), size * size))
        if size > _MOST_TABULATED and densities:
            return np.asarray(total.reshape(-1, size, size) + self._cell_by_cell(densities))
        for key, varying in densities.items():
            total += (varying * reference.weights) @ reference.products(*key)
        return np.asarray(total.reshape(-1, size, size))

    def _cell_by_cell(self, densities: Integrands) -> Array:
        """The matrices as products of the test functions with each cell's weighted trial ones."""
        trials: dict[Derivative, Array] = defaultdict(lambda: np.zeros(()))
        for (test, trial), density in densities.items():
            weights = density * self.reference.weights
            trials[test] = trials[test] + weights[..., None] * self.shapes(trial)
        return sum((self.shapes(test).T @ part for test, part in trials.items()), np.zeros(()))
