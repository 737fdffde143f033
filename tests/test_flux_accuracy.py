"""`norm: flux` refines until the fluxes are right, and the largest gradient has an estimate."""

import math

import pytest

import fem_cli

HOLE = {"circle": {"center": [0.8, 0], "radius": 1}, "edges": ["core"]}
ECCENTRIC = {
    "type": "laplace",
    "domain": {"circle": {"center": [0, 0], "radius": 2}, "edges": ["shield"], "holes": [HOLE]},
    "boundary": {"core": 1, "shield": 0},
}
CAPACITANCE = 2 * math.pi / math.acosh((4 + 1 - 0.8**2) / 4)


@pytest.mark.parametrize(("basis", "accuracy"), [("lagrange:2", 1e-5), ("lagrange:auto", 1e-9)])
def test_the_capacitance_of_an_eccentric_cable(basis, accuracy):
    config = {"problem": ECCENTRIC, "basis": basis, "mesh": {"size": 1}}
    run = fem_cli.run(config, {"accuracy": accuracy, "norm": "flux"})
    assert len(run.adaptation) > 1
    assert run.flux["core"] == pytest.approx(CAPACITANCE, rel=accuracy)


@pytest.mark.parametrize("scheme", ["sdirk", "crank-nicolson"])
@pytest.mark.parametrize("basis", ["hat", "pulse"])
def test_the_flux_at_the_end_of_a_decay(basis, scheme):
    problem = {
        "type": "heat",
        "domain": {"x": [0, 1]},
        "initial": "sin(pi*x)",
        "boundary": {"default": 0},
    }
    time = {"end": 0.1, "scheme": scheme, "snapshots": [0.05]}
    config = {"problem": problem, "time": time, "basis": basis, "accuracy": 1e-4, "norm": "flux"}
    expected = -math.pi * math.exp(-0.1 * math.pi**2)
    assert fem_cli.run(config).flux["left"] == pytest.approx(expected, rel=1e-4)


def test_a_flux_that_sums_to_nothing_is_reached_at_once():
    domain = {"circle": {"center": [0, 0], "radius": 1}}
    problem = {"type": "laplace", "domain": domain, "boundary": {"default": "x"}}
    run = fem_cli.run({"problem": problem, "accuracy": 1e-8, "norm": "flux"})
    assert (run.status, len(run.adaptation)) == ("converged", 1)


def test_an_ode_has_no_flux():
    problem = {
        "type": "ode",
        "domain": {"x": [0, 1]},
        "equations": ["u'' = 1"],
        "boundary": {"default": ["u = 0"]},
    }
    with pytest.raises(fem_cli.InputError, match="norm: an ode problem has no flux"):
        fem_cli.run({"problem": problem, "norm": "flux"})


def test_the_largest_gradient_comes_with_its_error():
    hole = {"circle": {"center": [0, 0], "radius": 0.5}, "edges": ["core"]}
    problem = ECCENTRIC | {"domain": ECCENTRIC["domain"] | {"holes": [hole]}}
    steepest = fem_cli.run({"problem": problem, "mesh": {"size": 0.4}}).steepest
    error = abs(steepest["value"] - 2 / math.log(4))
    assert error > 0.01
    assert steepest["estimated_error"] == pytest.approx(error, rel=0.5)
