"""Extremes, gradients, lines and crossings, and how a run shows them."""

import csv
import math

import meshio
import numpy as np
import pytest

import fem_cli
from fem_cli.config.lines import file_name, line_name
from fem_cli.errors import InputError
from fem_cli.report.plotting import Saved
from fem_cli.report.profiles import line_figures, probe_figure
from fem_cli.report.terminal import summary
from fem_cli.spaces.peaks import highest, lowest, steepest_on_a_grid
from fem_cli.stepping.crossings import Crossings
from fem_cli.study.saved import load_results
from fem_cli.study.store import read_manifest
from tests.support import DATA, L_SHAPE, manufactured, slot, unit

SQUARE = {"x": [0, 1], "y": [0, 1]}
TRIANGLES = {"shape": "triangle"}
DOME = "1 - (x - 0.3)^2 - 2*(y - 0.6)^2 + (x - 0.3)*(y - 0.6)"
L_DOMAIN = {"polygon": L_SHAPE, "edges": list("abcdef")}


def solved(config, basis="hat", mesh=None, out=None, save=(), **sections):
    sections |= {"basis": basis, "mesh": mesh or {"cells": 6}, "measure": {"error_estimate": False}}
    return fem_cli.run(config | sections, **({"out": out, "save": save} if out else {}))


def table(path):
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return header, np.array(rows, dtype=float)


@pytest.mark.parametrize(
    ("basis", "mesh"),
    [
        ("lagrange:2", {"cells": 3}),
        ("lagrange:2", {"cells": 31}),
        ("bspline:3", {"cells": 12}),
        ("lagrange:2", {"cells": 3} | TRIANGLES),
        ("lagrange:3", {"cells": 13} | TRIANGLES),
    ],
)
def test_extremes_are_found_between_the_nodes(basis, mesh):
    run = solved(manufactured(SQUARE, DOME), basis, mesh, probes=[[0.5, 0.5], [1, 1]])
    assert run.maximum["value"] == pytest.approx(1, abs=1e-11)
    assert run.maximum["at"] == pytest.approx([0.3, 0.6], abs=1e-7)
    assert [run.minimum["value"], *run.minimum["at"]] == pytest.approx([-0.63, 1, 0])
    assert run.steepest["value"] == pytest.approx(math.hypot(2, 3.1))
    assert run.steepest["at"] == pytest.approx([1, 0])
    assert np.array(run.gradients) == pytest.approx(np.array([[-0.5, 0.6], [-1, -0.9]]))


@pytest.mark.parametrize("mesh", [{"cells": 2}, {"cells": 2} | TRIANGLES])
def test_a_maximum_within_a_face_of_a_brick(mesh):
    run = solved(manufactured(SQUARE | {"z": [0, 1]}, f"{DOME} + z"), "lagrange:2", mesh)
    assert [run.maximum["value"], *run.maximum["at"]] == pytest.approx([2, 0.3, 0.6, 1])


@pytest.mark.parametrize(
    ("basis", "cells", "tolerance"),
    [
        ("lagrange:8", 12, 1e-6),
        ("collocation:6", 700, 1e-9),
        ("trig-spline", 300, 1e-5),
        ("oaeg", 400, 2e-3),
    ],
)
def test_the_highest_of_several_crests(basis, cells, tolerance):
    run = solved(manufactured({"x": [0, 1]}, "exp(x/100)*sin(20*x)"), basis, {"cells": cells})
    crest = (5 * math.pi - math.atan(2000)) / 20
    assert run.maximum["value"] == pytest.approx(
        math.exp(crest / 100) * math.sin(20 * crest), abs=tolerance
    )
    assert run.maximum["at"] == pytest.approx([crest], abs=tolerance)
    assert run.steepest["value"] == pytest.approx(
        20 * math.exp(0.003 * math.pi + 5e-7), rel=10 * tolerance
    )


def test_a_step_family_has_its_extremes_on_the_boundary():
    config = unit(
        2, {"left": 5, "right": {"robin": {"a": 1}}, "default": {"neumann": 0}}, "laplace"
    )
    run = solved(config, "oaeg")
    assert (run.maximum["value"], run.maximum["at"][0]) == pytest.approx((5, 0))
    assert (run.minimum["value"], run.minimum["at"][0]) == pytest.approx((2.5, 1))
    assert run.steepest["value"] == pytest.approx(2.5)


def test_the_shortlists_of_large_arrays_are_complete():
    values = np.random.default_rng(1).standard_normal((700, 400)).cumsum(axis=0)
    order = np.argsort(values, axis=None)
    assert set(lowest(values, 9)) == set(order[:9])
    assert set(highest(values, 9)) == set(order[-9:])
    squares = np.diff(values, axis=0, append=values[-1:]) ** 2
    squares += (np.diff(values, axis=1, append=values[:, -1:]) / 30) ** 2
    found = steepest_on_a_grid(values, [np.ones(699), np.full(399, 30.0)], 9)
    assert set(found) == set(np.argsort(squares, axis=None)[-9:])


