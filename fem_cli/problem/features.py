"""Where the formulas of a problem jump, bend or pulse, found from their bounds and no mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from fem_cli.arrays import Array, largest, open_grid
from fem_cli.formula import Node, evaluate, number, substitute
from fem_cli.formula.interval import Interval, enclose
from fem_cli.formula.scan import Pulse, Scan, breaks_along, pulses_along
from fem_cli.geometry.box import Box
from fem_cli.geometry.region import Region
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Problem
from fem_cli.problem.weak_form import in_the_domain

_MOST_PLANES = 500  # for one formula along one axis
_MOST_SWITCHES = 2000  # for one formula in time
_NARROW = 1 / 64  # of the run; steps of any sensible length see a longer pulse
_BRACKET = 4  # half widths from its centre, where a Gaussian has fallen to 1.5e-5
_SAME = 1e-14  # relative distance below which two places are one
_PARTS = 4  # of each axis, in which the size of a jump in time is measured apart
_ANALYTIC = {"variable", "+", "*", "negative", "sin", "cos", "exp", "sinh", "cosh"}
_HIGHEST_POWER = 20
_TYPICAL = 0.73  # of the data's size; not round, since formulas switch at round values


@dataclass(frozen=True)
class Timeline:
    """What one coefficient does in time.

    Attributes:
        coefficient: Which one.
        switches: The times at which it jumps or has a kink.
        jumps: The size of the jump at each, as a fraction of the coefficient's size.
        pulses: Its narrow peaks and dips.
    """

    coefficient: Coefficient
    switches: Array
    jumps: Array
    pulses: list[Pulse]


_TIMELINES: WeakKeyDictionary[Problem, list[Timeline]] = WeakKeyDictionary()


def landmarks_in_time(problem: Problem) -> list[float]:
    """The times on which steps must land so that they miss nothing.

    These are the jumps and kinks of every field's data, and the start, top and end of each narrow
    pulse. A formula with over 2,000 kinks, such as a long table, gives only its jumps and its
    highest pulses. With over 2,000 jumps it gives no jumps either: each is then a small part of
    the whole, which the control of the error follows.

    Returns:
        The times in rising order, strictly between 0 and the end.
    """
    times: list[float] = []
    for timeline in (each for field in problem.fields for each in timelines(field)):
        times += timeline.switches.tolist()
        for pulse in timeline.pulses:
            start = pulse.top - _BRACKET * (pulse.top - pulse.rise)
            stop = pulse.top + _BRACKET * (pulse.fall - pulse.top)
            first, last = np.searchsorted(timeline.switches, [start, stop])
            if last - first < 2:  # or else switches mark it out
                times += [start, pulse.top, stop]
    return [float(time) for time in _distinct(np.array(times), 0.0, problem.end or 0.0)]


def jumps_along_axes(problem: Problem) -> list[Array]:
    """The planes across each axis on which a formula jumps or has a kink, or a point source lies.

    The faces of a box's materials count too. A formula with over 500 planes along an axis gives
    only its jumps, if those are fewer.

    Returns:
        For each axis the coordinates in rising order, strictly inside the domain's bounds.
    """
    trees = [tree for field in problem.fields for _, tree in _formulas(field)]
    sources = [source.at for field in problem.fields for source in field.point_sources]
    planes = []
    for axis, name in enumerate(problem.axes):
        found = [np.array([place[axis] for place in sources], dtype=float)]
        found.append(problem.domain.faces_along(axis))
        for tree in trees:
            if name in tree.variables and not _is_analytic(tree):
                found.append(breaks_along(Scan(tree, name, ranges(problem, tree)), _MOST_PLANES))
        planes.append(_distinct(np.concatenate(found), *problem.domain.bounds[axis]))
    return planes


def _is_analytic(tree: Node) -> bool:
    """Whether a formula has only operations that never jump or bend, which spares a search."""

    def is_smooth(node: Node) -> bool:
        if node.op == "/":
            return not node.args[1].variables
        if node.op == "^":
            return node.args[1].op == "number" and node.args[1].value in range(_HIGHEST_POWER)
        return node.op in _ANALYTIC

    return all(is_smooth(node) for node in tree.steps if node.variables)


def timelines(problem: Problem) -> list[Timeline]:
    """One for each coefficient of this field that depends on time."""
    if problem not in _TIMELINES:
        changing = [(each, tree) for each, tree in _formulas(problem) if "t" in tree.variables]
        _TIMELINES[problem] = [_timeline(problem, *each) for each in changing if problem.end]
    return _TIMELINES[problem]


def ranges(problem: Problem, tree: Node) -> dict[str, Interval]:
    """All that each variable of a tree can be. Normals and groups' indicators lie in [-1, 1]."""
    known = {
        name: Interval(*ends)
        for name, ends in zip(problem.axes, problem.domain.bounds, strict=True)
    }
    known["t"] = Interval(0.0, problem.end or 0.0)
    return dict.fromkeys(tree.variables, Interval(-1.0, 1.0)) | known


