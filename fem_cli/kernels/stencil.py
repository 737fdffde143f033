"""Residuals, block sweeps and grid transfers. They share one file because Numba's cache is per file."""

from collections.abc import Callable
from functools import cache

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.kernels.runtime import kernel

Transfer = tuple[Index, Array]  # for each fine cell: the coarse cell at or before it, and two weights


@kernel
def _row_residual(
    weights: Array, ci: int, cj: int, u: Array, f: Array, i: int, j: int, zeros: Array, out: Array
) -> None:
    """out = f - A u on one row. A row with three classes of weights is constant between its ends."""
    n, last = u.shape[2], weights.shape[0] - 1
    c = u[i, j]
    a = u[i - 1, j] if i > 0 else zeros
    b = u[i + 1, j] if i + 1 < u.shape[0] else zeros
    sink, wa, wb = weights[0, ci, cj], weights[1, ci, cj], weights[2, ci, cj]
    wl, wr = weights[last - 1, ci, cj], weights[last, ci, cj]
    left, mid, right, a1, b1, f1, out1 = c[:-2], c[1:], c[2:], a[1:], b[1:], f[1:], out[1:]
    if len(sink) < n:
        s, p, q, v, w = sink[1], wa[1], wb[1], wl[1], wr[1]
        for k in range(n - 2):
            x = mid[k]
            out1[k] = (
                f1[k] - s * x - p * (x - a1[k]) - q * (x - b1[k]) - v * (x - left[k]) - w * (x - right[k])
            )
    else:
        ss, ps, qs, vs, ws = sink[1:], wa[1:], wb[1:], wl[1:], wr[1:]
        for k in range(n - 2):
            out1[k] = f1[k] - ss[k] * mid[k] - ps[k] * (mid[k] - a1[k]) - qs[k] * (mid[k] - b1[k])
        for k in range(n - 2):
            out1[k] -= vs[k] * (mid[k] - left[k]) + ws[k] * (mid[k] - right[k])
    for k in (0, n - 1):
        m, x = min(k, len(sink) - 1), c[k]
        before, after = c[k - 1] if k > 0 else 0.0, c[k + 1] if k + 1 < n else 0.0
        out[k] = f[k] - sink[m] * x - wa[m] * (x - a[k]) - wb[m] * (x - b[k])
        out[k] -= wl[m] * (x - before) + wr[m] * (x - after)
    if last == 6:
        a = u[i, j - 1] if j > 0 else zeros
        b = u[i, j + 1] if j + 1 < u.shape[1] else zeros
        wa, wb = weights[3, ci, cj], weights[4, ci, cj]
        if len(sink) < n:
            p, q, a1, b1 = wa[1], wb[1], a[1:], b[1:]
            for k in range(n - 2):
                out1[k] -= p * (mid[k] - a1[k]) + q * (mid[k] - b1[k])
            for k, m in ((0, 0), (n - 1, 2)):
                out[k] -= wa[m] * (c[k] - a[k]) + wb[m] * (c[k] - b[k])
        else:
            for k in range(n):
                out[k] -= wa[k] * (c[k] - a[k]) + wb[k] * (c[k] - b[k])


@kernel
def _square(row: Array) -> float:
    total = 0.0
    for k in range(len(row)):
        total += row[k] * row[k]
    return total


@kernel
def product(
    weights: Array, class0: Index, class1: Index, u: Array, out: Array, start: int, stop: int
) -> None:
    """out = A u"""
    zeros = np.zeros(u.shape[2])
    for i in range(start, stop):
        for j in range(u.shape[1]):
            row = out[i, j]
            _row_residual(weights, class0[i], class1[j], u, zeros, i, j, zeros, row)
            for k in range(len(row)):
                row[k] = -row[k]


@kernel
def residual_squares(
    weights: Array, class0: Index, class1: Index, u: Array, f: Array, squares: Array, start: int, stop: int
) -> None:
    """squares[i] = |f - A u|^2 on layer i, so that the total does not depend on the thread count."""
    zeros, row = np.zeros(u.shape[2]), np.empty(u.shape[2])
    for i in range(start, stop):
        squares[i] = 0.0
        for j in range(u.shape[1]):
            _row_residual(weights, class0[i], class1[j], u, f[i, j], i, j, zeros, row)
            squares[i] += _square(row)


