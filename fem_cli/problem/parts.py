"""Read a plane domain with its holes, materials and cracks, and refuse what does not fit."""

from collections.abc import Sequence

import numpy as np

from fem_cli.arrays import Array
from fem_cli.config.domain import DomainSection, MaterialSection
from fem_cli.errors import InputError, Key
from fem_cli.geometry.blocks import intervals_text
from fem_cli.geometry.box import SIDES, Box, rectangle
from fem_cli.geometry.edges import Edge, as_rows, bounds_of, place_text, slack_of
from fem_cli.geometry.overlay import OUTSIDE, Crack, Layout, Shape, cut_up
from fem_cli.geometry.part import Part
from fem_cli.geometry.polygon import Polygon
from fem_cli.problem.outlines import (
    Ring,
    arcs_of,
    read_ring,
    refuse_contact,
    refuse_misplaced_holes,
    refuse_unused_arcs,
)

KEY = ("problem", "domain")
# A shape must be this many times the slack, or its vertices would merge as the mesh is graded.
_SMALLEST = 100
_MOST_LISTED = 3  # holes or cracks in the description of a domain; more are only counted


def read_plane(
    section: DomainSection, axis_names: Sequence[str], box: Box | None, periodic: Sequence[int]
) -> Polygon | Part:
    """The domain whose outline is the section's polygon or circle, or else the `box`."""
    rings = _rings(section, box)
    has_arcs = any(edge.centre is not None for ring in rings for edge in ring.edges)
    has_own_names = section.edges is not None
    if not (box or has_arcs or section.materials or section.cracks):
        return Polygon([(ring.vertices, ring.names) for ring in rings], has_own_names)
    shapes = [rings[0].shape, *(hole.shape.inverted() for hole in rings[1:])]
    outline = Shape(
        [edge for shape in shapes for edge in shape.edges],
        [name for shape in shapes for name in shape.names],
    )
    bounds = bounds_of(outline.edges)
    for hole in rings[1:]:
        _refuse_tiny(hole.edges, bounds, hole.key)
    materials = {
        name: _material(material, (*KEY, "materials", name), axis_names, bounds)
        for name, material in (section.materials or {}).items()
    }
    cracks = _cracks(section, shapes, bounds, periodic)
    layout = Layout(outline, [shape for shape, _ in materials.values()], cracks)
    places = {name: place for name, (_, place) in materials.items()}
    description = _description(box.describe() if box else rings[0].describe(), rings[1:], cracks)
    part = Part(layout, places, description, has_own_names, box is not None, periodic)
    seen = {region for piece in part.pieces for region in (piece.left, piece.right)}
    for number, (name, (shape, _)) in enumerate(materials.items()):
        if number not in seen:
            alone = Layout(outline, [shape]).pieces(part.slack)
            raise unseen_material(name, all(0 not in (p.left, p.right) for p in alone))
    return part


def unseen_material(name: str, is_outside: bool) -> InputError:
    """The error for a material that has no part of the domain."""
    message = "later materials cover all of it; list it after them, or remove it"
    if is_outside:
        message = "the material lies outside the domain, or is too thin to have any of it"
        message += "; move or remove it"
    return InputError(message, (*KEY, "materials", name))


def block_bounds(section: MaterialSection, axis_names: Sequence[str], key: Key) -> Array:
    """The bounds of a box-shaped material, which are infinite along an axis that it leaves out."""
    if stray := sorted(section.model_fields_set - set(axis_names)):
        message = f"the domain has no {stray[0]} axis; use {' or '.join(axis_names)}"
        raise InputError(message, (*key, stray[0]))
    return np.array([getattr(section, name) or [-np.inf, np.inf] for name in axis_names])


def _rings(section: DomainSection, box: Box | None) -> list[Ring]:
    """The outer loop, and then the holes. The domain's `arcs` hold for the edges of all."""
    arcs = arcs_of(section, KEY)
    if box:
        sides = rectangle(box.bounds)
        rings = [Ring(sides.edges, sides.names, "the box", KEY)]
    else:
        rings = [read_ring(section, KEY, "the circle" if section.circle else "the polygon", arcs)]
    for position, hole in enumerate(section.holes or []):
        key = (*KEY, "holes", position)
        own, before = arcs_of(hole, key), sum(ring.edge_count for ring in rings)
        rings.append(read_ring(hole, key, f"hole {position + 1}", {**arcs, **own}, before))
        refuse_unused_arcs(own, rings[-1:])
        if box and (taken := set(rings[-1].names) & set(box.names)):
            message = f"{min(taken)} is a side of the box; choose another name"
            raise InputError(message, (*key, "edges"))
    refuse_unused_arcs(arcs, rings)
    refuse_contact(rings)
    refuse_misplaced_holes(rings[0], rings[1:])
    return rings


