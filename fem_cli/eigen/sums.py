"""On a box where the problem separates, each eigenvalue is a sum of one from each axis."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from fem_cli.algebra.operator import MatrixOperator
from fem_cli.arrays import Array, dot, mode_products, norm, outer
from fem_cli.eigen.pencil import Found, Pencil, Wanted

_SAME = 1e-12  # relative; two products with a mass matrix that agree so well are of one matrix
_WHOLE_AXIS_UP_TO = 2000  # unknowns; `near` needs every eigenvalue of each axis


def summed_eigenpairs(
    pencil: Pencil, wanted: Wanted, along_an_axis: Callable[[Pencil, Wanted], Found]
) -> Found | None:
    """None unless both matrices separate. `along_an_axis` solves the problems in 1D."""
    separable = pencil.stiffness.separable
    if pencil.stiffness.dimension == 1 or separable is None or not separable.exact:
        return None
    if wanted.near is not None and max(separable.shape) > _WHOLE_AXIS_UP_TO:
        return None
    trial = pencil.random_vector(0)
    roots = np.sqrt(pencil.mass_diagonal)
    own = pencil.mass.apply(trial) / roots
    product = mode_products(separable.mass, trial.reshape(separable.shape)).ravel() / roots
    product /= np.abs(product).max()
    if norm(own - dot(own, product) / dot(product, product) * product) > _SAME * norm(own):
        return None
    axes = []
    for stiffness, mass in zip(separable.stiffness, separable.mass, strict=True):
        line = Pencil(MatrixOperator(stiffness, 1, True), MatrixOperator(mass, 1, True))
        count = min(wanted.count, line.size) if wanted.near is None else line.size
        axes.append(along_an_axis(line, Wanted(count)).pairs)

    def vector(position: int) -> Array:
        numbers = np.unravel_index(position, [len(axis) for axis in axes])
        return outer([axis.vectors[k] for axis, k in zip(axes, numbers, strict=True)]).ravel()

    # A normalised product of the axes' vectors shows the capacity, by which the sums are divided.
    capacity = dot(vector(0), pencil.mass.apply(vector(0)))
    sums = reduce(np.add.outer, [axis.values for axis in axes]).ravel() / capacity
    order = np.argsort(sums, kind="stable")
    chosen = wanted.among(sums[order])
    vectors = np.array([vector(position) for position in order[chosen]])
    return Found(pencil.checked(vectors), chosen.start, "sums over the axes")
