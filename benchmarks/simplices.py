"""Triangles and tetrahedra: -lap u = 1 on one mesh, whose nodes are moved so that no grid helps."""

import json
import math
import struct
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import skfem

from benchmarks.measure import FEM, NO_ESTIMATE, Row, Scale, Work, agreement, call, command, phases
from benchmarks.peers import square, with_ngsolve, with_skfem

_JITTER = 0.15  # of the spacing, along each axis; too little to turn a cell inside out
_GMSH_TYPES = {2: 2, 3: 4}  # of the triangle and the tetrahedron, by dimension
_CONDITIONS = "constant coefficients; warm; assembly and solve"
# A peer's setting is timed at full size if its trial took at most this many times the fastest one.
_CONTENDING = 1.5
# A child's peak memory counts what its parent held. So a small process starts it, and reports.
_REPORT_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def linear_triangles(scale: Scale) -> Iterator[Row]:
    yield from _rows(scale, "Linear triangles", scale.pick(1001, 12), 2, 1, 2.5, megabytes=800)


def cubic_triangles(scale: Scale) -> Iterator[Row]:
    yield from _rows(scale, "Cubic triangles", scale.pick(256, 6), 2, 3, 1)


def linear_tetrahedra(scale: Scale) -> Iterator[Row]:
    yield from _rows(scale, "Linear tetrahedra", scale.pick(64, 6), 3, 1, 1.5, megabytes=1000)


def mesh_scaling(scale: Scale) -> Iterator[Row]:
    """The smaller mesh is just too large for a direct solve, so both take the same method."""
    few = scale.pick(400, 6)
    times, unknowns = [], []
    for cells in (few, 1 + round((few - 1) * math.sqrt(10))):
        with _torsion(_mesh(cells, 2), degree=1) as config:
            seconds, run = scale.best(phases(config, "assemble", "solve"))
        times.append(seconds)
        unknowns.append(run.unknowns)
    yield Row(
        f"Linear triangles, {unknowns[1]:,} unknowns",
        _CONDITIONS,
        f"fem on a tenth of the unknowns, {unknowns[0]:,}",
        times[1],
        times[0],
        target=13,
        is_ceiling=True,
    )


def _mesh(cells: int, dimension: int) -> Any:
    kind = skfem.MeshTri if dimension == 2 else skfem.MeshTet
    even = kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * dimension)
    points = even.p.copy()
    is_inner = ((points > 0) & (points < 1)).all(axis=0)
    shifts = np.random.default_rng(0).uniform(-_JITTER, _JITTER, points.shape) / cells
    points[:, is_inner] += shifts[:, is_inner]
    return kind(points, even.t)


def write_gmsh(mesh: Any, path: Path) -> None:
    """Binary format 2.2, with every cell in the physical group 1."""
    (dimension, count), cell_count = mesh.p.shape, mesh.t.shape[1]
    nodes = np.zeros(count, dtype=[("number", "<i4"), ("place", "<f8", 3)])
    nodes["number"] = np.arange(1, count + 1)
    nodes["place"][:, :dimension] = mesh.p.T
    tags = np.ones((cell_count, 2), dtype=int)
    cells = np.column_stack([np.arange(1, cell_count + 1), tags, mesh.t.T + 1]).astype("<i4")
    heading = struct.pack("<3i", _GMSH_TYPES[dimension], cell_count, tags.shape[1])
    with path.open("wb") as file:
        file.write(b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n" % struct.pack("<i", 1))
        file.write(b"$Nodes\n%d\n%b\n$EndNodes\n" % (count, nodes.tobytes()))
        file.write(b"$Elements\n%d\n%b\n$EndElements\n" % (cell_count, heading + cells.tobytes()))


@contextmanager
def _torsion(mesh: Any, degree: int) -> Iterator[dict[str, Any]]:
    """The config, for as long as its mesh file exists."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mesh.msh")
        write_gmsh(mesh, path)
        problem = {
            "type": "poisson",
            "domain": {"file": str(path)},
            "source": 1,
            "boundary": {"default": 0},
        }
        solver = {"method": "auto", "tolerance": square.TOLERANCE}
        yield {"problem": problem, "basis": f"lagrange:{degree}", "solver": solver}


def _peak_megabytes(config: dict[str, Any]) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "case.yaml")
        path.write_text(json.dumps(config), encoding="utf-8")
        output, _ = command(sys.executable, "-c", _REPORT_PEAK, FEM, "run", str(path), *NO_ESTIMATE)
    return float(output) * (1 if sys.platform == "darwin" else 1024) / 1e6


def _peers(mesh: Any, degree: int) -> dict[str, Work]:
    """Every setting that could win. In 3D a factorisation cannot, and it would take minutes."""
    boundary = mesh.facets[:, mesh.boundary_facets()]
    theirs = with_ngsolve.simplex_mesh(mesh.p.T, mesh.t.T, boundary.T)
    methods = ["h1amg", "local"] if degree == 1 else ["bddc", "multigrid"]
    if mesh.dim() == 2:
        methods.append(with_ngsolve.DIRECT)
    peers = {}
    for method in methods:
        peers[f"NGSolve, {method}"] = call(with_ngsolve.torsion, theirs, degree, method)
        if degree > 1:
            condensed = call(with_ngsolve.torsion, theirs, degree, method, condense=True)
            peers[f"NGSolve, {method}, condensed"] = condensed
    for levels in with_skfem.LEVELS if degree == 1 else ["aggregation"]:
        peers[f"scikit-fem with PyAMG, {levels}"] = call(with_skfem.torsion, mesh, degree, levels)
    return peers


def _contenders(mesh: Any, degree: int) -> list[str]:
    trials = {name: work()[0] for name, work in _peers(mesh, degree).items()}
    print("    trials:", "; ".join(f"{name} {seconds:.3g} s" for name, seconds in trials.items()))
    limit = _CONTENDING * min(trials.values())
    return [name for name, seconds in trials.items() if seconds <= limit]


def _rows(
    scale: Scale,
    name: str,
    cells: int,
    dimension: int,
    degree: int,
    target: float,
    megabytes: float | None = None,
) -> Iterator[Row]:
    mesh = _mesh(cells, dimension)
    with _torsion(mesh, degree) as config:
        ours, run = scale.best(phases(config, "assemble", "solve"))
        work, our_integral = f"{name}, {run.unknowns:,} unknowns", run.integral
        del run
        peak = _peak_megabytes(config) if megabytes else None

    peers = _peers(mesh, degree)
    contenders = _contenders(_mesh(cells // 2, dimension), degree)
    timed = {peer: scale.best(peers[peer]) for peer in contenders}
    peer = min(timed, key=timed.__getitem__)
    theirs, integral = timed[peer]
    same = agreement(our_integral, integral, 1e-8)
    yield Row(
        work, _CONDITIONS, peer, ours, theirs, target=target, agreement=same, is_headline=True
    )
    if peak:
        yield Row(
            f"Peak memory: {work.lower()}",
            "constant coefficients; whole process, from a binary Gmsh file",
            "",
            peak,
            None,
            target=megabytes,
            is_ceiling=True,
            unit="MB",
        )
