"""Gmsh files of quadrilaterals, hexahedra and curved cells, with all that a run can ask of them."""

import json
import pickle
from dataclasses import replace
from itertools import permutations, product

import meshio
import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

import fem_cli
from fem_cli.algebra import cell_sums
from fem_cli.geometry.cell_types import HEXAHEDRON, QUADRILATERAL, TETRAHEDRON, TRIANGLE
from fem_cli.geometry.gmsh import MeshFile
from fem_cli.geometry.mesh import Mesh
from fem_cli.geometry.quadrature import classical_quadrature
from fem_cli.geometry.topology import Topology
from fem_cli.problem.weak_form import Term
from fem_cli.spaces.unstructured.space import SimplexSpace
from tests.support import DATA, NEUMANN, ROBIN, assembled, codes, manufactured, unit

FOLDER = DATA / "rings"  # make.py there writes the files
VOLUMES = json.loads((FOLDER / "volumes.json").read_text())
SIDES = {"inner": NEUMANN, "outer": ROBIN, "default": "auto"}


def ring(name):
    return {"file": str(FOLDER / f"{name}.msh")}


def mesh_of(name):
    return MeshFile((FOLDER / f"{name}.msh").read_bytes(), name, []).mesh


def coefficient(formula):
    return assembled(unit(3, source=formula) | {"mesh": {"cells": 1}}).problem.source


def write_cells(path, points, cells):
    """`cells` are pairs of Gmsh's type and node numbers, which count from 1."""
    nodes = [f"{k} {' '.join(map(str, [*p, 0][:3]))}" for k, p in enumerate(points, 1)]
    elements = [f"{k} {kind} 0 {' '.join(map(str, own))}" for k, (kind, own) in enumerate(cells, 7)]
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", len(nodes), *nodes, "$EndNodes"]
    path.write_text(
        "\n".join(map(str, [*lines, "$Elements", len(cells), *elements, "$EndElements"]))
    )
    return {"file": str(path)}


@pytest.mark.parametrize("name", VOLUMES)
def test_cells_have_the_shape_that_gmsh_gives_them(name):
    mesh = mesh_of(name)
    if name == "tetrahedra-3s":  # Gmsh fills their faces with other cubics, less near the ring
        assert abs(mesh.volumes.sum() - 0.75 * np.pi) < abs(VOLUMES[name] - 0.75 * np.pi) / 10
    else:
        assert mesh.volumes.sum() == pytest.approx(VOLUMES[name], rel=1e-11)
    fine = mesh.refined(1)
    assert fine.volumes.sum() == pytest.approx(mesh.volumes.sum(), rel=1e-12)
    # The divergence theorem ties the facets, their names and their normals to the cells.
    rules = [fine.boundary(side, 2) for side in fine.boundaries]
    outflow = sum((points["x"] * points["@nx"] * weights).sum() for points, weights in rules)
    assert outflow == pytest.approx(mesh.volumes.sum(), rel=1e-11)
    points = fine.boundary("outer", 0)[0]
    error = {"1": 0.1, "2": 2e-3, "3": 2e-3}[name.split("-")[1][0]]
    assert np.hypot(points["x"], points["y"]) == pytest.approx(2, abs=error)


@pytest.mark.parametrize("name", VOLUMES)
def test_a_basis_of_the_cells_order_holds_a_linear_function(name):
    config = manufactured(ring(name), "1 + 2*x - 3*y", SIDES)
    probe = [1.4, 1.4, 0.3][: 3 if "hedra" in name else 2]
    if name.endswith("1"):
        probe[0] = 1.0  # the chords leave the other outside
    degree = name.split("-")[1][0]
    run = fem_cli.run(config, {"basis": f"lagrange:{degree}", "probes": [probe]})
    assert run.probes == pytest.approx([1 + 2 * probe[0] - 3 * probe[1]], abs=1e-6)
    # The length of a curved face is no polynomial, but the flux through it is.
    assert run.errors["max"] < 1e-9 and not codes(run)


def test_a_probe_beyond_a_curved_face_is_refused_though_it_is_within_the_chord():
    config = manufactured(ring("triangles-2"), "x") | {"probes": [[0.995 * 0.5**0.5] * 2]}
    with pytest.raises(fem_cli.InputError, match="outside"):
        fem_cli.run(config)


