"""Choose and build the domain that a config describes."""

from dataclasses import replace

from fem_cli.config.sections import ProblemSection
from fem_cli.errors import InputError
from fem_cli.geometry.box import Box
from fem_cli.geometry.coordinates import SPHERICAL, Coordinates
from fem_cli.geometry.domain import SLACK, Domain
from fem_cli.geometry.polygon import read_polygon
from fem_cli.geometry.region import Region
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
    if shape.polygon is not None:
        return read_polygon(shape)
    bounds = [interval for interval in (shape.r, shape.x, shape.y, shape.z) if interval]
    box = Box(bounds, scope.coordinates.axis_names(len(bounds)))
    if shape.inside is None:
        return box
    scope = replace(scope, dimension=box.dimension)
    return Region(box, scope.tree(shape.inside, ("problem", "domain", "inside")), shape.inside)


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
