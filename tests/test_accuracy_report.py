"""Estimates and cycles, as the log, the tables, the figures and the saved files show them."""

import csv
import json

import jsonschema
import numpy as np
import pytest
from scipy.io import mminfo

import fem_cli
from fem_cli.config.schema import config_schema
from fem_cli.report.adaptation import cycle_figure, final_mesh_figures
from fem_cli.report.fields import solution_figures
from fem_cli.report.plotting import Saved
from fem_cli.report.terminal import summary
from fem_cli.study.saved import load_results
from tests.support import L_SHAPE, ROOT, manufactured, unit, write

SINE = manufactured({"x": [0, 1]}, "exp(x)*sin(5*x)")


def csv_rows(folder):
    with (folder / "table.csv").open() as stream:
        return list(csv.DictReader(stream))


def markdown_rows(folder):
    lines = (folder / "table.md").read_text().splitlines()
    titles, _, *rows = (line.strip("| ").split(" | ") for line in lines if line.startswith("|"))
    return [dict(zip(titles, row, strict=True)) for row in rows]


def drawn(make, folder):
    """The first axes of each figure, by its name."""
    return {each.name: each.figure.axes[0] for each in make(Saved(load_results(folder), folder))}


def test_the_estimate_stands_where_there_is_no_exact_error(tmp_path):
    run = fem_cli.run(unit(1, source=2), out=tmp_path)
    true_error = (1 / 16) ** 2 / 30**0.5  # of interpolating x (1 - x), in L2
    assert markdown_rows(tmp_path)[0]["est. L2 error"] == f"{true_error:.1e}"
    assert float(csv_rows(tmp_path)[0]["estimated_errors.l2"]) == pytest.approx(true_error)
    facts = dict(summary(run.record))
    assert f"L2 {true_error:.1e}" in facts["estimated errors"] and "errors" not in facts


def test_both_errors_are_shown_if_both_are_known(tmp_path):
    fem_cli.run(SINE, {"measure.error_estimate": True}, out=tmp_path)
    (row,) = markdown_rows(tmp_path)
    assert float(row["est. L2 error"]) == pytest.approx(float(row["L2 error"]), rel=0.05)


def test_each_field_has_its_own_estimate(tmp_path):
    fields = {name: {"source": f, "boundary": {"default": 0}} for name, f in (("a", 1), ("b", 10))}
    problem = {"type": "bvp", "domain": {"x": [0, 1]}, "fields": fields}
    fem_cli.run({"problem": problem}, out=tmp_path)
    (row,) = markdown_rows(tmp_path)
    assert float(row["b est. L2 error"]) == pytest.approx(10 * float(row["a est. L2 error"]))


def test_the_table_tells_what_each_basis_needs(tmp_path):
    settings = {"accuracy": 1e-7, "max_unknowns": 300}
    vary = {"basis": ["hat", "lagrange:auto"]}
    hats, auto = fem_cli.compare(SINE, settings, vary=vary, out=tmp_path)
    first, second = markdown_rows(tmp_path)
    assert not {"order", "cells"} & first.keys()
    assert (first["status"], first["degree"]) == ("max-iterations", "-")
    assert "passes max" in (tmp_path / "table.md").read_text() and hats.unknowns <= 300
    assert f"lagrange:{second['degree']}" == auto.adaptation[-1]["basis"]
    assert int(second["cycles"]) == len(auto.adaptation)
    assert int(csv_rows(tmp_path)[1]["cycle1.unknowns"]) == auto.adaptation[0]["unknowns"]
    lines = {line.get_label(): line for line in drawn(cycle_figure, tmp_path)["cycles"].lines}
    assert list(lines["lagrange:auto"].get_xdata()) == [c["unknowns"] for c in auto.adaptation]
    assert lines["accuracy"].get_ydata()[0] == 1e-7 < lines["hat (not reached)"].get_ydata()[-1]