@pytest.mark.parametrize(
    ("name", "degree", "refine", "error"),
    [
        ("quadrilaterals-1", 1, 2, 2e-2),
        ("mixed-1", 5, 0, 1e-5),
        ("mixed-3", 1, 2, 3e-2),
        ("mixed-3", 4, 1, 1e-5),
        ("triangles-2", 7, 0, 1e-6),
        ("quadrilaterals-2s", 10, 0, 1e-9),
        ("hexahedra-3", 3, 0, 1e-2),
        ("tetrahedra-2", 3, 0, 2e-2),
    ],
)
def test_the_order_is_full(name, degree, refine, error):
    exact = "sin(7*x + 4*y)" if degree == 10 else "sin(2*x + y)"
    exact += "*exp(z)" if "hedra" in name else ""
    config = manufactured(ring(name), exact, SIDES, diffusion="2 + x*y", reaction=1)
    config["basis"] = f"lagrange:{degree}"
    _, run = fem_cli.compare(config, vary={"mesh.refine": [refine, refine + 1]})
    assert run.orders["h1"] > degree - 0.4 and run.orders["l2"] > degree + 0.6
    assert run.errors["l2"] < error and not codes(run)


def turned_cubes(dimension):
    """A row of unit cubes, each listed in another of the cube's rotations and reflections."""
    cube = QUADRILATERAL if dimension == 2 else HEXAHEDRON
    turns = list(product(permutations(range(dimension)), product([0, 1], repeat=dimension)))
    places = [np.abs(cube.corners[list(axes)] - np.c_[[*flips]]) for axes, flips in turns]
    places = np.stack(places, axis=2) + np.eye(dimension)[0, :, None, None] * np.arange(len(turns))
    points, cells = np.unique(places.reshape(dimension, -1), axis=1, return_inverse=True)
    order = np.random.default_rng(0).permutation(points.shape[1])
    cells = np.argsort(order)[cells.reshape(2**dimension, -1)]
    return Mesh(Topology(points[:, order], {cube: cells}))


@pytest.mark.parametrize(("dimension", "degree"), [(2, 3), (2, 10), (3, 3), (3, 4)])
def test_cubes_agree_on_their_shared_nodes_however_they_are_turned(dimension, degree):
    mesh = turned_cubes(dimension)
    space = SimplexSpace(mesh, degree)
    assert space.size == (mesh.cell_count * degree + 1) * (degree + 1) ** (dimension - 1)
    in_each_cell = mesh.place(space.element.nodes, slice(None))
    assert np.abs(space.nodes[:, space.dofs] - in_each_cell).max() < 1e-13


@pytest.mark.parametrize(("name", "degree"), [("quadrilaterals-1", 2), ("hexahedra-1", 1)])
def test_the_matrices_of_cubes_are_those_of_scikit_fem(name, degree):
    mesh = mesh_of(name)
    if mesh.dimension == 2:
        theirs = skfem.MeshQuad(mesh.topology.p, mesh.topology.t[[0, 1, 3, 2]])
        basis = skfem.Basis(theirs, skfem.ElementQuad2(), intorder=6)
    else:
        corners = (np.array([1, 2, 4]) @ skfem.MeshHex.elem.refdom.p).astype(int)
        theirs = skfem.MeshHex(mesh.topology.p, mesh.topology.t[corners])
        basis = skfem.Basis(theirs, skfem.ElementHex1(), intorder=4)
    form = skfem.BilinearForm(lambda u, v, w: w.x[0] * (dot(grad(u), grad(v)) + grad(u)[1] * v))
    x, space = coefficient("x"), SimplexSpace(mesh, degree)
    terms = [Term(x, (k,), (k,)) for k in range(mesh.dimension)] + [Term(x, (), (1,))]
    assert space.nodes == pytest.approx(basis.doflocs)
    assert abs(space.sparse(space.matrix(terms, 0.0)) - form.assemble(basis)).max() < 1e-12


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [*product([TRIANGLE], [4, 6, 8, 10, 12]), *product([TETRAHEDRON], [4, 6, 7])],
)
def test_the_classical_rules_are_those_of_scikit_fem(cell_type, degree):
    cell = skfem.refdom.RefTri if cell_type is TRIANGLE else skfem.refdom.RefTet
    rules = classical_quadrature(cell_type, degree), skfem.quadrature.get_quadrature(cell, degree)
    ours, theirs = (np.average(np.cos(30 * p[0] + 7 * p[1]), weights=w) for p, w in rules)
    assert ours == pytest.approx(theirs, abs=1e-12)


@pytest.mark.parametrize(("name", "degree"), [("mixed-2", 2), ("tetrahedra-2", 1), ("mixed-1", 5)])
def test_the_compiled_sum_is_that_of_scipy(name, degree, monkeypatch):
    x = coefficient("x")
    terms = [Term(x, (0,), (1,)), Term(x), Term(x, where="outer")]
    plain = SimplexSpace(mesh_of(name), degree)
    expected = plain.sparse(plain.matrix(terms, 0.0))
    monkeypatch.setattr(cell_sums, "_COMPILED_FROM", 0)
    space = SimplexSpace(mesh_of(name), degree)
    for _ in range(3):  # the first owns its pattern, and the others copy one
        matrix = space.sparse(space.matrix(terms, 0.0))
        assert abs(matrix - expected).max() < 1e-14 and matrix.nnz == expected.nnz
        assert np.array_equal(matrix.indices, expected.indices)
        matrix.indices[:] = 0


