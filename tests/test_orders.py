"""Observed orders, extrapolated limits, and the warning about a low order."""

import itertools
import json

import meshio
import numpy as np
import pytest
from scipy.spatial import Delaunay

import fem_cli
from fem_cli.analysis.orders import richardson
from fem_cli.geometry.mesh import Mesh, box_mesh, simplices
from fem_cli.geometry.similarity import Grading, Shape
from fem_cli.study.orders import with_orders
from fem_cli.study.series import uses_parameter
from tests.support import ROOT, box, codes, manufactured, message_of, unit


def test_three_refinements_give_orders_and_limits():
    runs = fem_cli.compare(
        unit(2, source=1), {"probes": [[0.5, 0.5]]}, vary={"mesh.cells": [64, 16, 32]}
    )
    # The torsion of a square bar, by its series.
    odd = np.arange(1, 400, 2)
    integral = 1 / 12 - 16 / np.pi**5 * (np.tanh(odd * np.pi / 2) / odd**5).sum()
    limits = runs[0].extrapolated
    # Derived without fem in test_references.py.
    assert [limits["probes"][0], limits["integral"], limits["energy"]] == pytest.approx(
        [0.0736713532815, integral, integral], abs=2e-7
    )
    assert (
        limits["orders"]["integral"] == pytest.approx(2, abs=0.01) and runs[2].extrapolated is None
    )


def test_richardson_takes_uneven_ratios_and_declines_what_does_not_converge():
    sizes = [0.5, 0.2, 0.15]
    assert richardson([3 - 2 * size**1.4 for size in sizes], sizes) == pytest.approx((3, 1.4))
    assert richardson([1, 2, 1.5], [4, 2, 1]) == richardson([1, 2, 4], [4, 2, 1]) == (None, None)


@pytest.mark.parametrize("basis", ["lagrange:2", "bspline:3"])
@pytest.mark.parametrize(("length", "height"), [(1, 1), (1e4, 1e-9), (1e-4, 1e9)])
def test_an_exact_reproduction_has_no_orders_in_any_units(basis, length, height):
    config = manufactured({"x": [0, length]}, f"{height}*(1 + (x/{length})^2)")
    config |= {"basis": basis, "probes": [0.3 * length]}
    runs = fem_cli.compare(config, vary={"mesh.cells": [3, 5, 7, 11, 17]})
    for run in runs[1:]:
        assert set(run.orders.values()) == {None} and codes(run) == []
    orders = runs[-1].extrapolated["orders"]
    assert (orders["probes"], orders["integral"], orders["energy"]) == ([None], None, None)
    assert orders["flux"] == {"left": None, "right": None}


def test_rounding_is_judged_for_each_norm():
    # In 1D, hats are exact at the nodes when the load is integrated exactly.
    config = manufactured(box(1), "x^3") | {"probes": [0.5]}
    for run in fem_cli.compare(config, vary={"mesh.cells": [10, 30, 70, 150, 400, 1000]})[1:]:
        assert run.orders["nodal"] is None and run.orders["probes"] is None
        assert [run.orders["l2"], run.orders["h1"]] == pytest.approx([2, 1], abs=0.01)


def test_a_small_error_that_still_falls_keeps_its_order():
    config = manufactured(box(1), "exp(x)") | {"basis": "lagrange:4"}
    fine = fem_cli.compare(config, vary={"mesh.cells": [8, 16]})[1]
    assert fine.errors["l2"] < 1e-10 and fine.orders["l2"] == pytest.approx(5, abs=0.05)


def test_unrelated_nodes_have_no_order_but_their_refinements_do():
    nodes = [[0, 0.25, 0.5, 0.75, 1], [0, 0.1, 0.2, 0.3, 0.4, 1]]
    runs = fem_cli.compare(
        manufactured(box(1), "exp(x)"), vary={"mesh.refine": [2, 3], "mesh.nodes.x": nodes}
    )
    assert [run.orders for run in runs[:2]] == [None, None]
    assert [run.orders["l2"] for run in runs[2:]] == pytest.approx([2, 2], abs=0.01)


def test_refining_one_axis_beside_given_nodes_has_no_order():
    config = manufactured(unit(2)["problem"]["domain"], "exp(x + y)")
    runs = fem_cli.compare(config, {"mesh.nodes.x": [0, 0.3, 1]}, vary={"mesh.cells": [4, 8]})
    assert runs[1].orders is None


def graded(cells, power=2):
    return (np.linspace(0, 1, cells + 1) ** power).round(4).tolist()


@pytest.mark.parametrize(
    ("coarse", "fine", "expected"),
    [
        (graded(4), graded(8), True),
        (graded(5, 3), graded(7, 3), True),
        ([0, 0.2, 1], [0, 0.1, 0.2, 0.6, 1], True),
        (graded(4), graded(8, 3), False),
        (graded(4), graded(4, 2.01), False),
        (graded(4), graded(8, 1), False),
        ([0, 0.2, 1], [0, 0.2, 0.4, 0.6, 1], False),
    ],
)
def test_nodes_of_one_grading_are_recognised(coarse, fine, expected):
    first, second = Grading([coarse, None]), Grading([fine, None])
    assert first.resembles(second) == second.resembles(first) == expected


def disc(rings, radius=1.0):
    """Points and triangles. No node on the rim is shared with a disc of other rings."""
    circles = [
        radius * ring / rings * np.exp(1j * (rings + np.arange(6 * ring) * np.pi / (3 * ring)))
        for ring in range(1, rings + 1)
    ]
    places = np.concatenate([[0], *circles])
    points = np.stack([places.real, places.imag])
    return points, Delaunay(points.T).simplices.T


