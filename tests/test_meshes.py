"""Polygons, triangles on boxes, and Gmsh files."""

import math

import numpy as np
import pytest

import fem_cli
from fem_cli.geometry.polygon import Polygon
from fem_cli.geometry.triangulate import triangulate
from tests.support import DATA, L_SHAPE, NEUMANN, ROBIN, ROOT, box, codes, manufactured, unit

HOLED = {
    "polygon": [[0, 0], [0, 2], [3, 2], [3, 0]],
    "edges": ["wall", "lid", "wall", "floor"],
    "holes": [{"polygon": [[1, 0.5], [2, 0.5], [1.5, 1.5]], "edges": ["bore"] * 3}],
}
SQUARE = [[0, 0], [4, 0], [4, 4], [0, 4]]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_orders_on_a_polygon_with_a_hole(degree):
    boundary = {"wall": "auto", "bore": NEUMANN, "default": ROBIN}
    config = manufactured(
        HOLED, "sin(x)*exp(y/2)", boundary, diffusion="1 + x*y", convection=[1, "x"], reaction=1
    )
    runs = fem_cli.compare(
        config, {"basis": f"lagrange:{degree}", "mesh.size": 0.7}, vary={"mesh.refine": [1, 2, 3]}
    )
    assert [run.orders["h1"] for run in runs[1:]] == pytest.approx([degree] * 2, abs=0.1)
    assert runs[-1].orders["l2"] == pytest.approx(degree + 1, abs=0.1) and runs[-1].errors[
        "l2"
    ] < 0.05 ** (degree + 1)


@pytest.mark.parametrize(("dimension", "degree"), [(2, 1), (2, 3), (3, 1), (3, 2)])
def test_simplices_on_a_box_hold_their_polynomials_in_heat_too(dimension, degree):
    exact = f"(1 + t)*(1 + x - 2*y{' + z' * (dimension == 3)})^{degree}"
    config = manufactured(
        box(dimension),
        exact,
        {"left": "auto", "top": ROBIN, "default": NEUMANN},
        "heat",
        capacity="1 + x",
    )
    settings = {
        "basis": f"lagrange:{degree}",
        "mesh": {"cells": 3, "shape": "triangle"},
        "time": {"end": 1, "steps": 2},
    }
    run = fem_cli.run(config, settings | {"probes": [[0.3, 0.1, 0.5][:dimension]]})
    assert run.errors["h1"] < 1e-10 and run.probes == pytest.approx(
        [2 * (1.1 + 0.5 * (dimension == 3)) ** degree]
    )


def test_the_square_has_the_value_of_the_five_point_scheme():
    run = fem_cli.run(
        unit(2, source=1), {"mesh": {"cells": 64, "shape": "triangle"}, "probes": [[0.5, 0.5]]}
    )
    # Derived without fem in test_references.py.
    assert run.probes == pytest.approx([0.073657185490792], abs=1e-12)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-9, 0), (1e3, 5e6)])
@pytest.mark.parametrize(
    "vertices",
    [L_SHAPE, L_SHAPE[::-1], [[0, 0], [5, 0.1], [5, -0.1]], [[0, 0], [9, 0], [9, 0.05], [0, 0.05]]],
    ids=range(4),
)
def test_a_mesh_fills_its_polygon_with_short_edges(vertices, scale, shift):
    names = [f"e{k}" for k in range(len(vertices))]
    corners = np.array(vertices) * scale + shift
    polygon = Polygon([(corners, names)])
    mesh = triangulate(polygon.loops, 0.3 * scale)
    lengths = np.linalg.norm(np.diff(mesh.edges(), axis=1)[:, 0], axis=1)
    assert lengths.max() <= 0.3 * scale * (1 + 1e-9) and mesh.volumes.sum() == pytest.approx(
        polygon.area, rel=1e-9, abs=0
    )
    for k, name in enumerate(names):
        assert mesh.refined(1).boundary(name, 0)[1].sum() == pytest.approx(
            math.dist(corners[k], corners[(k + 1) % len(names)]), abs=0, rel=1e-9
        )


