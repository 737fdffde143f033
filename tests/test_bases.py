"""The contract that every registered basis keeps."""

import numpy as np
import pytest

import fem_cli
from fem_cli.bases.family import StepFamily
from fem_cli.config.choices import BASES
from tests.support import NEUMANN, ROBIN, box, manufactured

# Each family: a function of s that its space holds, and its order in L2.
# For step families, the order is that at cell centres.
STEP = ("1 + 2*s", 2)
CONTRACT = {
    "pulse": STEP,
    "oaeg:3": STEP,
    "extended-oaeg": STEP,
    "walsh:4": STEP,
    "haar:4": STEP,
    "dct:3": STEP,
    "custom": STEP,
    "hat": ("1 + 2*s", 2),
    "formula": ("1 + 2*s", 2),
    "trig:1.5": ("sin(1.5*s + 1)", 2),
    "lagrange:2": ("1 + s + s^2", 3),
    "lagrange:3": ("1 - s + s^3", 4),
    "bspline:2": ("1 + s + s^2", 3),
    "bspline:3": ("1 - s + s^3", 4),
    "trig-spline:1.5": ("(2 + s)*sin(1.5*s + 1)", 4),
    "optimal-spline:1.5": ("sin(1.5*s + 1)", 2.5),
}
OPTIONS = {
    "custom": {"family": "custom", "rows": [[1, 2], [-2, 1]]},
    "formula": {"family": "formula", "shape": "1 - abs(d)/h"},
}
SIDES = {
    1: [
        {"left": NEUMANN, "right": "auto"},
        {"default": ROBIN},
        {"default": {"mixed": {"alpha": 2, "beta": "2*x - 1", "gamma": "auto"}}},
    ],
    2: [{"left": "auto", "bottom": NEUMANN, "right": ROBIN, "top": "auto"}],
    3: [{"left": "auto", "bottom": NEUMANN, "front": ROBIN, "right": NEUMANN, "default": "auto"}],
}


def is_step(basis):
    return issubclass(BASES.get(basis.partition(":")[0]), StepFamily)


def held(basis, dimension):
    return "*".join(
        f"({CONTRACT[basis][0].replace('s', axis).replace(axis + 'in', 'sin')})"
        for axis in "xyz"[:dimension]
    )


def test_the_contract_covers_every_family():
    built_in = {
        name for name, family in BASES.choices.items() if family.__module__.startswith("fem_cli")
    }
    # Infinite elements need a corner, and collocation an interval. They have files of their own.
    assert {name.partition(":")[0] for name in CONTRACT} == built_in - {"infinite", "collocation"}


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("basis", CONTRACT)
def test_it_reproduces_what_its_space_holds_under_every_condition(basis, dimension):
    for boundary in SIDES[dimension]:
        terms = {"reaction": "1 + x", "convection": [1, "x", -0.5][:dimension]}
        terms["diffusion"] = (
            3 if is_step(basis) else ["1 + x^2", "2 + x*y", "2 + x*y + z"][dimension - 1]
        )
        config = manufactured(box(dimension), held(basis, dimension), boundary, **terms)
        run = fem_cli.run(
            config, {"basis": OPTIONS.get(basis, basis), "mesh.cells": [5, 3, 4][:dimension]}
        )
        assert run.errors["nodal" if is_step(basis) else "h1"] < 1e-9
        assert run.warnings == []


@pytest.mark.parametrize("dimension", [1, 2])
@pytest.mark.parametrize("basis", CONTRACT)
def test_its_order_on_three_meshes(basis, dimension):
    exact = "exp(x)*cos(2*x + y)" if dimension == 2 else "exp(x)*cos(2*x)"
    config = manufactured(
        box(dimension), exact, SIDES[dimension][0], diffusion="1 + x/2", reaction=1
    )
    cells = [32, 64, 128] if is_step(basis) else [16, 32, 64]
    runs = fem_cli.compare(config, {"basis": OPTIONS.get(basis, basis)}, vary={"mesh.cells": cells})
    norm, order = "nodal" if is_step(basis) else "l2", CONTRACT[basis][1]
    assert [run.orders[norm] for run in runs[1:]] == pytest.approx([order] * 2, abs=0.1)
    assert runs[-1].errors[norm] < 3 * cells[-1] ** -order


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("basis", CONTRACT)
def test_heat_that_is_linear_in_time_is_exact(basis, dimension):
    config = manufactured(
        box(dimension),
        f"(1 + 3*t)*{held(basis, dimension)}",
        SIDES[dimension][0],
        "heat",
        capacity="2 + x",
    )
    run = fem_cli.run(
        config,
        {"basis": OPTIONS.get(basis, basis), "mesh.cells": 3, "time": {"end": 0.7, "steps": 3}},
    )
    assert run.errors["nodal"] < 1e-9