def disc_shape(rings, radius=1.0, name="rim"):
    topology = simplices(*disc(rings, radius))
    return Shape(Mesh(topology, {name: topology.boundary_facets()}))


def brick_shape(cells, length=1.0, interface=0.5, names="abcdef"):
    nodes = [np.linspace(0, end, cells + 1) for end in (length, 1, 1)]
    sides = dict(zip(names, itertools.product(range(3), range(2)), strict=True))
    mesh = box_mesh(nodes, sides)
    core = mesh.corners[1].mean(axis=0) < interface
    return Shape(Mesh(mesh.topology, mesh.boundaries, {"core": core}))


def test_meshes_of_one_shape_are_recognised():
    assert disc_shape(1).resembles(disc_shape(9)) and disc_shape(9).resembles(disc_shape(4))
    for other in (disc_shape(16, radius=1.02), disc_shape(16, name="skin"), disc_shape(9)):
        assert not disc_shape(8).resembles(other)
    brick = brick_shape(4)
    assert brick.resembles(brick_shape(6))
    for change in ({"length": 1.05}, {"interface": 0.75}, {"names": "bacdef"}):
        assert not brick.resembles(brick_shape(12, **change))


def test_only_formulas_use_a_parameter():
    config = {"n": {"source": "2*n_1 + sin(x)", "boundary": [{"left": "k²"}, 3]}}
    names = ["n", "n_1", "k", "left", "s"]
    assert [name for name in names if uses_parameter(config, name)] == ["n_1", "k"]


@pytest.mark.parametrize(
    ("mass", "steps", "cause"),
    [("lumped", 200, "lumping the mass"), ("lumped", 2, "time step"), ("consistent", 200, None)],
)
def test_lumping_is_blamed_only_for_the_order_that_it_lowers(mass, steps, cause):
    config = manufactured(box(1), "exp(-t)*sin(3*x)", kind="heat") | {"basis": "bspline:3"}
    config["time"] = {"end": 1, "steps": steps, "mass": mass, "scheme": "bdf2"}
    fine = fem_cli.compare(config, vary={"mesh.cells": [32, 64] if cause else [4, 8]})[1]
    assert cause in message_of(fine, "low-order") if cause else codes(fine) == []


def records(folder, config, **options):
    fem_cli.compare(config, out=folder, **options)
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))["runs"]


def test_the_order_is_judged_at_the_probes_if_that_is_the_norm(tmp_path):
    vary = {"basis": ["pulse"], "mesh.cells": [16, 32], "solver": ["direct"]}
    runs = records(tmp_path, ROOT / "configs/slot.yaml", vary=vary)
    assert codes(with_orders(runs, "probes")[1]) == []
    assert "(nodal)" in message_of(with_orders(runs, "l2")[1], "low-order")


def test_a_low_order_at_the_probes_is_reported(tmp_path):
    config = manufactured(box(1), "exp(x)") | {"probes": [0.5]}
    config["solver"] = {"method": "jacobi", "tolerance": 1e-4}
    runs = records(tmp_path, config, vary={"mesh.cells": [16, 32]})
    message = message_of(with_orders(runs, "probes")[1], "low-order")
    assert "(probes)" in message and "solver.tolerance" in message


def test_scatter_at_a_probe_between_nodes_is_no_low_order(tmp_path):
    config = manufactured(box(1), "exp(x)") | {"probes": [0.26]}
    runs = records(tmp_path, config, vary={"mesh.cells": [4, 8]})
    fine = with_orders(runs, "probes")[1]
    assert fine["orders"]["probes"] < 1.2 and codes(fine) == []


def test_the_slot_tells_its_story():
    runs = fem_cli.compare(ROOT / "configs/slot.yaml")
    finest = [run for run in runs if run.settings["mesh.cells"] == 32]
    sweeps = np.array([run.iterations for run in finest])
    assert sweeps[:-1] / sweeps[1:] == pytest.approx([2, 2], abs=0.06)
    assert [run.orders["probes"] for run in finest] == pytest.approx([2] * 3, abs=0.03)
    assert [run.errors["probes"] for run in finest] == pytest.approx([0.04] * 3, abs=0.001)
    assert [codes(run) for run in runs] == [[]] * 9


def test_nodes_of_one_grading_have_orders():
    nodes = [graded(8), graded(8, 3), graded(16), graded(12, 3)]
    runs = fem_cli.compare(manufactured(box(1), "exp(x)"), vary={"mesh.nodes.x": nodes})
    assert [run.orders for run in runs[:2]] == [None, None]
    assert [run.orders["l2"] for run in runs[2:]] == pytest.approx([2, 2], abs=0.1)


def test_mesh_files_of_one_shape_have_orders(tmp_path):
    files = []
    for rings, radius in [(12, 1), (24, 1), (32, 1.1)]:
        points, cells = disc(rings, radius)
        files.append(str(tmp_path / f"{rings}.msh"))
        mesh = meshio.Mesh(points.T, [("triangle", cells.T)])
        meshio.write(files[-1], mesh, file_format="gmsh22", binary=False)
    # The discs are turned against each other, so the solution must not depend on the angle.
    config = manufactured({"file": files[0]}, "x^2 + y^2")
    _, fine, larger = fem_cli.compare(config, vary={"problem.domain.file": files})
    assert [fine.orders["l2"], fine.orders["h1"]] == pytest.approx([2, 1], abs=0.1)
    assert larger.orders is None
