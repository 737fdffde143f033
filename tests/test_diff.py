"""fem diff"""

import json
import shutil

import pytest
from click.testing import CliRunner

import fem_cli
from fem_cli.cli.main import fem
from tests.support import DATA, unit

ROD = unit(1, source=1) | {"probes": [0.5]}


def diff(*arguments, status):
    done = CliRunner().invoke(fem, ["diff", *map(str, arguments)])
    assert done.exit_code == status, done.output
    return done.output


def edited(source, target, change):
    results = json.loads((source / "results.json").read_text(encoding="utf-8"))
    change(results)
    target.mkdir()
    (target / "results.json").write_text(json.dumps(results), encoding="utf-8")
    return target


def test_times_names_rounding_and_the_order_of_the_runs_are_no_difference(tmp_path):
    fem_cli.compare(ROD, vary={"mesh.cells": [4, 8]}, out=tmp_path / "a")
    fem_cli.compare(ROD | {"name": "other"}, vary={"mesh.cells": [4, 8]}, out=tmp_path / "b")
    assert "agree" in diff(tmp_path / "a", tmp_path / "b/results.json", "--tolerance", 0, status=0)

    def rounded(results):
        results["runs"].reverse()
        results["runs"][0]["residual"] += 1e-15

    diff(tmp_path / "a", edited(tmp_path / "a", tmp_path / "c", rounded), status=0)
    diff(tmp_path / "a", tmp_path / "c", "--tolerance", 0, status=1)


@pytest.mark.parametrize("scale", [1, 1e-30])
def test_the_tolerance_is_relative_in_any_units(tmp_path, scale):
    fem_cli.run(ROD, {"problem.source": scale}, out=tmp_path / "a")
    fem_cli.run(ROD, {"problem.source": scale * (1 + 1e-6)}, out=tmp_path / "b")
    found = json.loads(diff(tmp_path / "a", tmp_path / "b", "--json", status=1))
    assert [each["name"] for each in found["config"]] == ["problem.source"]
    assert {"probes.0", "integral"} <= {each["name"] for each in found["runs"][0]["differences"]}
    diff(tmp_path / "a", tmp_path / "b", "--tolerance", 1e-5, status=0)


def test_runs_that_only_one_folder_has_are_named(tmp_path):
    fem_cli.compare(ROD, vary={"mesh.cells": [2, 4]}, out=tmp_path / "a")
    fem_cli.compare(ROD, vary={"mesh.cells": [2, 8]}, out=tmp_path / "b")
    text = diff(tmp_path / "a", tmp_path / "b", status=1)
    assert f"only in {tmp_path / 'a'}: cells 4" in text and "unknowns" not in text


def test_fields_and_defaults_that_the_release_lacked_are_no_difference(tmp_path):
    old = shutil.copytree(DATA / "format-1", tmp_path / "old")
    fem_cli.compare(old / "config.yaml", out=tmp_path / "new")
    found = json.loads(
        CliRunner().invoke(fem, ["diff", str(old), str(tmp_path / "new"), "--json"]).output
    )
    names = {each["name"] for run in found["runs"] for each in run["differences"]}
    # The release gave limits on less evidence.
    assert all(name.startswith("extrapolated") for name in names)
    assert found["compared"] == 3 and not found["config"] and "errors.probes" in found["unstored"]
    changed = edited(old, tmp_path / "changed", lambda r: r["runs"][1].update(iterations=7))
    assert "iterations  240 -> 7" in diff(old, changed, status=1)


def test_bad_input(tmp_path):
    assert "cannot read it" in diff(tmp_path, DATA / "format-1", status=2)
    assert "finite" in diff(tmp_path, tmp_path, "--tolerance", "nan", status=2)
