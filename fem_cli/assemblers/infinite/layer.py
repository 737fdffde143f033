"""One layer of an infinite element: the ring of triangles between a curve and its scaled copy.

Everything here belongs to the first layer, with the corner as origin. An array for several layers
has them along its last axis.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from fem_cli.arrays import Array, Index, Mask, Sparse
from fem_cli.problem.unknowns import VALUE, Derivative
from fem_cli.spaces.sampling import Drawing
from fem_cli.spaces.unstructured.element import element

GRADIENT: tuple[Derivative, ...] = ((0,), (1,))

# The kinds of nodes, in the order of their numbers.
_OUTER, _INTERIOR, _RADIAL, _INNER, _DIRICHLET = range(5)
_STEPS = 1 << 20  # places in a cell are rounded to so many steps, to tell which nodes are one


@dataclass(frozen=True)
class Quadrature:
    """The same rule in some of the layer's cells: inside them, or along a side of the corner.

    Attributes:
        cells: Their numbers.
        points: (coordinate, cell, point)
        weights: (cell, point)
        tables: For each derivative: (cell, point, function).
    """

    cells: Index
    points: Array
    weights: Array
    tables: dict[Derivative, Array]


class Layer:
    """Its nodes are numbered by kind, and within a kind from the first side to the second.

    Two triangles make the quadrilateral under a segment of the outer curve. A matrix is held as one
    dense block for each: (segment, node, node), with the nodes on its frame first.

    Args:
        curve: The vertices of the outer curve as columns, from the first side to the second.
        ratio: The size of the inner curve relative to that.
        degree: Of the Lagrange functions.
        is_dirichlet: For each side.

    Attributes:
        outer: The free nodes on the outer curve.
        interior: The nodes inside the quadrilaterals.
        radial: The free nodes between two quadrilaterals, or on a side.
        inner: The free nodes on the inner curve.
        rest: The last three kinds.
        free: All these. The Dirichlet nodes follow.
        width: The number of free nodes on a curve.
        nodes: The place of each node, as columns.
        dofs: The node of each function of each cell.
        block_dofs: The node of each row of each block.
        frame: How many of those rows are on the frame.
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

    def _number_the_nodes(self, is_dirichlet: tuple[bool, bool]) -> None:
        weights = _barycentric(self._element.nodes)
        across, along = (
            np.rint(_STEPS * (part @ weights)).astype(np.int64)
            for part in np.divmod(self._cells, self.segments + 1)
        )
        end = self.segments * _STEPS
        places = along * (_STEPS + 1) + across
        kinds = np.select(
            [across == 0, across == _STEPS, along % _STEPS == 0],
            [_OUTER, _INNER, _RADIAL],
            _INTERIOR,
        )
        pair = [0, self.segments]
        self._in_block = _numbered(kinds[pair] == _INTERIOR, places[pair])[0]
        on_sides = along == 0, along == end
        for is_on_side, has_value in zip(on_sides, is_dirichlet, strict=True):
            if has_value:
                kinds[is_on_side] = _DIRICHLET
        self.dofs, first = _numbered(kinds, places)
        self.size = len(first)
        counts = np.bincount(kinds.ravel()[first], minlength=_DIRICHLET)
        self.width, radial, inner, free = counts.cumsum()[:_DIRICHLET].tolist()
        self.outer, self.interior = slice(0, self.width), slice(self.width, radial)
        self.radial, self.inner = slice(radial, inner), slice(inner, free)
        self.rest, self.free = slice(self.width, free), slice(0, free)
        self.nodes: Array = (self._corners @ weights).reshape(2, -1)[:, first]
        self.side_dofs = [np.unique(self.dofs[is_on_side]) for is_on_side in on_sides]
        self.vertex_dofs = np.append(self.dofs[: self.segments, 0], self.dofs[self.segments - 1, 1])
        self.frame = 4 * self.degree
        self.block_dofs: Index = np.empty((self.segments, (self.degree + 1) ** 2), dtype=np.intp)
        for rows, dofs in zip(self._in_block, np.split(self.dofs, 2), strict=True):
            self.block_dofs[:, rows] = dofs

    def _quadrature(self, cells: Index, points: Array, weights: Array) -> Quadrature:
        rule = self._element.at(points)
        shapes = rule.shapes(VALUE)
        tables = {VALUE: np.broadcast_to(shapes, (len(cells), *shapes.shape))}
        slopes = np.stack([rule.shapes(derivative) for derivative in GRADIENT])
        for axis, derivative in enumerate(GRADIENT):
            tables[derivative] = np.tensordot(self._inverse_jacobians[cells, :, axis], slopes, 1)
        places = self._corners[:, cells] @ _barycentric(points)
        return Quadrature(cells, places, weights, tables)

    @cached_property
    def area(self) -> Quadrature:
        """Over the whole layer. It is fine enough to measure errors too."""
        rule = self._element.error_rule
        areas = np.abs(np.linalg.det(self._jacobians))[:, None] / 2
        return self._quadrature(np.arange(len(areas)), rule.points, areas * rule.weights)

    def along(self, side: int) -> Quadrature:
        """Along the first side, 0, or the second, 1."""
        points, weights = np.polynomial.legendre.leggauss(self.degree + 2)
        cell, axis = (0, 1) if side == 0 else (2 * self.segments - 1, 0)
        reference = np.zeros((2, len(points)))
        reference[axis] = (points + 1) / 2
        length = np.linalg.norm(self._jacobians[cell, :, axis])
        return self._quadrature(np.array([cell]), reference, length * weights[None] / 2)

    def blocks(self, rule: Quadrature, test: Derivative, trial: Derivative, values: Array) -> Array:
        """The matrix of a term whose coefficient has these values: (cell, point)."""
        weighted = rule.tables[test] * (rule.weights * values)[..., None]
        local = weighted.transpose(0, 2, 1) @ rule.tables[trial]
        count = self.block_dofs.shape[1]
        halves, segments = np.divmod(rule.cells, self.segments)
        rows = self._in_block[halves]
        places = (segments[:, None, None] * count + rows[..., None]) * count + rows[:, None]
        blocks = np.bincount(places.ravel(), local.ravel(), self.segments * count**2)
        return blocks.reshape(-1, count, count)

    @property
    def share_a_cell(self) -> Mask:
        """Which entries of a block can differ from 0."""
        is_in = np.zeros((2, self.block_dofs.shape[1]), dtype=bool)
        np.put_along_axis(is_in, self._in_block, True, axis=1)
        return np.asarray(is_in.T @ is_in)

    def _summing(self, dofs: Index) -> Sparse:
        entries = np.ones(dofs.size), dofs.ravel(), np.arange(dofs.size + 1)
        return sparse.csc_array(entries, (self.size, dofs.size))

    @cached_property
    def _block_sums(self) -> dict[int, Sparse]:
        counts = self.frame, self.block_dofs.shape[1]
        return {count: self._summing(self.block_dofs[:, :count]).tocsr() for count in counts}

    def summed(self, local: Array) -> Array:
        """(node, column), from the rows of each block or of its frame: (segment, row, column)."""
        return np.asarray(self._block_sums[local.shape[1]] @ local.reshape(-1, local.shape[2]))

    def product(self, blocks: Array, states: Array) -> Array:
        """A matrix times states: (node, column)."""
        return self.summed(blocks @ states[self.block_dofs])

    def loads(self, rule: Quadrature, values: Array) -> Array:
        """(node, layer), from the values of a source: (cell, point, layer)."""
        tests = rule.tables[VALUE] * rule.weights[..., None]
        local = tests.transpose(0, 2, 1) @ values
        return np.asarray(self._summing(self.dofs[rule.cells]) @ local.reshape(-1, local.shape[2]))

    def sampled(self, states: Array, derivative: Derivative) -> Array:
        """A derivative at the points of `area`: (cell, point, layer), from (node, layer)."""
        return np.asarray(self.area.tables[derivative] @ states[self.dofs])

    def in_cells(self, cells: Index, weights: Array, points: Array) -> tuple[Array, Array, Array]:
        """Some cells, each with its own weights, at the same points of the reference triangle.

        Returns:
            The places and the gradient as (axis, cell, point), with the values between them.
        """
        rule = self._element.at(points)
        slopes = np.stack([weights @ rule.shapes(derivative).T for derivative in GRADIENT])
        gradient = np.einsum("cra,rcp->acp", self._inverse_jacobians[cells], slopes)
        places = self._corners[:, cells] @ _barycentric(points)
        return places, weights @ rule.shapes(VALUE).T, gradient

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


def _numbered(kinds: Index, places: Index) -> tuple[Index, Index]:
    """Number nodes by kind and then by place: each one's number, and the first of each number."""
    keys = kinds * (places.max() + 1) + places
    _, first, numbers = np.unique(keys.ravel(), return_index=True, return_inverse=True)
    return numbers.reshape(keys.shape), first


def _barycentric(points: Array) -> Array:
    return np.vstack([1 - points.sum(axis=0), points])


def _triangles_between(nodes: Array, degree: int) -> Index:
    """The nodes of a reference triangle are an even lattice, warped along its rows."""
    by_height = np.argsort(nodes[1], kind="stable")
    rows = np.split(by_height, np.arange(degree + 1, 1, -1).cumsum())
    rows = [row[np.argsort(nodes[0, row])] for row in rows]
    triangles: list[tuple[int, int, int]] = []
    for below, above in pairwise(rows):
        triangles += zip(below, below[1:], above, strict=False)
        triangles += zip(below[1:], above[1:], above, strict=False)
    return np.array(triangles)[:, ::-1]
