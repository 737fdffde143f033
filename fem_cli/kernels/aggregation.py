"""The set-up of smoothed aggregation: strong couplings, aggregates, and the prolongation.

A row's *pull* is the size of its most negative coupling. Positive couplings are never strong.
"""

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.kernels.runtime import inlined, scalar_kernel, unsigned
from fem_cli.kernels.sparse import Rows, entries_of

FREE, LEFT_OUT = -1, -2  # the label of a row that has no aggregate yet, or is to have none


@scalar_kernel
def measure_rows(
    rows: Rows, dominance: float, pulls: Array, labels: Index, start: int, stop: int
) -> None:
    """Find each row's pull. Leave out a row whose diagonal is `dominance` times all its pulls."""
    starts, columns, entries = rows
    for row in range(start, stop):
        pull, total, own = 0.0, 0.0, 0.0
        for k in entries_of(starts, row):
            if columns[k] == row:
                own += entries[k]
            else:
                pull = max(pull, -entries[k])
                total += max(0.0, -entries[k])
        pulls[row] = pull
        labels[row] = FREE if dominance * total > abs(own) else LEFT_OUT


@inlined
def _is_mutual(entry: float, pull: float, other_pull: float, threshold: float) -> bool:
    """Whether a coupling is strong for both its rows. One across a jump is so for one at most."""
    return entry < 0 and (entry / pull) * entry >= threshold * threshold * other_pull


@scalar_kernel
def aggregate(rows: Rows, pulls: Array, threshold: float, labels: Index, joined: Index) -> int:
    """Label every free row with its aggregate, and return their number. `joined` is for work."""
    starts, columns, entries = rows
    count = 0
    # A row whose strong neighbours are all free founds an aggregate with them.
    for row in range(len(labels)):
        if labels[row] != FREE:
            continue
        neighbours = 0
        for k in entries_of(starts, row):
            column = columns[k]
            if _is_mutual(entries[k], pulls[row], pulls[column], threshold):
                if labels[column] >= 0:
                    neighbours = 0
                    break
                if labels[column] == FREE:
                    neighbours += 1
        if neighbours == 0:
            continue
        labels[row] = count
        for k in entries_of(starts, row):
            column = columns[k]
            is_strong = _is_mutual(entries[k], pulls[row], pulls[column], threshold)
            if is_strong and labels[column] == FREE:
                labels[column] = count
        count += 1
    # Each other row joins the aggregate that pulls it most, or is alone if none pulls strongly.
    for row in range(len(labels)):
        joined[row] = labels[row]
        if labels[row] != FREE:
            continue
        strongest = threshold * pulls[row]
        for k in entries_of(starts, row):
            if -entries[k] >= strongest and labels[columns[k]] >= 0:
                strongest, joined[row] = -entries[k], labels[columns[k]]
        if joined[row] == FREE:
            joined[row] = count
            count += 1
    # The aggregates are numbered as they appear, which keeps the coarse matrix banded.
    numbers = np.full(count, FREE)
    count = 0
    for row in range(len(labels)):
        label = joined[row]
        if label >= 0:
            if numbers[label] == FREE:
                numbers[label] = count
                count += 1
            labels[row] = numbers[label]
    return count


@scalar_kernel
def smooth_prolongation(
    rows: Rows,
    pulls: Array,
    threshold: float,
    damping: float,
    labels: Index,
    out: Rows,
    start: int,
    stop: int,
) -> int:
    """One damped Jacobi step on the aggregates' indicators, with the strong couplings alone.

    The weak ones are added to the diagonal, so that constants stay constant. It returns how many
    rows it has written, and stops early if `out` may not hold another.
    """
    starts, columns, entries = rows
    lengths, out_columns, weights = out
    end = unsigned(0)
    for row in range(start, stop):
        if len(weights) - end <= starts[row + 1] - starts[row]:
            return row - start
        first = end
        if labels[row] >= 0:
            out_columns[first], weights[first] = labels[row], 0.0
            end += unsigned(1)
            row_sum, strong_sum = 0.0, 0.0
            for k in entries_of(starts, row):
                row_sum += entries[k]
                if -entries[k] < threshold * pulls[row] or columns[k] == row:
                    continue
                strong_sum -= entries[k]
                label = labels[columns[k]]
                if label < 0:
                    continue
                place = first
                while place < end and out_columns[place] != label:
                    place += unsigned(1)
                if place == end:
                    out_columns[place], weights[place] = label, 0.0
                    end += unsigned(1)
                weights[place] -= entries[k]
            scale = damping / (strong_sum + max(row_sum, 0.0))
            for place in range(first, end):
                weights[place] *= scale
            weights[first] += 1 - damping
        lengths[row - start] = end - first
    return stop - start
