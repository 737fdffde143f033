"""Local refinement of an interval or a tensor grid: each axis's nodes share the error equally.

This is equidistribution (de Boor, Lecture Notes in Mathematics 363, 1974). It coarsens too.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Self

import numpy as np

from fem_cli.accuracy.reference import own_degree
from fem_cli.accuracy.refiner import Aim, CellNorm, Demand, Refiner, demands
from fem_cli.accuracy.spacing import Limit, nodes_for
from fem_cli.analysis.resolution.misses import Miss
from fem_cli.arrays import Array, Index, Mask
from fem_cli.assemblers.assembler import Request
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.bases.lagrange import Lagrange
from fem_cli.config.sections import MeshSection, Nodes
from fem_cli.geometry.box import Box
from fem_cli.problem.features import jumps_along_axes
from fem_cli.problem.unknowns import VALUE
from fem_cli.spaces.tensor.line import Line
from fem_cli.spaces.tensor.matrix import to_local
from fem_cli.spaces.tensor.space import TensorSpace, embedded

# Into how many cells one may turn in a cycle. Under 1, it merges with its neighbours.
_FEWEST, _MOST, _WHEN_STALLED = 0.5, 8.0, 1.3
# A cell whose error is this many times its neighbours' holds a singularity or a thin layer. It is
# cut finer than its order would ask, and finer still at an end or a jump.
_ISOLATED, _ISOLATED_CUTS, _ISOLATED_CUTS_AT_A_PIN = 10.0, 4.0, 32.0
# The shortest cell: relative to its coordinate, and near 0 to the domain.
_SHORTEST, _SHORTEST_NEAR_ZERO = 1e-13, 1e-18
_NEAR = 0.3  # of a cell; a node so near a jump moves on to it


def pinned_nodes(
    request: Request, places: list[Array] | None = None
) -> tuple[list[Array], list[Array]]:
    """A box's nodes along each axis, with one on each of some places; and the ends and places.

    By default the places are the jumps of the data.
    """
    box = request.problem.domain
    assert isinstance(box, Box)
    axes, pins = [], []
    for nodes, jumps in zip(
        box.nodes(request.mesh), places or jumps_along_axes(request.problem), strict=True
    ):
        if not jumps.size:
            axes.append(nodes)
            pins.append(nodes[[0, -1]])
            continue
        pins.append(np.union1d(nodes[[0, -1]], jumps))
        after = np.searchsorted(pins[-1], nodes).clip(1, len(pins[-1]) - 1)
        gaps = np.minimum(nodes - pins[-1][after - 1], pins[-1][after] - nodes)
        lengths = np.diff(nodes)
        shorter = np.minimum(np.append(lengths, np.inf), np.insert(lengths, 0, np.inf))
        axes.append(np.union1d(nodes[gaps > _NEAR * shorter], pins[-1]))
    return axes, pins


def with_nodes(request: Request, axes: Sequence[Array]) -> Request:
    names = request.problem.axis_names
    nodes = Nodes.model_construct(**{n: x.tolist() for n, x in zip(names, axes, strict=True)})
    return replace(request, mesh=MeshSection.model_construct(nodes=nodes, shape=request.mesh.shape))


@dataclass(frozen=True)
class GridRefiner(Refiner):
    """A grid of uneven cells.

    Attributes:
        first: The request of the run. No cell grows longer than the longest of its mesh.
        axes: The nodes along each axis.
        pins: Those that stay.
        limits: For each axis, where coarser meshes missed the data, and the size to keep there.
    """

    first: Request
    axes: list[Array]
    pins: list[Array]
    limits: list[list[Limit]]

    @classmethod
    def starting_from(cls, request: Request) -> Self:
        axes, pins = pinned_nodes(request)
        return cls(request, axes, pins, [[] for _ in axes])

    @cached_property
    def request(self) -> Request:  # type: ignore[override]
        return with_nodes(self.first, self.axes)

    def halved(self) -> Self:
        axes = [np.union1d(x, (x[1:] + x[:-1]) / 2) for x in self.axes]
        return replace(self, axes=axes)

    def resolving(self, misses: Sequence[Miss]) -> Self:
        # Nodes move, so the size that a missed place needs is remembered.
        limits = []
        for axis, (nodes, known) in enumerate(zip(self.axes, self.limits, strict=True)):
            limits.append(list(known))
            for miss in misses:
                if np.isfinite(miss.width[axis]):
                    low, high = miss.bounds[axis]
                    cell = np.searchsorted(nodes[1:-1], (low + high) / 2)
                    length = nodes[cell + 1] - nodes[cell]
                    size = min(max(miss.width[axis], length / _MOST), length / 2)
                    limits[-1].append((low, high, size))
        finer = replace(self, limits=limits)
        axes = [
            finer._placed(axis, np.ones(len(nodes) - 1)) if new != known else nodes
            for axis, (nodes, new, known) in enumerate(
                zip(self.axes, limits, self.limits, strict=True)
            )
        ]
        return replace(finer, axes=axes) if limits != self.limits else self.halved()

    def demands(self, aim: Aim) -> list[Demand]:
        """The cells of all axes stand in one row."""
        reference = aim.estimate.reference.first.assembler
        assert isinstance(reference, TensorAssembler) and isinstance(aim.assembler, TensorAssembler)
        holds_a_probe = np.concatenate(list(map(_holds_a_point, self.axes, aim.probes)))
        cell_errors = partial(_cell_errors, aim.assembler.space, reference.space)
        return demands(aim, own_degree(aim.assembler), cell_errors, holds_a_probe)

    def improved(self, aim: Aim) -> Self:
        found = self.demands(aim)
        ends = np.cumsum([0, *(len(nodes) - 1 for nodes in self.axes)])
        fewest = _FEWEST
        if aim.stalls > 1:
            fewest = _WHEN_STALLED
        elif aim.stalls or self.first.problem.is_transient:
            fewest = 1.0  # in heat, a front may have passed between the times that were looked at
        axes = []
        for axis, (start, stop) in enumerate(pairwise(ends)):
            cuts, is_isolated = np.full(stop - start, fewest), np.zeros(stop - start, dtype=bool)
            for demand in found:
                errors = demand.errors[start:stop]
                wanted = _cuts(errors, demand, len(self.axes))
                cuts = np.maximum(cuts, wanted.clip(max=_MOST))
                if not demand.is_at_probes:
                    is_isolated |= (wanted > 1) & self._is_isolated(axis, errors)
            cuts[is_isolated] = cuts[is_isolated].clip(_ISOLATED_CUTS)
            axes.append(self._placed(axis, cuts, np.flatnonzero(is_isolated)))
        return replace(self, axes=axes)

    def _is_isolated(self, axis: int, errors: Array) -> Mask:
        """Cells on the other side of a pin do not count as neighbours."""
        is_open = ~np.isin(self.axes[axis][1:-1], self.pins[axis])
        before, after = np.insert(errors[:-1] * is_open, 0, 0), np.append(errors[1:] * is_open, 0)
        neighbours = np.maximum(before, after)
        return np.asarray((errors > _ISOLATED * neighbours) & (neighbours > 0))

    def _placed(self, axis: int, cuts: Array, isolated: Index | None = None) -> Array:
        """The nodes of an axis on which each cell has turned into so many."""
        nodes, pins = self.axes[axis], self.pins[axis]
        lengths = np.diff(nodes)
        sizes = np.minimum(lengths / cuts, self._longest[axis])
        limits = list(self.limits[axis])
        for cell in () if isolated is None else isolated:
            for end in np.intersect1d(nodes[cell : cell + 2], pins):
                limits.append((end, end, lengths[cell] / _ISOLATED_CUTS_AT_A_PIN))
        return nodes_for(
            nodes, sizes, limits, pins, partial(_shortest, extent=float(np.ptp(nodes)))
        )

    @cached_property
    def _longest(self) -> list[float]:
        box = self.first.problem.domain
        assert isinstance(box, Box)
        return [float(np.diff(nodes).max()) for nodes in box.nodes(self.first.mesh)]

    def smallest_cell(self) -> Array | None:
        is_shortest = [np.diff(x) < 2 * _shortest(x[1:], float(np.ptp(x))) for x in self.axes]
        if not any(each.any() for each in is_shortest):
            return None
        return np.array([nodes[np.diff(nodes).argmin()] for nodes in self.axes])


def _shortest(x: Array, extent: float) -> Array:
    return np.maximum(_SHORTEST * np.abs(x), _SHORTEST_NEAR_ZERO * extent)


def _holds_a_point(nodes: Array, x: Array) -> Array:
    return np.asarray(((nodes[:-1, None] <= x) & (x <= nodes[1:, None])).any(axis=1))


def _cuts(errors: Array, demand: Demand, dimension: int) -> Array:
    """Into how many cells each of one axis must turn, so that the new ones err alike."""
    if not errors.any():
        return np.zeros(len(errors))
    if demand.norm == "max":
        return np.asarray((errors / demand.target) ** (1 / demand.order))
    # n cells in place of one leave 1 / n^(2 order) of its squared error.
    density = (errors / demand.target * dimension**0.5) ** (2 / (2 * demand.order + 1))
    return np.asarray(density * density.sum() ** (1 / (2 * demand.order)))


def _cell_errors(
    own: TensorSpace, fine: TensorSpace, state: Array, norm: CellNorm, degree: int | None
) -> Array:
    """For each axis in turn and each of its cells, the error of interpolating along that axis.

    `state` is one of the `fine` space. It is interpolated by the `own` family, or by Lagrange
    functions of a given degree. The degree 0 leaves it whole.
    """
    found = []
    weights = state.reshape(fine.shape)
    for axis, (line, fine_line) in enumerate(zip(own.lines, fine.lines, strict=True)):
        left = weights
        if degree != 0:
            coarse = Line(Lagrange.model_construct(degree=degree), line.nodes) if degree else line
            left = weights - embedded(
                embedded(weights, fine_line, coarse, axis), coarse, fine_line, axis
            )
        errors = _along(fine, left.ravel(), axis, norm)
        # The reference may have halved the cells.
        errors = errors.reshape(line.cells, -1)
        found.append(errors.max(axis=1) if norm == "max" else np.sqrt(errors.sum(axis=1)))
    return np.concatenate(found)


def _along(space: TensorSpace, state: Array, axis: int, norm: CellNorm) -> Array:
    """For each cell of one axis: a function's largest size, or its squared norm."""
    combine = np.maximum if norm == "max" else np.add
    rule, local = space.inside, to_local(space.lines, state)
    others = tuple(k for k in range(len(space.lines)) if k != axis)
    at_points = np.zeros(rule.shape[axis])
    for slab in rule.slabs():
        (values,) = rule.values_in(slab, local, [(axis,) if norm == "h1" else VALUE])
        parts = np.abs(values) if norm == "max" else rule.weights_in(slab) * values**2
        places = slab if axis == 0 else slice(None)
        at_points[places] = combine(at_points[places], combine.reduce(parts, axis=others))
    return np.asarray(combine.reduce(at_points.reshape(space.lines[axis].cells, -1), axis=1))