def without_fields(problem: Problem, coefficient: Coefficient) -> Node:
    """The formula with a typical number in place of the solution and of its derivatives."""
    if not coefficient.unknowns:
        return coefficient.tree
    given = [(problem.initial, problem.domain.interior()[0])] if problem.initial else []
    for name, condition in problem.conditions.items():
        if condition.is_dirichlet and not condition.g.unknowns:
            given.append((condition.g, problem.domain.boundary(name)[0]))
    values = (evaluate(each.tree, points | {"t": 0.0}) for each, points in given)
    size = max((largest(each[np.isfinite(each)]) for each in values), default=0.0)
    typical = number(_TYPICAL * (size or 1.0))
    return substitute(coefficient.tree, dict.fromkeys(coefficient.unknowns, typical))


def _formulas(problem: Problem) -> Iterator[tuple[Coefficient, Node]]:
    """Each coefficient of a field, with the variables that are fixed for it filled in."""
    terms = in_the_domain(problem.form.stiffness + problem.form.mass + problem.form.load)
    inside = dict.fromkeys(term.coefficient for term in terms)
    fixed: list[tuple[Coefficient, dict[str, float]]] = [(each, {}) for each in inside]
    if problem.initial:
        fixed.append((problem.initial, {"t": 0.0}))
    box = problem.domain.box if isinstance(problem.domain, Region) else problem.domain
    for name, condition in problem.conditions.items():
        place = {}
        if isinstance(box, Box) and name in box.sides:
            axis, side = box.sides[name]
            place[problem.axes[axis]] = box.bounds[axis, side]
        fixed += [(condition.g, place), (condition.a, place)]
    for source in problem.point_sources:
        fixed.append((source.strength, dict(zip(problem.axes, source.at, strict=True))))
    for coefficient, values in fixed:
        if coefficient.tree.variables:
            numbers = {name: number(value) for name, value in values.items()}
            yield coefficient, substitute(without_fields(problem, coefficient), numbers)


def _timeline(problem: Problem, coefficient: Coefficient, tree: Node) -> Timeline:
    box = ranges(problem, tree)
    if any(each.is_dirichlet and each.g is coefficient for each in problem.conditions.values()):
        # Only the differences of such values matter.
        level = float(enclose(tree, box | {"t": Interval.at(0.0)}).low)
        tree = tree - level if np.isfinite(level) else tree
    scan = Scan(tree, "t", box)
    switches = breaks_along(scan, _MOST_SWITCHES)
    pulses = pulses_along(scan, switches, _NARROW * (problem.end or 0.0))
    return Timeline(coefficient, switches, _jump_sizes(problem, scan, switches), pulses)


def _jump_sizes(problem: Problem, scan: Scan, times: Array) -> Array:
    if not len(times):
        return times
    box = dict(scan.box)
    cuts = [np.linspace(low, high, _PARTS + 1) for low, high in problem.domain.bounds]
    lows = open_grid([times, *(each[:-1] for each in cuts)])
    highs = open_grid([times, *(each[1:] for each in cuts)])
    box |= dict(zip(problem.axes, map(Interval, lows[1:], highs[1:]), strict=True))
    sides = []
    for shift in (-_SAME, _SAME):
        near = lows[0] + shift * scan.box["t"].high
        low, high, _ = np.broadcast_arrays(
            *enclose(scan.tree, box | {"t": Interval.at(near)})[:2], near
        )
        sides.append(np.stack([low, high], axis=1).reshape(len(times), -1))
    values = np.nan_to_num(np.stack(sides), posinf=0.0, neginf=0.0)
    overall = np.nan_to_num(enclose(scan.tree, scan.box)[:2], posinf=0.0, neginf=0.0)
    scale = max(largest(values), largest(overall)) or 1.0
    return np.asarray(np.abs(values[1] - values[0]).max(axis=1) / scale)


def _distinct(places: Array, low: float, high: float) -> Array:
    """The places strictly between two ends, in order, with those that rounding parts as one."""
    if not places.size:
        return places
    margin = _SAME * max(abs(low), abs(high))
    places = np.unique(places[(places > low + margin) & (places < high - margin)])
    return places[np.diff(places, prepend=-np.inf) > _SAME * np.abs(places)]
