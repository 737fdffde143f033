"""Choose and build the domain that a config describes."""

from collections.abc import Sequence
from dataclasses import replace

from fem_cli.config.domain import DomainSection
from fem_cli.config.sections import ProblemSection
from fem_cli.errors import InputError, Key
from fem_cli.geometry.box import Box
from fem_cli.geometry.coordinates import SPHERICAL, Coordinates
from fem_cli.geometry.domain import SLACK, Domain
from fem_cli.geometry.region import Region
from fem_cli.problem.parts import KEY, block_bounds, read_plane, unseen_material
from fem_cli.problem.scope import Scope


def read_domain(section: ProblemSection, mesh_file: bytes | None, scope: Scope) -> Domain:
    """The domain, checked against the coordinates."""
    domain = _domain(section, mesh_file, scope)
    _refuse_misfit(domain, scope.coordinates)
    return domain


def _domain(section: ProblemSection, mesh_file: bytes | None, scope: Scope) -> Domain:
    shape = section.domain
    if mesh_file is not None:
        from fem_cli.geometry.gmsh import MeshFile

        name = str(shape.file).replace("\\", "/").split("/")[-1]
        named = [key for equation in section.equations.values() for key in equation.boundary]
        return MeshFile(mesh_file, name, named)
    coordinates = scope.coordinates
    if shape.polygon is not None or shape.circle:
        return read_plane(shape, coordinates.axis_names(2), None, ())
    bounds = [interval for interval in (shape.r, shape.x, shape.y, shape.z) if interval]
    axis_names = coordinates.axis_names(len(bounds))
    if key := _needs_triangles(shape):
        _refuse_without_triangles(shape, len(bounds), key)
        joined = [name.strip().lower() for name in section.periodic or []]
        periodic = [axis for axis, name in enumerate(axis_names) if name in joined]
        return read_plane(shape, axis_names, Box(bounds, axis_names), periodic)
    box = _box_with_materials(shape, bounds, axis_names)
    if shape.inside is None:
        return box
    scope = replace(scope, dimension=box.dimension)
    region = Region(box, scope.tree(shape.inside, (*KEY, "inside")), shape.inside)
    for name, block in box.blocks.bounds.items():
        if not region.holds(Box(block.tolist()).interior(1)[0]).any():
            raise unseen_material(name, is_outside=True)
    return region


def _needs_triangles(shape: DomainSection) -> Key | None:
    """The key of something in a box that no grid can follow."""
    if shape.holes:
        return (*KEY, "holes")
    if shape.cracks:
        return (*KEY, "cracks")
    for name, material in (shape.materials or {}).items():
        if not material.is_box:
            return (*KEY, "materials", name)
    return None


def _refuse_without_triangles(shape: DomainSection, dimension: int, key: Key) -> None:
    if dimension != 2:
        message = f"circles, polygons, holes and cracks need a 2D domain, and this is {dimension}D"
        raise InputError(f"{message}; here a material can be a box, such as {{x: [a, b]}}", key)
    if shape.inside is not None:
        message = 'this needs triangles, which a domain with "inside" does not have'
        raise InputError(f"{message}; draw the domain as a circle or a polygon with arcs", key)


def _box_with_materials(
    shape: DomainSection, bounds: list[list[float]], axis_names: Sequence[str]
) -> Box:
    blocks = {
        name: block_bounds(material, axis_names, (*KEY, "materials", name))
        for name, material in (shape.materials or {}).items()
    }
    box = Box(bounds, axis_names, blocks)
    for name, clipped in box.blocks.bounds.items():
        if not box.blocks.is_seen(name):
            raise unseen_material(name, is_outside=bool((clipped[:, 0] == clipped[:, 1]).any()))
    return box


def _refuse_misfit(domain: Domain, coordinates: Coordinates) -> None:
    if not coordinates.is_radial:
        return
    if coordinates is SPHERICAL and domain.dimension > 1:
        message = "spherical coordinates take only {r: [a, b]}; for (r, z), use cylindrical"
        raise InputError(message, "problem.domain")
    if domain.dimension > 2:
        message = "cylindrical coordinates take a mesh of the (r, z) plane, and this one is 3D"
        raise InputError(f"{message}; mesh the cross-section, or use cartesian", "problem.domain")
    lowest = domain.bounds[0, 0]
    if lowest < -SLACK * domain.extents[0]:
        raise InputError(
            f"the radius r cannot be negative, but the domain reaches r = {lowest:g}; "
            "give only the half with r >= 0",
            "problem.domain.r" if isinstance(domain, Box | Region) else "problem.domain",
        )
