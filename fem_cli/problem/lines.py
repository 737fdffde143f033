"""The points of the config's lines, checked against the domain."""

import numpy as np

from fem_cli.arrays import Array
from fem_cli.config.lines import LineSection
from fem_cli.errors import InputError, point_text
from fem_cli.geometry.box import Box
from fem_cli.geometry.domain import Domain
from fem_cli.geometry.plane import cross
from fem_cli.problem.problem import Problem

_TRIED_POINTS = 2001  # along a line, for the curved and the 3D boundaries that no outline shows


def line_points(problem: Problem, name: str, line: LineSection) -> Array:
    """As columns.

    Raises:
        InputError: If any part of the line is outside the domain, or lies along a crack.
    """
    domain, key = problem.domain, ("lines", name)
    for end, point in (("from", line.start), ("to", line.stop)):
        if len(point) != problem.dimension:
            example = 0.5 if problem.dimension == 1 else [0.5] * problem.dimension
            message = f"a point needs {problem.dimension} coordinate(s) here, such as {example}"
            raise InputError(message, (*key, end))
        if not domain.contains(np.array(point)[:, None]).all():
            message = f"the point {point_text(point)} is outside the domain"
            raise InputError(f"{message} ({domain.describe()}); move it", (*key, end))
    start, stop = np.array(line.start), np.array(line.stop)
    points = np.linspace(start, stop, line.points, axis=1)
    if not isinstance(domain, Box):
        tried = start[:, None] + np.outer(stop - start, _telling_fractions(domain, start, stop))
        tried = np.hstack([tried, points])
        outside = tried[:, ~domain.contains(tried)]
        if outside.size:
            message = f"the line leaves the domain, as at {point_text(outside[:, 0])}"
            raise InputError(f"{message}; move it, or split it into several lines", key)
    for crack, is_on in domain.on_cracks(points).items():
        is_dirichlet = all(field.conditions[crack].is_dirichlet for field in problem.fields)
        if (is_on[1:] & is_on[:-1]).any() and not is_dirichlet:
            message = f"the line runs along the crack {crack}, where u has two values"
            fix = f"move it {1e-6 * domain.size:.0e} towards the face that you want"
            raise InputError(f"{message}; {fix}", key)
    return points


def _telling_fractions(domain: Domain, start: Array, stop: Array) -> Array:
    """Of the way along a line: even ones, and one between any two crossings of the outline."""
    even = np.linspace(0, 1, _TRIED_POINTS)
    if domain.dimension != 2:
        return even
    first, second = domain.outline().transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        crossings = cross(first - start, second - first) / cross(stop - start, second - first)
    sides = [cross(stop - start, end - start) for end in (first, second)]
    meets = (sides[0] * sides[1] <= 0) & (crossings > 0) & (crossings < 1)
    fences = np.union1d(crossings[meets], [0.0, 1.0])
    return np.concatenate([(fences[1:] + fences[:-1]) / 2, even])