@pytest.mark.parametrize("name", ["mixed-2", "hexahedra-2", "tetrahedra-2"])
def test_derivatives_follow_the_curved_maps(name):
    space = SimplexSpace(mesh_of(name), 4)  # it holds the quadratics, as the maps are quadratic
    state = space.nodes[0] ** 2 + 3 * space.nodes[0] * space.nodes[1]
    for rule in space.rules(None):
        for derivative, expected in (((0, 0), 2), ((0, 1), 3), ((1, 1), 0)):
            assert np.abs(rule.values(space.local(state, rule), derivative) - expected).max() < 1e-9
    points = np.hstack([space.nodes[:, ::7], space.mesh.centres])
    x, y = points[:2]
    assert np.abs(space.gradients_at(state, points)[:2] - [2 * x + 3 * y, 3 * x]).max() < 1e-10


@pytest.mark.parametrize(
    ("terms", "settings"),
    [
        ({"convection": ["y", -1], "diffusion": "0.01*(1 + x)"}, {"stabilisation": "supg"}),
        ({"diffusion": [[2, "x/4"], ["x/4", 1]], "reaction": "y"}, {}),
        ({"diffusion": "1 + u^2/50"}, {}),
        ({"coordinates": "cylindrical"}, {}),
    ],
)
def test_every_term_is_consistent_on_a_mixed_curved_mesh(terms, settings):
    exact = "r^2 + r*z" if "coordinates" in terms else "x^2 + x*y"
    config = manufactured(ring("mixed-2"), exact, {"outer": NEUMANN, "default": "auto"}, **terms)
    assert fem_cli.run(config, settings | {"basis": "lagrange:6"}).errors["max"] < 1e-9


@pytest.mark.parametrize(("basis", "mass"), [("lagrange:2", "consistent"), ("hat", "lumped")])
def test_heat_flows_on_quadrilaterals(basis, mass):
    config = manufactured(ring("quadrilaterals-1"), "(1 + t)*(x + y)", SIDES, "heat")
    time = {"end": 1, "steps": 4, "mass": mass}
    run = fem_cli.run(config, {"basis": basis, "time": time, "mesh.refine": 1})
    assert run.errors["max"] < (1e-10 if mass == "consistent" else 2e-2)


def test_a_point_source_in_a_skew_cell_has_the_greens_function():
    source = "-log((x - 1.1)^2 + (y - 1.05)^2)/(4*pi)"
    problem = {"domain": ring("mixed-3"), "type": "poisson", "source": 0}
    problem |= {"point_sources": [{"at": [1.1, 1.05], "strength": 1}]}
    config = {"problem": problem | {"boundary": {"default": source}}, "probes": [[1.7, 0.3]]}
    run = fem_cli.run(config, {"basis": "lagrange:4", "mesh.refine": 1})
    assert run.probes == pytest.approx([-np.log(np.hypot(0.6, 0.75)) / (2 * np.pi)], abs=1e-5)


@pytest.mark.parametrize("name", ["mixed-2", "triangles-2"])
def test_an_accuracy_is_met_and_estimated(name):
    config = manufactured(ring(name), "sin(2*x + y)", SIDES) | {"basis": "lagrange:3"}
    run = fem_cli.run(config, {"accuracy": 1e-5})
    assert run.errors["l2"] < 1.2e-5 and len(run.adaptation) > 1
    assert run.estimated_errors["l2"] == pytest.approx(run.errors["l2"], rel=0.5)


def test_quadrilaterals_cannot_be_refined_locally():
    config = manufactured(ring("mixed-1"), "x") | {"accuracy": 1e-3, "adapt": "local"}
    with pytest.raises(fem_cli.InputError, match="on triangles; use adapt: uniform"):
        fem_cli.run(config)


@pytest.mark.parametrize("name", ["mixed-2", "triangles-2"])
def test_a_narrow_source_between_a_chord_and_its_arc_is_found(name):
    # The place is in the middle of a curved face, and beyond every straight cell.
    points = mesh_of(name).boundary("outer", 1)[0]
    middle = np.array([points[axis][0].mean() for axis in "xy"])
    x, y = 1.992 * middle / np.hypot(*middle)
    problem = {"type": "poisson", "domain": ring(name), "boundary": {"default": 0}}
    problem["source"] = f"1 + 1e8*exp(-((x - {x})^2 + (y - {y})^2)/1e-7)"
    assert "unresolved" in codes(fem_cli.run({"problem": problem}))


