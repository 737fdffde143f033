"""The nodes along a graded axis: even in the grading's variable s, between fixed ends."""

from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.config.grading import AxisGrading
from fem_cli.errors import InputError

_MOST_MEASURED = 4096  # cells whose lengths are found before a mesh is known to fit in memory
_FEWEST_FLOATS = 1000  # within a cell, or its quadrature points are lost to rounding
_SHORTEST = 1e-60  # the limit on all lengths


@dataclass(frozen=True)
class GradedAxis:
    """`ends` are those of the axis, with the faces of materials between them.

    `counts` are the cells from each end to the next.
    """

    grading: AxisGrading

    def evened(self, ends: Array) -> Array:
        """The s of each end."""
        inner = (ends[1:-1] - ends[0]) / (ends[-1] - ends[0])
        return np.array([0.0, *(self.grading.inverse(inner) if len(inner) else ()), 1.0])

    def nodes(self, ends: Array, counts: Index) -> Array:
        marks = np.append(0, np.cumsum(counts))
        nodes = self._at(np.arange(marks[-1] + 1.0), ends, marks)
        nodes[marks] = ends
        _refuse_lost_cells(nodes[:-1], nodes[1:])
        return nodes

    def lengths(self, ends: Array, counts: Index, cuts: int) -> Array:
        """Of the cells, each of which is cut into so many. Of very many, an even choice."""
        marks = np.append(0.0, np.cumsum(counts)) * cuts
        numbers = np.linspace(0, marks[-1] - 1, int(min(marks[-1], _MOST_MEASURED))).round()
        lower, upper = self._at(numbers, ends, marks), self._at(numbers + 1, ends, marks)
        _refuse_lost_cells(lower, upper)
        return upper - lower

    def _at(self, numbers: Array, ends: Array, marks: Array) -> Array:
        """The nodes with those numbers. `marks` are the numbers of the ends."""
        s = np.interp(numbers, marks, self.evened(ends))
        return np.asarray(ends[0] + (ends[-1] - ends[0]) * self.grading.places(s))


def _refuse_lost_cells(lower: Array, upper: Array) -> None:
    least = np.maximum(_FEWEST_FLOATS * np.spacing(np.maximum(-lower, upper)), _SHORTEST)
    lost = np.flatnonzero(~(upper - lower >= least))
    if len(lost):
        message = (
            f"the cell at {lower[lost[0]]:.6g} has the length {(upper - lower)[lost[0]]:.2g}, "
            "which is lost in rounding; grade less steeply, or take fewer cells"
        )
        raise InputError(message, "mesh.grading")