@pytest.mark.parametrize("basis", [name for name in CONTRACT if not is_step(name)])
def test_uneven_nodes(basis):
    config = manufactured(box(2), held(basis, 2), SIDES[2][0], reaction=2)
    mesh = {"nodes": {"x": [0, 0.01, 0.3, 0.35, 1]}, "cells": 3, "refine": 1}
    assert (
        fem_cli.run(config, {"basis": OPTIONS.get(basis, basis), "mesh": mesh}).errors["max"] < 1e-9
    )


@pytest.mark.parametrize(
    "basis", [*(f"lagrange:{p}" for p in range(1, 11)), *(f"bspline:{p}" for p in range(1, 8))]
)
def test_every_degree_holds_its_polynomials_and_no_more(basis):
    degree = int(basis.partition(":")[2])
    within, beyond = (
        fem_cli.run(
            manufactured({"x": [-2, 2]}, f"x^{power}"), {"basis": basis, "mesh.cells": 2}
        ).errors["max"]
        for power in (degree, degree + 1)
    )
    assert within < 1e-10 and beyond > 1e-4


def test_errors_integral_and_energy_against_closed_forms():
    # Hats interpolate x^2 here, so the error on a cell is s (h - s).
    run, h = fem_cli.run(manufactured({"x": [0, 1]}, "x^2", diffusion=3), {"mesh.cells": 5}), 0.2
    norms = {"nodal": 0, "max": h**2 / 4, "l2": h**2 / 30**0.5, "h1": h / 3**0.5}
    assert run.errors == pytest.approx(
        norms | {"probes": None, "eigenvalues": None, "flux": 0}, abs=1e-13
    )
    assert (run.integral, run.energy) == pytest.approx((1 / 3 + h**2 / 6, 3 * (4 / 3 - h**2 / 3)))


@pytest.mark.parametrize("basis", ["pulse", "lagrange:2"])
def test_energy_in_two_dimensions(basis):
    config = manufactured(
        {"x": [0, 1], "y": [0, 2]}, "x*y", SIDES[2][0], diffusion="1 + x", reaction=3
    )
    run = fem_cli.run(config, {"basis": basis, "mesh.cells": 400 if basis == "pulse" else 2})
    assert (run.mean, run.energy) == pytest.approx((0.5, 4 + 7 / 6 + 8 / 3), rel=2e-5)


def test_a_large_grid_in_pieces_agrees_with_the_closed_form():
    config = manufactured(box(2), "sin(x*y + 1)", diffusion="2 + sin(3*x*y)")
    coarse, fine = fem_cli.compare(config, vary={"mesh.cells": [50, 400]})
    assert fine.solver == "cg:fast-diagonalisation" and fine.iterations < 12
    assert [coarse.errors[norm] / fine.errors[norm] for norm in ("l2", "h1")] == pytest.approx(
        [64, 8], rel=0.01
    )
    assert fine.solution([[0.5, 0.1]]) == pytest.approx(np.sin(1.05), abs=1e-6)


@pytest.mark.parametrize(
    ("basis", "words"),
    [
        ("trig:13", "below pi"),
        ("optimal-spline:4*pi", "below pi"),
        ("walsh:3", "power of 2"),
        ("haar:6", "power of 2"),
        ("extended-oaeg:2", "from 3"),
        ("lagrange:11", "1 to 10"),
        ("bspline:8", "1 to 7"),
        ("hat:2", "no value"),
        ({"family": "custom", "rows": [[1, 1], [1, 0]]}, "not orthogonal"),
        ({"family": "custom", "rows": [[1, 1]]}, "square"),
        ({"family": "formula", "shape": "2 - 2*abs(d)/h"}, "1 at its node"),
        ({"family": "formula", "shape": "1 - abs(d)"}, "0 at its neighbour"),
        ({"family": "formula", "shape": "min(1, 2 - 2*abs(d)/h)"}, "inside a cell"),
    ],
    ids=str,
)
def test_refusals(basis, words):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(manufactured(box(1), "x"), {"basis": basis, "mesh.cells": 4})
