"""Files as people save them, messages that locate a fault, limits, and overrides."""

import codecs
import json

import jsonschema
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

import fem_cli
from fem_cli.config.axes import comparison
from fem_cli.config.load import load_file, load_text
from fem_cli.config.schema import config_schema
from fem_cli.study.plan import make_plan
from tests.support import ROOT, slot, unit

CLEAN = """\
# Température
name: Bärenstraße
problem:
  type: poisson
  domain: {x: [0, 1]}
  source: 2*pi/pi
  boundary: {left: 0, right: 1}
mesh: {cells: 10}
basis: hat
solver: {method: gauss-seidel, max_iterations: 10000, tolerance: 0.000000000001}
probes: [0.5]
"""
SHIPPED = sorted((ROOT / "configs").rglob("*.yaml"))


def run_bytes(folder, content):
    (folder / "case.yaml").write_bytes(content)
    return fem_cli.run(folder / "case.yaml", out=folder / "out")


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in (
                "utf-8",
                "utf-8-sig",
                "utf-16",
                "utf-16-le",
                "utf-16-be",
                "utf-32",
                "cp1252",
            )
        ),
        codecs.BOM_UTF16_BE + CLEAN.replace("\n", "\r\n").encode("utf-16-be"),
        CLEAN.replace("2*pi/pi", "2×1·1").encode("cp1252"),
        *(
            CLEAN.replace(old, new).encode()
            for old, new in [
                ("\n", "\r\n"),
                ("\n", "\r"),
                ("\n  ", "\n\xa0\xa0"),
                ("problem", "PROBLEM"),
                ("poisson", "Poisson"),
                ("left", "Left"),
                ("gauss-seidel", "Gauss_Seidel"),
                ("max_iterations", "Max-Iterations"),
                ("0.000000000001", "1e-12"),
                ("10000", "1e4"),
                ("10}", '"10"}'),
                ("[0.5]", '["1/2"]'),
                ("2*pi/pi", "−2·π/−π"),
                ("[0, 1]", "[−0, 1.]"),
                ("10}", "010}"),
                ("hat", "{Family: HAT}"),
                ("# Temp", "---\n# Temp"),
                ("{cells: 10}", "{<<: {cells: 10}}"),
            ]
        ),
    ],
    ids=range(27),
)
def test_untidy_files_give_the_clean_result(tmp_path, content):
    run = run_bytes(tmp_path, content)
    assert (run.probes, run.unknowns, run.solver) == (
        pytest.approx([0.75], abs=1e-10),
        9,
        "gauss-seidel",
    )
    assert json.loads((tmp_path / "out/results.json").read_text())["name"] == "Bärenstraße"


