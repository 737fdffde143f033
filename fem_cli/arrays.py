"""Array types and the few array helpers that every layer shares."""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.floating[Any]]
Index: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a SciPy sparse array; SciPy ships no types

EPSILON = float(np.finfo(float).eps)
# Points per piece of work: few enough for the cache, and enough to hide Python's overhead.
CHUNK = 1 << 17
_FITS_THE_CACHE = 4 * CHUNK  # entries of a tensor that is fast to transpose whole
_RUN = CHUNK // 4  # entries of a temporary that shares the cache with two operands


def index_type(greatest: int) -> type[np.integer[Any]]:
    """Integers of 32 bits if they can hold that number, and else of 64."""
    if greatest <= np.iinfo(np.int32).max:
        return np.int32
    return np.int64


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Gauss-Legendre points and weights on [0, 1]."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


def composite_gauss(nodes: Array, count: int) -> tuple[Array, Array]:
    """`count` Gauss points in each interval between `nodes`, and their weights."""
    points, weights = gauss(count)
    widths = np.diff(nodes)[:, None]
    return (nodes[:-1, None] + widths * points).ravel(), (widths * weights).ravel()


def open_grid(axes: Sequence[NDArray[Any]]) -> list[NDArray[Any]]:
    """One vector per axis, reshaped so that together they broadcast to their grid."""
    return list(np.meshgrid(*axes, indexing="ij", sparse=True, copy=False))


def grid_points(axes: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """Every point of a grid, as columns, with the last axis running fastest."""
    return np.stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])


def outer(vectors: Sequence[Array]) -> Array:
    """The outer product of any number of vectors."""
    return np.asarray(math.prod(open_grid(vectors), start=1.0))


def mode_product(matrix: Sparse, tensor: Array, axis: int) -> Array:
    """Apply a dense or sparse matrix to one axis of a tensor."""
    is_large = tensor.size > _FITS_THE_CACHE and len(tensor) > 1
    if axis > 0 and is_large and not isinstance(matrix, np.ndarray):
        # Transposing is several times faster on pieces that fit the cache.
        result = np.empty((*tensor.shape[:axis], matrix.shape[0], *tensor.shape[axis + 1 :]))
        for rows in chunks(len(tensor), 2 * tensor[0].size):
            result[rows] = mode_product(matrix, tensor[rows], axis)
        return result
    if tensor.ndim == 2:  # moving axes would take longer than the product of small arrays
        return np.asarray(matrix @ tensor.T).T if axis else np.asarray(matrix @ tensor)
    moved = np.moveaxis(tensor, axis, 0)
    product = matrix @ moved.reshape(moved.shape[0], int(np.prod(moved.shape[1:])))
    return np.moveaxis(np.asarray(product).reshape(matrix.shape[0], *moved.shape[1:]), 0, axis)


def mode_products(matrices: Sequence[Sparse], tensor: Array) -> Array:
    """Apply the Kronecker product of `matrices`, one axis at a time."""
    for axis, matrix in enumerate(matrices):
        tensor = mode_product(matrix, tensor, axis)
    return tensor


def end(axis: int, side: int) -> tuple[slice, ...]:
    """The index of a tensor's first (side 0) or last (side 1) layer along an axis."""
    return (slice(None),) * axis + (slice(-1, None) if side else slice(0, 1),)


def chunks(count: int, points_each: int) -> Iterator[slice]:
    """Cut `count` items into runs of about CHUNK points."""
    step = max(1, CHUNK // max(1, points_each))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def dot(first: Array, second: Array) -> float:
    """The inner product of two vectors."""
    # Threaded BLAS would round differently on each thread count, and spin while our kernels run.
    return float(np.einsum("i,i", first, second))


def norm(vector: Array) -> float:
    """The Euclidean norm."""
    return math.sqrt(dot(vector, vector))


def largest(values: Array) -> float:
    """The largest absolute value; 0 for no values."""
    if values.size <= _RUN:  # a copy is then cheaper than a second pass
        return float(np.abs(values).max(initial=0.0))
    return float(np.maximum(values.max(initial=0.0), -values.min(initial=0.0))) + 0.0


def add_multiple(target: Array, factor: float, vector: Array) -> None:
    """target += factor * vector, with a temporary that stays in the cache."""
    for start in range(0, len(target), _RUN):
        target[start : start + _RUN] += factor * vector[start : start + _RUN]
