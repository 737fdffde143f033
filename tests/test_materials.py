"""Materials on boxes, polygons and discs."""

import math

import numpy as np
import pytest

import fem_cli
from fem_cli.errors import InputError, Unsuitable
from tests.support import codes, manufactured, message_of

SQUARE = {"x": [0, 1], "y": [0, 1]}
AS_POLYGON = {
    "polygon": [[0, 0], [1, 0], [1, 1], [0, 1]],
    "edges": ["bottom", "right", "top", "left"],
}
ACROSS = {"left": 0, "right": 1, "default": {"neumann": 0}}
QUICK = {"measure": {"error_estimate": False}}


def solve(domain, boundary=ACROSS, kind="laplace", settings=None, **coefficients):
    problem = {"type": kind, "domain": domain, "boundary": boundary, **coefficients}
    return fem_cli.run({"problem": problem, **QUICK, **(settings or {})})


def disc(x, y, radius):
    return {"circle": {"center": [x, y], "radius": radius}}


def kinked(domain, **more):
    """The flux is 3 cos(3 x) on both sides of x = 0.3."""
    exact = {"foam": "sin(3*x)", "default": "sin(0.9) + (sin(3*x) - sin(0.9))/20"}
    domain = domain | {"materials": {"foam": {"x": [-5, 0.3]}}}
    return manufactured(domain, exact, diffusion={"foam": 1, "default": 20}, **more) | QUICK


@pytest.mark.parametrize(
    ("outline", "mesh"),
    [
        ({"x": [0, 1]}, {"cells": 3}),
        ({"x": [0, 1]}, {"nodes": {"x": [0, "0.1 + 0.2", 0.9, 1]}, "refine": 1}),
        (SQUARE, {"size": 0.3}),
        (SQUARE, {"cells": 2, "shape": "triangle"}),
        (SQUARE | {"z": [0, 1]}, {"cells": 2}),
        (SQUARE | {"z": [0, 1]}, {"cells": 2, "shape": "triangle"}),
        (AS_POLYGON, {"size": 0.4}),
    ],
)
def test_layers_add_their_resistances(outline, mesh):
    # The foil cuts into the brick, which reaches past the wall.
    materials = {"brick": {"x": [0.3, 7]}, "foil": {"x": [0.6, 0.6001]}}
    diffusion = {"brick": 2, "foil": 1e-4, "default": 0.5}
    run = solve(outline | {"materials": materials}, diffusion=diffusion, settings={"mesh": mesh})
    assert run.energy == pytest.approx(1 / (0.3 / 0.5 + 0.6999 / 2 + 1), rel=1e-8)
    assert run.unknowns < 200
    assert not codes(run)


@pytest.mark.parametrize(
    ("basis", "order"),
    [("hat", 2), ("lagrange:3", 4), ("bspline:2", 3), ("bspline:4", 5), ("trig-spline", 4)],
)
def test_every_family_keeps_its_order_across_a_face(basis, order):
    config = kinked({"x": [0, 1]}) | {"basis": basis}
    runs = fem_cli.compare(config, vary={"mesh.cells": [16, 32]})
    assert runs[1].orders["l2"] == pytest.approx(order, abs=0.25)
    assert not codes(runs[1])


def test_a_family_that_is_not_local_starts_anew_at_a_face():
    domain = {"x": [0, 1], "materials": {"foam": {"x": [0, 0.3]}}}
    settings = {"basis": "optimal-spline", "probes": [0.3]}
    run = solve(
        domain, {"left": 0, "right": 1}, diffusion={"foam": 1, "default": 7}, settings=settings
    )
    assert run.probes == pytest.approx([0.75], abs=1e-4)


def test_splines_bend_where_periodic_sides_join_two_materials():
    # u' is x - 1/4 in the left half, and (x - 3/4) * -1/5 in the right half.
    domain = {"x": [0, 1], "materials": {"soft": {"x": [0, 0.5]}}}
    coefficients = {"diffusion": {"soft": 1, "default": 5}, "source": {"soft": -1, "default": 1}}
    settings = {"basis": "bspline:2", "mesh": {"cells": 4}, "probes": [0, 0.25, 0.75]}
    run = solve(domain, {}, "poisson", settings, periodic="x", **coefficients)
    assert np.diff(run.probes) == pytest.approx([-1 / 32, 1 / 32 + 1 / 160], abs=1e-12)


def test_a_thin_layer_does_not_distort_the_order():
    config = kinked({"x": [0, 1]})
    config["problem"]["domain"]["materials"] |= {
        f"foil{k}": {"x": [k / 10, k / 10 + 1e-4]} for k in range(4, 10)
    }
    runs = fem_cli.compare(config, vary={"mesh.cells": [10, 20]})
    assert runs[1].orders["l2"] == pytest.approx(2, abs=0.1)