BOMB = "a0: &a0 [1, 1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}]\n" for k in range(12)
)
MERGES = "a0: &a0 {k: 1}\n" + "".join(
    f"a{k + 1}: &a{k + 1} {{<<: [*a{k}, *a{k}, *a{k}]}}\n" for k in range(30)
)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("tolerance", "tolerence", ':10: solver.tolerence: unknown key; did you mean "tolerance"?'),
        ("hat", "hats", ':9: basis.family: unknown basis "hats"; did you mean "hat"?'),
        ("basis: hat", "basis: {order: 2}", ":9: basis.order: hat has no such option"),
        (
            "poisson",
            "laplace",
            ":6: problem.source: a laplace problem has no source; use type: poisson",
        ),
        (", right: 1", "", ":7: problem.boundary: no condition on right"),
        (
            "right",
            "rigth",
            ':7: problem.boundary.rigth: unknown boundary name; did you mean "right"?',
        ),
        ("2*pi/pi", "0,5", ':6: problem.source: "0,5" has a decimal comma; write 0.5'),
        (
            "right: 1",
            "right: 1,5",
            ':7: problem.boundary.right: "1,5" has a decimal comma; write 1.5',
        ),
        ("[0, 1]", "[0, 1,5]", "decimal comma"),
        ("2*pi/pi", "2x", ':6: problem.source: "2x" needs a multiplication sign; write 2*x'),
        ("2*pi/pi", "x + y", "no such axis"),
        ("2*pi/pi", "auto", "add problem.exact"),
        ("2*pi/pi", "true", "a number or a formula"),
        ("right: 1", "right: max(1, x)", "quote the whole formula"),
        ("  source", "\tsource", ":6: the line is indented with a tab"),
        ("basis: hat", "mesh: {}", ":9: mesh: the key is repeated (first on line 8)"),
        ("basis: hat", "Mesh: {}", ':9: mesh: the key is repeated as "Mesh"'),
        ("{cells: 10}", "{cells:10}", "space after the colon"),
        ("{cells: 10}", "{cells: 10", ":8: not valid YAML"),
        ("10}", "1,000}", "write 1000 or 1.000"),
        ("# Temp", "```yaml\n# Temp", "Markdown fence"),
        (CLEAN, "a: [" + "1," * 1_100_000 + "]", "1,000,000 nodes"),
        ("10}", "2.5}", "whole number"),
        ("10}", "0}", "mesh.cells: must be at least 1"),
        ("10}", "10:50}", ":8: mesh.cells"),
        ("10}", ".nan}", ":8: mesh.cells"),
        ("[0, 1]", "[1, 0]", "must rise"),
        ("[0.5]", "[2]", ":11: probes.0: the probe (2) is outside"),
        ("hat", "!!python/object/apply:os.getcwd []", "a config is plain data"),
        ("basis: hat", "plugin: x.py", "unknown key"),
        ("basis: hat", "time: {end: 1}", ":9: time: a poisson problem has no time"),
        ("basis: hat", "parameters: {a: b, b: 2*a}", "circle"),
        ("basis: hat", "parameters: {x: 1}", "rename the parameter"),
        ("basis: hat", "parameters: {a: 9^9^9}", ':9: parameters.a: "9^9^9" overflows'),
        ("basis: hat", "expect: {errors.l3: 1}", 'no field "l3"'),
        ("basis: hat", "expect: {mean: {within: 1}}", "give value"),
        (CLEAN, "", "the file is empty"),
        (CLEAN, "# nothing\n", "the file is empty"),
        (CLEAN, "- 1", "a config is a mapping"),
        ("basis: hat", "---\nbasis: hat", "second YAML document"),
        ("hat", "h\x00t", ":9: a control character"),
        (CLEAN, "#" * 5_000_001, "5 MB"),
        ("hat", "[" * 100_000, "50 deep"),
        (CLEAN, BOMB, "1,000,000 nodes"),
        (CLEAN, MERGES, "1,000,000 nodes"),
        ("hat", "&a [*a]", "has no &a"),
        ("10}", "1e13}", "memory"),
    ],
    ids=lambda text: text[:20],
)
def test_a_fault_is_located_and_nothing_is_written(tmp_path, old, new, words):
    with pytest.raises(fem_cli.InputError) as caught:
        run_bytes(tmp_path, CLEAN.replace(old, new).encode())
    assert str(caught.value).startswith(str(tmp_path / "case.yaml")) and words in str(caught.value)
    assert not (tmp_path / "out").exists()


def test_a_folder_is_not_a_config(tmp_path):
    with pytest.raises(fem_cli.InputError, match="this is a folder"):
        fem_cli.run(tmp_path)


