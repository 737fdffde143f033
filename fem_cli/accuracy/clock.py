"""The time steps of a heat run with an accuracy."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fem_cli.accuracy.estimate import Estimate, compared
from fem_cli.accuracy.fluxes import with_fluxes
from fem_cli.config.time import TimeSection
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import Solution
from fem_cli.procedures.recipe import Recipe
from fem_cli.record import FLUX
from fem_cli.stepping.schemes import SCHEMES

_SHARE = 0.3  # of the goal, which the time steps may use up
_REFERENCE = 0.2  # the reference's tolerance over the run's
_LEAST_TOLERANCE = 1e-13
_WATCHED_TIMES = 12  # at which the reference shows where the mesh is too coarse
_MOST_GROWTH = 16  # of the count of equal steps in one cycle
MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class Clock:
    """sdirk chooses its steps for a tolerance. The other schemes take more and more equal ones.

    Attributes:
        section: The config's `time`, with the present count of steps.
        goal: The relative error that the cycle aims for.
        caution: By which the tolerance is divided, after cycles that missed their goal.
    """

    section: TimeSection
    goal: float
    caution: float = 1.0

    @property
    def _tolerance(self) -> float:
        return max(_SHARE * self.goal / self.caution, _LEAST_TOLERANCE)

    @property
    def reference_tolerance(self) -> float:
        return max(_REFERENCE * self._tolerance, _LEAST_TOLERANCE)

    @property
    def _chooses_steps(self) -> bool:
        return self.section.scheme == "sdirk"

    def for_the_run(self, recipe: Recipe) -> Recipe:
        tolerance = self._tolerance if self._chooses_steps else None
        return replace(recipe, time=self.section, step_tolerance=tolerance)

    def for_the_reference(self, recipe: Recipe) -> Recipe:
        section = self.section
        watched = section.end * (np.arange(1, _WATCHED_TIMES) / _WATCHED_TIMES) ** 1.5
        snapshots = sorted({*section.snapshots, *watched.tolist()})
        return replace(recipe, time=section.model_copy(update={"snapshots": snapshots}))

    def split(
        self, solution: Solution, estimate: Estimate, recipe: Recipe, norm: str
    ) -> tuple[float, float]:
        """The relative errors that are due to the mesh, and to steps that were not chosen."""
        if self._chooses_steps:
            return estimate.relative(norm), 0.0
        section = self.section.model_copy(update={"scheme": "sdirk", "step": None, "steps": 1})
        recipe = replace(recipe, time=section, step_tolerance=self.reference_tolerance)
        first = solution.first.assembler
        assembler = first.for_request(first.request)
        exact_in_time = recipe.procedure(assembler, Log.aside(is_read=False)).run()
        if not exact_in_time.is_valid:
            return estimate.relative(norm), 0.0
        in_space = compared(exact_in_time, estimate.reference, recipe.probes)
        in_time = compared(solution, exact_in_time, recipe.probes)
        if norm == FLUX:
            in_space, in_time = with_fluxes(in_space, exact_in_time), with_fluxes(in_time, solution)
        return in_space.relative(norm), in_time.relative(norm)

    def following(self, goal: float, error: float, time_error: float, steps: int) -> Self:
        """For the next cycle. The last one took `steps`, and reached `error`."""
        if self._chooses_steps:
            has_missed = self.goal < error < 10 * self.goal
            return replace(self, goal=goal, caution=self.caution * (2 if has_missed else 1))
        growth = (time_error / (_SHARE * goal)) ** (1 / SCHEMES[self.section.scheme].order)
        count = math.ceil(steps * min(max(growth, 1.0), _MOST_GROWTH))
        section = self.section.model_copy(update={"steps": count, "step": None})
        return replace(self, section=section, goal=goal)