@pytest.mark.parametrize(
    ("domain", "basis"),
    [(SQUARE, "oaeg"), (SQUARE | {"inside": "x^2 + y^2 < 1.5"}, "oaeg"), (SQUARE, "bspline:2")],
)
def test_gradients_converge_at_second_order(domain, basis):
    point, true = [0.5, 0.25], math.exp(0.5) * np.array([math.sin(0.25), math.cos(0.25)])
    runs = [solved(manufactured(domain, "exp(x)*sin(y)"), basis, {"cells": n}) for n in (8, 16)]
    coarse, fine = (np.abs(run.gradient(point) - true).max() for run in runs)
    assert fine < min(coarse / 3, 2e-3)


@pytest.mark.parametrize(
    ("dimension", "basis", "mesh"), [(1, "hat", {}), (2, "oaeg", {}), (2, "hat", TRIANGLES)]
)
def test_on_an_interface_the_gradient_is_the_mean_of_both_sides(dimension, basis, mesh):
    boundary = {"left": 0, "right": 1} | ({"default": {"neumann": 0}} if dimension > 1 else {})
    config = unit(dimension, boundary, diffusion="if(x < 0.5, 1, 3)")
    probes = [[x, 0.4][:dimension] for x in (0.499, 0.5, 0.501)]
    run = solved(config, basis, {"cells": 4} | mesh, probes=probes)
    assert [gradient[0] for gradient in run.gradients] == pytest.approx([1.5, 1, 0.5])
    assert run.steepest["value"] == pytest.approx(1.5)
    assert run.steepest["singular_at"] is None


@pytest.mark.parametrize("basis", ["lagrange:2", "oaeg"])
@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_largest_gradient_does_not_depend_on_the_unit(basis, size):
    plain, scaled = (solved(unit(2, source=each), basis, {"cells": 20}) for each in (1, size))
    assert scaled.steepest["value"] / size == pytest.approx(plain.steepest["value"])


def test_a_step_family_sees_the_gradient_in_a_layer_of_one_cell():
    config = unit(1, {"left": 1, "right": 0}, diffusion="if(x > 0.5 and x < 9/16, 0.1, 1)")
    assert solved(config, "oaeg", {"cells": 16}).steepest["value"] == pytest.approx(6.4)


def test_gradients_keep_the_shape_of_the_points():
    run = solved(manufactured(SQUARE, "x*y"))
    points = np.random.default_rng(0).random((3, 4, 2))
    assert run.gradient(points) == pytest.approx(points[..., ::-1])
    with pytest.raises(ValueError, match="outside the domain"):
        run.gradient([2, 0])


INCLUSION = unit(
    2,
    {"left": 0, "right": 1, "default": {"neumann": 0}},
    diffusion="if(x < 0.5 and y < 0.5, 20, 1)",
)


@pytest.mark.parametrize(
    ("config", "basis", "mesh", "places"),
    [
        (slot(), "oaeg", {"cells": 8}, [[0, 1], [1, 1]]),
        (slot(), "lagrange:2", {"cells": 4}, [[0, 1], [1, 1]]),
        (manufactured(L_DOMAIN, "r^(2/3)*sin(2*theta/3)"), "hat", {"size": 0.2}, [[0, 0]]),
        (
            unit(2, point_sources=[{"at": [0.4, 0.3], "strength": 1}]),
            "hat",
            {"cells": 8},
            [[0.4, 0.3]],
        ),
        (INCLUSION, "lagrange:2", {"cells": 12}, [[0.5, 0.5]]),
    ],
)
def test_an_unbounded_gradient_has_no_value(config, basis, mesh, places):
    run = solved(config, basis, mesh)
    assert run.steepest["value"] is None
    assert run.steepest["singular_at"] in places
    assert dict(summary(run.record))["largest gradient"].startswith("unbounded at")


@pytest.mark.parametrize("name", ["plate-4.1.msh", "brick-4.1.msh"])
def test_a_flat_interface_in_a_mesh_file_is_not_singular(name):
    problem = {
        "type": "laplace",
        "domain": {"file": str(DATA / "gmsh" / name)},
        "diffusion": {"left": 1, "hard": 3},
        "boundary": {"left": 0, "Kühler end": 1, 8: {"neumann": 0}, "default": {"neumann": 0}},
    }
    run = solved({"problem": problem}, mesh={"refine": 0})
    assert (run.steepest["value"], run.steepest["singular_at"]) == (pytest.approx(0.75), None)
    assert run.flux["left"] == pytest.approx(-0.75)


