"""Nodes on an interval, from the cell size that is wanted at each place."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np

from fem_cli.arrays import Array

Limit = tuple[float, float, float]  # from where, to where, and the largest size there

_SLOPE = 1.5  # the largest of the size against x; neighbouring cells then differ by up to e^1.5
_SPARE = 0.05  # a count of cells that passes a whole number by no more is rounded down


def nodes_for(
    nodes: Array,
    sizes: Array,
    limits: Sequence[Limit],
    pins: Array,
    shortest: Callable[[Array], Array],
) -> Array:
    """Place nodes at equal steps of the integral of 1 / size.

    Args:
        nodes: The old ones.
        sizes: The size that is wanted within each old cell.
        limits: Stretches on which it may be no larger. One may be a point.
        pins: Old nodes that stay, the two ends among them.
        shortest: The least size at some places.
    """
    ends = np.clip([limit[:2] for limit in limits], nodes[0], nodes[-1]).reshape(-1, 2)
    x = np.union1d(nodes, ends)
    inside = sizes[np.searchsorted(nodes, x[:-1], "right") - 1]
    at_x = np.minimum(np.append(inside, np.inf), np.insert(inside, 0, np.inf))
    for (first, last), (*_, most) in zip(np.searchsorted(x, ends).tolist(), limits, strict=True):
        for stretch in (inside[first:last], at_x[first : last + 1]):
            np.minimum(stretch, most, out=stretch)
    at_x = np.maximum(at_x, shortest(x))
    x, size = _size_function(
        x, at_x, np.maximum(inside, np.maximum(shortest(x[1:]), shortest(x[:-1])))
    )

    # The size is linear between the points x, so the integral and its inverse have formulas.
    lengths, growth = np.diff(x), np.diff(np.log(size))
    counts = np.concatenate([[0.0], np.cumsum(lengths / (size[:-1] * _relative_growth(growth)))])
    placed = [pins]
    for low, high in pairwise(counts[np.searchsorted(x, pins)]):
        steps = np.linspace(low, high, max(1, math.ceil(high - low - _SPARE)) + 1)[1:-1]
        piece = np.searchsorted(counts, steps, "right") - 1
        part = (steps - counts[piece]) / (counts[piece + 1] - counts[piece])
        share = part * _relative_growth(part * growth[piece]) / _relative_growth(growth[piece])
        placed.append(x[piece] + lengths[piece] * share)
    return np.unique(np.concatenate(placed))


def _relative_growth(exponent: Array) -> Array:
    """(e^exponent - 1) / exponent, which is 1 at 0."""
    safe = np.where(exponent == 0, 1e-300, exponent)
    return np.asarray(np.expm1(safe) / safe)


def _size_function(x: Array, at_x: Array, inside: Array) -> tuple[Array, Array]:
    """The corners of the largest function below those sizes whose slope is within the limit."""
    from_the_left = np.minimum.accumulate(at_x - _SLOPE * x) + _SLOPE * x
    from_the_right = np.minimum.accumulate((at_x + _SLOPE * x)[::-1])[::-1] - _SLOPE * x
    at_x = np.minimum(at_x, np.minimum(from_the_left, from_the_right).clip(at_x.min()))
    left, right = at_x[:-1], at_x[1:]
    top = np.maximum(np.minimum(inside, (left + right + _SLOPE * np.diff(x)) / 2), at_x.min())
    risen = np.clip(x[:-1] + (top - left) / _SLOPE, x[:-1], x[1:])
    falling = np.clip(x[1:] - (top - right) / _SLOPE, risen, x[1:])
    corners, first = np.unique(np.concatenate([x, risen, falling]), return_index=True)
    return corners, np.concatenate([at_x, top, top])[first]
