"""Warnings about a basis that does not suit the mesh or the problem."""

import math

import numpy as np

from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.infinite.assembler import InfiniteAssembler
from fem_cli.assemblers.step.cells import CellSteps
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.diagnostics.region import thin_part_caution
from fem_cli.errors import Caution, point_text

_ILL_CONDITIONED = 1e7
_FADING = 0.02  # of a constant level of u


def basis_cautions(assembler: Assembler) -> list[Caution | None]:
    if isinstance(assembler, TensorAssembler):
        return [_conditioning_caution(assembler), _constants_caution(assembler)]
    if isinstance(assembler, InfiniteAssembler):
        return [_layers_caution(assembler)]
    if isinstance(assembler, CellSteps):
        return [thin_part_caution(assembler)]
    return []


def _conditioning_caution(assembler: TensorAssembler) -> Caution | None:
    family = assembler.basis
    lengths = (float(np.diff(line.nodes).max()) for line in assembler.lines)
    condition = math.prod(map(family.conditioning, lengths))
    if condition <= _ILL_CONDITIONED:
        return None
    message = (
        f"on cells this long the functions of {family.label} are nearly dependent, and about "
        f"{math.log10(condition):.0f} digits are lost; use more cells"
    )
    return Caution("ill-conditioned", message)


def _constants_caution(assembler: TensorAssembler) -> Caution | None:
    """A family that cannot hold a constant acts like a reaction. The interpolant of 1 shows it."""
    problem, family = assembler.problem, assembler.basis
    if problem.exact is not None or problem.is_eigen or family.holds_constants:
        return None
    rate = 0.0
    for rule in assembler.space.inside.rules:
        line = rule.line
        one = line.to_local(line.interpolate(np.ones(line.size), 0), 0)
        rate += float(np.average((rule.table(1) @ one) ** 2, weights=rule.weights))
    points, time = problem.domain.interior()[0], problem.sample_times[-1]
    diffusivity = float(
        (problem.diffusion.raw(points, time) / problem.capacity.raw(points, time)).mean()
    )
    # The level fades until the end, or until diffusion from the boundary holds it.
    exposure = diffusivity * problem.end if problem.end else math.inf
    has_robin = any(not condition.a.is_zero for condition in problem.conditions.values())
    if problem.has_dirichlet or has_robin or not problem.is_transient:
        exposure = min(exposure, problem.domain.size**2)
    if rate * exposure <= _FADING:
        return None
    message = (
        f"{family.label} does not hold constants, and here a constant level of u fades by about "
        f"{min(rate * exposure, 1):.0%}; use more cells, or a shape that tends to the hat"
    )
    return Caution("constants", message)


def _layers_caution(assembler: InfiniteAssembler) -> Caution | None:
    if not assembler.patches:
        message = (
            "no corner is singular, so these are ordinary triangles; "
            "basis.corners names one to treat anyway"
        )
        return Caution("no-corners", message)
    for patch, expansion in zip(assembler.patches, assembler.expansions, strict=True):
        if not expansion.resolved_exponents():
            found, true = expansion.exponents()[0], patch.site.wedge.exponents(1)[0]
            message = (
                f"the layers at {point_text(patch.site.corner.point)} give a first exponent of "
                f"{found:.4g}, not {true:.4g}; raise mesh.refine, or leave basis.ratio at auto"
            )
            return Caution("coarse-layers", message)
    return None
