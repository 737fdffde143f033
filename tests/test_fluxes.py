"""The flux through each boundary: against known values, its balance, and its order."""

import math

import numpy as np
import pytest

import fem_cli
from fem_cli.assemblers.assembler import ASSEMBLERS
from fem_cli.assemblers.tensor import TensorAssembler
from tests.support import L_SHAPE, NEUMANN, ROBIN, manufactured, unit

SQUARE = {"x": [0, 1], "y": [0, 1]}
QUICK = {"measure": {"error_estimate": False}}
TRIANGLES = {"shape": "triangle"}
WAVE = "exp(x)*sin(2*y + 1)"
# The integrals of its outward derivative over the sides of the unit square.
ACROSS, ALONG = (math.cos(1) - math.cos(3)) / 2, 2 * (math.e - 1)
WAVE_FLUXES = {
    "left": -ACROSS,
    "right": math.e * ACROSS,
    "bottom": -ALONG * math.cos(1),
    "top": ALONG * math.cos(3),
}


def solved(config, basis="hat", cells=6, mesh=None, **sections):
    mesh = {"cells": cells, **(mesh or {})}
    return fem_cli.run(config | QUICK | {"basis": basis, "mesh": mesh} | sections)


def total(run):
    return sum(run["flux"].values())


@pytest.mark.parametrize(
    ("basis", "mesh", "order", "bound"),
    [
        ("hat", None, 2, 1e-2),
        ("lagrange:2", None, 3, 1e-4),
        ("trig-spline", None, 3, 1e-5),
        ("hat", TRIANGLES, 2, 1e-2),
        ("lagrange:3", TRIANGLES, 4, 2e-6),
        ("oaeg", None, 1.8, 2e-2),
    ],
)
def test_each_side_converges_though_its_corners_are_shared(basis, mesh, order, bound):
    gaps = []
    for cells in (8, 16):
        run = solved(manufactured(SQUARE, WAVE), basis, cells, mesh)
        gaps.append(max(abs(run.flux[name] - flux) for name, flux in WAVE_FLUXES.items()))
        assert run.errors["flux"] == pytest.approx(gaps[-1], rel=1e-4)
    assert gaps[1] < bound
    assert math.log2(gaps[0] / gaps[1]) > order - 0.2


@pytest.mark.parametrize(
    ("basis", "mesh"),
    [("hat", None), ("bspline:3", None), ("lagrange:2", TRIANGLES), ("oaeg", None)],
)
def test_fluxes_balance_the_sources(basis, mesh):
    boundary = {"left": 0, "bottom": "x", "right": {"neumann": 2}, "top": {"robin": {"a": 3}}}
    # The second source is nearer to a corner than any centre of a cell.
    sources = [{"at": [0.4, 0.5], "strength": 2}, {"at": [0.02, 0.97], "strength": 0.5}]
    config = unit(2, boundary, source="1 + x", reaction=2, diffusion=[1, 3], point_sources=sources)
    run = solved(config, basis, mesh=mesh)
    assert total(run) + 1.5 + 2.5 == pytest.approx(2 * run.integral, abs=1e-11)
    assert run.flux["right"] == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize(("basis", "mesh"), [("hat", None), ("hat", TRIANGLES), ("oaeg", None)])
def test_nonlinear_fluxes_balance(basis, mesh):
    boundary = {"left": 1, "top": "1 + x", "default": {"neumann": "-u^4/10"}}
    config = unit(2, boundary, diffusion="1 + u^2", source="3 - u")
    run = solved(config, basis, mesh=mesh)
    assert total(run) + 3 - run.integral == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("basis", ["lagrange:5", "collocation:5"])
def test_kirchhoff_s_transform_gives_the_flux_of_a_nonlinear_wall(basis):
    run = solved(unit(1, {"left": 0, "right": 1}, diffusion="1 + u^2"), basis)
    assert run.flux == pytest.approx({"left": -4 / 3, "right": 4 / 3}, abs=1e-9)


@pytest.mark.parametrize(
    ("basis", "tolerance"), [("lagrange:4", 1e-9), ("collocation:4", 1e-8), ("oaeg", 2e-3)]
)
@pytest.mark.parametrize(
    ("coordinates", "flow"),
    [("cylindrical", 2 * math.pi / math.log(2)), ("spherical", 8 * math.pi)],
)
def test_radial_fluxes_are_those_of_the_real_body(basis, tolerance, coordinates, flow):
    problem = {"type": "laplace", "domain": {"r": [1, 2]}, "boundary": {"left": 1, "right": 0}}
    run = solved({"problem": problem | {"coordinates": coordinates}}, basis, 16)
    assert run.flux == pytest.approx({"left": flow, "right": -flow}, rel=tolerance)