def test_a_lagged_pipe_loses_what_the_formula_says():
    domain = {"r": [1, 2], "materials": {"steel": {"r": [1, 1.13]}}}
    diffusion, settings = {"steel": 40, "default": 0.1}, {"basis": "lagrange:5"}
    boundary = {"left": 1, "right": 0}
    run = solve(domain, boundary, settings=settings, diffusion=diffusion, coordinates="cylindrical")
    resistance = math.log(1.13) / 40 + math.log(2 / 1.13) / 0.1
    assert run.energy == pytest.approx(2 * math.pi / resistance, rel=1e-10)


def test_step_families_take_faces_that_fit_and_name_a_count_that_does():
    config = kinked({"x": [0, 1]}) | {"basis": "oaeg"}
    with pytest.raises(Unsuitable, match=r"set mesh\.cells: 20, or use a Galerkin"):
        fem_cli.run(config)
    runs = fem_cli.compare(config, vary={"mesh.cells": [20, 40]})
    assert runs[1].orders["nodal"] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("outline", [{"x": [0, 1]}, SQUARE, AS_POLYGON])
def test_an_accuracy_is_met(outline):
    config = kinked(outline) | {"basis": "lagrange:2", "accuracy": 1e-4, "mesh": {"cells": 2}}
    config["problem"]["domain"]["materials"]["unused"] = {"x": [0.71, 0.77]}
    run = fem_cli.run(config | {"measure": {}})
    assert run.status == "converged"
    assert run.errors["l2"] < 1e-4


@pytest.mark.parametrize("outline", [SQUARE, AS_POLYGON])
def test_heat_evens_out_by_the_capacities(outline):
    materials = {"low": {"y": [0, 0.37]}, "hot": {"x": [0.2, 0.6], "y": [0.2, 0.5]}}
    settings = {"time": {"end": 400, "steps": 20, "scheme": "backward-euler"}, "mesh": {"cells": 3}}
    settings["time"]["initial"] = "project"
    run = solve(
        outline | {"materials": materials},
        {"default": {"neumann": 0}},
        "heat",
        settings | {"probes": [[1, 1]]},
        capacity={"low": 3, "hot": 1, "default": 1},
        initial=0,
        source={"hot": "1/400", "default": 0},
        diffusion=1e5,
    )
    capacity = 1 + 2 * (0.37 - 0.4 * 0.17)
    assert run.probes == pytest.approx([0.4 * 0.3 / capacity], rel=1e-5)


@pytest.mark.parametrize("outline", [SQUARE, AS_POLYGON])
def test_tensors_convection_and_the_solution_go_by_material(outline):
    # The flux across x = 0.3 is 2 on both sides.
    config = manufactured(
        outline | {"materials": {"a": {"x": [0, 0.3]}}},
        {"a": "x + y", "default": "0.3 + (x - 0.3)/4 + y"},
        diffusion={"a": [[1.5, 0.5], [0.5, 1]], "default": [8, 3]},
        convection=[{"a": 1, "default": 0}, 2],
        reaction={"a": "u", "default": 1},
    )
    run = fem_cli.run(config | QUICK | {"mesh": {"cells": 3}})
    assert run.errors["max"] < 1e-9
    assert not codes(run)


def test_a_flux_that_jumps_at_a_circle_is_named():
    exact = {"core": "r^2", "default": "r^2"}
    domain = disc(0, 0, 1) | {"materials": {"core": disc(0, 0, 0.5)}}
    config = manufactured(domain, exact, diffusion={"core": 5, "default": 1})
    assert "flux-jump" in codes(fem_cli.run(config | QUICK | {"mesh": {"size": 0.5}}))


def test_a_round_inclusion_in_a_box_keeps_the_order():
    # The field is uniform inside, and that of a dipole is added outside.
    exact = {"core": "0.4*x", "default": "x - 0.6*0.25*x/r^2"}
    domain = {"x": [-1, 1], "y": [-1, 1], "materials": {"core": disc(0, 0, 0.5)}}
    config = manufactured(domain, exact, {"left": {"neumann": "auto"}, "default": "auto"})
    config["problem"] |= {"diffusion": {"core": 4, "default": 1}, "source": 0}
    config |= QUICK | {"basis": "lagrange:3", "mesh": {"size": 0.5}}
    runs = fem_cli.compare(config, vary={"mesh.refine": [0, 1]})
    assert runs[1].orders["l2"] > 3.6
    assert runs[1].errors["l2"] < 2e-5
    assert not codes(runs[1])


def test_a_periodic_cell_is_the_same_wherever_it_is_cut():
    def energy(materials):
        coefficients = {"diffusion": dict.fromkeys(materials, 9) | {"default": 1}, "periodic": "x"}
        settings = {"basis": "lagrange:4", "mesh": {"size": 0.2}}
        domain = SQUARE | {"materials": materials}
        return solve(domain, {"bottom": 0, "top": 1}, settings=settings, **coefficients).energy

    whole = energy({"fibre": disc(0.5, 0.45, 0.2)})
    assert energy({"fibre": disc(0.21, 0.45, 0.2)}) == pytest.approx(whole, rel=1e-5)
    halves = {"a": disc(0.07, 0.45, 0.2), "b": disc(1.07, 0.45, 0.2)}
    assert energy(halves) == pytest.approx(whole, rel=1e-5)


