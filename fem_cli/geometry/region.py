"""The part of a box where an inequality holds."""

import numpy as np

from fem_cli.arrays import Array, Mask, grid_points
from fem_cli.config.sections import AXES, MeshSection
from fem_cli.errors import InputError
from fem_cli.formula import Node, derivative, evaluate, level_function
from fem_cli.geometry.box import Box
from fem_cli.geometry.domain import SLACK, Domain
from fem_cli.geometry.points import Points, Rule, at, select, shape_of

KEY = ("problem", "domain", "inside")
# Cells per axis of the midpoint rules, by dimension and level.
_SAMPLE_CELLS = {2: (128, 401, 1000), 3: (32, 67, 120)}
_BISECTIONS = 50  # which shrink a segment to rounding
_STEEPEST = 1e150  # stands for an infinite derivative, and can still be squared
_SEARCH_REACH = 1.5  # along the normal, in distances to the inside point


class Region(Domain):
    """The part of a box where a condition holds. Its curved boundary is named `curve`.

    Attributes:
        box: The box.
        condition: A formula that is not 0 exactly in the region.
        text: That formula as the user wrote it.
        level: A level-set function, which is 0 on the curve and rises outwards.
    """

    def __init__(self, box: Box, condition: Node, text: str) -> None:
        self.box = box
        self.bounds = box.bounds
        self.materials = box.materials
        self.condition = condition
        self.text = text
        try:
            self.level = level_function(condition)
            self._derivatives = [derivative(self.level, axis) for axis in AXES[: self.dimension]]
        except ValueError as error:
            raise InputError(str(error), KEY) from None
        if not self.interior()[1].size:
            raise InputError(
                "it holds nowhere in the box, or in too small a part; fit the box to it", KEY
            )
        self.has_rest = box.has_rest and self._has_rest()
        self.names = [name for name in [*box.names, "curve"] if self.boundary(name)[1].size]

    def _has_rest(self) -> bool:
        points = self.interior()[0]
        is_covered = np.zeros(shape_of(points), dtype=bool)
        for material in self.materials:
            is_covered |= evaluate(material.test, points) != 0
        return not is_covered.all()

    @property
    def known_names(self) -> list[str]:
        """Every side of the box may be named, even one that the region does not reach."""
        return [*self.box.names, "curve"]

    def faces_along(self, axis: int) -> Array:
        return self.box.faces_along(axis)

    def takes_simplices(self, mesh: MeshSection) -> bool:
        return False

    def holds(self, points: Points) -> Mask:
        """Which points meet the condition."""
        return np.broadcast_to(evaluate(self.condition, points) != 0, shape_of(points))

    def _restricted(self, rule: Rule) -> Rule:
        inside = self.holds(rule[0])
        return select(rule[0], inside), rule[1][inside]

    def _centres(self, level: int) -> tuple[Array, Array]:
        cells = _SAMPLE_CELLS[self.dimension][level]
        steps = self.extents / cells
        axes = [
            low + (np.arange(cells) + 0.5) * step
            for low, step in zip(self.bounds[:, 0], steps, strict=True)
        ]
        return grid_points(axes), steps

    def interior(self, level: int = 0) -> Rule:
        centres, steps = self._centres(level)
        return self._restricted((at(centres), np.full(centres.shape[1], steps.prod())))

    def boundary(self, name: str, level: int = 0) -> Rule:
        if name == "curve":
            return self._curve_rule(level)
        return self._restricted(self.box.boundary(name, level))

    def _curve_rule(self, level: int) -> Rule:
        """The points at which the lines of a grid cross the curve."""
        centres, steps = self._centres(level)
        centres = centres[:, self.holds(at(centres))]
        found, weights = [], []
        for axis, side in self.box.sides.values():
            beyond = centres.copy()
            beyond[axis] = np.clip(beyond[axis] + (2 * side - 1) * steps[axis], *self.bounds[axis])
            leaves = ~self.holds(at(beyond))
            found.append(self.crossing(centres[:, leaves], beyond[:, leaves]))
            # Lines along an axis meet the curve with density |n_axis|; the squares of n sum to 1.
            weights.append(np.abs(self.normal(found[-1])[axis]) * steps.prod() / steps[axis])
        points = np.hstack(found)
        return at(points, self.normal(points)), np.concatenate(weights)

    def crossing(self, inner: Array, outer: Array) -> Array:
        """Where each segment from an inner point to an outer one leaves, by bisection."""
        for _ in range(_BISECTIONS):
            middle = (inner + outer) / 2
            inside = self.holds(at(middle))
            inner = np.where(inside, middle, inner)
            outer = np.where(inside, outer, middle)
        return inner

    def gradient(self, points: Array) -> Array:
        """Of the level function, at points given as columns."""
        parts = [
            np.broadcast_to(evaluate(tree, at(points)), points.shape[1:])
            for tree in self._derivatives
        ]
        return np.nan_to_num(np.stack(parts), posinf=_STEEPEST, neginf=-_STEEPEST)

    def normal(self, points: Array) -> Array:
        """The outward unit normal at points given as columns; 0 where the level is flat."""
        gradient = self.gradient(points)
        length = np.linalg.norm(gradient, axis=0)
        return np.asarray(gradient / np.where(length > 0, length, 1.0))

    def nearest(self, points: Array, inner: Array) -> Array:
        """The point of the curve nearest to each of `points`, whose neighbour `inner` is inside."""
        reach = np.linalg.norm(points - inner, axis=0)
        direction = self.normal(points)
        offset = _SEARCH_REACH * reach * direction
        start, stop = points - offset, points + offset
        start = np.where(self.holds(at(start)), start, inner)
        return self.crossing(start, np.where(self.holds(at(stop)), points, stop))

    def contains(self, points: Array) -> Mask:
        slack = SLACK * self.size * np.linalg.norm(self.gradient(points), axis=0)
        on_curve = np.abs(evaluate(self.level, at(points))) <= slack
        return np.asarray(self.box.contains(points) & (self.holds(at(points)) | on_curve))

    def describe(self) -> str:
        return f"{self.box.describe()}, where {self.text}"
