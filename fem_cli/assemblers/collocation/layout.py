"""Where the unknowns of all functions stand in one cell, and the tables that act on them."""

from functools import cache

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.assemblers.collocation.element import element_of


class Layout:
    """A cell has the Taylor weights of every function, the constants, and then the other weights.

    An unknown constant is carried from cell to cell as a function would be, so the matrix stays
    banded. Derivatives are numbered as in `Ode.derivatives`.

    Attributes:
        carried: How many unknowns a node has.
        width: How many a cell has, with those of its left node.
        columns: For each function and then each constant, the places of its weights.
        orders: Of each derivative.
        powers: For each unknown, the power of the cell's length that a smooth function gives it.
        factorials: For each carried unknown, the derivative in s that a weight of 1 gives.
        table: Each derivative in s at the collocation points: (point, derivative, unknown).
        passing: Takes a cell's unknowns to the carried ones at its right end: (carried, unknown).
    """

    def __init__(self, orders: tuple[int, ...], constants: int, points: int) -> None:
        self.carried = carried = sum(orders) + constants
        self.width = carried + points * len(orders)
        self.columns: list[Index] = []
        self.orders = np.zeros(carried + len(orders), dtype=int)
        self.powers = np.zeros(self.width, dtype=int)
        self.factorials: Array = np.ones(carried)
        self.table = np.zeros((points, len(self.orders), self.width))
        self.passing = np.zeros((carried, self.width))
        start = 0
        for number, order in enumerate(orders):
            element, lower = element_of(order, points), start + np.arange(order)
            own = np.append(lower, carried + number * points + np.arange(points))
            derivatives = np.append(lower, carried + number)
            self.columns.append(own)
            self.orders[derivatives] = np.arange(order + 1)
            self.powers[own] = np.arange(element.size).clip(max=order)
            self.factorials[lower] = element.factorials
            self.table[:, derivatives[:, None], own] = element.at_the_points.transpose(2, 0, 1)
            self.passing[lower[:, None], own] = element.at_the_end
            start += order
        for place in range(start, carried):
            self.columns.append(np.array([place]))
            self.table[:, place, place] = self.passing[place, place] = 1.0
        # One matrix product with this gives all derivatives at all points.
        self.by_unknown: Array = self.table.transpose(1, 2, 0).copy()


@cache
def layout_of(orders: tuple[int, ...], constants: int, points: int) -> Layout:
    return Layout(orders, constants, points)
