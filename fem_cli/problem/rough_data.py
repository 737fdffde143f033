"""Which data of a problem a mesh could miss, and when; and what they are to be measured against."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from weakref import WeakKeyDictionary

import numpy as np

from fem_cli.arrays import Array, open_grid
from fem_cli.formula import Node, evaluate
from fem_cli.formula.interval import Interval, cost, enclose, rough
from fem_cli.formula.rounding import evaluate_rounded
from fem_cli.geometry.points import Points, Rule, select, shape_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.features import ranges, timelines, without_fields
from fem_cli.problem.ode.problem import CollocatedProblem
from fem_cli.problem.problem import Problem

# A formula that is smooth on boxes of this many to an axis is seen by any mesh worth the name.
_BOXES = {1: 16, 2: 16, 3: 8}
_EVEN_TIMES = 64  # at which a formula is screened, besides those of its switches and pulses
_WORK = 10_000_000  # operations on intervals for all those times
_MOST_TIMES = 4  # at which one formula is compared with the mesh
_MOST_SAMPLES = 500  # for a typical value
_NOISE_MARGIN = 1e3  # over the rounding errors of `auto` data, which may be all that they are


class Role(Enum):
    """How a formula enters the equations."""

    INTEGRATED = auto()
    VALUE = auto()  # values of u: only their differences matter
    RESISTANCE = auto()  # the inverse of a diffusion, in which a thin insulating layer shows


@dataclass(frozen=True)
class Datum:
    """A formula that is compared with the mesh.

    Attributes:
        coefficient: What it comes from.
        tree: The formula, with no field in it.
        role: How it enters the equations.
        boundary: The name of the boundary on which it holds; None for the domain.
        times: When to look at it.
    """

    coefficient: Coefficient
    tree: Node
    role: Role
    boundary: str | None
    times: list[float]


@dataclass(frozen=True)
class Kind:
    """Data whose integrals add up, such as the fluxes through all the sides.

    Attributes:
        data: The formulas. At least one is rough.
        rival: The integral of the terms that they compete with, such as diffusion for a reaction.
        noise: An integral that is safely above the rounding errors of their formulas.
    """

    data: list[Datum]
    rival: float
    noise: float


_KINDS: WeakKeyDictionary[Problem, list[Kind]] = WeakKeyDictionary()


def rough_kinds(problem: Problem) -> list[Kind]:
    """The kinds of data of one field in which some formula may have a narrow feature."""
    if problem not in _KINDS:
        _KINDS[problem] = [kind for kind in _kinds(problem) if kind]
    return _KINDS[problem]


def _kinds(problem: Problem) -> list[Kind | None]:
    def inside(role: Role, coefficient: Coefficient, order: int | None = None) -> Kind | None:
        return _kind(problem, role, [(coefficient, None)], order)

    if isinstance(problem, CollocatedProblem):
        return [inside(Role.INTEGRATED, each) for each in problem.loads]
    diffusions = list(dict.fromkeys(map(problem.diffusion_along, range(problem.dimension))))
    kinds = [inside(Role.RESISTANCE, each) for each in diffusions]
    kinds += [inside(Role.INTEGRATED, each) for each in (problem.source, problem.capacity)]
    kinds += [inside(Role.INTEGRATED, each, order=1) for each in problem.convection]
    kinds.append(inside(Role.INTEGRATED, problem.reaction, order=2))
    if problem.initial:
        kinds.append(inside(Role.VALUE, problem.initial))
    if problem.dimension == 1:
        return kinds
    # A thin conductor carries heat along itself, which needs a second axis.
    kinds += [inside(Role.INTEGRATED, each) for each in diffusions]
    values = [(c.g, name) for name, c in problem.conditions.items() if c.is_dirichlet]
    others = {name: c for name, c in problem.conditions.items() if not c.is_dirichlet}
    return [
        *kinds,
        _kind(problem, Role.VALUE, values),
        _kind(problem, Role.INTEGRATED, [(c.g, name) for name, c in others.items()]),
        _kind(problem, Role.INTEGRATED, [(c.a, name) for name, c in others.items()]),
    ]


def _kind(
    problem: Problem,
    role: Role,
    members: Sequence[tuple[Coefficient, str | None]],
    order: int | None = None,
) -> Kind | None:
    """`order` is the power of a length by which a coefficient differs from the diffusion."""
    trees = {each: without_fields(problem, each) for each, _ in members}
    if role is Role.RESISTANCE:
        trees = {each: 1 / tree for each, tree in trees.items()}
    times = {each: _rough_times(problem, each, tree) for each, tree in trees.items()}
    if not any(times.values()):
        return None
    last = problem.sample_times[-1]
    data = [Datum(each, trees[each], role, name, times[each] or [last]) for each, name in members]
    rules = [_few_samples(problem, datum.boundary) for datum in data]
    rival = noise = 0.0
    for datum, (points, weights) in zip(data, rules, strict=True):
        measure = float(weights.sum())
        if order:
            rival += _typical_diffusion(problem) / problem.domain.size**order * measure
        if datum.coefficient.is_derived:
            errors = evaluate_rounded(datum.tree, points | {"t": datum.times[0]}).error
            noise += _NOISE_MARGIN * float((_finite(errors) * weights).sum())
            rival += _natural_size(problem, datum) * measure
    if role is Role.VALUE:
        data = _about_their_median(data, rules)
    return Kind(data, rival, noise)


def _rough_times(problem: Problem, coefficient: Coefficient, tree: Node) -> list[float]:
    """A few times at which the formula may be rough in space, the worst among them."""
    axes = [name for name in problem.axes if name in tree.variables]
    if not axes:
        return []
    box = ranges(problem, tree)
    cuts = [np.linspace(box[name].low, box[name].high, _BOXES[len(axes)] + 1) for name in axes]
    lows, highs = open_grid([each[:-1] for each in cuts]), open_grid([each[1:] for each in cuts])
    box |= dict(zip(axes, map(Interval, lows, highs), strict=True))
    if not np.any(enclose(tree, box).marks & rough(*axes)):
        return []
    if "t" not in tree.variables or coefficient is problem.initial:
        return [0.0]
    most = max(_MOST_TIMES, _WORK // (cost(tree) * _BOXES[len(axes)] ** len(axes)))
    times = _spread(_telling_times(problem, coefficient), most)
    bounds = enclose(tree, box | {"t": Interval.at(times.reshape(-1, *[1] * len(axes)))})
    with np.errstate(invalid="ignore"):
        room = np.where(bounds.marks & rough(*axes), bounds.width, 0.0)
    room = np.broadcast_to(room, (len(times), *room.shape[1:])).reshape(len(times), -1).sum(axis=1)
    order = np.argsort(-room, kind="stable")
    return [float(time) for time in times[_spread(order[room[order] > 0], _MOST_TIMES)]]


def _telling_times(problem: Problem, coefficient: Coefficient) -> Array:
    end = problem.end or 0.0
    times = [(np.arange(_EVEN_TIMES) + 0.5) / _EVEN_TIMES * end]
    for timeline in timelines(problem):
        if timeline.coefficient is coefficient:
            fences = np.unique(np.concatenate([[0.0, end], timeline.switches]))
            times += [(fences[:-1] + fences[1:]) / 2, np.array([p.top for p in timeline.pulses])]
    return np.unique(np.concatenate(times))


def _spread(items: np.ndarray, most: int) -> np.ndarray:
    """No more than `most`, evenly spaced, from the first on."""
    return items[:: max(1, -(-len(items) // most))]


def _few_samples(problem: Problem, boundary: str | None) -> Rule:
    """A crude rule, with the weight of the coordinates."""
    points, weights = problem.domain.boundary(boundary) if boundary else problem.domain.interior()
    weights = np.broadcast_to(weights * problem.coordinates.weight(points["x"]), shape_of(points))
    is_kept = np.zeros(weights.shape, dtype=bool)
    is_kept.flat[_spread(np.arange(weights.size), _MOST_SAMPLES)] = True
    kept = weights[is_kept]
    return select(points, is_kept), kept * (weights.sum() / (kept.sum() or 1.0))


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def _values(tree: Node, points: Points, time: float) -> Array:
    return np.broadcast_to(_finite(evaluate(tree, points | {"t": time})), shape_of(points))


def _typical_diffusion(problem: Problem) -> float:
    tree = without_fields(problem, problem.diffusion)
    return float(np.median(_values(tree, _few_samples(problem, None)[0], problem.sample_times[0])))


def _natural_size(problem: Problem, datum: Datum) -> float:
    """What `auto` data would be if the exact solution varied evenly over the whole domain."""
    if problem.exact is None:
        return 0.0
    size = float(_values(problem.exact.tree, _few_samples(problem, None)[0], datum.times[0]).std())
    if datum.role is Role.VALUE:
        return size
    order = 1 if datum.boundary else 2
    return size * _typical_diffusion(problem) / problem.domain.size**order


def _about_their_median(data: list[Datum], rules: list[Rule]) -> list[Datum]:
    """So that a hot spot counts the same in kelvin as in degrees Celsius."""
    pairs = zip(data, rules, strict=True)
    values = [_values(datum.tree, points, datum.times[0]) for datum, (points, _) in pairs]
    level = float(np.median(np.concatenate(values)))
    return [replace(datum, tree=datum.tree - level) for datum in data]