@pytest.mark.parametrize(
    ("domain", "words"),
    [
        ({"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}, "edge 1 of the polygon crosses edge 3"),
        ({"polygon": [[0, 0], [2, 0], [2, 2], [1, 2], [1, 1], [1, 2], [0, 2]]}, "slit"),
        ({"polygon": [[0, 0], [1, 0], [2, 0]]}, "touches"),
        ({"polygon": [[0, 0], [1, 0], [1, 0], [0, 1]]}, "repeated"),
        ({"polygon": SQUARE, "edges": ["a"]}, "1 names for 4 edges"),
        (
            {"polygon": SQUARE, "holes": [{"polygon": [[5, 5], [6, 5], [6, 6]]}]},
            "hole 1 lies outside",
        ),
        (
            {"polygon": SQUARE, "holes": [{"polygon": [[3, 1], [6, 1], [3, 2]]}]},
            "crosses edge 1 of hole 1",
        ),
        (
            {
                "polygon": SQUARE,
                "holes": [
                    {"polygon": [[1, 1], [3, 1], [1, 3]]},
                    {"polygon": [[1.2, 1.2], [2, 1.2], [1.2, 2]]},
                ],
            },
            "inside hole 1",
        ),
    ],
)
def test_bad_polygons_are_named(domain, words):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(manufactured(domain, "x"))


def test_a_probe_in_a_hole_is_refused():
    with pytest.raises(fem_cli.InputError, match=r"probes\.1: the probe \(1.5, 1\) is outside"):
        fem_cli.run(manufactured(HOLED, "x"), {"probes": [[1.5, 0.5], [1.5, 1]]})


def block(name="block-4.1.msh", **changes):
    boundary = {"hot end": 1, "cold": 0, "default": {"neumann": 0}}
    problem = {
        "type": "laplace",
        "domain": {"file": str(DATA / name)},
        "diffusion": {"hard": 3, "default": 1},
        "boundary": boundary,
    }
    return {"problem": problem | changes, "probes": [[1, 0.3, 0.4]]}


@pytest.mark.parametrize(
    "name", ["block-4.1.msh", "block-4.1-binary.msh", "block-2.2.msh", "block-2.2-binary.msh"]
)
@pytest.mark.parametrize(
    "settings", [{}, {"mesh.refine": 2}, {"basis": "lagrange:2", "mesh.refine": 1}], ids=str
)
def test_two_materials_in_series_from_every_format(name, settings):
    run = fem_cli.run(block(name), settings)
    assert (run.probes, run.energy, run.warnings) == (
        pytest.approx([0.25]),
        pytest.approx(0.75),
        [],
    )


def test_the_pipe_is_near_its_closed_form_whatever_the_line_endings(tmp_path):
    (tmp_path / "pipe.msh").write_bytes(
        (ROOT / "configs/pipe.msh").read_bytes().replace(b"\n", b"\r\n")
    )
    run = fem_cli.run(ROOT / "configs/pipe.yaml", {"problem.domain.file": tmp_path / "pipe.msh"})
    # The straight edges sag by 8e-5, and the temperature falls by 0.19 over that.
    assert run.probes == pytest.approx(
        [20 + 130 / (math.log(1.2) / 45 + math.log(1 / 0.6) / 0.04 + 1)], abs=0.19
    )
    assert codes(run) == []


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"boundary": {"hot": 1, "default": 0}}, "choose from hot end, ends, cold"),
        ({"diffusion": {"steel": 1}}, "the mesh has: .*soft half"),
        ({"diffusion": {"hard": 1}}, "add default"),
        ({"diffusion": {"hard": 1, "all": 2}}, "two of these groups"),
        ({"boundary": {"hot end": 1, "cold": 0}}, "faces in no group"),
        ({"boundary": {"joint": 1, "default": 0}}, "inside the mesh"),
        ({"boundary": {"ends": 1, "cold": 0, "default": 0}}, "shares faces"),
        ({"domain": {"file": "nowhere.msh"}}, "cannot read"),
    ],
)
def test_faults_in_the_use_of_groups(changes, words):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(block(**changes))


