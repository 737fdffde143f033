"""Values between cell centres, as the cells around each point and their weights."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from fem_cli.arrays import Array, Index


def multilinear(
    places: Array, shape: Sequence[int], periodic: Sequence[int] = ()
) -> tuple[Index, Array]:
    """Grid cells and their weights, each (points, 2^dimension).

    `places` are counted in cells from the grid's corner. Past the outermost centres the line is
    carried on, or on a `periodic` axis it runs across the seam.
    """
    from_centre = places - 0.5
    below = np.floor(from_centre).astype(np.intp)
    for axis, count in enumerate(shape):
        if axis not in periodic:
            below[axis] = below[axis].clip(0, max(count - 2, 0))
    fraction = np.where(np.array(shape)[:, None] > 1, from_centre - below, 0.0)
    corners = np.array(list(product((0, 1), repeat=len(shape))))[:, :, None]
    cells = np.ravel_multi_index(tuple((below + corners).transpose(1, 2, 0)), tuple(shape), "wrap")
    return np.asarray(cells), np.where(corners, fraction, 1 - fraction).prod(axis=1).T


def faces_round(
    places: Array, shape: Sequence[int], periodic: Sequence[int], axis: int
) -> tuple[tuple[Index, ...], tuple[Index, ...], Array]:
    """As `multilinear`, between the faces across an axis that lie between two cells.

    Returns:
        The grid indices of the cells below those faces, of those above them, and the weights.
    """
    faces, shifted = list(shape), places.copy()
    faces[axis] = shape[axis] if axis in periodic else max(shape[axis] - 1, 1)
    shifted[axis] -= 0.5
    numbers, weights = multilinear(shifted, faces, periodic)
    below = np.unravel_index(numbers, faces)
    return below, (*below[:axis], (below[axis] + 1) % shape[axis], *below[axis + 1 :]), weights


def scattered(centres: Array, points: Array) -> tuple[Index, Array]:
    """Cells and weights of a linear fit to the nearest centres.

    It is a moving least-squares fit with inverse-distance weights, so it passes through a centre
    that is hit (Lancaster and Salkauskas, Math. Comp. 37, 1981).
    """
    from scipy.spatial import KDTree

    count = min(3 ** len(centres), centres.shape[1])
    distances, cells = KDTree(centres.T).query(points.T, k=np.arange(1, count + 1))
    unit = distances[:, -1:] + np.finfo(float).tiny
    offsets = (centres.T[cells] - points.T[:, None]) / unit[..., None]
    design = np.concatenate([np.ones((*cells.shape, 1)), offsets], axis=2)
    closeness = 1 / (distances / unit + 1e-7)
    return cells, np.linalg.pinv(design * closeness[..., None], 1e-10)[:, 0] * closeness
