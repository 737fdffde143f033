"""Ordinary triangles, assembled together with one combined element for each singular corner.

The method is that of L.-A. Ying, "Infinite Element Methods" (1995).
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache, cached_property
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from scipy import sparse

from fem_cli.algebra.condensation import assembled
from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import Array, Mask, Sparse
from fem_cli.assemblers.assembler import (
    Assembler,
    Drawing,
    Feature,
    Mode,
    Request,
    Sample,
    register_assembler,
)
from fem_cli.assemblers.fluxes import boundary_fluxes
from fem_cli.assemblers.galerkin import GALERKIN_FEATURES, GalerkinAssembler
from fem_cli.assemblers.infinite.corners import find_sites, ground_of
from fem_cli.assemblers.infinite.operator import with_elements
from fem_cli.assemblers.infinite.site import Site
from fem_cli.assemblers.instant import Instant
from fem_cli.assemblers.simplex import simplex_size
from fem_cli.bases.infinite import Infinite
from fem_cli.geometry.points import Points, at
from fem_cli.problem.regularity import goes_by_group
from fem_cli.problem.weak_form import Term
from fem_cli.spaces.iterate import Iterate
from fem_cli.spaces.peaks import Peak, Peaks
from fem_cli.spaces.sampling import Range

if TYPE_CHECKING:
    from fem_cli.spaces.unstructured.space import SimplexSpace


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _small_matrices() -> AbstractContextManager[object]:
    """Hundreds of small solves gain nothing from BLAS threads, and may have to wait for them."""
    limits: AbstractContextManager[object] = _thread_pools().limit(limits=1, user_api="blas")
    return limits


def _patch_memory(request: Request, site: Site, edge_length: float) -> float:
    """About how many bytes the patch of a corner takes."""
    from fem_cli.assemblers.infinite.layers import DEPTH

    problem, family, angle = request.problem, request.basis, site.corner.angle
    per_radian = max(2, 1.5 * site.radius / edge_length)  # segments of the patch's outer edge
    segments = angle * per_radian * 2.0**request.mesh.refine
    thickness = angle / segments if family.ratio == "auto" else -math.log(family.ratio)
    width, layers = segments * family.degree, -math.log(DEPTH) / thickness
    # Doubling takes some dense matrices, and each layer a few vectors.
    numbers = (30 + 10 * family.degree) * width**2 + layers * width * 12 * (family.degree + 2)
    terms = problem.form.stiffness
    if problem.coordinates.is_radial or any(t.coefficient.constant is None for t in terms):
        numbers += layers * width**2  # at worst each layer is condensed by itself
    elif problem.is_eigen or any(term.is_zeroth_order for term in terms):
        numbers += (30 * family.degree + layers / 4) * width**2
    return float(8 * numbers)


@register_assembler
class InfiniteAssembler(GalerkinAssembler):
    """Its space covers the domain without the patches, whose part each method here adds.

    A state holds the weights of that space, and then those in the layers of each patch.
    """

    name = "infinite"
    supports = GALERKIN_FEATURES - {Feature.PERIODIC, Feature.NONLINEAR, Feature.FIELDS}
    space: "SimplexSpace"

    @classmethod
    def accepts(cls, request: Request) -> bool:
        return isinstance(request.basis, Infinite)

    @classmethod
    def estimate(cls, request: Request) -> Size:
        ground = ground_of(request.problem)
        size = simplex_size(ground.cell_count(request.mesh), request.basis.degree, 2)
        memory = sum(
            _patch_memory(request, site, ground.edge_length(request.mesh, site))
            for site in find_sites(request, ground)
        )
        return replace(size, memory=size.memory + memory)

    def __init__(self, request: Request) -> None:
        from fem_cli.assemblers.infinite.expansion import Expansion
        from fem_cli.assemblers.infinite.patch import Patch

        self._ground = ground_of(request.problem)
        self.sites = find_sites(request, self._ground)
        super().__init__(request)
        self.patches: list[Patch] = []
        start = self.space.size
        with _small_matrices():
            for site in self.sites:
                self.patches.append(Patch(self.problem, site, self.space, self.basis.ratio, start))
                start = self.patches[-1].stop
        self.expansions: list[Expansion] = list(map(Expansion, self.patches))

    def build_space(self) -> "SimplexSpace":
        from fem_cli.spaces.unstructured.space import SimplexSpace

        mesh = self._ground.mesh(self.request.mesh, self.sites)
        return SimplexSpace(mesh, self.basis.degree, self.problem.coordinates)

    def for_request(self, request: Request) -> Self:
        """Another problem may have other singular corners, and so another mesh."""
        return type(self)(replace(request, space=None))

    def _on_mesh(self, state: Array) -> Array:
        return state[: self.space.size]

    @cached_property
    def _elements(self) -> Sparse:
        """The matrix of the combined elements, over the mesh's degrees of freedom."""
        size = self.space.size
        parts = (assembled(p.element.matrix[None], p.dofs[None], size) for p in self.patches)
        return sum(parts, sparse.csr_array((size, size)))

    def operator(self, time: float = 0.0, stiffness: float = 1.0, mass: float = 0.0) -> Operator:
        on_mesh = super().operator(time, stiffness, mass)
        if not (stiffness and self.patches):
            return on_mesh
        return with_elements(on_mesh, stiffness * self.constraints.reduced(self._elements))

    def whole_load(self, time: float) -> Array:
        load = super().whole_load(time)
        for patch in self.patches:
            element = patch.element
            load[patch.dofs] += element.load + patch.site.value * element.matrix.sum(axis=1)
        return load

    def load(self) -> Array:
        return self.residual(self.lift(0.0))

    def state(self, unknowns: Array, time: float = 0.0) -> Array:
        on_mesh = super().state(unknowns, time)
        with _small_matrices():
            return np.concatenate([on_mesh, *(patch.extension(on_mesh) for patch in self.patches)])

    def residual(self, state: Array, time: float = 0.0) -> Array:
        on_mesh = self._on_mesh(state)
        in_patches = self.constraints.restricted(self._elements @ on_mesh)
        return super().residual(on_mesh, time) - in_patches

    def mass_action(self, state: Array, time: float = 0.0) -> Array:
        return super().mass_action(self._on_mesh(state), time)

    def embedded(self, other: Self, state: Array) -> Array:
        parts = [super().embedded(other, other._on_mesh(state))]
        for patch, lower in zip(self.patches, other.patches, strict=True):
            parts.append(patch.embedded(lower, state))
        return np.concatenate(parts)

    def modes(self, solve: Callable[[Operator, Operator], Eigenpairs]) -> list[Mode]:
        from fem_cli.assemblers.infinite.modes import Eigenproblem

        if not self.patches:
            return super().modes(solve)
        stiffness, mass = (
            self.space.sparse(each) for each in (self.stiffness(0.0), self.mass(0.0))
        )
        modes = []
        with _small_matrices():
            problem = Eigenproblem(self.patches, stiffness, mass, self.constraints.numbers)
            pairs = problem.pairs(solve)
            for k, eigenvalue in enumerate(pairs.values.tolist()):
                state = problem.state(eigenvalue, pairs.vectors[k])
                facts = float(pairs.residuals[k]), float(pairs.roundings[k])
                modes.append(Mode(eigenvalue, self, state, *facts))
        return modes

    def capacity_integral(self, state: Array) -> float:
        return Assembler.capacity_integral(self, state)

    def _divided(self, points: Array) -> tuple[Mask, list[Mask]]:
        """Which of some points lie on the mesh, and which in each patch."""
        masks = [patch.contains(points) for patch in self.patches]
        return ~np.any([np.zeros(points.shape[1], dtype=bool), *masks], axis=0), masks

    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        is_on_mesh, masks = self._divided(points)
        on_mesh = super().evaluator(points[:, is_on_mesh])

        def evaluate(state: Array) -> Array:
            values = np.empty(points.shape[1])
            values[is_on_mesh] = on_mesh(self._on_mesh(state))
            for patch, expansion, within in zip(self.patches, self.expansions, masks, strict=True):
                if within.any():
                    at_the_corner = expansion.corner_value(state)
                    values[within] = patch.values(state, points[:, within], at_the_corner)
            return values

        return evaluate

    def gradients(self, state: Array, points: Array) -> Array:
        is_on_mesh, masks = self._divided(points)
        gradients = np.empty(points.shape)
        if is_on_mesh.any():
            on_mesh = points[:, is_on_mesh]
            gradients[:, is_on_mesh] = self.space.gradients_at(self._on_mesh(state), on_mesh)
        for patch, within in zip(self.patches, masks, strict=True):
            if within.any():
                gradients[:, within] = patch.gradients(state, points[:, within])
        return gradients

    def fluxes(self, instant: Instant) -> dict[str, float]:
        from fem_cli.assemblers.infinite.answers import side_fluxes

        name, rate = self.problem.name, instant.rate
        state = instant.states[name]
        states = {name: self._on_mesh(state)}
        on_mesh = Instant(states, instant.time, None if rate is None else self._on_mesh(rate))
        iterate, residuals = Iterate(states, instant.time), self.boundary_residuals(on_mesh)
        fluxes = boundary_fluxes(self.space, self.problem, iterate, residuals)
        for patch in self.patches:
            with _small_matrices():
                through_the_sides = side_fluxes(patch, state, rate).tolist()
            for edge, flux in zip(patch.site.corner.edges, through_the_sides, strict=True):
                fluxes[edge] += flux
        return fluxes

    def peaks(self, instant: Instant) -> Peaks:
        from fem_cli.assemblers.infinite.answers import patch_peaks

        state = instant.states[self.problem.name]
        found = [self.space.peaks(self._on_mesh(state)) or super().peaks(instant)]
        for patch, expansion in zip(self.patches, self.expansions, strict=True):
            with _small_matrices():
                corner = Peak(expansion.corner_value(state), patch.site.corner.point.tolist())
                found += [Peaks(corner, corner, None), patch_peaks(patch, state)]
        by_value = attrgetter("value")
        return Peaks(
            min((each.minimum for each in found), key=by_value),
            max((each.maximum for each in found), key=by_value),
            max((each.steepest for each in found if each.steepest), key=by_value),
        )

    def values_at(self, state: Array, points: Points) -> Array:
        return Assembler.values_at(self, state, points)

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        yield from super().samples(self._on_mesh(state), gradient)
        for patch in self.patches:
            yield from patch.samples(state, gradient)

    def extremes(self, state: Array) -> Iterator[tuple[Points, Array]]:
        return super().extremes(self._on_mesh(state))

    def vertices(self, state: Array) -> tuple[Points, Array]:
        parts = [(self.space.mesh.topology.p, super().vertices(self._on_mesh(state))[1])]
        for patch, expansion in zip(self.patches, self.expansions, strict=True):
            parts.append(patch.vertices(state))
            parts.append((patch.origin, np.array([expansion.corner_value(state)])))
        places, values = map(np.hstack, zip(*parts, strict=True))
        exact = self.problem.exact
        is_by_group = exact is not None and goes_by_group(exact)
        return self.problem.domain.locate_groups(places) if is_by_group else at(places), values

    def integral(self, state: Array) -> float:
        in_patches = sum(patch.integral(state) for patch in self.patches)
        return super().integral(self._on_mesh(state)) + in_patches

    @cached_property
    def volume(self) -> float:
        return self.space.volume + sum(patch.volume for patch in self.patches)

    def range_of(self, term: Term, time: float) -> Range:
        ranges = [super().range_of(term, time)]
        if term.coefficient.constant is None:
            ranges += [patch.layers.range_of(term) for patch in self.patches]
        return Range.of(ranges)

    def quadrature(self) -> None:
        return None  # the mesh alone does not cover the domain

    def extra_energy(self, state: Array, time: float) -> float:
        return sum(patch.deep_energy(state) for patch in self.patches)

    def singularities(self, state: Array) -> list[dict[str, Any]]:
        with _small_matrices():
            return [expansion.singularity(state) for expansion in self.expansions]

    def drawing(self, state: Array) -> Drawing:
        parts = [super().drawing(self._on_mesh(state))]
        parts += [patch.drawing(state) for patch in self.patches]
        starts = np.cumsum([0, *(part.points.shape[1] for part in parts)])
        cells = np.vstack([part.cells + start for part, start in zip(parts, starts, strict=False)])
        points = np.hstack([part.points for part in parts])
        return Drawing(points, "triangle", cells, np.concatenate([part.values for part in parts]))

    def mesh_lines(self) -> Array | None:
        lines = super().mesh_lines()
        if lines is None:
            return None
        return np.concatenate([lines, *(patch.mesh_lines() for patch in self.patches)])