def test_the_log_has_a_line_for_each_cycle(fem, tmp_path):
    done = fem("run", write(tmp_path, SINE), "--accuracy", "1e-5", "--json")
    cycles = json.loads(done.stdout)["runs"][0]["adaptation"]
    lines = [line for line in done.stderr.splitlines() if line.startswith("cycle")]
    assert len(lines) == len(cycles) > 1
    assert f"{cycles[-1]['unknowns']:,} unknowns" in lines[-1]


def test_chosen_steps_are_not_shown_as_equal():
    heat = unit(1, kind="heat", initial="sin(pi*x)") | {"time": {"end": 0.1}}
    run = fem_cli.run(heat, {"accuracy": 1e-2})
    assert dict(summary(run.record))["time steps"].startswith(f"{run.time['steps']} chosen")


def test_a_thin_layer_is_drawn_and_saved_on_the_final_mesh(tmp_path):
    layer = unit(1, {"left": 1, "right": 0}, diffusion=1e-6, convection=1)
    layer |= {"basis": "lagrange:auto", "norm": "max", "accuracy": 1e-6}
    run = fem_cli.run(layer, out=tmp_path, save=["field", "matrix"])
    folder = tmp_path / "runs/001"
    figures = drawn(solution_figures, tmp_path)
    saved = np.loadtxt(folder / "field.csv", delimiter=",", skiprows=1).T
    x = 1 - np.geomspace(1e-8, 1, 300)
    truth = 1 - np.exp((x - 1) / 1e-6)
    assert np.interp(x, *figures["solution"].lines[0].get_data()) == pytest.approx(truth, abs=3e-3)
    assert np.interp(x, *saved) == pytest.approx(truth, abs=3e-2)
    assert mminfo(folder / "matrix.mtx")[0] == run.unknowns
    assert 3e-6 < figures["layer"].dataLim.width < 3e-5
    (sizes,) = drawn(final_mesh_figures, tmp_path)["final-mesh"].lines
    assert np.diff(sizes.get_xdata()) == pytest.approx(sizes.get_ydata()[:-1])
    assert sizes.get_ydata()[-1] < 1e-5


def test_the_final_triangles_are_drawn(tmp_path):
    config = unit(2, source=1) | {"basis": "lagrange:auto", "accuracy": 1e-4}
    config["problem"]["domain"] = {"polygon": L_SHAPE}
    fem_cli.run(config, out=tmp_path)
    triangles = drawn(final_mesh_figures, tmp_path)["final-mesh-1"].collections[0].get_paths()
    areas = [abs(np.linalg.det(each.vertices[1:3] - each.vertices[0])) / 2 for each in triangles]
    assert sum(areas) == pytest.approx(3) and max(areas) > 100 * min(areas)


def test_the_final_grid_is_drawn(tmp_path):
    run = fem_cli.run(unit(2, source=1) | {"accuracy": 2e-3}, out=tmp_path)
    across, up = drawn(final_mesh_figures, tmp_path)["final-mesh-1"].collections
    assert (len(across.get_segments()) - 1) * (len(up.get_segments()) - 1) == run.unknowns


def test_expectations_name_estimates_and_cycles():
    expect = {"adaptation.0.unknowns": {"value": 15}, "estimated_errors.l2": {"at_most": 1e-9}}
    (missed,) = fem_cli.run(SINE | {"expect": expect, "accuracy": 1e-3}).missed
    assert "estimated_errors.l2" in missed


def test_the_schema_takes_an_automatic_degree():
    schema = config_schema()
    config = SINE | {"accuracy": 1e-6, "adapt": "local", "max_unknowns": 1000}
    config |= {"measure": {"error_estimate": "auto"}}
    jsonschema.validate(config | {"basis": {"family": "lagrange", "degree": "auto"}}, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(config | {"accuracy": 2}, schema)


def test_the_example_repeats_from_its_saved_config(tmp_path):
    vary = {"basis": ["bspline:3", "lagrange:auto"]}
    runs = fem_cli.compare(ROOT / "configs/accuracy.yaml", vary=vary, out=tmp_path)
    again = fem_cli.compare(tmp_path / "config.yaml")
    assert [run.adaptation for run in again] == [run.adaptation for run in runs]
    assert [(run.missed, run.warnings) for run in runs] == [([], [])] * 2