@pytest.mark.parametrize(
    ("name", "kind"),
    [("mixed-3", "triangle"), ("quadrilaterals-2s", "quad"), ("hexahedra-3", "hexahedron")],
)
def test_a_saved_field_follows_the_curves(name, kind, tmp_path):
    fem_cli.run(
        manufactured(ring(name), "x"), {"basis": "lagrange:3"}, out=tmp_path, save=["field"]
    )
    saved = meshio.read(next(tmp_path.rglob("*.vtu")))
    assert saved.point_data["u"] == pytest.approx(saved.points[:, 0])
    radii = np.hypot(*saved.points[:, :2].T)
    assert radii.min() > 0.998 and len(np.unique(saved.points[radii > 1.998, 0].round(9))) > 12
    # By the shoelace formula, the first face of each cell runs anticlockwise about the next.
    corners = saved.points[saved.cells_dict[kind]]
    face = corners[:, :4]
    normals = np.cross(face, np.roll(face, -1, axis=1)).sum(axis=1) / 2
    upwards = corners[:, 4] - corners[:, 0] if kind == "hexahedron" else [0, 0, 1]
    sizes = (normals * upwards).sum(axis=1)
    assert sizes.min() > 0 and sizes.sum() == pytest.approx(0.75 * np.pi, rel=2e-3)


SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
TRIANGLE_6 = [(0, 0), (1, 0), (0, 1), (0.5, 0), (0.5, 0.5), (0, 0.5)]
CUBE = [(*corner, z) for z in (0, 1) for corner in SQUARE]


@pytest.mark.parametrize(
    ("points", "cells", "words"),
    [
        ([*TRIANGLE_6[:4], (0.1, 0.1), (0, 0.5)], [(9, range(1, 7))], "cell 7, at .* is inverted"),
        ([*SQUARE[:2], (0.3, 0.3), (0, 1)], [(3, range(1, 5))], "cell 7.* inverted .*not convex"),
        (SQUARE, [(3, [1, 2, 4, 3])], "cell 7.* inverted .*twisted"),
        ([(0, 0), (1, 0), (2, 0), (3, 0), (0, 1)], [(3, range(1, 5))], "degenerate"),
        (CUBE, [(7, range(1, 6))], "pyramids are unsupported"),
        (CUBE, [(5, range(1, 9)), (4, [1, 2, 4, 5])], "tetrahedra and hexahedra together"),
        (CUBE, [(3, [1, 2, 7, 8])], "quadrilaterals do not lie in a plane.*surface in space"),
        (CUBE * 2, [(23, range(1, 16))], "triangles of order 4 are unsupported"),
    ],
)
def test_cells_that_cannot_serve_are_named(points, cells, words, tmp_path):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(manufactured(write_cells(tmp_path / "bad.msh", points, cells), "x"))


def test_a_quarter_point_cell_is_not_inverted(tmp_path):
    points = [*TRIANGLE_6[:3], (0.25, 0), (0.5, 0.5), (0, 0.25)]
    domain = write_cells(tmp_path / "tip.msh", points, [(9, range(1, 7))])
    config = manufactured(domain, "x + y") | {"probes": [[1e-6, 1e-6], [0, 0]]}
    assert fem_cli.run(config, {"basis": "lagrange:4"}).probes == pytest.approx(
        [2e-6, 0], abs=1e-12
    )


def test_hexahedra_that_were_never_fused_draw_a_warning(tmp_path):
    points = CUBE + [(x + 1, y + 0.3, z + 0.3) for x, y, z in CUBE]
    domain = write_cells(tmp_path / "two.msh", points, [(5, range(1, 9)), (5, range(9, 17))])
    assert codes(fem_cli.run(manufactured(domain, "x"), {"basis": "lagrange:2"})) == ["unfused"]


def test_a_part_of_a_mesh_keeps_its_names_and_shapes():
    mesh = mesh_of("mixed-2")
    is_removed = mesh.centres[1] > mesh.centres[0]
    first, second = mesh.topology.f2t
    cut = np.flatnonzero((second >= 0) & (is_removed[first] != is_removed[second]))
    part = pickle.loads(pickle.dumps(replace(mesh, curved=()))).without(is_removed, {"cut": cut})
    assert sorted(np.concatenate(list(part.boundaries.values()))) == sorted(
        part.topology.boundary_facets()
    )
    assert mesh.without(is_removed, {}).volumes == pytest.approx(mesh.volumes[~is_removed])
