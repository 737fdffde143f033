"""Cracks: their two faces, their corners, and what may not lie on them."""

import math

import numpy as np
import pytest

import fem_cli
from fem_cli.errors import InputError, Unsuitable
from tests.support import assembled, codes, manufactured, message_of

BOX = {"x": [-1, 1], "y": [-1, 1]}
SLIT = {"from": [0, 0], "to": [1, 0], "name": "slit"}
QUICK = {"measure": {"error_estimate": False}}


def laplace(domain, boundary=None, **more):
    problem = {"type": "laplace", "domain": domain, "boundary": boundary or {"default": "x"}}
    return {"problem": problem, "mesh": {"size": 0.5}, **QUICK, **more}


def cracked(*ends, **domain):
    return (domain or BOX) | {"cracks": [{"from": start, "to": stop} for start, stop in ends]}


@pytest.mark.parametrize("condition", ["auto", {"neumann": "auto"}])
@pytest.mark.parametrize("outline", [BOX, {"circle": {"center": [0, 0], "radius": 1}}])
def test_a_solution_may_jump_across_a_crack(outline, condition):
    boundary = {"slit": condition, "default": "auto"}
    config = manufactured(
        outline | {"cracks": [SLIT]}, "r^3.5*cos(3.5*theta + 1)", boundary, source=0
    )
    config |= QUICK | {"basis": "lagrange:2", "mesh": {"size": 0.4}}
    config["probes"] = [[0.5, 1e-9], [0.5, -1e-9], [0, 0]]
    coarse, fine = fem_cli.compare(config, vary={"mesh.refine": [0, 1]})
    assert fine.orders["l2"] == pytest.approx(3, abs=0.2)
    assert fine.errors["max"] < coarse.errors["max"] < 0.05
    face = 0.5**3.5 * math.cos(1)
    assert fine.probes == pytest.approx([face, -face, 0], abs=5e-4)
    assert not codes(fine)


def test_a_crack_along_the_flow_changes_nothing_even_across_materials():
    domain = cracked(([-0.7, 0.2], [0.6, 0.2]), ([-1, -0.5], [0.1, -0.5]))
    domain["materials"] = {"hard": {"x": [0.1, 1]}}
    config = laplace(domain, {"left": 0, "right": 1, "default": {"neumann": 0}})
    config["problem"]["diffusion"] = {"hard": 3, "default": 1}
    assert fem_cli.run(config).energy == pytest.approx(2 / (1.1 + 0.3), rel=1e-10)


def test_the_faces_of_a_crack_with_two_tips_part_as_an_ellipse():
    # In the field u = y at infinity, the faces of a crack of half-length a have +-sqrt(a^2 - x^2).
    far = "sign(y)*sqrt(abs(sqrt((x^2 - y^2 - 0.25)^2 + 4*x^2*y^2) - (x^2 - y^2 - 0.25))/2)"
    config = laplace(cracked(([-0.5, 0], [0.5, 0])), {"crack1": {"neumann": 0}, "default": far})
    config |= {"basis": "lagrange:2", "accuracy": 1e-3, "probes": [[0.3, 1e-8], [0.3, -1e-8]]}
    assert fem_cli.run(config | {"measure": {}}).probes == pytest.approx([0.4, -0.4], abs=2e-3)


def test_both_faces_take_the_flux():
    domain = cracked(([-0.5, 0], [0.5, 0]), ([0, -0.3], [0, 0.4]), ([0.7, 0.7], [0.71, 0.7]))
    config = laplace(domain, {f"crack{k}": {"neumann": 1} for k in (1, 2, 3)})
    config["problem"]["boundary"]["default"] = {"neumann": 0}
    config["problem"] |= {"type": "helmholtz", "reaction": 1}
    assert fem_cli.run(config).integral == pytest.approx(2 * 1.71, rel=1e-9)