def small_mesh(folder, nodes, elements):
    lines = [
        "$MeshFormat",
        "2.2 0 8",
        "$EndMeshFormat",
        "$Nodes",
        len(nodes),
        *(f"{3 * k + 3} {node}" for k, node in enumerate(nodes)),
    ]
    lines += [
        "$EndNodes",
        "$Elements",
        len(elements),
        *(f"{k + 1} {each}" for k, each in enumerate(elements)),
        "$EndElements",
        "",
    ]
    (folder / "small.msh").write_text("\n".join(map(str, lines)))
    return manufactured({"file": str(folder / "small.msh")}, "x^2 - y")


NODES = ["0 0 0", "1 0 0", "1 1 0", "0 1 0", "9 9 0", "2 2 0"]


def test_unused_nodes_clockwise_cells_and_no_groups_are_ordinary(tmp_path):
    run = fem_cli.run(
        small_mesh(tmp_path, NODES, ["2 2 0 1 3 6 9", "2 2 0 1 3 12 9"]), {"basis": "lagrange:2"}
    )
    assert run.unknowns == 1 and run.errors["max"] < 1e-12 and run.mean == pytest.approx(-1 / 6)


@pytest.mark.parametrize(
    ("elements", "words"),
    [
        (["2 2 0 1 3 6 9", "2 2 0 1 3 9 18"], "cell 2.* degenerate"),
        (["3 2 0 1 3 6 12 15"], "cell 1.* inverted"),
        (["6 2 0 1 3 6 9 12 15 18"], "prisms are unsupported"),
        (["7 2 0 1 3 6 9 12 15"], "pyramids are unsupported"),
        (["1 2 0 1 3 6"], "no triangles"),
        (["2 2 0 1 3 6 7"], "does not have"),
        (["2 2 0 1 3 6 70"], "damaged"),
    ],
)
def test_bad_cells_are_named(tmp_path, elements, words):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(small_mesh(tmp_path, NODES, elements))


@pytest.mark.parametrize("name", ["block-4.1.msh", "block-2.2-binary.msh"])
@pytest.mark.parametrize(
    ("share", "words"), [(0, "not a Gmsh mesh"), (0.3, "cut off"), (0.95, "cut off")]
)
def test_a_cut_off_file(tmp_path, name, share, words):
    content = (DATA / name).read_bytes()
    (tmp_path / name).write_bytes(content[: int(share * len(content))])
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(block(tmp_path / name))


def test_parts_that_were_never_fused(tmp_path):
    nodes = ["0 0 0", "1 0 0", "0 1 0", "1 0 0", "1 1 0", "0 1 0"]
    assert codes(
        fem_cli.run(small_mesh(tmp_path, nodes, ["2 2 0 1 3 6 9", "2 2 0 1 12 15 18"]))
    ) == ["unfused"]


@pytest.mark.parametrize("degree", [1, 2, 3, 4])
def test_a_jump_on_a_plane_of_tetrahedra_is_exact(degree):
    problem = {
        "type": "poisson",
        "domain": {"x": [0, 1], "y": [0, 1], "z": [0, 1]},
        "diffusion": "if(x < 0.5, 1, 100)",
        "source": 0,
        "exact": "if(x < 0.5, x, 0.5 + (x - 0.5) / 100)",
        "boundary": {"default": "auto"},
    }
    mesh = {"cells": 4 if degree == 1 else 2, "shape": "triangle"}
    run = fem_cli.run({"problem": problem, "basis": f"lagrange:{degree}", "mesh": mesh})
    assert run.unknowns > 0 and run.errors["max"] < 1e-12


def test_the_kept_boundary_rows_give_the_fluxes_without_a_second_assembly(monkeypatch):
    from fem_cli.assemblers.simplex import SimplexAssembler

    times = []
    assemble = SimplexAssembler.whole_stiffness
    monkeypatch.setattr(
        SimplexAssembler, "whole_stiffness", lambda own, t: times.append(t) or assemble(own, t)
    )
    problem = {
        "type": "laplace",
        "domain": {"x": [0, 1], "y": [0, 2]},
        "boundary": {"left": 3, "right": 0, "default": {"neumann": 0}},
    }
    mesh, measure = {"cells": 4, "shape": "triangle"}, {"error_estimate": False}
    run = fem_cli.run({"problem": problem, "basis": "hat", "mesh": mesh, "measure": measure})
    assert len(times) == 1
    assert run.flux["left"] == pytest.approx(6) and run.flux["right"] == pytest.approx(-6)
