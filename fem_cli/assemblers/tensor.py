"""Galerkin's method on a box, with tensor products of one family's functions."""

import math

import numpy as np

from fem_cli.algebra.operator import Size
from fem_cli.assemblers.assembler import Request, register_assembler
from fem_cli.assemblers.galerkin import GALERKIN_FEATURES, GalerkinAssembler
from fem_cli.bases.family import LineFamily
from fem_cli.errors import Unsuitable
from fem_cli.geometry.box import Box
from fem_cli.spaces.tensor.space import TensorSpace

_COMBINED_ROW = 65  # entries above rounding, along one axis, for a family that is not local


@register_assembler
class TensorAssembler(GalerkinAssembler):
    """The assembler of every `LineFamily` on a grid. Subclass it to change one part.

    Attributes:
        box: The domain.
        space: The basis on the grid, which turns terms into matrices and vectors.
        form: The terms of the weak form. A subclass may replace them in its `__init__`.
        constraints: The Dirichlet and periodic conditions.
        lines: The space along each axis, with its `nodes`.
        shape: A state's shape as a tensor.
        free: The index of the unknowns in that tensor, if no axis is periodic.
    """

    name = "tensor"
    supports = GALERKIN_FEATURES
    searchable = True
    space: TensorSpace

    def __init__(self, request: Request) -> None:
        self.box = _box(request)
        super().__init__(request)
        self.lines, self.shape = self.space.lines, self.space.shape
        self.free = self.constraints.free
        if self.box.materials:
            self.spacing = self.box.typical_spacing(request.mesh)

    def build_space(self) -> TensorSpace:
        nodes = self.box.nodes(self.request.mesh)
        faces = list(map(self.box.faces_along, range(len(nodes))))
        return TensorSpace(self.basis, nodes, self.box.sides, self.problem.coordinates, faces)

    @classmethod
    def accepts(cls, request: Request) -> bool:
        return isinstance(request.basis, LineFamily) and request.is_grid

    @classmethod
    def estimate(cls, request: Request) -> Size:
        problem, family, box = request.problem, request.basis, _box(request)
        counts = box.cell_counts(request.mesh)
        for lengths in box.cell_lengths(request.mesh):
            family.check(lengths)
        is_local = family.combination(np.array([0.0, 1e-9 * box.extents.min()])) is None
        if not is_local:
            _refuse_what_needs_local_functions(request)
        shared = family.width - family.stride  # functions that two cells have in common
        sizes = [
            float(count * family.stride + shared + (shared - 1) * len(box.faces_along(axis)))
            for axis, count in enumerate(counts)
        ]
        unknowns = math.prod(sizes)
        local_row = (2 * family.width - family.stride) ** len(counts)
        row = local_row if is_local else math.prod(min(_COMBINED_ROW, count) for count in counts)
        is_uniform = not any(each.tree.variables - {"t"} for each in problem.operator_coefficients)
        has_cross_terms = bool(problem.convection) or problem.has_cross_diffusion
        separable = (
            is_uniform
            and not (problem.is_nonlinear or problem.coupled)
            and len(counts) > 1
            and not (has_cross_terms or request.lumped)
        )

        # Bytes, fitted to measured runs: for the vectors, the matrix, and the tables of each axis.
        memory = 60 * unknowns
        if not separable:
            memory += 40 * local_row * unknowns
        memory += 60 * sum(counts) * family.width * (family.width + 5)
        if not is_local:
            memory += 6000 * sum(counts)
        return Size(unknowns, row, len(counts), memory, len(counts) > 1, separable)


def _box(request: Request) -> Box:
    assert isinstance(request.problem.domain, Box)
    return request.problem.domain


def _refuse_what_needs_local_functions(request: Request) -> None:
    name = request.basis.name
    if request.lumped:
        message = f"{name} has no lumped mass, as its functions are not local; use consistent"
        raise Unsuitable(message, "time.mass")
    if request.problem.periodic:
        message = f"{name} is defined by its conditions at the ends, so it cannot be periodic"
        raise Unsuitable(f"{message}; use trig-spline or bspline", "problem.periodic")
