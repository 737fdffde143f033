"""The sampled values from which the modes of an eigenproblem are drawn."""

from typing import Any

import numpy as np

from fem_cli.arrays import Array, grid_points, largest
from fem_cli.procedures.procedure import Spectrum

_DRAWN_MODES = 12
_PLANE = 0.382  # the share of the depth at which a body is cut; many modes vanish in the middle


def mode_pictures(spectrum: Spectrum, axes: list[Array]) -> dict[str, Any]:
    """On the grid of `axes`, each mode over its largest value, to the few digits that show."""
    data: dict[str, Any] = {}
    if len(axes) == 3:
        data["mode_plane"] = axes[2][0] + _PLANE * np.ptp(axes[2])
        axes = [*axes[:2], np.array([data["mode_plane"]])]
    modes, points = spectrum.modes[:_DRAWN_MODES], grid_points(axes)
    inside = modes[0].assembler.problem.domain.contains(points)
    assemblers = dict.fromkeys(mode.assembler for mode in modes)
    evaluators = {each: each.evaluator(points[:, inside]) for each in assemblers}
    pictures = np.full((len(modes), len(inside)), np.nan, dtype=np.float16)
    for picture, mode in zip(pictures, modes, strict=True):
        values = evaluators[mode.assembler](mode.state)
        peak = max(largest(values), largest(mode.assembler.vertices(mode.state)[1]))
        picture[inside] = values / (peak or 1.0)
    return data | {"modes": pictures.reshape(len(modes), *map(len, axes[:2]))}
