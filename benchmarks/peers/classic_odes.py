"""Classic boundary value problems, each as it is written and as `solve_bvp` needs it.

The numbers are those of the test set of Cash and Mazzia (Mazzia and Cash, AIP Conf. Proc. 1648,
2015). Both sides start from the same guess on the same 16 cells.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy import cos, cosh, exp, pi, sin, sinh
from scipy.integrate import solve_bvp

_FIRST_NODES = 17
_MOST_NODES = 200_000


@dataclass(frozen=True)
class Classic:
    """One problem. The peer's unknowns are each function with its lower derivatives, in turn.

    Attributes:
        name: For the table.
        interval: Its ends.
        equations: As written.
        orders: Of each function, by its name.
        highest: From x and the unknowns (and the constant), each function's highest derivative.
        partials: From the same, its derivatives by each unknown (and by the constant).
        left: The value of some unknowns at the left end, by their numbers.
        right: The same at the right end.
        guess: As written, for each function.
        start: The same guess for the peer: all unknowns, as a function of x.
        constants: The unknown constant and its guess, if there is one.
        singular: The matrix S of a term S y / x.
    """

    name: str
    interval: tuple[float, float]
    equations: list[str]
    orders: dict[str, int]
    highest: Callable[..., Sequence[Any]]
    partials: Callable[..., Sequence[Sequence[Any]]]
    left: dict[int, float]
    right: dict[int, float]
    guess: list[str] = field(default_factory=lambda: ["0"])
    start: Callable[[Any], Sequence[Any]] = lambda x: [0, 0]
    constants: dict[str, float] = field(default_factory=dict)
    singular: Any = None

    def config(self, accuracy: float) -> dict[str, Any]:
        labels = [name + "'" * j for name, order in self.orders.items() for j in range(order)]
        ends = {"left": self.left, "right": self.right}
        problem = {
            "type": "ode",
            "domain": {"x": list(self.interval)},
            "equations": self.equations,
            "constants": self.constants,
            "boundary": {
                side: [f"{labels[k]} = {value!r}" for k, value in given.items()]
                for side, given in ends.items()
            },
        }
        return {"problem": problem, "nonlinear": {"guess": self.guess}, "accuracy": accuracy}

    def with_solve_bvp(self, tolerance: float) -> Any:
        """With all Jacobians given."""
        size, tops = sum(self.orders.values()), np.cumsum(list(self.orders.values())) - 1
        lower = np.setdiff1d(np.arange(size), tops)

        def derivatives(x: Any, y: Any, p: Any = ()) -> Any:
            found = np.empty_like(y)
            found[:-1] = y[1:]
            for row, values in zip(tops, self.highest(x, *y, *p), strict=True):
                found[row] = values
            return found

        def jacobian(x: Any, y: Any, p: Any = ()) -> Any:
            found = np.zeros((size, size + len(p), len(x)))
            found[lower, lower + 1] = 1.0
            for row, parts in zip(tops, self.partials(x, *y, *p), strict=True):
                for column, values in enumerate(parts):
                    found[row, column] = values
            return (found[:, :size], found[:, size:]) if len(p) else found

        at_left, at_right = list(self.left), list(self.right)
        wanted = np.array([*self.left.values(), *self.right.values()])
        by_left, by_right = np.zeros((2, len(wanted), size))
        by_left[np.arange(len(at_left)), at_left] = 1.0
        by_right[np.arange(len(at_left), len(wanted)), at_right] = 1.0
        by_all = [by_left, by_right]
        if self.constants:
            by_all.append(np.zeros((len(wanted), 1)))
        x = np.linspace(*self.interval, _FIRST_NODES)
        with np.errstate(all="ignore"):
            return solve_bvp(
                derivatives,
                lambda a, b, p=None: np.concatenate([a[at_left], b[at_right]]) - wanted,
                x,
                np.array([each + 0 * x for each in self.start(x)]),
                list(self.constants.values()) or None,
                self.singular,
                jacobian,
                lambda a, b, p=None: by_all,
                tolerance,
                _MOST_NODES,
            )


_Y = {"y": 2}

CLASSICS = [
    Classic(
        "Reaction layer, Cash 1, ε = 1e-6",
        (0, 1),
        ["1e-6*y'' = y"],
        _Y,
        lambda x, y, dy: [y / 1e-6],
        lambda x, y, dy: [[1e6, 0]],
        {0: 1},
        {0: 0},
    ),
    Classic(
        "Convection layer, Cash 2, ε = 1e-4",
        (0, 1),
        ["1e-4*y'' = y'"],
        _Y,
        lambda x, y, dy: [dy / 1e-4],
        lambda x, y, dy: [[0, 1e4]],
        {0: 1},
        {0: 0},
    ),
    Classic(
        "Shock at a turning point, Cash 6, ε = 1e-6",
        (-1, 1),
        ["1e-6*y'' + x*y' = -1e-6*pi^2*cos(pi*x) - pi*x*sin(pi*x)"],
        _Y,
        lambda x, y, dy: [-(pi**2) * cos(pi * x) - x * (pi * sin(pi * x) + dy) / 1e-6],
        lambda x, y, dy: [[0, -x / 1e-6]],
        {0: -2},
        {0: 0},
    ),
    Classic(
        "Corner at a turning point, Cash 7, ε = 1e-4",
        (-1, 1),
        ["1e-4*y'' + x*y' - y = -(1 + 1e-4*pi^2)*cos(pi*x) - pi*x*sin(pi*x)"],
        _Y,
        lambda x, y, dy: [
            (y - (1 + 1e-4 * pi**2) * cos(pi * x) - x * (pi * sin(pi * x) + dy)) / 1e-4
        ],
        lambda x, y, dy: [[1e4, -x / 1e-4]],
        {0: -1},
        {0: 1},
    ),
    Classic(
        "Airy's equation, Cash 15, ε = 1e-4",
        (-1, 1),
        ["1e-4*y'' = x*y"],
        _Y,
        lambda x, y, dy: [x * y / 1e-4],
        lambda x, y, dy: [[x / 1e-4, 0]],
        {0: 1},
        {0: 1},
    ),
    Classic(
        "Oscillation, Cash 16, ε = 1/19",
        (0, 1),
        ["y'' + (19*pi/2)^2*y = 0"],
        _Y,
        lambda x, y, dy: [-((19 * pi / 2) ** 2) * y],
        lambda x, y, dy: [[-((19 * pi / 2) ** 2), 0]],
        {0: 0},
        {0: -1},
    ),
    Classic(
        "Troesch, Cash 23, λ = 10",
        (0, 1),
        ["y'' = 10*sinh(10*y)"],
        _Y,
        lambda x, y, dy: [10 * sinh(10 * y)],
        lambda x, y, dy: [[100 * cosh(10 * y), 0]],
        {0: 0},
        {0: 1},
    ),
    Classic(
        "Lagerstrom and Cole, Cash 26, ε = 0.01",
        (0, 1),
        ["0.01*y'' + y*y' - y = 0"],
        _Y,
        lambda x, y, dy: [100 * y * (1 - dy)],
        lambda x, y, dy: [[100 * (1 - dy), -100 * y]],
        {0: 1},
        {0: -1 / 3},
    ),
    Classic(
        "Flow in a channel, Cash 32, ε = 0.01",
        (0, 1),
        ["0.01*y'''' = y'*y'' - y*y'''"],
        {"y": 4},
        lambda x, y, a, b, c: [100 * (a * b - y * c)],
        lambda x, y, a, b, c: [[-100 * c, 100 * b, 100 * a, -100 * y]],
        {0: 0, 1: 0},
        {0: 1, 1: 0},
        start=lambda x: [0, 0, 0, 0],
    ),
    Classic(
        "Swirling flow between discs, Cash 33, ε = 0.01",
        (0, 1),
        ["0.01*g'' = g*f' - f*g'", "0.01*f'''' = -f*f''' - g*g'"],
        {"g": 2, "f": 4},
        lambda x, g, dg, f, a, b, c: [100 * (g * a - f * dg), -100 * (f * c + g * dg)],
        lambda x, g, dg, f, a, b, c: [
            [100 * a, -100 * f, -100 * dg, 100 * g, 0, 0],
            [-100 * dg, -100 * g, -100 * c, 0, 0, -100 * f],
        ],
        {0: -1, 2: 0, 3: 0},
        {0: 1, 2: 0, 3: 0},
        ["2*x - 1", "0"],
        lambda x: [2 * x - 1, 2, 0, 0, 0, 0],
    ),
    Classic(
        "Blasius",
        (0, 11),
        ["2*f''' + f*f'' = 0"],
        {"f": 3},
        lambda x, f, a, b: [-f * b / 2],
        lambda x, f, a, b: [[-b / 2, 0, -f / 2]],
        {0: 0, 1: 0},
        {1: 1},
        start=lambda x: [0, 0, 0],
    ),
    Classic(
        "Bratu, λ = 1",
        (0, 1),
        ["y'' + exp(y) = 0"],
        _Y,
        lambda x, y, dy: [-exp(y)],
        lambda x, y, dy: [[-exp(y), 0]],
        {0: 0},
        {0: 0},
    ),
    Classic(
        "Lane and Emden, index 5",
        (0, 1),
        ["y'' + 2/x*y' + y^5 = 0"],
        _Y,
        lambda x, y, dy: [-(y**5)],
        lambda x, y, dy: [[-5 * y**4, 0]],
        {1: 0},
        {0: 0.75**0.5},
        ["sqrt(0.75)"],
        lambda x: [0.75**0.5, 0],
        singular=np.array([[0, 0], [0, -2]]),
    ),
    Classic(
        "Mathieu's fourth eigenvalue, q = 5",
        (0, pi),
        ["y'' + (a - 10*cos(2*x))*y = 0"],
        _Y,
        lambda x, y, dy, a: [(10 * cos(2 * x) - a) * y],
        lambda x, y, dy, a: [[10 * cos(2 * x) - a, 0, -y]],
        {0: 1, 1: 0},
        {1: 0},
        ["cos(4*x)"],
        lambda x: [cos(4 * x), -4 * sin(4 * x)],
        {"a": 15},
    ),
]
