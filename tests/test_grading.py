"""mesh.grading"""

import numpy as np
import pytest

import fem_cli
from fem_cli import InputError
from fem_cli.config.sections import MeshSection
from fem_cli.config.values import validate
from fem_cli.geometry.box import Box
from tests.support import L_SHAPE, box, manufactured, unit

EVEN = np.linspace(0, 1, 5)


def nodes(grading, bounds=((0, 1),), materials=None, **mesh):
    section = validate(MeshSection, {"cells": 4, "grading": grading, **mesh}, ("mesh",), {"p": 2})
    return Box(bounds, materials=materials).nodes(section)


@pytest.mark.parametrize(
    ("grading", "expected"),
    [
        (16, np.array([0, 1, 3, 7, 15]) / 15),
        ({"ratio": "4^p", "towards": "right"}, np.array([0, 8, 12, 14, 15]) / 15),
        ({"ratio": 4, "towards": "both"}, np.array([0, 1, 3, 5, 6]) / 6),
        (1, EVEN),
        ("s^p", EVEN**2),
        ({"x": {"formula": "-cos(pi*s)"}}, (1 - np.cos(np.pi * EVEN)) / 2),
    ],
)
def test_the_nodes(grading, expected):
    assert nodes(grading, [(2, 5)])[0] == pytest.approx(2 + 3 * expected, abs=1e-14)


def test_axes_are_graded_apart_and_refinement_follows_the_same_map():
    square = [(0, 1), (0, 1)]
    x, y = nodes({"formula": "s^2", "towards": "top"}, square)
    assert x == pytest.approx(EVEN) and y == pytest.approx(1 - EVEN[::-1] ** 2)
    x, y = nodes("s^2", square, nodes={"y": [0, 0.7, 1]})
    assert x == pytest.approx(EVEN**2) and y == pytest.approx([0, 0.7, 1])
    assert nodes("s^3", refine=2)[0] == pytest.approx(np.linspace(0, 1, 17) ** 3)


def test_a_materials_face_stays_a_node_of_nested_meshes():
    materials = {"coat": np.array([[0, 0.3]])}
    (coarse,), (fine,) = (nodes("s^2", materials=materials, refine=k) for k in (0, 1))
    assert 0.3 in coarse and fine[::2] == pytest.approx(coarse, abs=1e-15)
    assert coarse[:4] == pytest.approx(0.3 * np.linspace(0, 1, 4) ** 2)


@pytest.mark.parametrize("axis", [{"mesh.cells": [32, 64]}, {"mesh.refine": [1, 2]}])
def test_grading_restores_the_order_at_a_singularity(axis):
    """For x^a in L2, hats need the exponent 2 / (a + 1/2) or more."""
    config = unit(1, {"default": "auto"}, diffusion="1", exact="x^0.75", source="auto")
    even, _, _, graded = (
        run.orders and run.orders["l2"]
        for run in fem_cli.compare(config, vary={"mesh.grading": [None, "s^3"]} | axis)
    )
    assert even is None and graded == pytest.approx(2, abs=0.06)


def test_triangles_and_an_accuracy_start_from_a_graded_grid():
    config = manufactured(box(2), "exp(-5*x)*cos(y)") | {"mesh": {"grading": {"x": 8}}}
    _, fine = fem_cli.compare(config, {"mesh.shape": "triangle"}, vary={"mesh.cells": [8, 16]})
    assert fine.orders["l2"] == pytest.approx(2, abs=0.1)
    for adapt in ("local", "uniform"):
        run = fem_cli.run(config, {"accuracy": 1e-3, "mesh.cells": 4, "adapt": adapt})
        assert run.status == "converged" and run.errors["l2"] < 1e-3 * 0.3


def test_the_saved_config_keeps_the_formula_of_a_varied_grading(tmp_path):
    config = unit(1, source=1) | {"parameters": {"a": 2}, "mesh": {"grading": "10*a", "cells": 4}}
    first = fem_cli.compare(config, vary={"parameters.a": [1, 5]}, out=tmp_path)
    again = fem_cli.compare(tmp_path / "config.yaml")
    assert [run.integral for run in again] == [run.integral for run in first]
    assert first[0].integral != first[1].integral and first[1].orders is None


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"mesh.grading": "sin(pi*s)"}, "rise all the way"),
        ({"mesh.grading": "x^2"}, 'unknown name "x"'),
        ({"mesh.grading": 0.5}, "towards: high"),
        ({"mesh.grading": {"y": 2}}, "no y axis"),
        ({"mesh.grading": {"ratio": 2, "towards": "top"}}, "no side top"),
        ({"mesh.grading": {"formula": "s^20", "towards": "high"}}, "lost in rounding"),
        ({"mesh.grading": 2, "mesh.size": 0.1}, "give cells"),
        ({"mesh.grading": 2, "mesh.nodes.x": [0, 0.5, 1]}, "keep one"),
        ({"mesh.grading": 2, "basis": "oaeg"}, "mesh.grading: oaeg needs equal cells"),
        ({"mesh.grading": 2, "problem.domain": {"polygon": L_SHAPE}}, "only a box"),
    ],
)
def test_what_cannot_be_graded_is_refused(settings, words):
    with pytest.raises(InputError, match=words):
        fem_cli.run(unit(1, source=1), settings)
