"""Several fields, solved as one block system."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fem_cli
from tests.support import NEUMANN, box

INSULATED = {"default": {"neumann": 0}}


def system(domain, fields, kind="bvp", **shared):
    return {"problem": {"type": kind, "domain": domain, "fields": fields, **shared}}


def pair(dimension):
    along = " + y" if dimension == 2 else ""
    fields = {
        "a": {
            "exact": f"sin(2*x{along})",
            "diffusion": "1 + b^2",
            "reaction": "b_x",
            "source": "auto",
            "boundary": {"default": "auto"},
        },
        "b": {
            "exact": f"exp(x{along})/2",
            "convection": ["a_x", "a"][:dimension],
            "source": "auto",
            "boundary": {"right": NEUMANN, "default": "auto"},
        },
    }
    return system(box(dimension), fields)


@pytest.mark.parametrize(
    ("dimension", "basis", "shape", "order", "error"),
    [
        (1, "hat", "box", 2, 2e-3),
        (1, "bspline:3", "box", 4, 1e-6),
        (2, "lagrange:2", "triangle", 3, 5e-5),
    ],
)
def test_each_field_converges_at_the_order_of_the_basis(dimension, basis, shape, order, error):
    coarse, fine = (
        fem_cli.run(pair(dimension) | {"basis": basis, "mesh": {"cells": n, "shape": shape}})
        for n in (8, 16)
    )
    for name in "ab":
        before, after = (run.fields[name]["errors"]["l2"] for run in (coarse, fine))
        assert math.log2(before / after) == pytest.approx(order, abs=0.15)
        assert after < error
    assert fine.errors == fine.fields["a"]["errors"]
    assert fine.nonlinear["iterations"] <= 7


def test_probes_and_saved_values_of_each_field_and_a_rerun(tmp_path):
    config = pair(1) | {"basis": "lagrange:4", "probes": [0.3], "nonlinear": {"guess": {"b": 1}}}
    run = fem_cli.run(config, out=tmp_path / "out", save=["field"])
    assert run.fields["a"]["probes"] == pytest.approx([math.sin(0.6)], abs=1e-8)
    assert run.fields["b"]["probes"] == pytest.approx([math.exp(0.3) / 2], abs=1e-8)
    assert run.fields["b"]["integral"] == pytest.approx((math.e - 1) / 2, abs=1e-10)
    assert run.solution([0.7], field="b") == pytest.approx(math.exp(0.7) / 2, abs=1e-8)
    (saved,) = tmp_path.rglob("field.csv")
    columns = np.genfromtxt(saved, delimiter=",", names=True)
    assert columns["a"] == pytest.approx(np.sin(2 * columns["x"]), abs=1e-8)
    assert columns["b"] == pytest.approx(np.exp(columns["x"]) / 2, abs=1e-8)
    assert fem_cli.run(tmp_path / "out" / "config.yaml").fields == run.fields


@pytest.mark.parametrize("solver", ["direct", "gmres"])
@pytest.mark.parametrize(("kelvin", "volt"), [(1, 1), (1e-9, 1e8), (1e9, 1e-8)])
def test_a_thermistor_in_any_units(solver, kelvin, volt):
    """Kohlrausch: with the conductivity 1 / (1 + T), T + T^2 / 2 is U^2 / 8 in the middle."""
    conductivity = f"1/(1 + T/{kelvin})"
    fields = {
        "T": {"source": f"{kelvin}*(V_x/{volt})^2*{conductivity}", "boundary": {"default": 0}},
        "V": {"diffusion": f"{volt}*{conductivity}", "boundary": {"left": 0, "right": 5 * volt}},
    }
    sections = {"basis": "lagrange:4", "mesh": {"cells": 8}, "probes": [0.5], "solver": solver}
    run = fem_cli.run(system(box(1), fields) | sections)
    assert run.probes[0] / kelvin == pytest.approx(math.sqrt(1 + 25 / 4) - 1, rel=1e-7)
    assert run.nonlinear["iterations"] <= 7
    assert run.warnings == []


@pytest.mark.parametrize("method", ["newton", "picard"])
def test_a_small_field_is_not_hidden_by_a_large_one(method):
    fields = {
        "large": {"source": 1e12, "boundary": {"default": 0}},
        "small": {"source": "2e-12*exp(1e12*small)", "boundary": {"default": 0}},
    }
    sections = {"solver": "cg", "nonlinear": {"method": method}}
    alone = system(box(1), {"small": fields["small"]}) | sections
    together = fem_cli.run(system(box(1), fields) | sections)
    assert together.fields["small"]["mean"] / fem_cli.run(alone).mean == pytest.approx(1, abs=1e-9)


def test_a_uniform_brusselator_follows_its_rate_equations():
    fields = {
        "u": {"source": "1 + u^2*v - 4*u", "initial": 1.5},
        "v": {"source": "3*u - u^2*v", "initial": 3, "diffusion": 10},
    }
    config = system(box(1), fields, "heat", periodic=["x"]) | {"mesh": {"cells": 4}}
    expected = solve_ivp(
        lambda t, y: [1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]],
        (0, 1),
        [1.5, 3],
        rtol=1e-10,
        atol=1e-12,
    ).y[:, -1]
    errors = []
    for steps in (20, 40):
        time = {"time": {"end": 1, "steps": steps}}
        run = fem_cli.run(config | time, {"measure.error_estimate": False})
        errors.append(np.abs([run.fields[name]["mean"] for name in "uv"] - expected).max())
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)
    assert errors[1] < 2e-3


def test_a_steady_state_that_no_boundary_fixes():
    """Schnakenberg's kinetics rest at u = 1 and v = 0.9."""
    fields = {
        "u": {"source": "0.1 - u + u^2*v", "boundary": INSULATED},
        "v": {"source": "0.9 - u^2*v", "diffusion": 10, "boundary": INSULATED},
    }
    run = fem_cli.run(system(box(1), fields))
    assert [run.fields[name]["mean"] for name in "uv"] == pytest.approx([1, 0.9], rel=1e-9)
