"""The mesh of a plane part: fitted triangles, with their cracks opened and their facets named."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_cli.arrays import Index, Mask
from fem_cli.geometry.curves import Arc
from fem_cli.geometry.edges import Places, as_rows
from fem_cli.geometry.fitted import Triangles, fitted_triangles
from fem_cli.geometry.mesh import Mesh, simplices
from fem_cli.geometry.overlay import Piece
from fem_cli.geometry.topology import Topology
from fem_cli.geometry.triangulate import without_unused

_NARROWEST_WEDGE = 0.01  # radians; at a sharper one, a vertex moves no further than at this


def part_mesh(
    pieces: Sequence[Piece],
    materials: Sequence[str],
    length: float,
    periods: Sequence[complex],
    opening: float,
) -> Mesh:
    """Mesh the regions that some pieces bound.

    Args:
        pieces: The boundary, the cracks and the edges between materials.
        materials: The name of each region, by its number.
        length: About the longest edge.
        periods: The translations under which opposite sides must have the same vertices.
        opening: How far each face of a crack moves to its own side.
    """
    triangles, chords = fitted_triangles(pieces, length, periods)
    beside, sides = np.nonzero(triangles.chords >= 0)
    owners = chords.owners[triangles.chords[beside, sides]]
    places, cells = triangles.places, triangles.cells
    if any(piece.is_crack for piece in pieces):
        is_crack = np.array([piece.is_crack for piece in pieces])[chords.owners]
        is_cut = np.array([piece.name is not None for piece in pieces])[chords.owners]
        is_open = ~np.append(is_cut, False)[triangles.chords]
        places, cells = _opened(triangles, chords.ends[is_crack].ravel(), is_open, opening)
    vertices, cells = without_unused(as_rows(places), cells)
    topology = simplices(vertices.T, cells.T)
    facets = _facets_between(topology, cells[beside, sides], cells[beside, (sides + 1) % 3])

    def facets_of(numbers: list[int]) -> Index:
        return np.unique(facets[np.isin(owners, numbers)])

    named, circles = defaultdict(list), defaultdict(list)
    for number, piece in enumerate(pieces):
        if piece.name is not None:
            named[piece.name].append(number)
        if piece.edge.centre is not None:
            circles[piece.edge.centre, piece.edge.radius].append(number)
    return Mesh(
        topology,
        {name: facets_of(numbers) for name, numbers in named.items()},
        {name: triangles.regions == number for number, name in enumerate(materials)},
        arcs=tuple(
            Arc(as_rows(centre), radius, facets_of(numbers))
            for (centre, radius), numbers in circles.items()
        ),
    )


def _opened(
    triangles: Triangles, on_cracks: Index, is_open: Mask, opening: float
) -> tuple[Places, Index]:
    """Give each fan of cells round a vertex of a crack its own copy of that vertex.

    The copy moves into its fan by a few roundings. A formula that jumps across the crack, such as
    the polar angle, then has the value of the right face there.

    Args:
        triangles: The mesh, in which the cracks are still closed.
        on_cracks: The vertices of the cracks.
        is_open: Whether the cell across each side is joined to its own.
        opening: The distance of each copy from the crack.

    Returns:
        The vertices, and the cells.
    """
    cells = triangles.cells.copy()
    owners, corners = np.nonzero(np.isin(cells, on_cracks))
    vertices = cells[owners, corners]
    linked = np.flatnonzero(is_open[owners, corners])
    across = triangles.neighbours[owners[linked], corners[linked]]
    same_corners = (cells[across] == vertices[linked, None]).argmax(axis=1)
    partners = np.searchsorted(3 * owners + corners, 3 * across + same_corners)
    links = sparse.coo_array((np.ones(len(linked)), (linked, partners)), (len(owners),) * 2)
    count, fans = connected_components(links, directed=False)
    originals = vertices[np.unique(fans, return_index=True)[1]]
    first, last = (
        triangles.places[cells[owners, (corners + step) % 3]] - triangles.places[vertices]
        for step in (1, 2)
    )
    # Summed over a fan, this is its bisector times the sine of half its angle.
    bisectors = np.zeros(count, dtype=complex)
    np.add.at(bisectors, fans, 0.5j * (first / np.abs(first) - last / np.abs(last)))
    shifts = opening * bisectors / np.maximum(np.abs(bisectors), _NARROWEST_WEDGE) ** 2
    is_tip = np.bincount(originals)[originals] == 1
    cells[owners, corners] = len(triangles.places) + fans
    copies = triangles.places[originals] + np.where(is_tip, 0, shifts)
    return np.append(triangles.places, copies), cells


def _facets_between(topology: Topology, starts: Index, stops: Index) -> Index:
    count = topology.p.shape[1]
    is_end = np.zeros(count, dtype=bool)
    is_end[starts] = is_end[stops] = True
    candidates = np.flatnonzero(is_end[topology.facets].all(axis=0))
    keys = np.array([count, 1]) @ np.sort(topology.facets[:, candidates], axis=0)
    wanted = np.array([count, 1]) @ np.sort([starts, stops], axis=0)
    order = np.argsort(keys)
    return np.asarray(candidates[order[np.searchsorted(keys, wanted, sorter=order)]])
