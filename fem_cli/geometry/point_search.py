"""Find the boxes that hold each of some points."""

from itertools import chain

import numpy as np

from fem_cli.arrays import Array, Index


class PointSearch:
    """Points, as columns, that are to be sought in many boxes."""

    def __init__(self, points: Array) -> None:
        from scipy.spatial import KDTree  # it is slow to import

        self._points = points
        self._sorted = np.sort(points, axis=1)
        self._tree = KDTree(points.T)

    def in_boxes(self, low: Array, high: Array) -> tuple[Index, Index]:
        """Each pair of a point and a closed box that holds it, as the numbers of the two."""
        boxes = np.arange(low.shape[1])
        for axis, places in enumerate(self._sorted):
            # Few points leave few boxes, and this is many times faster than the tree.
            below = np.searchsorted(places, low[axis, boxes], side="left")
            boxes = boxes[below < np.searchsorted(places, high[axis, boxes], side="right")]
        if not boxes.size:
            return boxes, boxes
        low, high = low[:, boxes], high[:, boxes]
        centres = (low + high) / 2
        radii = np.maximum(high - centres, centres - low).max(axis=0)
        counts = self._tree.query_ball_point(centres.T, radii, p=np.inf, return_length=True)
        near = np.flatnonzero(counts)
        found = self._tree.query_ball_point(
            centres.T[near], radii[near], p=np.inf, return_sorted=False
        )
        near = np.repeat(near, counts[near])
        numbers = np.fromiter(chain.from_iterable(found), dtype=np.intp)
        points = self._points[:, numbers]
        is_inside = ((points >= low[:, near]) & (points <= high[:, near])).all(axis=0)
        return numbers[is_inside], boxes[near[is_inside]]