def test_the_order_of_the_materials_tells_runs_apart(tmp_path):
    first, second = {"a": {"x": [0, 0.6]}}, {"b": {"x": [0.4, 1]}}
    problem = {"type": "laplace", "boundary": ACROSS, "diffusion": {"a": 1, "b": 2}}
    domains = [SQUARE | {"materials": each} for each in (first | second, second | first)]
    runs = fem_cli.compare({"problem": problem, **QUICK}, vary={"problem.domain": domains})
    assert [1 / run.energy for run in runs] == pytest.approx([0.7, 0.8])


def test_a_low_order_is_put_down_to_a_corner_of_a_material():
    domain = SQUARE | {"materials": {"core": {"x": [0.5, 1], "y": [0.25, 0.5]}}}
    problem = {"type": "poisson", "domain": domain, "source": 1, "boundary": {"default": 0}}
    config = {"problem": problem | {"diffusion": {"core": 100, "default": 1}}, **QUICK}
    runs = fem_cli.compare(config | {"basis": "lagrange:2"}, vary={"mesh.cells": [4, 8, 16]})
    assert "materials meet at an angle, as at (0.5, 0.25)" in message_of(runs[2], "low-order")


@pytest.mark.parametrize("outline", [SQUARE, AS_POLYGON])
@pytest.mark.parametrize(
    ("materials", "diffusion", "key", "words"),
    [
        ({"a": {"x": [1, 2]}}, 1, "materials.a", "outside the domain"),
        ({"a": disc(2, 0.5, 1)}, 1, "materials.a", "outside the domain"),
        (
            {"a": {"x": [0, 0.2]}, "b": {"x": [0, 0.1]}, "c": {"x": [0.1, 1]}},
            1,
            "materials.a",
            "cover all",
        ),
        ({"a": {"z": [0, 1]}}, 1, "materials.a.z", "no z axis; use x or y"),
        ({"a": {"x": [0, 1], **disc(0, 0, 1)}}, 1, "materials.a.x", 'not go with "circle"'),
        ({"a": {}}, 1, "materials.a", "give a box"),
        ({"a": disc(0.5, 0.5, 1e-9)}, 1, "materials.a", "too small"),
        ({"a": {"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}}, 1, "materials.a.polygon", "crosses"),
        ({"default": {"x": [0, 0.5]}}, 1, "materials.default", "rename"),
        ({"brick": {"x": [0, 0.5]}}, {"brik": 1}, "diffusion.brik", 'did you mean "brick"'),
        ({"brick": {"x": [0, 0.5]}}, {"brick": 1}, "diffusion", "no material covers"),
        ({"a": {"x": [0, 0.5]}, "b": {"x": [0.5, 1]}}, {"a": 1}, "diffusion", "no value for b"),
        ({"a": {"x": [0.5, 0.5001]}}, {"a": -1, "default": 1}, "diffusion", "negative"),
    ],
)
def test_bad_materials_are_named(outline, materials, diffusion, key, words):
    with pytest.raises(InputError, match=f"{key}: .*{words}"):
        solve(outline | {"materials": materials}, diffusion=diffusion)


def test_names_keep_their_spelling():
    arc = {"polygon": [[0, 0], [2, 0], [0, 2]], "edges": ["a", "Far-Rim", "a"]}
    arc["arcs"] = {"Far-Rim": {"center": [0, 0]}}
    domain = SQUARE | {"materials": {"Base": arc, "Fire-Brick": {"x": [0, 0.5]}}}
    by_name = {"Fire-Brick": 1, "Base": 3}
    run = solve(domain, kind="bvp", diffusion=by_name, convection=[0, by_name])
    assert run.energy == pytest.approx(1.5)


def test_a_region_takes_materials_that_it_reaches():
    domain = SQUARE | {"inside": "y < 0.75", "materials": {"a": {"x": [0, 0.5]}}}
    settings = {"basis": "pulse", "probes": [[0.25, 0.3]]}
    run = solve(domain, diffusion={"a": 1, "default": 3}, settings=settings)
    assert run.energy == pytest.approx(1.5 * 0.75)
    with pytest.raises(InputError, match=r"materials\.a: .*outside the domain"):
        solve(domain | {"materials": {"a": {"y": [0.875, 1]}}}, settings=settings)


@pytest.mark.parametrize("outline", [SQUARE, AS_POLYGON])
def test_a_side_takes_data_by_material(outline):
    # In both layers u = x: its flux at the right is their diffusion, and a u adds 3 or 5.
    diffusion, film = {"Low": 2, "default": 7}, {"Low": 3, "default": 5}
    right = {"robin": {"a": film, "g": {"Low": 5, "default": 12}}}
    boundary = ACROSS | {"left": {"neumann": {"Low": -2, "default": -7}}, "right": right}
    domain = outline | {"materials": {"Low": {"y": [0, 0.3]}}}
    run = solve(domain, boundary, settings={"mesh": {"cells": 2}}, diffusion=diffusion, exact="x")
    assert run.errors["max"] < 1e-12
    assert not codes(run)
