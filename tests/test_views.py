"""Labels, chosen columns and pivots, in every format; and runs in pandas and notebooks."""

import csv
import json
import shutil
from math import cos, pi

import pytest
from click.testing import CliRunner

import fem_cli
from fem_cli import InputError
from fem_cli.cli.main import fem
from fem_cli.config.read import decode
from fem_cli.report.layout import shown_table
from fem_cli.report.terminal import comparison_lines
from fem_cli.study.saved import load_results
from tests.support import DATA, unit, write

ROD = unit(1, source=1) | {"measure": {"error_estimate": False}}
NASTY = "=1+1 <b>|$x$ & 5%"
TENT = {"family": "formula", "shape": "1 - abs(d)/h", "label": "tent"}


def rows_of(path):
    return list(csv.reader(path.read_text(encoding="utf-8").splitlines()))


def table_of(config, **options):
    runs = fem_cli.compare(config, **options)
    table = shown_table({"config": config, "runs": [run.record for run in runs]})
    return {column.title: column.texts for column in table.with_status}


def test_a_pivot_in_every_format(tmp_path):
    solvers = ["jacobi", {"method": "sor", "label": NASTY}]
    view = {"columns": ["radius"], "pivot": "cells"}
    runs = fem_cli.compare(ROD | view, vary={"solver": solvers, "mesh.cells": [4, 8]}, out=tmp_path)
    heading, jacobi, sor = rows_of(tmp_path / "table.csv")
    assert heading == ["solver", "spectral_radius (mesh.cells=4)", "spectral_radius (mesh.cells=8)"]
    assert list(map(float, jacobi[1:])) == pytest.approx([cos(pi / 4), cos(pi / 8)], rel=1e-12)
    assert sor[0] == f"'{NASTY}" and len(rows_of(tmp_path / "table-all.csv")) == 5
    assert "| jacobi | 0.7071 | 0.9239 |" in (tmp_path / "table.md").read_text()
    assert r"=1+1 &lt;b&gt;\|\$x\$ &amp; 5% | 0.1716" in (tmp_path / "table.md").read_text()
    assert r"\textbar{}\$x\$ \& 5\% & 0.1716 & 0.4465 \\" in (tmp_path / "table.tex").read_text()
    lines = comparison_lines(load_results(tmp_path), 80)
    assert lines[1].split() == ["solver", "cells", "4", "cells", "8"] and len(lines) == 5
    assert isinstance(runs, list) and runs._repr_html_().count("<tr>") == 3
    assert all("&lt;b&gt;" in each._repr_html_() for each in (runs, runs[-1]))


def test_a_pivot_shows_no_count_of_a_run_that_did_not_converge():
    config = ROD | {"solver": {"method": "jacobi", "max_iterations": 100}, "pivot": "mesh.cells"}
    table = table_of(config | {"columns": "iterations, radius"}, vary={"mesh.cells": [2, 8]})
    assert table["iterations (cells 8)"] == ["unfinished"]
    assert table["spectral_radius (cells 8)"] == ["0.9239"]


def test_a_pivot_along_the_degree_in_a_name_and_along_cases():
    config = ROD | {"columns": ["unknowns"], "mesh": {"cells": 4}}
    table = table_of(config | {"pivot": "degree"}, vary={"basis": ["lagrange:1..2", "bspline:2"]})
    assert table == {
        "basis": ["lagrange", "bspline"],
        "degree 1": ["3", "-"],
        "degree 2": ["7", "4"],
    }
    cases = [{"mesh.cells": n, "problem.source": n} for n in (2, 4)]
    assert table_of(config | {"pivot": "cells", "cases": cases}) == {
        "cells 2": ["1"],
        "cells 4": ["3"],
    }


def test_a_flag_that_fixes_the_pivots_key_ends_the_pivot():
    config = ROD | {"compare": {"mesh.cells": [2, 4]}, "pivot": "mesh.cells"}
    assert "unknowns" in fem_cli.compare(config, {"mesh.cells": 3})._repr_html_()


def test_columns_reach_into_lists_and_fields():
    config = unit(1, kind="eigen") | {"eigen": {"count": 2}, "basis": "lagrange:6"}
    table = table_of(config | {"columns": ["eigenvalues", "modes.numbers[1]"]})
    assert table["eigenvalues.1"] == [f"{4 * pi**2:.10g}"] and table["modes.numbers.1"] == ["2"]
    fields = {name: {"source": k, "boundary": {"default": 0}} for name, k in (("T", 8), ("t2", 16))}
    system = {"type": "poisson", "domain": {"x": [0, 1]}, "fields": fields}
    table = table_of(
        {"problem": system, "probes": [0.5], "columns": ["fields.T.probes.0", "fields.t2.probes"]}
    )
    assert (table["fields.T.probes.0"], table["fields.t2.probes.0"]) == (["1"], ["2"])


