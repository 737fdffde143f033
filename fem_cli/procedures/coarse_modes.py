"""A start for the block iteration: the modes of a few cells of high degree.

Where they are smooth, their interpolants are nearly the modes of a fine grid, and cost far less.
"""

import math
from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.bases.lagrange import Lagrange
from fem_cli.config.sections import MeshSection
from fem_cli.eigen.choose import eigenpairs
from fem_cli.eigen.pencil import Pencil, Wanted
from fem_cli.errors import InputError, SolveError
from fem_cli.spaces.tensor.space import embedded

_DEGREE = {2: 6, 3: 3}  # by dimension
_UNKNOWNS_PER_MODE = 70
_WORTHWHILE = 8  # the least ratio of the unknowns


def coarse_modes(assembler: Assembler, count: int) -> Array | None:
    """The unknowns of the lowest modes, as rows; None unless the mesh is a fine grid."""
    unknowns = _UNKNOWNS_PER_MODE * count
    if type(assembler) is not TensorAssembler or _WORTHWHILE * unknowns > assembler.unknowns:
        return None
    extents = assembler.box.extents
    degree = _DEGREE[len(extents)]
    length = degree * (math.prod(extents) / unknowns) ** (1 / len(extents))
    mesh = MeshSection.model_construct(cells=[math.ceil(extent / length) for extent in extents])
    basis = Lagrange.model_construct(degree=degree)
    try:
        coarse = TensorAssembler(replace(assembler.request, basis=basis, mesh=mesh, space=None))
        pencil = Pencil(coarse.system(), coarse.system(0.0, 0.0, 1.0))
        vectors = eigenpairs(pencil, Wanted(count)).pairs.vectors
    except (InputError, SolveError):
        return None  # it meets a bad point that the run does not
    rows = np.empty((count, assembler.unknowns))
    for row, vector in zip(rows, vectors, strict=True):
        weights = coarse.state(vector).reshape(coarse.shape)
        for axis, lines in enumerate(zip(coarse.lines, assembler.lines, strict=True)):
            weights = embedded(weights, *lines, axis)
        row[:] = assembler.constraints.unknowns_of(weights)
    return rows
