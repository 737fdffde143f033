"""A function on a tensor grid at single points: its values, its gradient and its peaks."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product

import numpy as np

from fem_cli.arrays import Array, Index, chunks
from fem_cli.geometry.points import at
from fem_cli.spaces.peaks import (
    SHORTLIST,
    Peaks,
    cell_peaks,
    highest,
    is_searched_whole,
    lowest,
    samples_along_an_axis,
    steepest_on_a_grid,
)
from fem_cli.spaces.sampling import Sample
from fem_cli.spaces.tensor.line import Line

Table = tuple[Index, Array]  # for each point, the local functions that count, and their factors

_ON_THE_NODE = 1e-9  # in local coordinates


def contracted(local: Array, tables: Sequence[Table]) -> Array:
    """For each point, the sum of the local weights times the factors of all axes."""
    dimension = len(tables)

    def spread(dofs: Index, axis: int) -> Index:
        return np.expand_dims(dofs, tuple(k + 1 for k in range(dimension) if k != axis))

    values = np.empty(len(tables[0][0]))
    for part in chunks(len(values), math.prod(dofs.shape[1] for dofs, _ in tables)):
        near = local[tuple(spread(dofs[part], k) for k, (dofs, _) in enumerate(tables))]
        for _, table in tables:
            near = np.einsum("nw...,nw->n...", near, table[part])
        values[part] = near
    return values


def gradients_at(lines: Sequence[Line], local: Array, points: Array) -> Array:
    """(axis, point). On a node, the derivative across it is the mean of those on its two sides."""
    tables = list(map(_values_and_derivatives, lines, points))
    return np.array(
        [
            contracted(local, [pair[1] if k == axis else pair[0] for k, pair in enumerate(tables)])
            for axis in range(len(lines))
        ]
    )


def _values_and_derivatives(line: Line, x: Array) -> tuple[Table, Table]:
    cells, s = line.locate(x)
    values, derivatives = line.functions(cells, s)
    dofs = line.cell_dofs[cells]
    shifts = np.where(s > 1 - _ON_THE_NODE, 1, 0) - np.where(s < _ON_THE_NODE, 1, 0)
    others = np.minimum(np.maximum(cells + shifts, 0), line.cells - 1)
    if (others == cells).all():
        return (dofs, values), (dofs, derivatives)
    beyond = line.functions(others, np.where(others == cells, s, 1 - s))[1]
    both = np.hstack([dofs, line.cell_dofs[others]]), np.hstack([derivatives, beyond]) / 2
    return (dofs, values), both


def peaks(lines: Sequence[Line], state: Array, local: Array) -> Peaks:
    """Of the function with that state, whose weights of the local functions are `local`."""
    family, shape = lines[0].family, [line.cells for line in lines]
    is_polynomial = family.simplex_degree is not None
    count = samples_along_an_axis(family.width - 1, is_polynomial)
    cells: Index
    if is_searched_whole(math.prod(shape), count, len(lines)):
        cells = np.arange(math.prod(shape))
    else:
        cells = _shortlist(lines, state.reshape([line.size for line in lines]))
    return cell_peaks(partial(_cell_samples, lines, local), cells, count, is_polynomial)


def _shortlist(lines: Sequence[Line], weights: Array) -> Index:
    """The cells round the extreme values at the anchors, and round their steepest differences."""
    values = weights
    for axis, line in enumerate(lines):
        values = line.at_anchors(values, axis)
    gaps = [np.diff(line.anchors) for line in lines]
    flat = [lowest(values, SHORTLIST), highest(values, SHORTLIST)]
    flat.append(steepest_on_a_grid(values, gaps, SHORTLIST))
    sides = []
    for line, numbers in zip(lines, np.unravel_index(np.hstack(flat), values.shape), strict=True):
        x = line.anchors[numbers]
        sides.append([np.searchsorted(line.nodes[1:-1], x, side) for side in ("left", "right")])
    shape = [line.cells for line in lines]
    return np.unique([np.ravel_multi_index(cells, shape) for cells in product(*sides)])


def _cell_samples(lines: Sequence[Line], local: Array, cells: Index, s: Array) -> Sample:
    dimension, count = len(lines), len(cells)
    numbers = np.unravel_index(cells, [line.cells for line in lines])
    index, coordinates, tables = [], [], []
    for axis, (line, own) in enumerate(zip(lines, numbers, strict=True)):
        alone = [count, *(-1 if k == axis else 1 for k in range(dimension))]
        index.append(line.cell_dofs[own].reshape(alone))
        x = np.empty((count, *[len(s)] * dimension))
        x[:] = (line.nodes[own, None] * (1 - s) + line.nodes[own + 1, None] * s).reshape(alone)
        coordinates.append(x.reshape(count, -1))
        parts = line.functions(own.repeat(len(s)), np.tile(s, count))
        tables.append([part.reshape(count, len(s), -1).transpose(0, 2, 1) for part in parts])
    near = local[tuple(index)]

    def derivative(along: int | None) -> Array:
        values = near
        for axis, (shapes, slopes) in enumerate(tables):
            values = values.reshape(count, shapes.shape[1], -1).transpose(0, 2, 1)
            values = values @ (slopes if axis == along else shapes)
        return np.asarray(values).reshape(count, -1)

    gradient = [derivative(axis) for axis in range(dimension)]
    return Sample(at(coordinates), np.empty(0), derivative(None), gradient)