@pytest.mark.parametrize("mesh", [None, TRIANGLES])
def test_the_flux_of_a_tensor_is_conormal(mesh):
    run = solved(manufactured(SQUARE, "x + 2*y", diffusion=[[2, 0.5], [0.5, 1]]), mesh=mesh)
    assert run.flux == pytest.approx({"left": -3, "right": 3, "bottom": -2.5, "top": 2.5})


def test_supg_finds_the_flux_of_a_layer_that_the_mesh_misses():
    config = unit(1, {"left": 0, "right": 1}, diffusion=1e-4, convection=[2])
    assert solved(config, stabilisation="supg").flux == pytest.approx({"left": 0, "right": 2})


@pytest.mark.parametrize(
    ("basis", "mesh", "tolerance"),
    [("bspline:3", None, 3e-3), ("lagrange:3", TRIANGLES, 1e-3), ("oaeg", None, 0.1)],
)
def test_what_leaves_by_a_periodic_side_enters_by_the_other(basis, mesh, tolerance):
    boundary = {"bottom": "auto", "top": "auto"}
    config = manufactured(SQUARE, "sin(2*pi*x)*exp(y) + y", boundary, periodic=["x"])
    run, through = solved(config, basis, 12, mesh), 2 * math.pi * (math.e - 1)
    wanted = {"left": -through, "right": through, "bottom": -1, "top": 1}
    assert run.flux == pytest.approx(wanted, abs=tolerance)
    assert run.flux["left"] == -run.flux["right"]


def test_a_pure_neumann_problem_has_the_fluxes_of_its_data():
    run = solved(manufactured(SQUARE, WAVE, {"default": NEUMANN}), "trig")
    assert run.flux == pytest.approx(WAVE_FLUXES, abs=1e-10)


@pytest.mark.parametrize("mesh", [None, TRIANGLES])
def test_faces_that_share_edges_in_three_dimensions(mesh):
    cube = SQUARE | {"z": [0, 1]}
    run = solved(manufactured(cube, "x*y + z^2 - 3*x"), "lagrange:2", 2, mesh)
    assert list(run.flux.values()) == pytest.approx([2.5, -2.5, -0.5, 0.5, 0, 2], abs=1e-10)


@pytest.mark.parametrize(
    "domain",
    [
        {"polygon": [[0, 0], [1, 0], [1.4, 1], [0.4, 1]], "edges": list("abcd")},
        {"polygon": [[0, 0], [1, 0], [0.4, 1]], "edges": list("abc")},
    ],
)
def test_step_families_on_polygons(domain):
    config = manufactured(domain, "exp(x)*sin(y)", {"a": ROBIN, "default": "auto"})
    coarse, fine = (solved(config, "oaeg", cells) for cells in (8, 16))
    assert total(fine) == pytest.approx(0, abs=1e-11)
    assert fine.errors["flux"] < min(0.6 * coarse.errors["flux"], 0.05)


def test_curved_cells_give_the_flux_through_a_pipe():
    outside, inside = ({"circle": {"center": [0, 0], "radius": r}} for r in (2, 1))
    domain = outside | {"edges": ["outer"], "holes": [inside | {"edges": ["inner"]}]}
    problem = {"type": "laplace", "domain": domain, "boundary": {"inner": 1, "outer": 0}}
    run = solved({"problem": problem}, "lagrange:4", mesh={"cells": None, "size": 0.5})
    flow = 2 * math.pi / math.log(2)
    assert run.flux == pytest.approx({"inner": flow, "outer": -flow}, rel=1e-6)
    assert run.steepest["value"] == pytest.approx(1 / math.log(2), rel=2e-3)


def test_a_step_family_in_a_ring():
    domain = {"x": [-2, 2], "y": [-2, 2], "inside": "x^2 + y^2 > 1"}
    run = solved(manufactured(domain, "log(x^2 + y^2)/2"), "oaeg", 32)
    assert total(run) == pytest.approx(0, abs=1e-10)
    assert run.flux["curve"] == pytest.approx(-2 * math.pi, rel=5e-3)


@pytest.mark.parametrize("basis", ["hat", "oaeg"])
@pytest.mark.parametrize(
    ("scheme", "weights"), [("backward-euler", [0, -1, 1]), ("bdf2", [0.5, -2, 1.5])]
)
def test_what_enters_is_stored(basis, scheme, weights):
    boundary = {"left": "1 + t", "bottom": "1 + t", "default": {"robin": {"a": 1}}}
    config = unit(2, boundary, "heat", capacity=3, source=2, initial=1)
    run = solved(config, basis, time={"end": 0.5, "steps": 5, "scheme": scheme})
    stored = 3 * np.dot(weights, run.history[-3:, 1]) / 0.1
    assert total(run) + 2 == pytest.approx(stored, abs=1e-11)