@pytest.mark.parametrize(
    ("view", "words"),
    [
        ({"columns": ["iteratons"]}, 'columns.0: .*did you mean "iterations"'),
        ({"columns": ["errors.l3"]}, 'errors has no field "l3"'),
        ({"columns": ["mean.value"]}, "mean has no part"),
        ({"columns": ["probes.1"], "probes": [0.5]}, "the last is probes.0"),
        ({"columns": ["fields.v.mean"]}, 'no "v" in fields'),
        ({"columns": ["flux.top"]}, 'no "top" in flux; choose from left, right'),
        ({"pivot": "basis"}, 'does not vary "basis"'),
        ({"plots": [{"x": "mesh.cels", "y": "mean"}]}, 'plots.0.x: .*did you mean "mesh.cells"'),
        ({"plots": [{"x": "cells", "y": "maen"}]}, "plots.0.y: "),
        ({"compare": {"pivot": ["a", "b"]}}, "cannot vary"),
        ({"basis": {"family": "hat", "label": ["a"]}}, "basis.label: expected text"),
    ],
)
def test_what_is_unknown_is_named_before_any_run(tmp_path, view, words):
    with pytest.raises(InputError, match=words):
        fem_cli.compare(ROD | view, vary={"mesh.cells": [2, 4]}, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_default_table_adds_what_the_study_is_about_once():
    config = ROD | {
        "measure": {"condition_number": True, "error_estimate": False},
        "expect": {"energy": {"at_most": 1}, "integral": {"at_most": 1}, "status": "converged"},
        "plots": [{"x": "nonzeros", "y": "condition_number"}],
    }
    titles = list(table_of(config, vary={"mesh.cells": [2, 4], "problem.source": [2]}))
    assert titles == ["cells", "unknowns", "condition", "integral", "nonzeros", "energy", "time"]


def test_a_label_names_only_its_own_choice_and_changes_no_result(tmp_path):
    config = ROD | {"basis": TENT}
    (first,) = fem_cli.compare(config, out=tmp_path)
    assert first.basis == "tent" and first.unlabelled == {"basis": "formula:1 - abs(d)/h"}
    assert fem_cli.run(tmp_path / "config.yaml").basis == "tent"
    assert fem_cli.run(config, {"basis": "hat"}).basis == "hat"
    (again,) = fem_cli.compare(config, {"basis.label": None}, out=tmp_path, resume=True)
    assert again.seconds == first.seconds and again.basis == first.unlabelled["basis"]


def test_a_label_stands_for_its_options_in_the_table_and_names_a_skipped_row():
    ghost = {"family": "oaeg", "closure": "ghost", "label": "the paper's"}
    solver = {"method": "multigrid", "label": "V"}
    table = table_of(ROD | {"solver": solver, "columns": ["solver"]}, vary={"basis": [TENT, ghost]})
    assert table == {
        "basis": ["tent", "the paper's"],
        "solver": ["V", "V"],
        "status": ["skipped", "converged"],
    }


def test_report_takes_columns_and_a_pivot_for_a_folder_of_the_release(tmp_path, monkeypatch):
    monkeypatch.setattr("fem_cli.api.conduct.report_files", lambda results, folder: {})
    folder = shutil.copytree(DATA / "format-1", tmp_path / "old")
    stored = (folder / "results.json").read_bytes()
    done = CliRunner().invoke(fem, ["report", str(folder), "--columns", "iter", "--pivot", "cells"])
    counts = [str(run["iterations"]) for run in json.loads(stored)["runs"]]
    assert done.exit_code == 0 and rows_of(folder / "table.csv")[1][-3:] == counts
    assert (folder / "results.json").read_bytes() == stored
    done = CliRunner().invoke(fem, ["report", str(folder), "--columns", "probes.7"])
    assert done.exit_code == 2 and "--columns: probes.7 does not exist" in done.output


def test_the_flags_of_compare(tmp_path):
    config = str(tmp_path / write(tmp_path, ROD))
    flags = ["--cells", "2..4:2", "--columns", "unknowns", "--columns", "nonzeros"]
    assert (
        CliRunner().invoke(fem, ["compare", config, *flags, "--out", tmp_path / "o"]).exit_code == 0
    )
    expected = [["mesh.cells", "unknowns", "nonzeros"], ["2", "1", "1"], ["4", "3", "7"]]
    assert rows_of(tmp_path / "o/table.csv") == expected


def test_one_line_gives_a_pandas_table():
    pandas = pytest.importorskip("pandas")
    runs = fem_cli.compare(ROD | {"probes": [0.5]}, vary={"problem.source": [8, 16]})
    frame = pandas.DataFrame(run.row for run in runs)
    assert frame.set_index("problem.source")["probe1"].to_dict() == pytest.approx({8: 1, 16: 2})


def test_the_examples_are_listed_by_subject_and_a_shared_option_once():
    catalogue = CliRunner().invoke(fem, ["init", "--list"]).output
    subjects = {part.splitlines()[0]: part for part in catalogue.split("\n\n")}
    assert "\n  omega " in subjects["Solvers"] and "\n  sphere " in subjects["Heat"]
    assert "\n  fin " in subjects["Nonlinear and coupled"]
    assert CliRunner().invoke(fem, ["list"]).output.count("closure (face)") == 1


def test_a_stray_byte_in_another_line_does_not_garble_a_label():
    assert decode("label: Hütchen\n".encode() + b"# 20 \xb0C\n") == "label: Hütchen\n# 20 °C\n"
