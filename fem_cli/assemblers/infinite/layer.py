"""One layer of an infinite element: the ring of triangles between a curve and its scaled copy.

Everything here belongs to the first layer, with the corner as origin. An array for several layers
has them along its last axis.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from fem_cli.arrays import Array, Index, Sparse
from fem_cli.problem.unknowns import VALUE, Derivative
from fem_cli.spaces.sampling import Drawing
from fem_cli.spaces.unstructured.element import element

GRADIENT: tuple[Derivative, ...] = ((0,), (1,))

_OUTER, _MIDDLE, _INNER, _DIRICHLET = range(4)  # the kinds of nodes, in the order of their numbers
_STEPS = 1 << 20  # places in a cell are rounded to so many steps, to tell which nodes are one


@dataclass(frozen=True)
class Quadrature:
    """The same rule in some of the layer's cells: inside them, or along a side of the corner.

    Attributes:
        cells: Their numbers.
        dimension: 2 inside, and 1 along a side.
        points: (coordinate, cell, point)
        weights: (cell, point)
        tables: For each derivative: (cell, point, function).
    """

    cells: Index
    dimension: int
    points: Array
    weights: Array
    tables: dict[Derivative, Array]


class Layer:
    """Its nodes are numbered by kind, and within a kind from the first side to the second.

    All its matrices share one pattern, and are passed around as the arrays of their entries.

    Args:
        curve: The vertices of the outer curve as columns, from the first side to the second.
        ratio: The size of the inner curve relative to that.
        degree: Of the Lagrange functions.
        is_dirichlet: For each side.

    Attributes:
        outer: The free nodes on the outer curve.
        middle: The free nodes between the curves.
        inner: The free nodes on the inner curve.
        rest: The middle and the inner nodes.
        free: All these. The Dirichlet nodes follow.
        width: The number of free nodes on a curve.
        nodes: The place of each node, as columns.
        dofs: The node of each function of each cell.
        vertex_dofs: The node at each vertex of the outer curve.
        side_dofs: For each side, its nodes.
    """

    def __init__(
        self, curve: Array, ratio: float, degree: int, is_dirichlet: tuple[bool, bool]
    ) -> None:
        self.curve, self.ratio, self.degree = curve, ratio, degree
        self.segments = curve.shape[1] - 1
        self._element = element(2, degree)
        start = np.arange(self.segments)
        below = start + self.segments + 1
        # All cells with an edge on the outer curve come first.
        self._cells = np.hstack([[start, start + 1, below], [start + 1, below + 1, below]]).T
        self._corners = np.hstack([curve, ratio * curve])[:, self._cells]
        spans = self._corners[..., 1:] - self._corners[..., :1]
        self._jacobians = spans.transpose(1, 0, 2)
        self._inverse_jacobians = np.linalg.inv(self._jacobians)
        self._number_the_nodes(is_dirichlet)

        functions = self.dofs.shape[1]
        pairs = self.dofs.repeat(functions, axis=1) * self.size + np.tile(self.dofs, functions)
        distinct, places = np.unique(pairs.ravel(), return_inverse=True)
        self._places = places.reshape(pairs.shape)
        self.rows, self.columns = np.divmod(distinct, self.size)

    def _number_the_nodes(self, is_dirichlet: tuple[bool, bool]) -> None:
        weights = _barycentric(self._element.nodes)
        across, along = (
            np.rint(_STEPS * (part @ weights)).astype(np.int64)
            for part in np.divmod(self._cells, self.segments + 1)
        )
        end = self.segments * _STEPS
        kinds = np.select([across == 0, across == _STEPS], [_OUTER, _INNER], _MIDDLE)
        on_sides = along == 0, along == end
        for is_on_side, has_value in zip(on_sides, is_dirichlet, strict=True):
            if has_value:
                kinds[is_on_side] = _DIRICHLET
        keys = (kinds * (end + 1) + along) * (_STEPS + 1) + across
        _, first, dofs = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        self.dofs: Index = dofs.reshape(keys.shape)
        self.size = len(first)
        self.width, inner, free = np.bincount(kinds.ravel()[first]).cumsum()[:3].tolist()
        self.outer, self.middle = slice(0, self.width), slice(self.width, inner)
        self.inner, self.rest = slice(inner, free), slice(self.width, free)
        self.free = slice(0, free)
        self.nodes: Array = (self._corners @ weights).reshape(2, -1)[:, first]
        self.side_dofs = [np.unique(self.dofs[is_on_side]) for is_on_side in on_sides]
        self.vertex_dofs = np.append(self.dofs[: self.segments, 0], self.dofs[self.segments - 1, 1])

    def _quadrature(
        self, cells: Index, dimension: int, points: Array, weights: Array
    ) -> Quadrature:
        rule = self._element.at(points)
        shapes = rule.shapes(VALUE)
        tables = {VALUE: np.broadcast_to(shapes, (len(cells), *shapes.shape))}
        slopes = np.stack([rule.shapes(derivative) for derivative in GRADIENT])
        for axis, derivative in enumerate(GRADIENT):
            tables[derivative] = np.tensordot(self._inverse_jacobians[cells, :, axis], slopes, 1)
        places = self._corners[:, cells] @ _barycentric(points)
        return Quadrature(cells, dimension, places, weights, tables)

    @cached_property
    def area(self) -> Quadrature:
        """Over the whole layer. It is fine enough to measure errors too."""
        rule = self._element.error_rule
        areas = np.abs(np.linalg.det(self._jacobians))[:, None] / 2
        return self._quadrature(np.arange(len(areas)), 2, rule.points, areas * rule.weights)

    def along(self, side: int) -> Quadrature:
        """Along the first side, 0, or the second, 1."""
        points, weights = np.polynomial.legendre.leggauss(self.degree + 2)
        cell, axis = (0, 1) if side == 0 else (2 * self.segments - 1, 0)
        reference = np.zeros((2, len(points)))
        reference[axis] = (points + 1) / 2
        length = np.linalg.norm(self._jacobians[cell, :, axis])
        return self._quadrature(np.array([cell]), 1, reference, length * weights[None] / 2)

    def entries(
        self, rule: Quadrature, test: Derivative, trial: Derivative, values: Array
    ) -> Array:
        """Of the matrix of a term whose coefficient has these values: (cell, point)."""
        weighted = rule.tables[test] * (rule.weights * values)[..., None]
        local = weighted.transpose(0, 2, 1) @ rule.tables[trial]
        return np.bincount(self._places[rule.cells].ravel(), local.ravel(), len(self.rows))

    @cached_property
    def _row_starts(self) -> Index:
        return np.searchsorted(self.rows, np.arange(self.size + 1))

    def matrix(self, entries: Array) -> Sparse:
        """The matrix over all nodes that has these entries."""
        return sparse.csr_array((entries, self.columns, self._row_starts), (self.size, self.size))

    def loads(self, rule: Quadrature, values: Array) -> Array:
        """(node, layer), from the values of a source: (cell, point, layer)."""
        tests = rule.tables[VALUE] * rule.weights[..., None]
        local = tests.transpose(0, 2, 1) @ values
        dofs = self.dofs[rule.cells].ravel()
        summing = sparse.csc_array(
            (np.ones(len(dofs)), dofs, np.arange(len(dofs) + 1)), (self.size, len(dofs))
        )
        return np.asarray(summing @ local.reshape(len(dofs), -1))

    def sampled(self, states: Array, derivative: Derivative) -> Array:
        """A derivative at the points of `area`: (cell, point, layer), from (node, layer)."""
        return np.asarray(self.area.tables[derivative] @ states[self.dofs])

    def table_at(
        self, points: Array, segments: Index, derivative: Derivative = VALUE
    ) -> tuple[Index, Array]:
        """For points under those segments: the nodes of their cells, and the functions there."""

        def reference_in(cells: Index) -> Array:
            offsets = points - self._corners[:, cells, 0]
            return np.asarray(np.einsum("prc,cp->rp", self._inverse_jacobians[cells], offsets))

        is_past_the_diagonal = reference_in(segments).sum(axis=0) > 1
        cells = np.where(is_past_the_diagonal, segments + self.segments, segments)
        rule = self._element.at(reference_in(cells))
        if derivative == VALUE:
            return self.dofs[cells], rule.shapes(VALUE)
        factors = self._inverse_jacobians[cells, :, derivative[0]]
        slopes = [factors[:, axis, None] * rule.shapes(d) for axis, d in enumerate(GRADIENT)]
        return self.dofs[cells], slopes[0] + slopes[1]

    def embedded(self, other: "Layer", states: Array) -> Array:
        """The states of the same layer with a lower degree, as states of this one."""
        embedded = np.empty((self.size, states.shape[1]))
        table = other._element.at(self._element.nodes).shapes(VALUE)
        embedded[self.dofs] = table @ states[other.dofs]
        return embedded

    @property
    def edges(self) -> Array:
        """Those of the cells, less the inner curve: (edges, 2 ends, 2 coordinates)."""
        first = self._corners[:, : self.segments]
        last_side = self._corners[:, -1:, :2]
        pairs = [first[..., [0, 1]], first[..., [1, 2]], first[..., [2, 0]], last_side]
        return np.concatenate(pairs, axis=1).transpose(1, 2, 0)

    def drawing(self, states: Array, scales: Array) -> Drawing:
        """Some layers, each of its scale. A cell is cut into the triangles between its nodes."""
        pieces = self.dofs[:, _triangles_between(self._element.nodes, self.degree)].reshape(-1, 3)
        cells = pieces[:, ::-1] + self.size * np.arange(len(scales))[:, None, None]  # anticlockwise
        points = (self.nodes[:, None] * scales[:, None]).reshape(2, -1)
        return Drawing(points, "triangle", cells.reshape(-1, 3), states.T.ravel())


def _barycentric(points: Array) -> Array:
    return np.vstack([1 - points.sum(axis=0), points])


def _triangles_between(nodes: Array, degree: int) -> Index:
    """The nodes of a reference triangle are an even lattice, warped along its rows."""
    by_height = np.argsort(nodes[1], kind="stable")
    rows = np.split(by_height, np.arange(degree + 1, 1, -1).cumsum())
    rows = [row[np.argsort(nodes[0, row])] for row in rows]
    triangles = []
    for below, above in pairwise(rows):
        triangles += zip(below, below[1:], above, strict=False)
        triangles += zip(below[1:], above[1:], above, strict=False)
    return np.array(triangles)[:, ::-1]
