"""Box-shaped materials in a box: their faces, and the formulas that tell where they are."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import product
from operator import contains

import numpy as np

from fem_cli.arrays import Array
from fem_cli.config.sections import AXES
from fem_cli.formula import Node, call, number, variable
from fem_cli.geometry.domain import Material
from fem_cli.geometry.edges import slack_of


class Blocks:
    """Boxes within a box. A later one covers an earlier one.

    Args:
        bounds: Of the whole box: (axis, 2).
        blocks: The bounds of each material, which may reach past the box.

    Attributes:
        fences: Along each axis, the ends of the box and the faces between them, rising.
        bounds: Of each material, clipped to the box. Faces that only rounding parts are one.
    """

    def __init__(self, bounds: Array, blocks: Mapping[str, Array]) -> None:
        self.fences: list[Array] = []
        self.bounds = {name: np.empty(bounds.shape) for name in blocks}
        for axis, (low, high) in enumerate(bounds):
            slack, fences = slack_of(bounds[axis : axis + 1]), [low, high]
            for name, block in blocks.items():
                for side, face in enumerate(block[axis].clip(low, high)):
                    if not (same := [fence for fence in fences if abs(fence - face) <= slack]):
                        fences.append(face)
                    self.bounds[name][axis, side] = same[0] if same else face
            self.fences.append(np.sort(fences))

    def materials(self, axis_names: Sequence[str]) -> list[Material]:
        return [
            Material(name, intervals_text(bounds, axis_names), self._test(bounds))
            for name, bounds in self.bounds.items()
        ]

    def _test(self, bounds: Array) -> Node:
        """A face on the boundary is not tested, so that rounding there does no harm."""
        tests = []
        for name, (low, high), fences in zip(AXES, bounds, self.fences, strict=False):
            if low > fences[0]:
                tests.append(call(">=", variable(name), number(low)))
            if high < fences[-1]:
                tests.append(call("<=", variable(name), number(high)))
        return reduce(lambda both, test: call("and", both, test), tests) if tests else number(1)

    def junction(self) -> Array | None:
        """A corner of a material, unless all are layers across one axis."""
        if sum(len(fences) > 2 for fences in self.fences) < 2:
            return None
        inner = [fences[1:-1] if len(fences) > 2 else fences for fences in self.fences]
        corners = (corner for bounds in self.bounds.values() for corner in product(*bounds))
        return np.array(max(corners, key=lambda corner: sum(map(contains, inner, corner))))

    def is_seen(self, name: str | None) -> bool:
        """Whether the later materials leave some of one uncovered. None stands for the box."""
        names = list(self.bounds)
        if name is None:
            whole, later = np.array([fences[[0, -1]] for fences in self.fences]), names
        else:
            whole, later = self.bounds[name], names[names.index(name) + 1 :]
        left = [whole] if (whole[:, 0] < whole[:, 1]).all() else []
        for cover in later:
            left = [part for box in left for part in _minus(box, self.bounds[cover])]
        return bool(left)


def intervals_text(bounds: Array, axis_names: Sequence[str]) -> str:
    """Such as "0 < x < 1, 0 < y < 2". An endless axis is left out."""
    return ", ".join(
        f"{low:g} < {axis} < {high:g}"
        for axis, (low, high) in zip(axis_names, bounds, strict=True)
        if np.isfinite(low)
    )


def _minus(box: Array, cover: Array) -> list[Array]:
    """The part of a box that another leaves, as boxes."""
    if (np.maximum(box[:, 0], cover[:, 0]) >= np.minimum(box[:, 1], cover[:, 1])).any():
        return [box]
    parts, box = [], box.copy()
    for axis, side in np.ndindex(box.shape):
        if box[axis, 0] < cover[axis, side] < box[axis, 1]:
            parts.append(box.copy())
            parts[-1][axis, 1 - side] = box[axis, side] = cover[axis, side]
    return parts
