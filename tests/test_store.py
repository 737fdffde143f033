"""Nothing is lost: not to a rerun, an interruption, a full disk or a second process."""

import errno
import json
import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

import fem_cli
from fem_cli.study.saved import load_results
from fem_cli.study.store import StoreError, folder_name
from tests.support import DATA, FEM, ROOT, slot, unit, wait_for, write

needs_posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

QUICK = unit(1, source=1) | {"compare": {"mesh.cells": [2, 3]}}
# Its third run would take hours.
ENDLESS = slot(basis="pulse", solver="jacobi", compare={"mesh.cells": [2, 3, [20000, 2]]})


def snapshot(folder):
    return {
        path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()
    }


def runs_in(folder):
    return json.loads((folder / "results.json").read_text())["runs"]


def holds(read, stored):
    """Whether all that was stored was read, and whatever else was read is empty."""
    if isinstance(stored, dict):
        is_whole = all(holds(read[name], part) for name, part in stored.items())
        return is_whole and not any(read[name] for name in read.keys() - stored.keys())
    if isinstance(stored, list):
        return len(read) == len(stored) and all(map(holds, read, stored))
    return read == stored


def test_a_changed_config_moves_the_earlier_results_aside_whole(tmp_path):
    fem_cli.compare(QUICK, out=tmp_path, save=["field"])
    before = snapshot(tmp_path)
    fem_cli.run(QUICK, out=tmp_path)
    (archive,) = (tmp_path / "previous").iterdir()
    assert (
        snapshot(archive) == before
        and len(runs_in(tmp_path)) == 1
        and not (tmp_path / "runs/002").exists()
    )


def test_a_repeated_study_leaves_no_copy_unless_a_file_was_edited(tmp_path):
    for _ in range(2):
        fem_cli.compare(QUICK, out=tmp_path)
    assert not (tmp_path / "previous").exists()
    (tmp_path / "table.md").write_text("my edits")
    (tmp_path / "runs/001/notes.txt").write_text("my notes")
    fem_cli.compare(QUICK, out=tmp_path)
    assert [path.read_text() for path in tmp_path.glob("previous/*/table.md")] == ["my edits"]
    assert (tmp_path / "runs/001/notes.txt").read_text() == "my notes"


@pytest.mark.parametrize(
    "name",
    ["results.json", "table.csv", "config.yaml", "runs/001/residuals.csv", "files.sha256", "runs"],
)
def test_a_file_that_fem_did_not_write_is_never_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / name).write_text("mine")
    before = snapshot(tmp_path)
    with pytest.raises(fem_cli.InputError, match="did not write this file"):
        fem_cli.run(QUICK, out=tmp_path)
    assert snapshot(tmp_path) == before


def test_an_unwritable_folder_is_found_before_the_work(fem, tmp_path):
    done = fem("compare", write(tmp_path, ENDLESS), "--out", "case.yaml/out", status=2)
    assert "cannot write results here" in done.stderr and "[1/3]" not in done.stderr


@needs_posix
@pytest.mark.parametrize("jobs", ["1", "2"])
@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_an_interruption_keeps_finished_runs_and_earlier_results(fem, tmp_path, name, status, jobs):
    sent = signal.Signals[name]
    out = tmp_path / "out"
    fem_cli.compare(QUICK, out=out)
    earlier = (out / "results.json").read_bytes()
    arguments = ["compare", write(tmp_path, ENDLESS), "--out", "out", "--jobs", jobs]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([FEM, *arguments], cwd=tmp_path, text=True, **pipes) as process:
        try:
            wait_for(lambda: [run["unknowns"] for run in runs_in(out)] == [4, 9])
            assert "another fem" in fem(*arguments, status=2).stderr
        finally:
            process.send_signal(sent)
        # This returns only once the workers are gone too, for they share the pipe.
        table, log = process.communicate(timeout=60)
        assert "Traceback" not in log and process.returncode == status
    if sent == signal.SIGINT:
        assert "2 of 3 runs are saved in out" in log and "--resume" in log
        assert re.findall(r"(?m)^ *(\d) +(\d) ", table) == [("2", "4"), ("3", "9")]
    assert [path.read_bytes() for path in out.glob("previous/*/results.json")] == [earlier]
    if sent == signal.SIGKILL and jobs == "2":  # a report takes seconds, so only of the worst case
        assert "cut short" in fem("report", "out").stderr
    done = fem("compare", "case.yaml", "--out", "out", "--cells", "5,3,2", "--resume")
    assert done.stderr.count("(reused)") == 2 and [run["unknowns"] for run in runs_in(out)] == [
        25,
        9,
        4,
    ]
    assert (out / "runs/003/residuals.csv").exists()


