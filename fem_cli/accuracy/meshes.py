"""The mesh and the basis that an adaptive run has come to, and the limits on the next ones."""

import math
from collections.abc import Callable
from dataclasses import replace

from fem_cli.accuracy.refiner import Refiner
from fem_cli.accuracy.target import Target
from fem_cli.analysis.resolution.misses import HIDDEN_SHARE, Miss, missed_places
from fem_cli.assemblers.assembler import Assembler, Request

_FEWEST_UNKNOWNS = 3  # along an axis; with fewer, symmetry can hide the whole solution
# To resolve the data gives up after so many refinements, or unknowns unless max_unknowns is set.
_MOST_RESOLVING, _RESOLVED_UP_TO = 60, 200_000


class Meshes:
    """`memory_share` tells which share of the free memory a request and its reference would take.

    Attributes:
        refiner: The present mesh.
        assembler: That of the present mesh and basis.
        obstacle: Why the last mesh that was refused was too large, and what would help.
    """

    def __init__(
        self,
        target: Target,
        request: Request,
        kind: type[Assembler],
        memory_share: Callable[[Request], float],
    ) -> None:
        self.target, self.kind, self.memory_share = target, kind, memory_share
        self.refiner = target.first_refiner(request)
        self.assembler = kind(self.refiner.request)
        self.obstacle = ""
        fewest = max(_FEWEST_UNKNOWNS**request.problem.dimension, target.fewest_unknowns)
        while self.assembler.unknowns < fewest and self.move_to(self.refiner.halved()):
            pass

    @property
    def unknowns_in_memory(self) -> float:
        """About how many unknowns memory allows."""
        request = self.assembler.request
        return self.assembler.unknowns * len(request.problem.fields) / self.memory_share(request)

    def move_to(self, refiner: Refiner, degree: int | None = None) -> bool:
        """Take another mesh, and perhaps another degree, unless that is too large."""
        basis = self.assembler.basis
        if degree is not None:
            basis = basis.model_copy(update={"degree": degree})
        request = replace(refiner.request, basis=basis)
        most = self.target.max_unknowns / len(request.problem.fields)
        self.obstacle = f"passes max_unknowns = {self.target.max_unknowns:,.0f}; raise that"
        # The estimate of the size counts the Dirichlet values too.
        if self.kind.estimate(request).unknowns > 2 * most + 100:
            return False
        if self.memory_share(request) > 1:
            self.obstacle = "needs more memory than is free; take a higher degree, or ask for less"
            return False
        assembler = self.kind(request)
        if assembler.unknowns > most:
            return False
        self.refiner, self.assembler = refiner, assembler
        return True

    def resolve(self) -> list[Miss]:
        """Refine until the mesh sees the data. Returns what it still misses, if it cannot."""
        for _ in range(_MOST_RESOLVING):
            misses = self._misses()
            is_large = self.assembler.unknowns > _RESOLVED_UP_TO
            if not misses or (is_large and math.isinf(self.target.max_unknowns)):
                break
            if not self.move_to(self.refiner.resolving(misses)):
                return misses
        self.obstacle = "would be very large; set max_unknowns to try it, or give a mesh that fits"
        return misses

    def _misses(self) -> list[Miss]:
        request = self.assembler.request
        others = (replace(request, problem=field) for field in request.problem.coupled)
        fields = [self.assembler, *map(self.assembler.for_request, others)]
        hidden_share = min(self.target.accuracy, HIDDEN_SHARE)
        return [miss for field in fields for miss in missed_places(field, hidden_share)]
