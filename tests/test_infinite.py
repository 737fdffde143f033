import math

import numpy as np
import pytest

import fem_cli
from fem_cli.assemblers.infinite.condensation import combined_stiffness
from tests.support import L_SHAPE, ROOT, codes, manufactured

EDGES = ["first", "far", "far", "far", "far", "second"]
FREE = {"neumann": 0}


def corner(exact, first=FREE, second=FREE, **terms):
    config = manufactured(
        {"polygon": L_SHAPE, "edges": EDGES},
        exact,
        {"first": first, "second": second, "far": "auto"},
        **terms,
    )
    return config | {"basis": "infinite", "mesh": {"size": 0.5}}


def test_doubling_equals_condensing_one_layer_at_a_time():
    factor = np.random.default_rng(0).standard_normal((6, 6))
    layer, deeper = factor @ factor.T, np.zeros((3, 3))
    for _ in range(8):
        deeper = layer[:3, :3] - layer[:3, 3:] @ np.linalg.solve(
            layer[3:, 3:] + deeper, layer[3:, :3]
        )
    assert combined_stiffness(layer, 3) == pytest.approx(deeper)


def test_motz_against_the_published_coefficients():
    (found,) = fem_cli.run(ROOT / "configs/motz.yaml").singularities
    # Derived without fem in test_references.py.
    assert found["coefficients"][:2] == pytest.approx([401.162453745234, 87.655920195088], abs=4e-5)
    assert found["exponents"][:3] == pytest.approx([0.5, 1.5, 2.5], abs=1e-6)


CASES = {
    "neumann": (corner("2 + 3*r^(2/3)*cos(2*theta/3) + r^(4/3)*cos(4*theta/3)"), [3, 1]),
    "dirichlet": (
        corner("5 + 3*r^(2/3)*sin(2*theta/3) - r^(4/3)*sin(4*theta/3)", 5, 5, diffusion=7),
        [3, -1],
    ),
    "mixed": (corner("3*r^(1/3)*sin(theta/3) + r*sin(theta)", 0, FREE), [3, 1]),
    "mixed the other way": (corner("-1 + 3*r^(1/3)*cos(theta/3)", FREE, -1), [3, 0]),
    "reaction": (
        corner("besseli(0, r) + 3*gamma(5/3)*2^(2/3)*besseli(2/3, r)*cos(2*theta/3)", reaction=1),
        [3, 0],
    ),
    "negative reaction": (
        corner("3*gamma(5/3)*besselj(2/3, 2*r)*sin(2*theta/3)", 0, 0, reaction=-4),
        [3, 0],
    ),
    "source": (corner("4 + 3*r^(2/3)*sin(2*theta/3) + x*y*exp(x)", 4, 4, reaction="1 + x"), [3, 0]),
    "diffusion": (corner("1 + 3*r^(2/3)*cos(2*theta/3) + r^2", diffusion="2 + x + y^2/2"), [3]),
}
for name in (
    "neumann",
    "dirichlet",
    "mixed",
    "mixed the other way",
    "reaction",
    "negative reaction",
):
    CASES[name][0]["problem"]["source"] = 0
# Derived by hand. In `auto`, the singular terms cancel only to rounding, which is slow to resolve.
CASES["source"][0]["problem"]["source"] = (
    "(1 + x)*(4 + 3*r^(2/3)*sin(2*theta/3) + x*y*exp(x)) - (x + 2)*y*exp(x)"
)
CASES["diffusion"][0]["problem"]["source"] = (
    "-8 - 6*x - 4*y^2 - 2*r^(-1/3)*(cos(theta/3) + y*sin(theta/3))"
)