@needs_posix
def test_an_interrupted_run_does_not_claim_to_be_saved(tmp_path):
    command = [FEM, "run", write(tmp_path, ENDLESS), "--set", "mesh.cells=[20000, 2]"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, cwd=tmp_path, text=True, **pipes) as process:
        next(line for line in process.stderr if line.startswith("iteration"))
        process.send_signal(signal.SIGINT)
        assert process.stderr.read().endswith("interrupted; the run was not saved\n")
    assert process.returncode == 130 and not (tmp_path / "results").exists()


@pytest.fixture
def held_open(monkeypatch):
    """The files in this set cannot be replaced or removed, as on Windows while Excel shows them."""
    held = set()

    def guarded(action):
        def call(*paths, **options):
            if held & set(paths):
                raise PermissionError(errno.EACCES, "Access is denied", str(paths[-1]))
            return action(*paths, **options)

        return call

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, guarded(getattr(Path, name)))
    return held


def test_a_table_that_is_open_elsewhere_loses_nothing(tmp_path, held_open):
    fem_cli.compare(QUICK, out=tmp_path)
    earlier = (tmp_path / "table.csv").read_bytes()
    held_open.add(tmp_path / "table.csv")
    with pytest.warns(UserWarning, match=r"table\.csv is open .* table-new-1\.csv"):
        fem_cli.compare(QUICK, vary={"mesh.cells": [5, 6, 7]}, out=tmp_path)
    assert [run["unknowns"] for run in runs_in(tmp_path)] == [4, 5, 6]
    assert len((tmp_path / "table-new-1.csv").read_text().splitlines()) == 4
    assert (tmp_path / "table.csv").read_bytes() == earlier
    held_open.clear()
    fem_cli.compare(QUICK, out=tmp_path)
    assert [path.name for path in tmp_path.glob("*.csv")] == ["table.csv"]


def test_a_file_of_a_run_that_is_open_elsewhere_is_named(tmp_path, held_open):
    fem_cli.compare(QUICK, out=tmp_path)
    earlier = (tmp_path / "results.json").read_bytes()
    held_open.add(tmp_path / "runs/001/residuals.csv")
    with pytest.raises(StoreError, match=r"residuals\.csv open in a program"):
        fem_cli.compare(QUICK, {"problem.source": 2}, out=tmp_path)
    assert [path.read_bytes() for path in tmp_path.glob("previous/*/results.json")] == [earlier]


def test_resume_keeps_each_skipped_row_its_own(tmp_path):
    config = unit(1) | {"mesh": {"nodes": {"x": [0, 0.4, 1]}}}
    options = {"vary": {"basis": ["pulse", "trig:20", "hat"]}, "out": tmp_path, "resume": True}
    first, again = (fem_cli.compare(config, **options) for _ in range(2))
    assert [run.status for run in again] == ["skipped", "skipped", "converged"]
    assert [run.record for run in again] == [run.record for run in first]


def without_newer_fields(folder, complete=True):
    """Make the folder look as if it was stored before `energy` and `time.scheme` existed."""
    results = json.loads((folder / "results.json").read_text())
    for run in results["runs"]:
        del run["energy"], run["time"]["scheme"]
        (folder / run["folder"] / "record.json").write_text(json.dumps(run))
    kept = results["runs"] if complete else results["runs"][:1]
    (folder / "results.json").write_text(json.dumps(results | {"complete": complete, "runs": kept}))


