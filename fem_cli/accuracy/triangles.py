"""Local refinement of triangles: each is bisected as often as its error asks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Self

import numpy as np

from fem_cli.accuracy.grids import pinned_nodes, with_nodes
from fem_cli.accuracy.refiner import Aim, CellNorm, Demand, Refiner, demands
from fem_cli.analysis.resolution.misses import Miss
from fem_cli.arrays import Array, Index, Mask
from fem_cli.assemblers.assembler import Request
from fem_cli.assemblers.simplex import SimplexAssembler
from fem_cli.geometry.bisection import Bisection
from fem_cli.geometry.box import Box
from fem_cli.spaces.unstructured.space import SimplexSpace

_MOST_BISECTIONS = 3  # of one cell in a cycle
# A vertex whose cells err this many times more than those of any neighbour is a singular point.
# The mesh is graded towards it, on the assumption that u is like r^exponent there.
_SINGULAR, _EXPONENT, _MOST_HALVINGS = 2.0, 0.7, 12
_SMALLEST = 1e-11  # the least diameter, relative to the coordinates


@dataclass(frozen=True)
class TriangleRefiner(Refiner):
    first: Request
    bisection: Bisection

    @classmethod
    def starting_from(cls, request: Request) -> Self:
        problem = request.problem
        if isinstance(problem.domain, Box):
            request = with_nodes(request, pinned_nodes(request)[0])
        mesh = problem.domain.simplex_mesh(request.mesh)
        request = replace(request, mesh=request.mesh.model_copy(update={"refine": 0}))
        return cls(request, Bisection(mesh, periodic=problem.periodic))

    @cached_property
    def request(self) -> Request:  # type: ignore[override]
        return replace(self.first, triangulation=self.bisection.mesh)

    def halved(self) -> Self:
        counts = np.full(self.bisection.mesh.cell_count, 2)
        return replace(self, bisection=self.bisection.refined(counts))

    def resolving(self, misses: Sequence[Miss]) -> Self:
        """Halve the cells whose bounding boxes meet a place at which the data are missed."""
        low, high = self.bisection.mesh.boxes()
        meets = np.zeros(low.shape[1], dtype=bool)
        for miss in misses:
            meets |= ((high >= miss.bounds[:, :1]) & (low <= miss.bounds[:, 1:])).all(axis=0)
        return replace(self, bisection=self.bisection.refined(2 * meets))

    def improved(self, aim: Aim) -> Self:
        own, reference = aim.assembler, aim.estimate.reference.first.assembler
        assert isinstance(own, SimplexAssembler) and isinstance(reference, SimplexAssembler)
        mesh, fine = self.bisection.mesh, reference.space
        holds_a_probe = np.zeros(mesh.cell_count)
        if aim.norm == "probes":
            _, cells, outside = mesh.cells_near(aim.probes)
            holds_a_probe[cells[outside < 1e-9]] = 1.0
        # The reference may have halved the cells. See `Subdivision` for their numbers.
        is_halved = fine.mesh.topology is not mesh.topology
        parents = np.arange(fine.mesh.cell_count) % mesh.cell_count if is_halved else None

        @cache
        def space_of(degree: int | None) -> SimplexSpace:
            return SimplexSpace(mesh, degree, fine.coordinates) if degree else own.space

        def cell_errors(state: Array, norm: CellNorm, degree: int | None) -> Array:
            if degree != 0:
                space = space_of(degree)
                state = state - fine.embedded(space, space.embedded(fine, state))
            errors = fine.cell_norms(state, norm)
            return errors if parents is None else np.sqrt(np.bincount(parents, errors**2))

        counts = np.full(mesh.cell_count, 1 if aim.stalls > 1 else 0)
        towards: dict[int, int] = {}
        for demand in demands(aim, own.space.degree, cell_errors, holds_a_probe):
            wanted, halvings = self._refinement(demand)
            counts = np.maximum(counts, wanted)
            towards |= {vertex: max(n, towards.get(vertex, 0)) for vertex, n in halvings.items()}
        return replace(self, bisection=self.bisection.refined(counts, towards))

    def _refinement(self, demand: Demand) -> tuple[Index, dict[int, int]]:
        """How often to bisect each cell, and to halve the cells at each singular vertex."""
        errors = demand.errors.clip(1e-30 * demand.target)
        corners = self.bisection.mesh.topology.t
        singular = self._singular_vertices(errors) & (not demand.is_at_probes)
        threshold = _threshold(errors, demand)
        counts = _bisections(errors, threshold, demand).clip(max=_MOST_BISECTIONS)
        worst = np.zeros(len(singular))
        np.maximum.at(worst, corners, np.broadcast_to(errors, corners.shape))
        rate = _EXPONENT + 1 if demand.norm == "l2" else _EXPONENT
        halvings = np.ceil(np.log2(worst.clip(threshold) / threshold) / rate).clip(
            max=_MOST_HALVINGS
        )
        graded = singular & (halvings > 0)
        is_graded = graded[corners].any(axis=0)
        counts[is_graded] = 0
        return counts, {int(vertex): int(halvings[vertex]) for vertex in np.flatnonzero(graded)}

    def _singular_vertices(self, errors: Array) -> Mask:
        topology = self.bisection.mesh.topology
        corners, (first, second) = topology.t.ravel(), topology.facets
        levels = np.bincount(corners, np.tile(np.log(errors), 3)) / np.bincount(corners).clip(1)
        around = np.full(len(levels), -np.inf)
        np.maximum.at(around, first, levels[second])
        np.maximum.at(around, second, levels[first])
        return np.asarray(levels > around + np.log(_SINGULAR))

    def smallest_cell(self) -> Array | None:
        mesh, diameters = self.bisection.mesh, self.bisection.diameters
        if diameters.min() > _SMALLEST * np.abs(mesh.topology.p).max():
            return None
        place = mesh.topology.p[:, mesh.topology.t[0, diameters.argmin()]]
        return np.asarray(np.where(np.abs(place) < 10 * diameters.min(), 0.0, place))


def _bisections(errors: Array, threshold: float, demand: Demand) -> Index:
    """How many bring each new cell's error below the threshold. Two of them halve a cell."""
    rate = demand.order if demand.norm == "max" else demand.order + 1
    return np.asarray(np.ceil(2 * np.log2(errors / threshold) / rate).clip(0), dtype=np.intp)


def _threshold(errors: Array, demand: Demand) -> float:
    """The largest error of one cell at which the total should meet the target."""
    if demand.norm == "max":
        return demand.target
    high = float(errors.max())
    low = 1e-6 * min(demand.target, high)
    if np.linalg.norm(errors) <= demand.target:
        return high
    for _ in range(20):
        middle = (low * high) ** 0.5
        left = errors * 2.0 ** (-demand.order / 2 * _bisections(errors, middle, demand))
        if np.linalg.norm(left) > demand.target:
            high = middle
        else:
            low = middle
    return low