def _material(
    section: MaterialSection, key: Key, axis_names: Sequence[str], bounds: Array
) -> tuple[Shape, str]:
    """Its shape, and that in a few words."""
    if section.is_box:
        margin = np.ptp(bounds, axis=1, keepdims=True)
        given = block_bounds(section, axis_names, key)
        block = given.clip(bounds[:, :1] - margin, bounds[:, 1:] + margin)
        if np.ptp(block, axis=1).min() <= _SMALLEST * slack_of(bounds):
            raise unseen_material(str(key[-1]), is_outside=True)
        return rectangle(block), intervals_text(given, axis_names)
    arcs = arcs_of(section, key)
    ring = read_ring(section, key, "the material", arcs)
    refuse_unused_arcs(arcs, [ring])
    refuse_contact([ring])
    _refuse_tiny(ring.edges, bounds, key)
    return ring.shape, ring.describe()


def _refuse_tiny(edges: Sequence[Edge], bounds: Array, key: Key) -> None:
    least = _SMALLEST * slack_of(bounds)
    if np.ptp(bounds_of(edges), axis=1).max() <= least:
        raise InputError(f"it is too small to mesh in this domain; make it over {least:.2g}", key)


def _cracks(
    section: DomainSection, loops: Sequence[Shape], bounds: Array, periodic: Sequence[int]
) -> list[Crack]:
    cracks = []
    for position, given in enumerate(section.cracks or []):
        edge = Edge(complex(*given.start), complex(*given.stop))
        key = (*KEY, "cracks", position)
        if edge.length == 0:
            raise InputError("the crack has no length; move one of its ends", key)
        ends = as_rows(np.array([edge.start, edge.stop]))
        for name, end in zip(("from", "to"), ends, strict=True):
            if (np.abs(end - end.clip(*bounds.T)) > 2 * slack_of(bounds)).any():
                message = f"{place_text(complex(*end))} is outside the domain"
                raise InputError(
                    f"{message}; end the crack on the boundary or inside", (*key, name)
                )
        _refuse_tiny([edge], bounds, key)
        cracks.append(Crack(edge, given.name or f"crack{position + 1}"))
        for axis in periodic:
            is_on_a_side = np.abs(ends[:, axis, None] - bounds[axis]).min() <= 2 * slack_of(bounds)
            if is_on_a_side or cracks[-1].name in SIDES[axis]:
                message = "a crack cannot reach a periodic side, or take its name"
                raise InputError(f"{message}; shift the box so that it holds all of the crack", key)
    if cracks:
        _refuse_misplaced_cracks(cracks, loops, slack_of(bounds))
    return cracks


def _refuse_misplaced_cracks(cracks: Sequence[Crack], loops: Sequence[Shape], slack: float) -> None:
    """Refuse a crack that leaves the domain, runs along an edge, or cuts a piece off."""
    boundary = [edge for loop in loops for edge in loop.edges]
    loop_numbers = [number for number, loop in enumerate(loops) for _ in loop.edges]
    parts = cut_up([*boundary, *(crack.edge for crack in cracks)], slack)
    regions = Layout(Shape(boundary, [])).regions_at(np.array([edge.middle for edge, _ in parts]))
    # Vertices with one label are joined by the boundary or by cracks.
    labels: dict[complex, int] = {}
    for position, ((edge, sources), region) in enumerate(zip(parts, regions, strict=True)):
        first, last = sources[0][0], sources[-1][0]
        if last < len(boundary):
            labels[edge.start] = labels[edge.stop] = loop_numbers[first]
            continue
        key = (*KEY, "cracks", last - len(boundary))
        place = place_text(edge.middle)
        if first != last:
            other = (
                "the boundary" if first < len(boundary) else f"crack {first - len(boundary) + 1}"
            )
            raise InputError(f"the crack runs along {other} at {place}; shorten or move it", key)
        if region == OUTSIDE:
            message = f"the crack leaves the domain, as at {place}"
            raise InputError(f"{message}; end it on the boundary or inside", key)
        start = labels.setdefault(edge.start, -2 * position - 1)
        stop = labels.setdefault(edge.stop, -2 * position - 2)
        if start == stop:
            message = "the crack cuts the domain in two; shorten it, or solve each piece by itself"
            raise InputError(message, key)
        labels = {vertex: start if label == stop else label for vertex, label in labels.items()}


def _description(outline: str, holes: Sequence[Ring], cracks: Sequence[Crack]) -> str:
    parts = [outline]
    if len(holes) > _MOST_LISTED:
        parts.append(f"{len(holes)} holes")
    else:
        parts += [f"less {hole.describe()}" for hole in holes]
    if len(cracks) > _MOST_LISTED:
        parts.append(f"{len(cracks)} cracks")
    else:
        ends = ((place_text(crack.edge.start), place_text(crack.edge.stop)) for crack in cracks)
        parts += [f"cracked from {start} to {stop}" for start, stop in ends]
    return ", ".join(parts)