def test_an_open_corner_of_a_mesh_file_is_singular(tmp_path):
    points = np.array([[x, y, 0] for x, y in [*L_SHAPE, [0, 1], [-1, 0]]], dtype=float)
    cells = [("triangle", [[0, 1, 2], [0, 2, 6], [0, 6, 3], [0, 3, 7], [0, 7, 4], [0, 4, 5]])]
    tags = {"gmsh:physical": [[1] * 6], "gmsh:geometrical": [[1] * 6]}
    meshio.Mesh(points, cells, cell_data=tags).write(tmp_path / "l.msh", "gmsh22")
    problem = unit(2, source=1)["problem"] | {"domain": {"file": str(tmp_path / "l.msh")}}
    run = solved({"problem": problem}, "lagrange:2", {"refine": 3})
    assert (run.steepest["value"], run.steepest["singular_at"]) == (None, [0, 0])


def test_a_jump_along_an_edge_of_a_brick_is_singular():
    run = solved(unit(3, {"top": 1, "default": 0}, "laplace"), mesh={"cells": 3})
    assert run.steepest["value"] is None


def test_a_gradient_that_is_bounded_at_an_open_corner_keeps_its_value():
    run = solved(manufactured(L_DOMAIN, "sin(x + y)"), "lagrange:4", {"size": 0.25})
    assert run.steepest["value"] == pytest.approx(math.sqrt(2), abs=1e-3)


def test_saved_fields_have_gradients_after_their_other_columns(tmp_path):
    solved(manufactured({"x": [0, 1]}, "x^2"), "lagrange:2", out=tmp_path / "a", save=["field"])
    header, rows = table(tmp_path / "a/runs/001/gradient.csv")
    assert header == ["x", "u_x"]
    assert rows[:, 1] == pytest.approx(2 * rows[:, 0], abs=1e-11)

    solved(
        manufactured(SQUARE, "x*y"),
        "lagrange:2",
        {"cells": 2} | TRIANGLES,
        tmp_path / "b",
        ["field"],
    )
    mesh = meshio.read(tmp_path / "b/runs/001/field.vtu")
    assert mesh.point_data["gradient"] == pytest.approx(mesh.points[:, [1, 0, 2]], abs=1e-11)


def test_a_line_is_written_under_a_safe_name(tmp_path):
    name = "../A-b c/<é>$%41"
    lines = {name: {"from": [0, 0.2], "to": [0.6, "2*w"], "points": 5}}
    solved(manufactured(SQUARE, "x*y"), out=tmp_path, lines=lines, parameters={"w": 0.5})
    (path,) = (tmp_path / "runs/001").glob("line-*")
    assert path.name == file_name(name) == "line-%2E.%2FA-b%20c%2F%3Cé%3E%24%2541.csv"
    assert line_name(path.name) == name
    assert f"runs/001/{path.name}" in read_manifest(tmp_path)
    header, rows = table(path)
    assert header == ["distance", "x", "y", "u"]
    assert rows[:, 0] == pytest.approx([0, 0.25, 0.5, 0.75, 1])
    assert rows[:, 3] == pytest.approx(rows[:, 1] * rows[:, 2])


SLIT = {
    "polygon": [[0, 0], [1, 0], [1, 1], [0, 1]],
    "holes": [{"polygon": [[0.50011, 0.2], [0.50012, 0.2], [0.50012, 0.8], [0.50011, 0.8]]}],
}


@pytest.mark.parametrize(
    ("domain", "lines", "words"),
    [
        (SQUARE, {"a": {"from": [0, 0], "to": [2, 0]}}, r"lines.a.to.*\(2, 0\) is outside"),
        (SQUARE, {"a": {"from": 0, "to": 1}}, "lines.a.from.*needs 2 coordinate"),
        (SQUARE, {"a": {"from": [0, 0], "to": [0, 0]}}, "ends where it starts"),
        (SQUARE, {"a": {"from": [0, 0], "to": [1, 0], "points": 1}}, "lines.a.points"),
        (SQUARE, {"from": [0, 0], "to": [1, 0]}, "needs a name"),
        (SQUARE, {name: {"from": [0, 0], "to": [1, 0]} for name in "aA"}, "cannot tell"),
        (L_DOMAIN, {"a": {"from": [-0.1, -1], "to": [1, 0.1], "points": 2}}, "leaves the domain"),
        (SLIT, {"a": {"from": [0, 0.5], "to": [1, 0.5]}}, r"leaves the domain, as at \(0.5001"),
    ],
)
def test_a_bad_line_is_named(domain, lines, words):
    problem = {"type": "laplace", "domain": domain, "boundary": {"default": 0}}
    with pytest.raises(InputError, match=words):
        fem_cli.run({"problem": problem, "lines": lines})


