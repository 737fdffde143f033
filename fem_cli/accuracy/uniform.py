"""Uniform refinement, which any basis and domain allow."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Self

import numpy as np

from fem_cli.accuracy.grids import pinned_nodes, with_nodes
from fem_cli.accuracy.reference import own_degree
from fem_cli.accuracy.refiner import Aim, Refiner, order_in
from fem_cli.analysis.resolution.misses import Miss
from fem_cli.assemblers.assembler import Request
from fem_cli.bases.family import LineFamily
from fem_cli.config.sections import MeshSection
from fem_cli.geometry.box import Box
from fem_cli.problem.features import jumps_along_axes

_MOST_CUTS = {1: 16, 2: 4, 3: 2}  # of a cell in one cycle, by dimension
_LOWEST_ORDER = 0.3
_MOST_FIRST_CELLS = {1: 2000, 2: 200, 3: 20}  # of equal cells whose faces meet every jump
_GAIN_OF_A_DEGREE = 4.0  # the least that one is expected to bring


@dataclass(frozen=True)
class UniformRefiner(Refiner):
    """Each cell of the `first` mesh is cut into `cuts` along each axis.

    If `only_halves`, they are a power of 2 and count as `mesh.refine`.
    """

    first: Request
    only_halves: bool
    cuts: int = 1

    @classmethod
    def starting_from(cls, request: Request, keeps_the_mesh: bool) -> Self:
        """Unless it `keeps_the_mesh`, a box gets nodes on the jumps of the data."""
        domain = request.problem.domain
        if keeps_the_mesh or not isinstance(domain, Box):
            return cls(request, only_halves=True)
        if isinstance(domain, Box) and isinstance(request.basis, LineFamily):
            return cls(with_nodes(request, pinned_nodes(request)[0]), only_halves=False)
        if not request.is_grid:
            return cls(request, only_halves=True)
        return cls(_with_faces_on_jumps(request), only_halves=False)

    @cached_property
    def request(self) -> Request:  # type: ignore[override]
        first, mesh = self.first, self.first.mesh
        if self.only_halves:
            refine = mesh.refine + self.cuts.bit_length() - 1
            return replace(first, mesh=mesh.model_copy(update={"refine": refine}))
        if mesh.cells:
            cells = [count * self.cuts for count in mesh.cells]
            return replace(first, mesh=mesh.model_copy(update={"cells": cells}))
        assert isinstance(first.problem.domain, Box)
        axes = []
        for nodes in first.problem.domain.nodes(mesh):
            places = np.arange((len(nodes) - 1) * self.cuts + 1) / self.cuts
            axes.append(np.interp(places, np.arange(len(nodes)), nodes))
        return with_nodes(first, axes)

    def halved(self) -> Self:
        return replace(self, cuts=2 * self.cuts)

    def resolving(self, misses: Sequence[Miss]) -> Self:
        return self.halved()

    def improved(self, aim: Aim) -> Self:
        raised = aim.degree - own_degree(aim.assembler)
        reduction = aim.error / aim.goal / _GAIN_OF_A_DEGREE**raised
        if reduction <= 1 and not aim.stalls:
            return self
        order = order_in(aim.norm, aim.degree)
        ratio = reduction ** (1 / np.clip(aim.order or order, _LOWEST_ORDER, order))
        ratio = min(
            max(ratio, 2 if aim.stalls > 1 else 1), _MOST_CUTS[self.first.problem.dimension]
        )
        if self.only_halves:
            return replace(self, cuts=self.cuts * 2 ** max(1, round(math.log2(ratio))))
        return replace(self, cuts=math.ceil(self.cuts * ratio))


def _with_faces_on_jumps(request: Request) -> Request:
    """With the next counts of equal cells for which the jumps lie on faces, if there are any."""
    box = request.problem.domain
    assert isinstance(box, Box)
    most, counts = _MOST_FIRST_CELLS[box.dimension], box.cell_counts(request.mesh)
    for axis, jumps in enumerate(jumps_along_axes(request.problem)):
        multiple = getattr(request.basis, "span", 1)
        for place in ((jumps - box.bounds[axis, 0]) / box.extents[axis]).tolist():
            fraction = Fraction(place).limit_denominator(most)
            if abs(fraction - place) < 1e-12 and math.lcm(multiple, fraction.denominator) <= most:
                multiple = math.lcm(multiple, fraction.denominator)
        if len(jumps):
            counts[axis] = multiple * math.ceil(counts[axis] / multiple)
    return replace(request, mesh=MeshSection.model_construct(cells=counts))
