"""Where a Lagrange function on an unstructured mesh is least, greatest and steepest."""

from collections.abc import Callable

import numpy as np

from fem_cli.arrays import Array, Index, chunks, largest
from fem_cli.spaces.peaks import (
    SHORTLIST,
    Peaks,
    cell_peaks,
    highest,
    is_searched_whole,
    lowest,
    samples_along_an_axis,
)
from fem_cli.spaces.sampling import Sample

_NODES = 8  # the least and the greatest, round which all cells are searched
_INSIDE = np.array([0.4])  # along each axis, this is near the middle of a cell of any type


def nodal_peaks(
    sampler: Callable[[Index | slice, Array], Sample],
    state: Array,
    dofs: Index,
    degree: int,
    dimension: int,
) -> Peaks:
    """Search all cells of a small mesh, and the promising ones of a large one.

    Args:
        sampler: Gives the function on a grid in each of some cells.
        state: Its values at the nodes.
        dofs: The nodes of each cell, padded with the number of all nodes.
        degree: Of the function.
        dimension: Of the mesh.
    """
    count, cells = samples_along_an_axis(degree), np.arange(len(dofs))
    if not is_searched_whole(len(cells), count, dimension):
        is_extreme = np.zeros(len(state) + 1, dtype=bool)
        is_extreme[lowest(state, _NODES)] = is_extreme[highest(state, _NODES)] = True
        unit = largest(state) or 1.0  # so that the squares stay in range
        squares, found = np.empty(len(cells)), []
        for part in chunks(len(cells), dofs.shape[1]):
            squares[part] = sum(
                (each[:, 0] / unit) ** 2 for each in sampler(part, _INSIDE).gradient
            )
            found.append(part.start + np.flatnonzero(is_extreme[dofs[part]]) // dofs.shape[1])
        cells = np.union1d(np.concatenate(found), highest(squares, SHORTLIST))
    # On a curved cell the gradient is no polynomial.
    return cell_peaks(sampler, cells, count, is_exact=False)
