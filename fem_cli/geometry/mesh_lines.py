"""The edges and cells of a plane mesh as lines to draw, which follow its curves."""

from itertools import pairwise

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.geometry.mesh import Mesh

_STEPS = 8  # along a curved edge
_ROUND_A_CELL = 12  # points round a curved cell, which both three sides and four divide
_IN_TURN = {3: [0, 1, 2], 4: [0, 1, 3, 2]}  # the corners of a cell, by their number


def edge_lines(mesh: Mesh, facets: Index) -> Array:
    """(segments, 2 ends, 2 coordinates). An edge is one segment, unless its cell is curved."""
    segments = mesh.facet_corners(facets).T
    if mesh.geometric_degree == 1:
        return segments
    is_bent = mesh.bulges[mesh.topology.f2t[0, facets]] > 0
    parts = [segments[~is_bent]]
    steps = np.linspace(0, 1, _STEPS + 1)[None]
    for cell_type, facet, cells, _ in mesh.topology.cells_on(facets[is_bent]):
        line = mesh.place(cell_type.on_facet(facet, steps), cells).T
        parts += [np.stack(ends, axis=1) for ends in pairwise(line)]
    return np.concatenate(parts)


def cell_polygons(mesh: Mesh) -> tuple[Array, Index]:
    """Points as rows, and for each cell a row with the numbers of its points in turn."""
    topology = mesh.topology
    if mesh.geometric_degree == 1:
        return topology.p.T, topology.t[_IN_TURN[len(topology.t)]].T
    places = np.empty((2, mesh.cell_count, _ROUND_A_CELL))
    for cell_type, cells in topology.blocks:
        sides = cell_type.corner_count
        along = np.linspace(0, sides, _ROUND_A_CELL, endpoint=False)
        loop = cell_type.corners[:, _IN_TURN[sides]]
        reference = np.stack([np.interp(along, range(sides), x, period=sides) for x in loop])
        places[:, cells] = mesh.place(reference, cells)
    return places.reshape(2, -1).T, np.arange(places[0].size).reshape(-1, _ROUND_A_CELL)