def swing(**coefficients):
    """At x = 1/2 it is sin(t)/4, which the basis holds exactly."""
    config = manufactured(
        {"x": [0, 1]}, "x*(1 - x)*sin(t)", None, "heat", initial=0, **coefficients
    )
    return config | {"basis": "lagrange:2", "mesh": {"cells": 2}, "probes": [0.5]}


@pytest.mark.parametrize(
    ("time", "coefficients", "tolerance"),
    [
        ({"steps": 100}, {}, 1e-3),
        ({"steps": 25, "scheme": "sdirk"}, {}, 1e-5),
        ({"steps": 25, "scheme": "sdirk"}, {"reaction": "u"}, 1e-5),
    ],
)
def test_crossings_have_the_accuracy_of_the_scheme(time, coefficients, tolerance):
    time = {"end": 5, "levels": [0.2, -0.1, 0, 0.3], **time}
    rising, falling, at_once, never = fem_cli.run(swing(**coefficients) | {"time": time}).crossings
    assert rising == pytest.approx([math.asin(0.8)], abs=tolerance)
    assert falling == pytest.approx([math.pi + math.asin(0.4)], abs=tolerance)
    assert (at_once, never) == ([0], [None])


def test_chosen_steps_find_an_early_crossing_that_the_end_has_forgotten():
    sealed = {"default": {"neumann": 0}}
    config = unit(1, sealed, "heat", initial=2, reaction=30, source=30) | {"accuracy": 1e-4}
    run = solved(config, mesh={"cells": 1}, probes=[0.5], time={"end": 0.4, "levels": [1.5]})
    assert run.crossings[0] == pytest.approx([math.log(2) / 30], abs=2e-4 / 15)


def test_a_level_that_is_passed_twice_within_a_step_is_found():
    crossings = Crossings([0.21, 0.26], np.zeros(1))
    crossings.note(1.0, np.zeros(1), -np.ones(1))  # t (1 - t)
    assert crossings.times.ravel() == pytest.approx([0.3, math.nan], nan_ok=True)


def test_each_field_has_its_own_crossings():
    sealed = {"initial": 0, "boundary": {"default": {"neumann": 0}}}
    fields = {"u": sealed | {"source": 1}, "v": sealed | {"source": "2*u"}}
    config = {"problem": {"type": "heat", "domain": {"x": [0, 1]}, "fields": fields}}
    run = solved(config, probes=[0, 1], time={"end": 3, "steps": 4, "scheme": "sdirk", "levels": 2})
    assert run.crossings[0] == pytest.approx([2, 2])
    assert run.fields["v"]["crossings"][0] == pytest.approx([math.sqrt(2)] * 2)


def test_levels_need_probes():
    with pytest.raises(InputError, match=r"time\.levels.*probes"):
        fem_cli.run(swing() | {"probes": [], "time": {"end": 1, "levels": [1]}})


def test_the_summary_shows_every_answer():
    run = fem_cli.run(
        swing()
        | {"time": {"end": math.pi / 2, "steps": 20, "scheme": "sdirk", "levels": [0.125, 1]}}
    )
    facts = dict(summary(run.record))
    assert facts["maximum"].startswith(("0.25", "0.24999")) and facts["maximum"].endswith("at 0.5")
    assert facts["gradients"] == "0"
    assert facts["flux in"].startswith(("left -1", "left -0.9999"))
    assert facts["reaches 0.125"].startswith("t = 0.5235")
    assert facts["reaches 1"] == "never"


def test_the_figures_hold_every_run(tmp_path):
    config = swing() | {"time": {"end": 2, "levels": [0.2]}, "lines": {"$a": {"from": 1, "to": 0}}}
    fem_cli.compare(config, vary={"time.steps": [10, 20]}, out=tmp_path)
    saved = Saved(load_results(tmp_path), tmp_path)
    (line,), (probes,) = line_figures(saved), probe_figure(saved)
    middles = [curve.get_ydata()[50] for curve in line.figure.axes[0].lines]
    assert middles == pytest.approx([math.sin(2) / 4] * 2, abs=1e-3)
    assert "along the line $a" in line.caption
    coarse, fine, level, rings = probes.figure.axes[0].lines
    assert (len(coarse.get_xdata()), level.get_ydata()[0]) == (11, 0.2)
    assert fine.get_ydata() == pytest.approx(np.sin(fine.get_xdata()) / 4, abs=1e-3)
    assert rings.get_xdata() == pytest.approx([math.asin(0.8)] * 2, abs=0.02)
