"""Whether the largest gradient of a computed solution means anything.

At a singular point the true gradient is unbounded. A mesh gives some number there all the same, and
each finer mesh a larger one.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import combinations
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.simplex import SimplexAssembler
from fem_cli.formula import switches
from fem_cli.geometry.box import Box
from fem_cli.geometry.points import at
from fem_cli.problem.problem import Problem
from fem_cli.problem.regularity import (
    dirichlet_scale,
    first_exponent,
    goes_by_group,
    true_corners,
    values_disagree,
)
from fem_cli.record import Steepest
from fem_cli.spaces.peaks import Peak

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

# A corner whose solution goes with a higher power of r is one of a polygon that stands for a curve.
# Its gradient grows by less than 7% each time that the mesh is halved.
_STRONG_EXPONENT = 0.9
_WEAKEST_EXPONENT = 0.999  # an infinite element's exponent above this stands for 1
_NEAR, _AWAY = 1.5, 3.0  # distances from a singular point, in diameters of the steepest cell
_GROWTH = 1.05  # the least factor by which a singular gradient passes those that far away
_TESTED_UP_TO = 20_000  # unknowns; on more, a peak at a corner is no coincidence
_RING = 0.02  # the radius at which a vertex's surroundings are looked at, in those diameters
_DIRECTIONS = {2: 72, 3: 400}  # by dimension
_JUMP = 0.05  # relative; diffusions that differ by less count as one material
_HALF = (0.44, 0.56)  # shares of the directions that count as a half
# The shares of a full turn above which a vertex of a mesh file is a singular corner. With less than
# the first it may be on a curve. The second holds where a Dirichlet condition meets another kind.
_REENTRANT_SHARE, _MIXED_SHARE = 230 / 360, 115 / 360


class SingularPoint(NamedTuple):
    """Where the gradient may be unbounded. Unless that `is_certain`, it depends on the data."""

    at: Array
    is_certain: bool


def singular_points(problem: Problem) -> list[SingularPoint]:
    """Those that the problem alone tells: point sources, jumps at corners, and open corners."""
    time, found = problem.sample_times[-1], []
    for source in problem.point_sources:
        is_on_the_axis = problem.coordinates.is_radial and source.at[0] == 0
        is_off = not source.strength.unknowns and not source.strength(at(source.at), time).any()
        if (problem.dimension > 1 or is_on_the_axis) and not is_off:
            found.append(SingularPoint(np.array(source.at), True))
    for corner in true_corners(problem) if problem.dimension == 2 else []:
        if values_disagree(problem, corner, time):
            found.append(SingularPoint(corner.point, True))
        elif first_exponent(problem, corner) < _STRONG_EXPONENT:
            found.append(SingularPoint(corner.point, False))
    return found


def judged(
    assembler: Assembler, state: Array, peak: Peak, known: Sequence[SingularPoint]
) -> Steepest:
    """The record's entry for the steepest place. `known` are the problem's `singular_points`."""
    entry: Steepest = {
        "value": peak.value,
        "at": peak.at,
        "on_this_mesh": peak.value,
        "singular_at": None,
        "estimated_error": None,
    }
    problem = assembler.problem
    if problem.dimension == 1 and not known:
        return entry
    place = np.array(peak.at)
    cell = place[:, None] if peak.cell is None else peak.cell
    diameter = float(np.linalg.norm(np.ptp(cell, axis=1))) or assembler.spacing
    suspects = [*known, *_at_the_vertices(assembler, cell, diameter)]
    for corner in assembler.singularities(state) or []:  # its layers show even the weakest
        if min(corner["exponents"], default=1.0) < _WEAKEST_EXPONENT:
            suspects.append(SingularPoint(np.array(corner["corner"]), False))
    suspects += _on_the_edges(problem, place, _NEAR * diameter)
    for point in sorted(suspects, key=lambda each: math.dist(each.at, place)):
        is_near = math.dist(point.at, place) <= _NEAR * diameter
        if is_near and (point.is_certain or _grows(assembler, state, peak, point.at, diameter)):
            return {**entry, "value": None, "singular_at": point.at.tolist()}
        if not is_near and entry["singular_at"] is None:
            entry["singular_at"] = point.at.tolist()
    return entry


@cache
def _directions(dimension: int) -> Array:
    """Evenly spread, as columns. The second half are the opposites of the first."""
    numbers = np.arange(_DIRECTIONS[dimension] // 2) + 0.5
    if dimension == 2:
        angles = np.pi * numbers / len(numbers)
        half = np.array([np.cos(angles), np.sin(angles)])
    else:  # Fibonacci's lattice
        heights, angles = numbers / len(numbers), np.pi * (1 + 5**0.5) * numbers
        half = np.array([*np.sqrt(1 - heights**2) * [np.cos(angles), np.sin(angles)], heights])
    return np.hstack([half, -half])


def _grows(assembler: Assembler, state: Array, peak: Peak, point: Array, diameter: float) -> bool:
    """Whether the computed gradient rises towards a point. For special data it does not."""
    if assembler.unknowns > _TESTED_UP_TO:
        return True
    ring = point[:, None] + _AWAY * diameter * _directions(len(point))
    ring = ring[:, assembler.problem.domain.contains(ring)]
    if not ring.size:
        return True
    away = np.linalg.norm(assembler.gradients(state, ring), axis=0).max()
    return bool(peak.value > _GROWTH * away)


def _at_the_vertices(assembler: Assembler, cell: Array, diameter: float) -> Iterator[SingularPoint]:
    """Corners between materials, and those of a mesh file, which no list of corners has."""
    problem, vertices = assembler.problem, np.unique(cell, axis=1)
    domain, diffusion = problem.domain, problem.diffusion
    has_materials = goes_by_group(diffusion) or any(switches(diffusion.tree))
    if problem.dimension == 1 or not (has_materials or domain.mesh):
        return
    patch = None
    if domain.mesh and isinstance(assembler, SimplexAssembler):
        patch = _cells_round(assembler.space.mesh, vertices, _RING * diameter)
    for vertex in vertices.T:
        ring = vertex[:, None] + _RING * diameter * _directions(problem.dimension)
        if patch is None:
            is_inside = domain.contains(ring)
            points = domain.locate_groups(ring[:, is_inside])
        else:
            cells, gaps = patch.locate(ring)
            is_inside = gaps <= 0
            groups = patch.indicators(cells[is_inside])
            points = at(ring[:, is_inside]) | {name: each[:, 0] for name, each in groups.items()}
            names = _boundaries_at(patch, vertex, _RING * diameter)
            if _is_an_open_corner(problem, names, float(is_inside.mean())):
                yield SingularPoint(vertex, False)
        if has_materials and is_inside.any():
            values = diffusion.raw(points, problem.end or 0.0)
            if _is_a_junction(np.broadcast_to(values, int(is_inside.sum())), is_inside.all()):
                yield SingularPoint(vertex, False)


def _cells_round(mesh: "Mesh", vertices: Array, slack: float) -> "Mesh":
    """The cells that touch some vertices. Points are located far faster among so few."""
    points = mesh.topology.p
    near = np.flatnonzero(np.abs(points[0] - vertices[0].mean()) <= np.ptp(vertices[0]) + slack)
    gaps = np.abs(points[:, near, None] - vertices[:, None]).max(axis=0).min(axis=1)
    is_one = np.zeros(points.shape[1] + 1, dtype=bool)  # cells with fewer corners name the last
    is_one[near[gaps <= slack]] = True
    return mesh.without(~is_one[mesh.topology.t].any(axis=0), {})


def _boundaries_at(mesh: "Mesh", vertex: Array, slack: float) -> list[str]:
    """The names of those that have a facet with this corner."""
    return [
        name
        for name, facets in mesh.boundaries.items()
        if (np.abs(mesh.facet_corners(facets) - vertex[:, None, None]).max(axis=0) <= slack).any()
    ]


def _is_an_open_corner(problem: Problem, names: Sequence[str], share: float) -> bool:
    """For a vertex on these boundaries, at which this share of all directions leads inside."""
    kinds = {problem.conditions[name].is_dirichlet for name in names if name in problem.conditions}
    return bool(kinds) and share > (_MIXED_SHARE if len(kinds) == 2 else _REENTRANT_SHARE)


def _is_a_junction(diffusions: Array, is_interior: bool | np.bool_) -> bool:
    """From the values round a point. A flat interface is none, if it meets a boundary squarely."""
    is_low = diffusions <= (1 + _JUMP) * diffusions.min()
    is_high = diffusions >= (1 - _JUMP) * diffusions.max()
    if (is_low & is_high).any():
        return False
    if not (is_low | is_high).all() or not _HALF[0] < is_low.mean() < _HALF[1]:
        return True
    if not is_interior:
        return False
    ahead, behind = np.split(is_low, 2)
    return bool((ahead == behind).mean() > _HALF[0])  # as on a chessboard


def _on_the_edges(problem: Problem, place: Array, reach: float) -> Iterator[SingularPoint]:
    """Points near a place where the Dirichlet values jump across an edge of a brick."""
    box, time = problem.domain, problem.end or 0.0
    if not isinstance(box, Box) or problem.dimension != 3:
        return
    near = [
        name
        for name, condition in problem.conditions.items()
        if condition.is_dirichlet
        and abs(place[box.sides[name][0]] - box.bounds[box.sides[name]]) <= reach
    ]
    for pair in combinations(near, 2):
        point = place.copy()
        for name in pair:
            point[box.sides[name][0]] = box.bounds[box.sides[name]]
        first, second = (float(problem.conditions[name].g.raw(at(point), time)) for name in pair)
        is_an_edge = box.sides[pair[0]][0] != box.sides[pair[1]][0]
        if is_an_edge and abs(first - second) > 1e-9 * dirichlet_scale(problem, time):
            yield SingularPoint(point, True)
