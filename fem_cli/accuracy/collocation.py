"""Local refinement for collocation. The last weights of the reference show each cell's error."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from fem_cli.accuracy.grids import GridRefiner, pinned_nodes
from fem_cli.accuracy.layers import layer_limits
from fem_cli.accuracy.refiner import Aim, CellNorm, Demand, total
from fem_cli.arrays import Array, largest
from fem_cli.assemblers.assembler import Request
from fem_cli.assemblers.collocation.assembler import CollocationAssembler, jumps_of
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.config.nonlinear import DEFAULT_TOLERANCE
from fem_cli.nonlinear.softening import Stage
from fem_cli.nonlinear.start import guesses, starts
from fem_cli.procedures.recipe import Recipe

_MOST_PINNED_PROBES = 1000
# On the way to a hard problem: the size of the last weights, and what one cell may turn into.
_ON_THE_WAY, _CUTS_ON_THE_WAY = 1e-9, (0.7, 4.0)
_UNRESOLVED = 0.05  # a larger relative error may come from waves that the cells cannot hold
_MARGIN = 0.05  # below the goal; at a high order that costs less than one more cycle would
_LOOSEST_NEWTON = 1e-4  # a solve that stops sooner may not be near any solution
_NEGLIGIBLE = 1e-8  # a function below this share of the largest may be all rounding


@dataclass(frozen=True)
class CollocationRefiner(GridRefiner):
    """`accuracy` is the one that layers are graded for."""

    accuracy: float

    @classmethod
    def with_layers(cls, request: Request, probes: Array, accuracy: float) -> Self:
        """Each probe is a node, where the derivatives too are of the highest order."""
        at_probes = probes[0, :_MOST_PINNED_PROBES].clip(*request.problem.domain.bounds[0])
        places = np.append(jumps_of(request.problem), at_probes)
        axes, pins = pinned_nodes(request, [places])
        refiner = cls(request, axes, pins, [[]], accuracy)
        equations = CollocationEquations(CollocationAssembler(refiner.request))
        state: Array = np.zeros(equations.size)
        if not equations.ode.inside.is_linear:
            state = next(starts(equations, guesses(equations)))
        graded = refiner._graded(equations, state)
        if graded is refiner:
            return refiner
        return replace(graded, axes=[graded._placed(0, np.ones(len(axes[0]) - 1))])

    @cached_property
    def request(self) -> Request:  # type: ignore[override]
        return replace(self.first, nodes=self.axes[0])

    def for_the_run(self, recipe: Recipe) -> Recipe:
        """By default Newton's method stops at the accuracy, since the estimate sees what it leaves.

        The way through easier problems is left to the adaptive loop, which can remesh on it.
        """
        nonlinear = recipe.nonlinear
        if nonlinear and nonlinear.tolerance == DEFAULT_TOLERANCE < self.accuracy:
            tolerance = min(self.accuracy, _LOOSEST_NEWTON)
            nonlinear = nonlinear.model_copy(update={"tolerance": tolerance})
        return replace(recipe, nonlinear=nonlinear, may_soften=False)

    def _graded(
        self, equations: CollocationEquations, state: Array, with_waves: bool = False
    ) -> Self:
        limits = layer_limits(equations, state, self.accuracy, with_waves)
        return replace(self, limits=[self.limits[0] + limits]) if limits else self

    def improved(self, aim: Aim) -> Self:
        reference = aim.estimate.reference
        assert isinstance(reference.equations, CollocationEquations) and reference.state is not None
        graded = self._graded(reference.equations, reference.state, aim.error > _UNRESOLVED)
        return GridRefiner.improved(graded, aim)

    def demands(self, aim: Aim) -> list[Demand]:
        norm: CellNorm = "l2" if aim.norm == "l2" else "h1" if aim.norm == "h1" else "max"
        lengths = np.diff(self.axes[0])
        factors = lengths ** {"max": 0.0, "l2": 0.5, "h1": -0.5}[norm]
        reference, fields = aim.estimate.reference, aim.estimate.fields
        assert isinstance(reference.equations, CollocationEquations) and reference.state is not None
        sizes = np.array([[each[-1].sizes[norm] or 1.0] for each in fields.values()])
        errors = reference.equations.last_weights(reference.state) * factors / sizes
        # The error falls as the largest of these does, wherever it comes from.
        reduction = _MARGIN * min(aim.goal / aim.error, 1.0)
        target = reduction * max(total(each, norm) for each in errors)
        lost = 1 if norm == "h1" else 0
        return [
            Demand(own, norm, target, order - lost)
            for own, order in zip(errors, _orders(reference.equations), strict=True)
        ]

    def following(self, stage: Stage) -> Self:
        """The mesh for a problem that is a little harder than one that is solved."""
        equations, state = stage
        states = equations.split(state)
        sizes = np.array([[largest(states[name])] for name in equations.assemblers])
        errors = equations.last_weights(state) / sizes.clip(_NEGLIGIBLE * sizes.max() or 1.0)
        cuts = ((errors / _ON_THE_WAY) ** (1 / np.array(_orders(equations))[:, None])).max(axis=0)
        graded = replace(self, limits=[layer_limits(equations, state, _ON_THE_WAY)])
        return replace(graded, axes=[graded._placed(0, cuts.clip(*_CUTS_ON_THE_WAY))])


def _orders(equations: CollocationEquations) -> list[int]:
    """At which each function's last weights fall with the cell size."""
    return [max(each.element.size - 2, 2) for each in equations.assemblers.values()]
