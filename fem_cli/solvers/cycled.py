"""Conjugate gradients fused with the cycle of `aggregation`. It loads Numba."""

import math
from collections.abc import Iterator

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, add_multiple, dot
from fem_cli.kernels.sparse import advance, inner_product, turn_direction
from fem_cli.solvers.aggregation import AggregationCycle
from fem_cli.solvers.krylov import can_step
from fem_cli.solvers.solver import Iterate, Iteration


class CycledGradients(Iteration):
    """It works in the cycle's numbering, and completes the product A z that the cycle begins."""

    aims_past_rounding = False

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.cycle = AggregationCycle(operator)

    def iterates(self, load: Array, start: Array) -> Iterator[Iterate]:
        operator, cycle = self.operator, self.cycle
        finest = cycle.levels[0]
        total, lower = finest.matrix.total, finest.matrix.lower
        null = None if operator.null is None else cycle.numbering.inward(operator.null)
        if start.any():
            load = load - operator.apply(start)
        residual = cycle.numbering.inward(operator.without_null(load))
        change, direction, image = np.zeros((3, len(load)))

        def values() -> Array:
            return start + operator.without_null(cycle.numbering.outward(change))

        previous = math.inf
        while True:
            step = cycle.cycle(residual)
            current = total(inner_product, residual, step)
            kept = current / previous
            curvature = total(turn_direction, lower, step, finest.work, kept, direction, image)
            if not can_step(current, curvature):
                return
            square = total(advance, current / curvature, direction, image, change, residual)
            if null is not None:
                add_multiple(residual, -dot(null, residual), null)
            previous = current
            yield Iterate(values, math.sqrt(square))
