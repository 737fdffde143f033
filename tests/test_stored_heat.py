"""The start of a heat problem keeps the heat that each material stores."""

import math

import pytest

import fem_cli

DISC = {"circle": {"center": [0.5, 0.5], "radius": 0.2}}
BLOCK = {"x": [0, 0.5], "y": [0, 0.25]}


def settled(domain, capacity, basis, mesh):
    """The temperature at which an insulated body ends, if its material starts at 100."""
    problem = {
        "type": "heat",
        "domain": domain,
        "capacity": capacity,
        "initial": {"hot": 100, "default": 0},
        "boundary": {"default": {"neumann": 0}},
    }
    time = {"end": 1000, "steps": 10, "scheme": "backward-euler"}
    config = {"problem": problem, "time": time, "basis": basis, "mesh": mesh}
    return fem_cli.run(config, {"measure.error_estimate": False}).mean


@pytest.mark.parametrize("basis", ["hat", "lagrange:3", "bspline:3"])
@pytest.mark.parametrize("other", [1, 1e-3])
def test_two_rods_settle_at_the_mean_by_capacity(basis, other):
    domain = {"x": [0, 1], "materials": {"hot": {"x": [0, 0.25]}}}
    found = settled(domain, {"hot": 5, "default": other}, basis, {"cells": 4})
    assert found == pytest.approx(125 / (1.25 + 0.75 * other), rel=1e-9)


@pytest.mark.parametrize(
    ("shape", "area", "basis"),
    [(BLOCK, 0.125, "hat"), (BLOCK, 0.125, "bspline:4"), (DISC, 0.04 * math.pi, "lagrange:4")],
)
def test_an_inclusion_keeps_its_heat(shape, area, basis):
    domain = {"x": [0, 1], "y": [0, 1], "materials": {"hot": shape}}
    found = settled(domain, {"hot": 5, "default": 1}, basis, {"size": 0.25})
    assert found == pytest.approx(500 * area / (1 + 4 * area), rel=1e-9)


def test_a_capacity_that_uses_u_is_taken_at_the_start():
    domain = {"x": [0, 1], "materials": {"hot": {"x": [0, 0.25]}}}
    found = settled(domain, {"hot": "5 + 1e-9*u", "default": 1}, "hat", {"cells": 4})
    assert found == pytest.approx(62.5, rel=1e-6)