@pytest.mark.parametrize("name", ["source", "diffusion"])
def test_a_derived_source_holds_down_to_the_corner(name):
    by_hand, derived = (
        fem_cli.run(CASES[name][0], settings).singularities[0]
        for settings in ({}, {"problem.source": "auto"})
    )
    assert derived["coefficients"] == pytest.approx(by_hand["coefficients"], abs=1e-7)
    assert derived["value"] == pytest.approx(by_hand["value"], abs=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_linear_layers_restore_the_order(name):
    config, coefficients = CASES[name]
    runs = fem_cli.compare(config, vary={"mesh.refine": [1, 2, 3]})
    assert [run.orders["h1"] for run in runs[1:]] == pytest.approx([1, 1], abs=0.1) and codes(
        runs[-1]
    ) == []
    gaps = [abs(run.singularities[0]["coefficients"][0] - coefficients[0]) for run in runs]
    assert (
        math.log2(gaps[1] / gaps[2]) == pytest.approx(2, abs=0.15)
        and gaps[2] < 2e-3 * coefficients[0]
    )


@pytest.mark.parametrize("degree", [2, 3])
@pytest.mark.parametrize("name", CASES)
def test_higher_degrees_and_what_is_reported_inside_the_patch(name, degree):
    config, coefficients = CASES[name]
    probes = [[0, 0], [-1e-12, 1e-12], [0.01, 0], [0, -0.2], [-0.1, 0.2], [0.9, 0.9]]
    _, run = fem_cli.compare(
        config, {"basis.degree": degree, "probes": probes}, vary={"mesh.refine": [1, 2]}
    )
    assert run.orders["h1"] == pytest.approx(degree, abs=0.15)
    assert run.singularities[0]["coefficients"][: len(coefficients)] == pytest.approx(
        coefficients, abs=10.0 ** -(degree + 1)
    )
    exact = run._solution.first.assembler.problem.exact
    assert run.probes == pytest.approx(
        exact(dict(zip("xy", np.array(probes).T, strict=True))), abs=10.0 ** -(degree + 1)
    )


def test_energy_and_integral_reach_the_corner():
    # By Green's formula, the energy of r^a cos(a theta) is a/2 times the integral of R(theta)^(2a).
    theta = (np.arange(300_000) + 0.5) * 1.5 * np.pi / 300_000
    reach = 1 / np.maximum(np.abs(np.cos(theta)), np.abs(np.sin(theta)))
    config = corner("r^(1/3)*cos(theta/3)", FREE, 0)
    run = fem_cli.run(config, {"basis.degree": 3, "mesh.refine": 2, "problem.source": 0})
    assert run.energy == pytest.approx((reach ** (2 / 3)).mean() * 1.5 * np.pi / 6, rel=1e-7)
    assert run.integral == pytest.approx(
        (reach ** (7 / 3) * np.cos(theta / 3)).mean() * 1.5 * np.pi * 3 / 7, rel=1e-7
    )


@pytest.mark.parametrize(("turn", "scale"), [(0.0, 1), (2.4, 1e-4), (-1.0, 300)])
def test_several_corners_anywhere_at_any_rotation(turn, scale):
    def solve(turn, scale, order):
        rotation = np.array([[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]])
        vertices = (
            np.array([[0, 0], [3, 0], [3, 2], [2, 2], [2, 1], [1, 1], [1, 2], [0, 2]]) @ rotation
            + 7
        ) * scale
        problem = {
            "type": "poisson",
            "domain": {"polygon": vertices[::order]},
            "source": scale**-2,
            "boundary": {"default": 2},
        }
        return fem_cli.run(
            {"problem": problem, "basis": "infinite:3", "mesh": {"size": 0.5 * scale, "refine": 1}}
        )

    plain, moved = solve(0, 1, 1), solve(turn, scale, -1)
    strengths = [found["coefficients"][0] * scale ** (2 / 3) for found in moved.singularities]
    assert strengths == pytest.approx([plain.singularities[0]["coefficients"][0]] * 2, rel=1e-4)
    assert moved.energy == pytest.approx(plain.energy, rel=1e-5)


def test_pure_neumann_with_a_corner():
    config = corner("r^(2/3)*cos(2*theta/3)")
    run = fem_cli.run(
        config,
        {
            "problem.boundary.far": {"neumann": "auto"},
            "problem.source": 0,
            "basis.degree": 2,
            "mesh.refine": 2,
        },
    )
    assert codes(run) == ["nullspace"] and abs(run.mean) < 1e-10 and run.errors["l2"] < 1e-4


def test_chosen_corners_and_none():
    config = manufactured(
        {"x": [0, 1], "y": [0, 1]}, "x*y", {"left": 0, "bottom": 0, "default": "auto"}
    ) | {"basis": "infinite:2"}
    assert codes(fem_cli.run(config)) == ["no-corners"]
    (found,) = fem_cli.run(config, {"basis.corners": [[0, 0]], "problem.source": 0}).singularities
    assert (found["exponents"][0], found["coefficients"][0]) == pytest.approx((2, 0.5), abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"problem.boundary.first": {"robin": {"a": "1/r"}}}, "Robin coefficient on first has no"),
        ({"problem.boundary.first": {"neumann": "r^(-1/3)"}}, "flux on first has no bound"),
        ({"problem.boundary.first": 1, "problem.boundary.second": 0}, "differ"),
        ({"problem.convection": [1, 0]}, "convection"),
        ({"problem.diffusion": "if(x > 0, 2, 1)"}, "diffusion jumps"),
        ({"problem.type": "heat", "time.end": 1}, "heat"),
        ({"basis.corners": [[0.5, 0.5]]}, "not a vertex"),
        ({"basis.degree": 11}, "1 to 10"),
    ],
)
def test_what_it_cannot_treat_is_refused_by_name(settings, words):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(corner("x"), settings)


def test_layers_too_coarse_for_a_sharp_wedge_are_warned_of():
    problem = {
        "type": "laplace",
        "domain": {"polygon": [[0, 0], [1, 0], [1, 0.1]]},
        "boundary": {"edge2": "y", "default": FREE},
    }
    assert "coarse-layers" in codes(
        fem_cli.run({"problem": problem, "basis": {"family": "infinite", "corners": [0, 0]}})
    )
