"""Which corners get an infinite element, and how large its patch is."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import pairwise

import numpy as np

from fem_cli.arrays import Array, largest
from fem_cli.assemblers.assembler import Request
from fem_cli.assemblers.infinite.outlines import PartGround, PolygonGround
from fem_cli.assemblers.infinite.site import Ground, Site, refusal
from fem_cli.assemblers.infinite.wedge import Wedge
from fem_cli.errors import InputError, Unsuitable, point_text
from fem_cli.geometry.box import Box, as_part
from fem_cli.geometry.domain import SLACK, Corner
from fem_cli.geometry.part import Part
from fem_cli.geometry.points import Points, at
from fem_cli.geometry.polygon import Polygon
from fem_cli.problem.diffusion import tensor_values
from fem_cli.problem.problem import Problem
from fem_cli.problem.regularity import direction, dirichlet_scale

_CLOSE = 1e-9  # of a patch's radius; a smooth formula has its value at the corner there
_CLOSEST = 1e-13  # likewise, and well above rounding; a point so far beside a side is inside
_SAME_VALUE = 1e-9  # Dirichlet values that meet may differ by this fraction of the largest
_JUMP = 1e-5  # a relative difference so close to the corner is a jump
_VANISHING = 1e-7  # a diffusion at the corner, relative to the least elsewhere
_UNBOUNDED = 30  # data that grow by this factor towards the corner have no bound there
_TYPED = 1e-6  # of the domain's size; a point that is typed so near a vertex means it


def ground_of(problem: Problem) -> Ground:
    domain = problem.domain
    if isinstance(domain, Box) and domain.dimension == 2:
        domain = as_part(domain) if domain.materials else domain.as_polygon()
    if isinstance(domain, Polygon):
        return PolygonGround(domain)
    if isinstance(domain, Part):
        return PartGround(domain)
    if domain.mesh and domain.dimension == 2:
        from fem_cli.assemblers.infinite.carving import MeshGround

        return MeshGround(domain, domain.mesh)
    message = "infinite elements need a 2D box, a polygon or a Gmsh mesh of triangles"
    raise Unsuitable(f"{message}; give problem.domain.polygon, or use hat", "basis")


def find_sites(request: Request, ground: Ground) -> list[Site]:
    problem = request.problem
    if problem.is_transient or problem.convection:
        what = "heat" if problem.is_transient else "convection"
        raise Unsuitable(f"infinite elements cannot treat {what}; use hat or lagrange", "basis")
    if request.basis.corners is None:
        corners = [corner for corner in ground.corners if _is_singular(problem, ground, corner)]
    else:
        corners = _listed(ground.corners, request.basis.corners, problem.domain.size)
    sites = []
    for number, corner in enumerate(corners):
        if _is_on_the_axis(problem, corner):
            raise refusal(corner, "it lies on the axis")
        radius = _radius(problem, ground, corner, corners)
        wedge = _wedge(problem, ground, corner, radius)
        if wedge is None:
            raise refusal(corner, "the diffusion jumps or vanishes there")
        site = Site(corner, wedge, radius, f"@ring {number}")
        _refuse_rough_diffusion(problem, site)
        _refuse_unbounded_fluxes(problem, site)
        sites.append(replace(site, value=_dirichlet_value(problem, site)))
    return sites


def _listed(corners: Sequence[Corner], points: Sequence[Array], size: float) -> list[Corner]:
    """The mouth of a crack is two corners at one point."""
    numbers: list[int] = []
    for point in points:
        gaps = np.array([math.dist(corner.point, point) for corner in corners])
        if gaps.min(initial=math.inf) > _TYPED * size:
            message = f"{point_text(point)} is not a vertex of the domain"
            if corners:
                message += f"; the nearest is {point_text(corners[int(gaps.argmin())].point)}"
            raise InputError(message, "basis.corners")
        numbers += np.flatnonzero(gaps <= gaps.min() + SLACK * size).tolist()
    return [corners[number] for number in dict.fromkeys(numbers)]


def _is_on_the_axis(problem: Problem, corner: Corner) -> bool:
    return problem.coordinates.is_radial and corner.point[0] <= SLACK * problem.domain.size


def _is_singular(problem: Problem, ground: Ground, corner: Corner) -> bool:
    """Whether the gradient is unbounded there, for general data."""
    if _is_on_the_axis(problem, corner):
        return False
    wedge = _wedge(problem, ground, corner, problem.domain.size)
    if wedge is None:
        wedge = Wedge(corner, _kinds(problem, corner), np.array([0, corner.angle]), [np.eye(2)])
    return bool(wedge.exponents(1)[0] < 1 - ground.doubt(corner) / corner.angle - _SAME_VALUE)


def _kinds(problem: Problem, corner: Corner) -> tuple[bool, bool]:
    first, second = (problem.conditions[name].is_dirichlet for name in corner.edges)
    return first, second


def _radius(problem: Problem, ground: Ground, corner: Corner, corners: Sequence[Corner]) -> float:
    """A patch keeps clear of the other edges, of the other patches, and of point sources."""
    least = SLACK * problem.domain.size
    gaps = [math.dist(corner.point, other.point) for other in corners]
    limits = [0.5 * ground.clearance(corner), *(0.4 * gap for gap in gaps if gap > least)]
    for source in problem.point_sources:
        limits.append(0.5 * math.dist(corner.point, source.at))
        if limits[-1] <= least:
            raise refusal(corner, "a point source lies on it")
    return min(limits)


def _around(problem: Problem, corner: Corner, theta: Array, radius: float) -> Points:
    """Points very close to a corner, in the materials that lie that way."""
    directions = direction(corner.heading + theta)
    # A point within rounding of a material's edge might be put in the wrong one.
    points = problem.domain.locate_groups(corner.point[:, None] + _TYPED * radius * directions)
    return points | at(corner.point[:, None] + _CLOSE * radius * directions)


def _wedge(problem: Problem, ground: Ground, corner: Corner, radius: float) -> Wedge | None:
    """None if the diffusion is not positive at the corner."""
    rays = np.array([0.0, *ground.rays(corner), corner.angle])
    points = _around(problem, corner, (rays[:-1] + rays[1:]) / 2, radius)
    tensors = np.broadcast_to(tensor_values(problem, points), (len(rays) - 1, 2, 2))
    if np.linalg.eigvalsh(tensors).min() <= 0:
        return None
    return Wedge(corner, _kinds(problem, corner), rays, list(tensors))


def _refuse_rough_diffusion(problem: Problem, site: Site) -> None:
    """The layers must become similar, so each material needs one positive diffusion there."""
    if all(term.coefficient.constant is not None for term in problem.diffusion_terms):
        return
    corner = site.corner
    least_elsewhere = problem.diffusion(problem.domain.interior()[0]).min()
    for start, stop in pairwise(site.wedge.rays):
        close = _around(problem, corner, np.linspace(start, stop, 23)[1:-1], site.radius)
        tensors = tensor_values(problem, close).reshape(-1, 2, 2)
        least = problem.diffusion(close).min()
        if np.ptp(tensors, axis=0).max() > _JUMP * least or least < _VANISHING * least_elsewhere:
            raise refusal(corner, "the diffusion jumps or vanishes there, within one material")


def _on_side(problem: Problem, site: Site, side: int, radii: Array) -> Points:
    """Points at these fractions of the patch's radius."""
    rays = site.wedge.rays
    beside = np.mean(rays[-2:] if side else rays[:2], keepdims=True)
    along = site.radius * site.direction(site.corner.angle * side)
    # Far out, the rounding of the direction counts too.
    inwards = along - _CLOSEST * site.radius * site.normal(side)
    places = site.origin_of(side)[:, None] + inwards[:, None] * radii
    return _around(problem, site.corner, beside, site.radius) | at(places, site.normal(side))


