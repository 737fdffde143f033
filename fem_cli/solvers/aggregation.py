"""Compiled multigrid for large meshes, by smoothed aggregation. It loads Numba.

The method is that of Vaněk, Mandel and Brezina (Computing 56, 1996), with two departures. Strength
is judged against a row's most negative coupling, as by Ruge and Stüben, which finds the right
direction in thin cells. A degree above 1 is first coarsened to the linear functions.

A level makes one Gauss-Seidel sweep before the coarse correction, and the reverse sweep after it.
With A = L + D + U and the prolongation P, the sweeps and the residual between them come to

    (L + D) x = b,    P^T A P e = (P^T U) x,    (D + U) z = D x + (L P) e.

So a cycle reads each entry of A once, and A z takes only one more product with L. That is the idea
of Eisenstat (SIAM J. Sci. Stat. Comput. 2, 1981), carried over to the coarse correction.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from fem_cli.algebra.operator import MatrixOperator, Operator
from fem_cli.algebra.rows import (
    Numbering,
    banded_order,
    built_rows,
    matrix_of,
    places_in,
    product,
    renumbered,
    row_ranges,
    rows_of,
    sum_of_products,
    transposed,
)
from fem_cli.algebra.splitting import ZERO_DIAGONAL
from fem_cli.algebra.swept import SweptMatrix
from fem_cli.arrays import Array, Index, Sparse
from fem_cli.errors import Unsuitable
from fem_cli.heap import release_free_memory
from fem_cli.kernels import aggregation as kernels
from fem_cli.kernels.runtime import run
from fem_cli.kernels.sparse import Rows
from fem_cli.solvers.direct import Direct
from fem_cli.threads import pool, threaded_map

_COARSEST = 1000  # unknowns; a level with no more is factorised
# A coupling is strong from this fraction of its row's strongest. Thin quadrilaterals have
# misleading ones of a quarter.
_STRONG = 0.3
_DAMPING = 0.7  # of the step that smooths the prolongation: about 4/3 over a spectral radius of 2
_DOMINANT = 4.0  # a row whose diagonal is this many times its negative couplings needs only sweeps
_TWICE_FROM = 2.5  # a level with this many times fewer entries than the last is cycled twice
_RELEASE_FROM = 2_000_000  # entries of a level whose set-up leaves much freed memory behind


class _Prolongation(NamedTuple):
    rows: Rows
    width: int  # the number of coarse unknowns


def _release_if_large(entries: int) -> None:
    if entries >= _RELEASE_FROM:
        release_free_memory()


def _smoothed_aggregates(rows: Rows) -> _Prolongation:
    size = len(rows[0]) - 1
    pulls, labels = np.empty(size), np.empty(size, dtype=np.int32)
    run(kernels.measure_rows, (rows, _DOMINANT, pulls, labels), row_ranges(rows))
    count = kernels.aggregate(rows, pulls, _STRONG, labels, np.empty_like(labels))
    smooth = partial(kernels.smooth_prolongation, rows, pulls, _STRONG, _DAMPING, labels)
    return _Prolongation(built_rows(smooth, size, len(rows[1]), longest=size), count)


def _linear_functions(functions: Sparse, order: Index | None) -> _Prolongation:
    """Their columns are numbered as they appear in the rows, which keeps the coarse band narrow."""
    rows, width = rows_of(functions), functions.shape[1]
    if order is not None:
        rows = renumbered(rows, order, np.arange(width, dtype=np.uint32))
    starts, columns, entries = rows
    first_seen = np.full(width, len(columns), dtype=np.uint32)
    np.minimum.at(first_seen, columns, np.arange(len(columns), dtype=np.uint32))
    places = places_in(np.argsort(first_seen, kind="stable"))
    return _Prolongation((starts, places.take(columns), entries), width)


def _order_and_linear_functions(
    rows: Rows, operator: Operator
) -> tuple[Index | None, _Prolongation | None]:
    """Neither can be shared among threads, so the two are found side by side."""
    if operator.linear_functions is None:
        return banded_order(rows), None
    search = pool().submit(banded_order, rows)
    functions = operator.linear_functions()
    order = search.result()
    return order, _linear_functions(functions, order)


class _Level:
    """A matrix, and its transfers `down` = P^T U and `up` = L P.

    Attributes:
        step: The result z of the last cycle.
        work: After a cycle, (D + U) z.
    """

    def __init__(self, matrix: SweptMatrix, down: Rows, up: Rows) -> None:
        self.matrix, self.down, self.up = matrix, down, up
        self.step, self.work = np.empty(matrix.size), np.empty(matrix.size)


def _coarsened(
    matrix: SweptMatrix, prolongation: _Prolongation, symmetric: bool
) -> tuple[_Level, Rows]:
    """A level, and the matrix P^T A P of the next."""
    rows, width = prolongation
    up = sum_of_products([(matrix.lower, rows)], width)
    if symmetric:
        restriction, down = threaded_map(partial(transposed, width=width), [rows, up])
    else:
        restriction = transposed(rows, width)
        down = sum_of_products([(restriction, matrix.upper)], matrix.size)
    starts, columns, weights = restriction
    scaled = matrix.diagonal[columns]
    scaled *= weights
    times_diagonal = starts, columns, scaled
    _release_if_large(matrix.entries)  # the next product makes the peak
    coarse = sum_of_products([(restriction, up), (times_diagonal, rows), (down, rows)], width)
    return _Level(matrix, down, up), coarse


def _exact(matrix: Sparse, is_singular: bool) -> Callable[[Array], Array]:
    """The solve on the coarsest level, where a nullspace is still the constants."""
    bottom = MatrixOperator(matrix, dimension=2, symmetric=False)
    if is_singular and bottom.size <= 1:
        return np.zeros_like  # the level holds nothing but the constant
    if is_singular:
        bottom.null = np.full(bottom.size, bottom.size**-0.5)
    return Direct(bottom).solve


class AggregationCycle:
    """A linear approximation of A^-1, which is symmetric and definite if A is.

    A `MatrixOperator` hands its entries over to the finest level, which saves a copy of them.

    Raises:
        Unsuitable: If a level has a zero on its diagonal.
    """

    def __init__(self, operator: Operator) -> None:
        rows = rows_of(operator.matrix)
        _release_if_large(len(rows[1]))
        order, prolongation = _order_and_linear_functions(rows, operator)
        self.numbering = Numbering(order)
        if order is not None:
            rows = renumbered(rows, order, places_in(order))
        prolongation = prolongation or _smoothed_aggregates(rows)
        # Two cycles on the first aggregates would cost more than the iterations that they save.
        self._twice_from_depth = 3 if operator.linear_functions else 2
        self.levels: list[_Level] = []
        while True:
            matrix = SweptMatrix(rows)
            del rows
            if not matrix.diagonal.all():
                raise Unsuitable(ZERO_DIAGONAL, "solver")
            if not self.levels and isinstance(operator, MatrixOperator):
                apply = partial(matrix.apply, self.numbering)
                operator.hand_over(apply, partial(matrix.original, self.numbering))
            level, rows = _coarsened(matrix, prolongation, operator.symmetric)
            self.levels.append(level)
            _release_if_large(matrix.entries)
            if prolongation.width <= _COARSEST:
                break
            prolongation = _smoothed_aggregates(rows)
        self._solve_bottom = _exact(matrix_of(rows, prolongation.width), operator.null is not None)

    def correct(self, residual: Array) -> Array:
        """One cycle from zero, in the numbering of the operator."""
        return self.numbering.outward(self.cycle(self.numbering.inward(residual)))

    def cycle(self, load: Array, depth: int = 0) -> Array:
        """One cycle from zero. The next one overwrites its result."""
        level = self.levels[depth]
        level.matrix.sweep_forward(load, level.work)
        coarse = self._solve_coarse(product(level.down, level.work), depth + 1)
        level.matrix.sweep_backward(level.up, coarse, level.work, level.step)
        return level.step

    def _solve_coarse(self, load: Array, depth: int) -> Array:
        if depth == len(self.levels):
            return self._solve_bottom(load)
        level, values = self.levels[depth], self.cycle(load, depth)
        is_cheap = _TWICE_FROM * level.matrix.entries <= self.levels[depth - 1].matrix.entries
        if depth < self._twice_from_depth or not is_cheap:
            return values
        residual = load - level.work - product(level.matrix.lower, values)
        return values.copy() + self.cycle(residual, depth)