@pytest.mark.parametrize(
    ("time", "bound"),
    [
        ({"steps": 40}, 2e-4),
        ({"steps": 10, "scheme": "sdirk"}, 1e-5),
        ({"steps": 40, "mass": "lumped"}, 2e-4),
    ],
)
@pytest.mark.parametrize("capacity", [1, "1 + u"])
def test_the_storage_term_keeps_the_order(time, bound, capacity):
    """Without it, the error would be about the cell's length."""
    config = manufactured(
        {"x": [0, 1]}, "exp(x - t)", None, "heat", capacity=capacity, initial="auto"
    )
    run = solved(config, "lagrange:3", 4, time={"end": 0.5, **time})
    wanted = {"left": -math.exp(-0.5), "right": math.exp(0.5)}
    assert run.flux == pytest.approx(wanted, abs=bound)


def test_each_field_has_its_own_fluxes():
    fields = {
        "u": {"boundary": {"left": 0, "right": 1}},
        "v": {"diffusion": "1 + u", "boundary": {"left": 0, "right": 1}},
    }
    run = solved(
        {"problem": {"type": "bvp", "domain": {"x": [0, 1]}, "fields": fields}}, "lagrange:4"
    )
    assert run.flux == run.fields["u"]["flux"] == pytest.approx({"left": -1, "right": 1})
    assert run.fields["v"]["flux"]["right"] == pytest.approx(1 / math.log(2))


def test_the_flux_of_a_mode_balances_its_eigenvalue():
    run = solved(unit(2, kind="eigen"), "lagrange:3", 4, eigen={"count": 1})
    assert total(run) == pytest.approx(-run.eigenvalues[0] * run.integral, abs=1e-9)
    assert run.flux["top"] == pytest.approx(-4, abs=1e-3)


def test_an_ode_problem_has_none():
    boundary = {"left": ["y = 0"], "right": ["y = 1"]}
    problem = {
        "type": "ode",
        "domain": {"x": [0, 1]},
        "equations": ["y'' = y"],
        "boundary": boundary,
    }
    assert fem_cli.run({"problem": problem})["flux"] is None


def test_a_plugin_that_changes_the_equations_inherits_no_fluxes(monkeypatch):
    class Doubled(TensorAssembler):
        def load(self):
            return 2 * super().load()

    monkeypatch.setitem(ASSEMBLERS, "tensor", Doubled)
    run = solved(unit(1, source=1))
    assert run.flux is None
    assert run.maximum["value"] == pytest.approx(0.25)


def test_a_singular_flux_has_no_error_that_quadrature_would_falsify():
    domain = {"polygon": L_SHAPE, "edges": list("abcdef")}
    run = solved(
        manufactured(domain, "r^(2/3)*sin(2*theta/3)"),
        "lagrange:2",
        mesh={"cells": None, "size": 0.25},
    )
    assert run.errors["flux"] is None
    assert run.flux["a"] == pytest.approx(-1, abs=0.05)  # the error goes with h^(2/3)


def test_fluxes_have_estimates_orders_and_limits():
    config = unit(1, {"left": 0, "right": 1}, reaction=4) | {"compare": {"mesh.cells": [4, 8, 16]}}
    finest, true = fem_cli.compare(config)[-1], 2 / math.tanh(2)
    error = abs(finest.flux["right"] - true)
    assert finest.estimated_errors["flux"] == pytest.approx(error, rel=0.1)
    assert finest.extrapolated["orders"]["flux"]["right"] == pytest.approx(2, abs=0.05)
    assert abs(finest.extrapolated["flux"]["right"] - true) < error / 100

    config["problem"]["exact"] = "sinh(2*x)/sinh(2)"
    config["expect"] = {"flux.left": {"at_most": 0}, "flux.right": {"at_most": 0}}
    finest = fem_cli.compare(config)[-1]
    assert finest.orders["flux"] == pytest.approx(2, abs=0.05)
    assert ["flux.right" in message for message in finest.missed] == [True]


def test_a_flux_that_is_exact_but_for_rounding_has_no_order():
    config = manufactured({"x": [0, 1]}, "x^4", diffusion=1e9) | {"compare": {"mesh.cells": [4, 8]}}
    assert fem_cli.compare(config)[-1].orders["flux"] is None
