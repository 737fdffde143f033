"""Warnings about a mesh that was read from a file."""

from fem_cli.errors import Caution, point_text
from fem_cli.geometry.domain import Domain


def mesh_file_cautions(domain: Domain) -> list[Caution]:
    """Warn of parts of a Gmsh model that touch or overlap, but were never fused."""
    if domain.mesh is None:
        return []
    # Only a run with a mesh should wait for Basix and SciPy's spatial package to load.
    from fem_cli.geometry.contact import find_contact

    contact = find_contact(domain.mesh)
    if contact is None:
        return []
    message = (
        f"parts of the mesh touch or overlap at {point_text(contact)} without sharing their nodes, "
        "so they are solved as separate bodies; unless that is a crack, fuse them in Gmsh with "
        "Coherence or BooleanFragments"
    )
    return [Caution("unfused", message)]