def _refuse_unbounded_fluxes(problem: Problem, site: Site) -> None:
    for side, name in enumerate(site.corner.edges):
        condition = problem.conditions[name]
        if condition.is_dirichlet:
            continue
        near = _on_side(problem, site, side, np.array([_CLOSE]))
        far = _on_side(problem, site, side, np.geomspace(1e-3, 1, 20))
        for what, data in (("flux", condition.g), ("Robin coefficient", condition.a)):
            if data.constant is not None:
                continue
            rounding = typical_flux(problem) if data.is_derived else 0.0
            if largest(data(near)) > _UNBOUNDED * largest(data(far)) + rounding:
                raise refusal(site.corner, f"the {what} on {name} has no bound there")


def _dirichlet_value(problem: Problem, site: Site) -> float:
    """The value at the corner, which its Dirichlet sides must agree on."""
    scale, values = cache(partial(dirichlet_scale, problem)), []
    for side, name in enumerate(site.corner.edges):
        condition = problem.conditions[name]
        if not condition.is_dirichlet:
            continue
        if condition.g.constant is not None:
            values.append(condition.g.constant)
            continue
        close = _on_side(problem, site, side, np.array([_CLOSEST]))
        limit = condition.g(close).item()
        # A formula in theta means nothing at the corner itself.
        own = condition.g.raw(close | at(site.corner.point)).item()
        values.append(own if abs(own - limit) <= _JUMP * scale() else limit)
    if len(set(values)) > 1 and np.ptp(values) > _SAME_VALUE * scale():
        raise refusal(site.corner, "the Dirichlet values on its two sides differ")
    return values[0] if values else 0.0


def typical_flux(problem: Problem) -> float:
    """The size of the exact solution's flux, against which `auto` data are 0 but for rounding."""
    points = problem.domain.interior()[0]
    fluxes = (problem.diffusion(points) * part(points) for part in problem.exact_gradient)
    return max(map(largest, fluxes), default=0.0)