def test_a_fault_in_a_later_run_stops_the_study_before_its_first(tmp_path):
    (tmp_path / "case.yaml").write_text(CLEAN + "compare:\n  mesh.cells:\n    - 4\n    - -1\n")
    with pytest.raises(fem_cli.InputError, match=r"case.yaml:15: mesh\.cells"):
        fem_cli.compare(tmp_path / "case.yaml", out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_too_many_runs():
    with pytest.raises(fem_cli.InputError, match="10,201 runs"):
        fem_cli.compare(slot(), vary={"mesh.cells": range(1, 102), "parameters.a": range(101)})


def test_users_own_names_keep_their_case():
    domain = {"polygon": [[0, 0], [1, 0], [1, 1], [0, 1]], "edges": ["a-b", "Hot", "a_b", "hot"]}
    boundary = {"Hot": "E", "hot": "e", "a-b": {"neumann": 0}, "a_b": {"neumann": 0}}
    config = {
        "parameters": {"E": 4, "e": 2},
        "problem": {"type": "laplace", "domain": domain, "boundary": boundary},
    }
    assert fem_cli.run(config, {"probes": [[0.25, 0.5]]}).probes == pytest.approx([2.5])


def test_a_change_of_name_resets_the_main_option_and_keeps_the_others():
    config = unit(1, source=1) | {
        "basis": {"family": "oaeg", "order": 4, "closure": "ghost"},
        "solver": {"method": "sor", "omega": 1.2, "max_iterations": 2},
    }
    runs = fem_cli.compare(
        config, vary={"basis": ["oaeg", "dct", "walsh:8", "hat"], "solver": ["jacobi"]}
    )
    assert [run.basis for run in runs] == ["oaeg:4", "dct:2", "walsh:8", "hat"] and {
        run.iterations for run in runs
    } == {2}
    assert [run.refinement["space_order"] for run in runs] == [1, 1, 1, 2]


def test_an_option_reaches_each_choice_that_has_it():
    runs = fem_cli.compare(unit(1), {"basis.order": 4}, vary={"basis": ["oaeg", "dct:3", "hat"]})
    assert [run.basis for run in runs] == ["oaeg:4", "dct:3", "hat"]
    runs = fem_cli.compare(unit(1), vary={"basis.order": [2, 4], "basis": ["oaeg", "hat"]})
    assert [(run.basis, run.status) for run in runs][2:] == [
        ("oaeg:4", "converged"),
        ("hat", "skipped"),
    ]
    with pytest.raises(fem_cli.InputError, match="tolerence"):
        fem_cli.compare(unit(1), {"solver.tolerence": 1}, vary={"solver": ["cg"]})


def test_step_and_steps_replace_each_other():
    config = unit(1, kind="heat", initial=0) | {
        "time": {"end": 1, "step": 0.5},
        "cases": [{}, {"time.steps": 5}, {"time": {"step": 0.1}}],
    }
    assert [run.time["steps"] for run in fem_cli.compare(config)] == [2, 5, 10]


@pytest.fixture(scope="module")
def validator():
    schema = config_schema()
    jsonschema.Draft202012Validator.check_schema(schema)
    return jsonschema.Draft202012Validator(schema)


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_shipped_configs_and_their_resolved_forms_fit_the_schema_and_mean_the_same(
    path, tmp_path, validator
):
    plan = make_plan([comparison(load_file(path), [], [])], (), None, is_single=False)
    for config in (yaml.safe_load(path.read_text()), plan.configs[0]):
        validator.validate(config)
    again = make_plan(
        [comparison(load_text(json.dumps(plan.configs[0]), "again", tmp_path), [], [])],
        (),
        None,
        is_single=False,
    )
    assert again.configs == plan.configs and [row.fingerprint for row in again.rows] == [
        row.fingerprint for row in plan.rows
    ]


@pytest.mark.parametrize(
    "fault",
    [
        {"basis": "hats"},
        {"solver": {"tolerence": 1}},
        {"basis": {"family": "hat", "order": 2}},
        {"mesh": {"shape": "blob"}},
    ],
)
def test_the_schema_rejects_faults(fault, validator):
    with pytest.raises(jsonschema.ValidationError):
        validator.validate(slot(**fault))


PIECES = st.sampled_from(
    [
        *"{}[]:,-&*!|>'\"\t\n #",
        "<<",
        "null",
        "auto",
        "1e999",
        "x",
        "0",
        "compare",
        "cases",
        "true",
        "robin",
    ]
)


@given(
    st.lists(
        st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), PIECES | st.text(max_size=3)),
        min_size=1,
        max_size=4,
    )
)
def test_a_damaged_file_is_valid_or_gets_a_located_message(edits):
    text = CLEAN
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        assert make_plan(
            [comparison(load_text(text, "case.yaml", ROOT), [], [])], (), None, is_single=False
        ).rows
    except fem_cli.InputError as error:
        assert str(error).startswith("case.yaml")


def test_a_mistyped_parameter_in_an_override():
    config = unit(1, source="k") | {"parameters": {"k": 1}}
    with pytest.raises(
        fem_cli.InputError, match=r'parameters\.K: no formula uses this parameter; did you mean "k"'
    ):
        fem_cli.run(config, {"parameters.K": 8})
    assert fem_cli.run(
        config, {"parameters.K": 8, "problem.source": "K*k", "probes": 0.5}
    ).probes == pytest.approx([1])


def test_a_parameter_that_only_sets_the_mesh_still_gives_orders():
    config = unit(1, source="auto", exact="sin(pi*x)") | {
        "parameters": {"n": 8},
        "mesh": {"cells": "n"},
    }
    assert fem_cli.compare(config, vary={"parameters.n": [8, 16]})[1].orders["l2"] == pytest.approx(
        2, abs=0.05
    )
