"""Ranges as axes: in configs, flags and the API."""

import math
from pathlib import Path

import pytest

import fem_cli
from fem_cli import InputError
from fem_cli.cli import flags
from fem_cli.config.axes import comparison
from fem_cli.config.load import load_mapping, load_text
from tests.support import unit

NO_FLAGS = dict.fromkeys(flags.KEYS, ())


def values(axis, key="solver.omega", **sections):
    (found,) = comparison(load_mapping({"compare": {key: axis}, **sections}), [], []).axes
    return [item.value for item in found]


def of_flag(text):
    axes = flags.axes(NO_FLAGS, [text], Path("a.yaml"))
    return [item.value for item in comparison(load_mapping({}), [], axes).axes[0]]


@pytest.mark.parametrize(
    ("axis", "expected"),
    [
        ({"from": 1, "to": 1.4, "step": 0.1}, [1.0, 1.1, 1.2, 1.3, 1.4]),
        ({"from": 0.3, "to": -0.1, "step": 0.1}, [0.3, 0.2, 0.1, 0.0, -0.1]),
        ({"from": 5, "to": 0, "step": -2}, [5, 3, 1]),
        ({"from": 3, "to": 1}, [3, 2, 1]),
        ({"from": 2, "to": 2}, [2]),
        ({"from": 8, "to": 100, "factor": 2}, [8, 16, 32, 64]),
        ({"from": 1e-2, "to": 1e-5, "factor": 10}, [1e-2, 1e-3, 1e-4, 1e-5]),
        ({"from": -9, "to": -1, "factor": "1/3"}, [-9, -3, -1]),
        ({"from": 0, "to": 1, "count": 5}, [0.0, 0.25, 0.5, 0.75, 1.0]),
        ({"from": 1, "to": 1000, "count": 4, "scale": "log"}, [1, 10, 100, 1000]),
        ("8..32:x2", [8, 16, 32]),
        ([0.5, {"from": 1, "to": 3, "step": 2}, "7..8"], [0.5, 1, 3, 7, 8]),
    ],
)
def test_the_values_are_those_that_one_would_write(axis, expected):
    assert repr(values(axis)) == repr(expected)


def test_ends_and_steps_may_be_formulas_of_parameters():
    axis = {"from": "-L", "to": "L", "step": "L/3"}
    found = values(axis, parameters={"L": "2*a", "a": "pi/2"})
    assert found == pytest.approx([k * math.pi / 3 for k in range(-3, 4)], rel=1e-14)
    assert (found[0], found[3], found[-1]) == (-math.pi, 0, math.pi)


def test_a_range_cannot_follow_a_varied_parameter():
    compare = {"parameters.a": [1, 2], "mesh.cells": "1..n"}
    with pytest.raises(InputError, match="depends on a, which the study varies"):
        comparison(load_mapping({"parameters": {"a": 1, "n": "4*a"}, "compare": compare}), [], [])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("solver.omega=1..1.3:0.1", [1.0, 1.1, 1.2, 1.3]),
        ("mesh.cells=3,64..16:x2", [3, 64, 32, 16]),
        ("parameters.a=-1e-1..1e-1:1e-1", [-0.1, 0.0, 0.1]),
        ("parameters.a={from: 0, to: 2, count: 3}", [0, 1, 2]),
        ("basis=hat,lagrange:2..3", ["hat", "lagrange:2", "lagrange:3"]),
        ("problem.domain.file=a/../b.msh", ["a/../b.msh"]),
        ("solver.label=1..3", ["1..3"]),
    ],
)
def test_flags(text, expected):
    assert repr(of_flag(text)) == repr(expected)


@pytest.mark.parametrize(
    ("axis", "words"),
    [
        ("{from: 0, to: 1, step: 1e-9}", "1,000,000,001 values, over the limit of 10,000"),
        ("{from: -1e308, to: 1e308, step: 1e-308}", "countless values"),
        ("{from: 1, to: 2, factor: 1.000000000001}", "over the limit"),
        ("{from: 0, to: 1, step: 0}", "step: a step of 0"),
        ("{from: 0, to: 1, step: -1}", "give a positive step"),
        ("{from: 0, to: 8, factor: 2}", "ends of one sign"),
        ("{from: 1, to: 8, factor: 2, step: 1}", "one of step, factor and count"),
        ("{from: 1, to: 8, stepp: 2}", 'did you mean "step"'),
        ("{from: 1}", "to: this key is required"),
        ("1..b", 'unknown name "b"'),
        ("1...5", "two dots"),
    ],
)
def test_a_bad_range_is_named_with_its_line(axis, words):
    document = load_text(f"name: a\ncompare:\n  mesh.cells: {axis}\n", "a.yaml", Path())
    with pytest.raises(InputError, match=words) as caught:
        comparison(document, [], [])
    assert str(caught.value).startswith("a.yaml:3: mesh.cells")


def test_the_api_takes_every_form_and_counts_before_it_expands():
    rod = unit(1, source=1)
    for axis in ({"from": 2, "to": 6, "step": 2}, "2..6:2", range(2, 7, 2), [2, "4..6:2"]):
        runs = fem_cli.compare(rod, vary={"mesh.cells": axis})
        assert [run.unknowns for run in runs] == [1, 3, 5]
    with pytest.raises(InputError, match="over the limit"):
        fem_cli.compare(rod, vary={"mesh.cells": range(1, 10**30)})
    with pytest.raises(InputError, match="the study has 25,000,000 runs"):
        fem_cli.compare(rod, vary={"mesh.cells": "1..5000", "problem.source": "1..5000"})