def test_tips_and_mouths_are_corners():
    domain = assembled(laplace(cracked(([0, 0], [1, 0.5]), ([0, 0], [-0.5, 0])))).problem.domain
    found = {(*c.point, *c.edges): (c.angle, c.heading % (2 * math.pi)) for c in domain.corners()}
    slope = math.atan(0.5)
    assert len(found) == 4 + 5
    assert found[-0.5, 0, "crack2", "crack2"] == (2 * math.pi, 0)
    assert found[0, 0, "crack1", "crack2"] == pytest.approx((math.pi - slope, slope))
    assert found[0, 0, "crack2", "crack1"] == pytest.approx((math.pi + slope, math.pi))
    assert found[1, 0.5, "right", "crack1"] == pytest.approx((math.pi / 2 + slope, math.pi / 2))
    assert found[1, 0.5, "crack1", "right"] == pytest.approx((math.pi / 2 - slope, math.pi + slope))
    assert domain.clearance(np.array([-0.5, 0])) == pytest.approx(0.5)


def test_a_low_order_is_put_down_to_the_tip():
    config = manufactured(BOX | {"cracks": [SLIT]}, "sqrt(r)*sin(theta/2)", source=0) | QUICK
    runs = fem_cli.compare(config | {"mesh": {"size": 0.5}}, vary={"mesh.refine": [0, 1]})
    assert "tip at (0, 0) is singular like r^0.5" in message_of(runs[1], "low-order")


def test_a_point_on_a_crack_needs_a_side_unless_the_value_is_given():
    domain = BOX | {"cracks": [SLIT]}
    assert fem_cli.run(laplace(domain, probes=[[0.3, 0]])).probes == pytest.approx([0.3])
    config = laplace(domain, {"slit": {"neumann": 0}, "default": "y"}, probes=[[0, 0], [1, 0]])
    with pytest.raises(InputError, match=r"probes\.1: .* on the crack slit, where u has two"):
        fem_cli.run(config)
    config = laplace(domain)
    config["problem"] |= {"type": "poisson", "point_sources": [{"at": [0.5, 0], "strength": 1}]}
    with pytest.raises(InputError, match="source lies on the crack slit"):
        fem_cli.run(config)


def test_a_cracked_box_has_triangles():
    with pytest.raises(Unsuitable, match="triangles take hat and lagrange"):
        fem_cli.run(laplace(BOX | {"cracks": [SLIT]}, basis="oaeg"))


HOLED = BOX | {"holes": [{"circle": {"center": [0, 0], "radius": 0.3}}]}


@pytest.mark.parametrize(
    ("domain", "key", "words"),
    [
        (cracked(([0, 0], [2, 0])), "cracks.0.to", "outside the domain"),
        (cracked(([-0.5, 0], [0.5, 0]), **HOLED), "cracks.0", "leaves the domain"),
        (cracked(([0, 0], [0, 0])), "cracks.0", "no length"),
        (cracked(([0, 1], [0.5, 1])), "cracks.0", "runs along the boundary"),
        (cracked(([0, 0], [0.5, 0]), ([0.2, 0], [0.7, 0])), "cracks.1", "runs along crack 1"),
        (cracked(([-1, 0], [1, 0])), "cracks.0", "cuts the domain in two"),
        (cracked(([-1, 0], [-0.3, 0]), ([0.3, 0], [1, 0]), **HOLED), "cracks.1", "in two"),
        (cracked(([0, 0], [1, 0]), x=[0, 1]), "cracks", "need a 2D domain"),
        (cracked(([0, 0], [0.5, 0]), **BOX, inside="r < 1"), "cracks", "draw the domain as"),
        (BOX | {"cracks": [{"from": [0, 0]}]}, "cracks.0.to", "required"),
    ],
)
def test_bad_cracks_are_named(domain, key, words):
    with pytest.raises(InputError, match=f"{key}: .*{words}"):
        fem_cli.run(laplace(domain))


def test_a_crack_keeps_off_periodic_sides():
    config = laplace(BOX | {"cracks": [SLIT]})
    config["problem"]["periodic"] = "x"
    with pytest.raises(InputError, match="cannot reach a periodic side"):
        fem_cli.run(config)
