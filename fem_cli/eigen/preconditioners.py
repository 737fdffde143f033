"""Whether a block iteration is cheaper than factors, and what preconditions it."""

from dataclasses import replace

import numpy as np

from fem_cli.algebra.operator import MatrixOperator
from fem_cli.algebra.separable import Separable
from fem_cli.arrays import Array, largest
from fem_cli.eigen.block import Map, block_width
from fem_cli.eigen.pencil import Pencil, Wanted
from fem_cli.solvers.inverse import algebraic_multigrid, approximate_inverse

# By dimension: the unknowns from which on the iteration is faster, and the greatest contrast at
# which a separable approximation serves it.
_ITERATE_FROM = {2: 20_000, 3: 5_000}
_MILD_CONTRAST = {2: 10.0, 3: 50.0}
_MULTIGRID_FROM = {2: 200_000, 3: 10_000}  # unknowns
_WIDEST_BLOCK = 150  # beyond it the dense products dominate


def suits_a_block(unknowns: float, dimension: int, wanted: Wanted) -> bool:
    is_large = dimension > 1 and unknowns >= _ITERATE_FROM[dimension]
    return is_large and wanted.near is None and block_width(wanted.count) <= _WIDEST_BLOCK


def block_preconditioner(pencil: Pencil, wanted: Wanted) -> Map | None:
    """None if factors should be used instead."""
    stiffness = pencil.stiffness
    if not (stiffness.symmetric and suits_a_block(pencil.size, stiffness.dimension, wanted)):
        return None
    separable = stiffness.separable
    if separable and separable.contrast <= _MILD_CONTRAST[stiffness.dimension]:
        definite = _made_definite(separable)
        if definite.affordable and definite.is_definite:
            return _in_single_precision(definite)
    return _multigrid(pencil) if pencil.size >= _MULTIGRID_FROM[stiffness.dimension] else None


def _multigrid(pencil: Pencil) -> Map | None:
    dimension = pencil.stiffness.dimension
    shifted = MatrixOperator(pencil.shifted(pencil.floor - pencil.unit), dimension, symmetric=True)
    shifted.linear_functions = pencil.stiffness.linear_functions
    name = algebraic_multigrid(shifted)
    if (dimension == 2 and name == "amg") or not (shifted.diagonal() > 0).all():
        return None  # in 2D, factors beat all but the compiled cycle
    return approximate_inverse(shifted, name)


def _made_definite(separable: Separable) -> Separable:
    """With a reaction of about its lowest eigenvalues, as insulated sides leave it singular."""
    stiffness, mass = separable.stiffness[0], separable.mass[0]
    unit = Pencil(MatrixOperator(stiffness, 1, True), MatrixOperator(mass, 1, True)).unit
    return replace(separable, stiffness=[stiffness + unit * mass, *separable.stiffness[1:]])


def _in_single_precision(separable: Separable) -> Map:
    """Its inverse. Fast transforms then take half the time, and a preconditioner may be rough."""
    # The matrices and the load are scaled to about 1, since the range of the numbers is small.
    masses = [largest(mass.diagonal()) for mass in separable.mass]
    pairs = list(zip(separable.stiffness, separable.mass, masses, strict=True))
    unit = max(largest(stiffness.diagonal()) / size for stiffness, _, size in pairs)
    scaled = Separable(
        [stiffness / (unit * size) for stiffness, _, size in pairs],
        [mass / size for _, mass, size in pairs],
        exact=False,
    )
    solve = scaled.inverse(singular=False)
    scaling = np.ones(1) if separable.scaling is None else separable.scaling
    weights = 1 / (scaling * np.sqrt(unit * np.prod(masses)))

    def precondition(residual: Array) -> Array:
        load = residual * weights
        peak = largest(load) or 1.0
        return np.asarray(solve((load / peak).astype(np.float32)) * weights * peak)

    return precondition
