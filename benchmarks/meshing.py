"""Meshing the L-shape, up to its numbered and named facets."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from netgen.geom2d import SplineGeometry

from benchmarks.measure import Row, Scale, call
from fem_cli.extend import MeshSection, Polygon

_L_SHAPE = [(0, 0), (1, 0), (1, 1), (-1, 1), (-1, -1), (0, -1)]
# The vertices of a mesh of the L-shape, times the square of the size that each mesher is given.
_OUR_DENSITY, _NETGEN_DENSITY = 4.84, 3.45
_CONDITIONS = "warm; from the outline to a mesh with named boundaries"


def meshing(scale: Scale) -> Iterator[Row]:
    vertices = scale.pick(500_000, 2000)
    large, count = scale.best(call(_ours, vertices))
    tenth, _ = scale.best(call(_ours, vertices // 10))
    work = f"Meshing the L-shape, {count:,} vertices"
    peer = "fem on a tenth of the vertices"
    yield Row(work, _CONDITIONS, peer, large, tenth, target=13, is_ceiling=True)

    # Netgen would take minutes for the large mesh.
    vertices = scale.pick(35_000, 300)
    ours, count = scale.best(call(_ours, vertices))
    theirs, their_count = scale.best(call(_netgen, vertices))
    peer = f"Netgen, {their_count:,} vertices; it also smooths the mesh"
    yield Row(f"Meshing the L-shape, {count:,} vertices", _CONDITIONS, peer, ours, theirs)


def _ours(vertices: int) -> int:
    polygon = Polygon([(np.array(_L_SHAPE, dtype=float), ["wall"] * len(_L_SHAPE))])
    mesh = polygon.simplex_mesh(MeshSection(size=math.sqrt(_OUR_DENSITY / vertices)))
    return int(mesh.topology.p.shape[1])


def _netgen(vertices: int) -> int:
    geometry: Any = SplineGeometry()
    corners = [geometry.AppendPoint(*corner) for corner in _L_SHAPE]
    for number, corner in enumerate(corners):
        geometry.Append(["line", corners[number - 1], corner], bc="wall")
    return len(geometry.GenerateMesh(maxh=math.sqrt(_NETGEN_DENSITY / vertices)).Points())