@pytest.mark.parametrize("complete", [True, False])
def test_a_field_that_a_stored_record_lacks_reads_as_null(tmp_path, complete):
    config = unit(1, kind="heat", initial="x") | {"time": {"end": 1, "steps": 2}}
    options = {"vary": {"mesh.cells": [2, 3]}, "out": tmp_path, "resume": True}
    fem_cli.compare(config, **options)
    without_newer_fields(tmp_path, complete)
    for runs in (load_results(tmp_path)["runs"], fem_cli.compare(config, **options)):
        assert [(run["energy"], run["time"]["scheme"]) for run in runs] == [(None, None)] * 2


def test_a_study_that_was_cut_short_keeps_its_stored_orders(tmp_path):
    fem_cli.compare(unit(1, source="auto", exact="x^3"), vary={"mesh.cells": [2, 4]}, out=tmp_path)
    results = json.loads((tmp_path / "results.json").read_text()) | {"complete": False}
    results["runs"][1]["orders"]["l2"] = 7.0  # as another release might have found it
    (tmp_path / "results.json").write_text(json.dumps(results))
    assert load_results(tmp_path) == results


@needs_posix
def test_a_full_disk_leaves_what_was_there(fem, tmp_path):
    import resource

    fem_cli.compare(QUICK, out=tmp_path / "out")
    before = snapshot(tmp_path / "out")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))

    done = fem("run", write(tmp_path, slot()), "--out", "out", status=1, preexec_fn=limit)
    assert "cannot write the results" in done.stderr and snapshot(tmp_path / "out") == before


def test_resume_notices_changed_settings_and_changed_input_files(fem, tmp_path):
    for name in ("pipe.yaml", "pipe.msh"):
        shutil.copy(ROOT / "configs" / name, tmp_path)

    def reused(*flags):
        return fem("compare", "pipe.yaml", "--basis", "hat", "--resume", *flags).stderr.count(
            "(reused)"
        )

    assert [reused(), reused(), reused("--set", "parameters.steel=50")] == [0, 3, 0]
    with (tmp_path / "pipe.msh").open("a") as mesh:
        mesh.write("\n")
    assert reused() == 0


@pytest.mark.parametrize(
    ("name", "folder"),
    [
        ("../../up", "up"),
        ("a/b\\c: d", "a-b-c-d"),
        ("...", "study"),
        ("NUL", "study-NUL"),
        ("é" * 200, "é" * 60),
    ],
)
def test_a_name_makes_one_harmless_folder(name, folder):
    assert folder_name(name) == folder


def test_the_sample_of_format_1_opens_whole(fem, tmp_path):
    shutil.copytree(DATA / "format-1", tmp_path / "old")
    stored = json.loads((tmp_path / "old/results.json").read_text())
    assert holds(load_results(tmp_path / "old"), stored) and stored["format"] == 1
    before = snapshot(tmp_path / "old")
    assert "0.3822" in fem("report", "old").stdout
    after = snapshot(tmp_path / "old")
    rebuilt = {"files.sha256", "table.csv", "table.md", "table.tex"}
    assert all(after[path] == before[path] for path in before if path.name not in rebuilt)
    assert {
        "solution",
        "error",
        "mean",
        "residual",
        "error-mesh",
        "radius",
        "basis",
        "matrix",
        "snapshots",
    } <= {path.stem for path in (tmp_path / "old/figures").iterdir()}
    for old, new in zip(stored["runs"], fem_cli.compare(stored["config"]), strict=True):
        assert old.keys() <= new.keys() and new.probes == pytest.approx(old["probes"])


@pytest.mark.parametrize(
    ("text", "words"),
    [('{"format": 2}', "upgrade fem"), ("[]", "not the results"), ("{", "not JSON")],
)
def test_other_files_are_not_taken_for_results(fem, tmp_path, text, words):
    (tmp_path / "results.json").write_text(text)
    assert words in fem("report", ".", status=2).stderr