@cache
def block_sweep(span0: int, span1: int, span2: int) -> Callable[..., None]:
    """A kernel for out = u + table (f - A u) on elements of this shape, whose loops then unroll.

    Each row of `tasks` is a layer of elements and a colour: 0 or 1 for the elements of that parity,
    which may be updated in place, or -1 for all, which also sums the squared residual.
    """
    rows, cells = span0 * span1, span0 * span1 * span2

    def sweep(
        weights: Array,
        class0: Index,
        class1: Index,
        table: Array,
        kind0: Index,
        kind1: Index,
        kind2: Index,
        u: Array,
        f: Array,
        out: Array,
        squares: Array,
        tasks: Index,
    ) -> None:
        n0, n1, n2 = u.shape
        whole, count = n2 // span2, len(kind2)
        zeros = np.zeros(n2)
        residual, update = np.zeros((rows, count * span2)), np.zeros((rows, count * span2))
        for task in range(len(tasks)):
            layer, colour = tasks[task, 0], tasks[task, 1]
            total = 0.0
            for column in range(len(kind1)):
                for row in range(rows):
                    i, j = layer * span0 + row // span1, column * span1 + row % span1
                    if i < n0 and j < n1:
                        _row_residual(weights, class0[i], class1[j], u, f[i, j], i, j, zeros, residual[row])
                        if colour < 0:
                            total += _square(residual[row])
                    else:
                        residual[row] = 0.0
                blocks = table[kind0[layer], kind1[column]]
                first, step = (0, 1) if colour < 0 else ((layer + column + colour) % 2, 2)
                for signed in range(first, count, step):
                    element = np.uint64(signed)
                    kind, base = np.uint64(kind2[element]), element * np.uint64(span2)
                    for p in range(cells):
                        change = 0.0
                        for q in range(cells):
                            change += blocks[kind, p, q] * residual[q // span2, base + np.uint64(q % span2)]
                        update[p // span2, base + np.uint64(p % span2)] = change
                for row in range(rows):
                    i, j = layer * span0 + row // span1, column * span1 + row % span1
                    if i >= n0 or j >= n1:
                        continue
                    old, new, changes = u[i, j], out[i, j], update[row]
                    if colour < 0:
                        for k in range(n2):
                            new[k] = old[k] + changes[k]
                        continue
                    for signed in range(first, whole, 2):
                        base = np.uint64(signed * span2)
                        for k in range(span2):
                            new[base + np.uint64(k)] += changes[base + np.uint64(k)]
                    if whole % 2 == first:
                        for k in range(whole * span2, n2):
                            new[k] += changes[k]
            squares[layer] = total

    # A cache file of its own for each shape: processes that compile different shapes would race for one.
    sweep.__qualname__ = f"sweep_{span0}_{span1}_{span2}"
    return kernel(sweep)


@kernel
def element_blocks(
    weights: Array,
    cells0: Index,
    cells1: Index,
    cells2: Index,
    invert: bool,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """The diagonal block of A, or its inverse, for each kind of element.

    cellsN[kind] lists the classes of an element's cells along an axis, with -1 past the edge; such
    a cell gets a row of the identity.
    """
    span0, span1, span2 = cells0.shape[1], cells1.shape[1], cells2.shape[1]
    size, last = span0 * span1 * span2, weights.shape[0] - 1
    block = np.empty((size, size))
    for e0 in range(start, stop):
        for e1 in range(len(cells1)):
            for e2 in range(len(cells2)):
                block[:] = 0.0
                p = -1
                for a in range(span0):
                    for b in range(span1):
                        for c in range(span2):
                            p += 1
                            i, j, k = cells0[e0, a], cells1[e1, b], cells2[e2, c]
                            if i < 0 or j < 0 or k < 0:
                                block[p, p] = 1.0
                                continue
                            for part in range(last + 1):
                                block[p, p] += weights[part, i, j, k]
                            if a > 0:
                                block[p, p - span1 * span2] = -weights[1, i, j, k]
                                block[p - span1 * span2, p] = -weights[2, cells0[e0, a - 1], j, k]
                            if b > 0:
                                block[p, p - span2] = -weights[3, i, j, k]
                                block[p - span2, p] = -weights[4, i, cells1[e1, b - 1], k]
                            if c > 0:
                                block[p, p - 1] = -weights[last - 1, i, j, k]
                                block[p - 1, p] = -weights[last, i, j, cells2[e2, c - 1]]
                # Gauss-Jordan in place; the blocks of a coercive problem need no pivoting.
                for p in range(size if invert else 0):
                    pivot = 1.0 / block[p, p]
                    block[p, p] = 1.0
                    for q in range(size):
                        block[p, q] *= pivot
                    for r in range(size):
                        if r != p:
                            factor = block[r, p]
                            block[r, p] = 0.0
                            for q in range(size):
                                block[r, q] -= factor * block[p, q]
                for p in range(size):
                    for q in range(size):
                        out[e0, e1, e2, p, q] = block[p, q]


@kernel
def restrict_residual(
    weights: Array,
    class0: Index,
    class1: Index,
    u: Array,
    f: Array,
    along0: Transfer,
    along1: Transfer,
    along2: Transfer,
    out: Array,
    start: int,
    stop: int,
) -> None:
    """Layers start to stop of out = P^T (f - A u)."""
    n2, m2 = u.shape[2], out.shape[2]
    zeros, row, coarse = np.zeros(n2), np.empty(n2), np.empty(m2 + 1)
    index2, shares2 = along2
    out[start:stop] = 0.0
    for i in range(u.shape[0]):
        if not start - 1 <= along0[0][i] < stop:
            continue
        for j in range(u.shape[1]):
            _row_residual(weights, class0[i], class1[j], u, f[i, j], i, j, zeros, row)
            coarse[:] = 0.0
            for k in range(n2):
                place = np.uint64(index2[k])
                coarse[place] += shares2[k, 0] * row[k]
                coarse[place + np.uint64(1)] += shares2[k, 1] * row[k]
            for a in range(2):
                for b in range(2):
                    layer, share = along0[0][i] + a, along0[1][i, a] * along1[1][j, b]
                    if share != 0 and start <= layer < stop:
                        target = out[layer, along1[0][j] + b]
                        for k in range(m2):
                            target[k] += share * coarse[k]


@kernel
def add_prolonged(
    coarse: Array, along0: Transfer, along1: Transfer, along2: Transfer, u: Array, start: int, stop: int
) -> None:
    """u += P coarse"""
    m2 = coarse.shape[2]
    blend = np.empty(m2 + 1)
    index2, shares2 = along2
    for i in range(start, stop):
        for j in range(u.shape[1]):
            blend[:] = 0.0
            for a in range(2):
                for b in range(2):
                    share = along0[1][i, a] * along1[1][j, b]
                    if share != 0:
                        source = coarse[along0[0][i] + a, along1[0][j] + b]
                        for k in range(m2):
                            blend[k] += share * source[k]
            row = u[i, j]
            for k in range(len(row)):
                place = np.uint64(index2[k])
                row[k] += shares2[k, 0] * blend[place] + shares2[k, 1] * blend[place + np.uint64(1)]
