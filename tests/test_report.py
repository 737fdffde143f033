"""Tables, figures, the page, and saved fields."""

import csv
import json
import os
import re
import subprocess

import meshio
import numpy as np
import pytest
import scipy.io

import fem_cli
from fem_cli.report.files import report_files, table_files
from fem_cli.report.latex import for_latex
from fem_cli.report.terminal import comparison_lines
from fem_cli.report.text import DURATION_WIDTH, duration_text
from tests.support import DATA, FEM, L_SHAPE, ROOT, box, manufactured, program, unit, write

NASTY = "=1+1 <img src=x onerror=alert(1)> [/bold] | *a* \\input{x} $5 & 50% #_^~ é λ 中 \x1b[31m"


@pytest.fixture(scope="module")
def nasty(tmp_path_factory):
    """One report for all tests that only read it."""
    folder = tmp_path_factory.mktemp("nasty")
    config = manufactured(box(1), "sin(x)") | {"solver": "cg"}
    configs = [
        write(folder, config | {"name": name}, f"{k}.yaml")
        for k, name in enumerate([NASTY, "_plain"])
    ]
    done = subprocess.run(
        [FEM, "compare", *configs, "--cells", "4,16,8", "--report", "--out", "out"],
        cwd=folder,
        env=os.environ | {"COLUMNS": "300"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    return done, folder / "out"


def test_users_text_stays_text_everywhere(nasty):
    done, out = nasty
    assert "[/bold]" in done.stdout and "\x1b" not in done.stdout + done.stderr
    with (out / "table.csv").open(encoding="utf-8") as stream:
        assert next(csv.DictReader(stream))["config"].startswith("'=1+1 <img")
    rows = (out / "table.md").read_text(encoding="utf-8").splitlines()
    assert (
        len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1
        and "<img" not in rows[2]
        and r"\*a\*" in rows[2]
    )
    page = (out / "report.html").read_text(encoding="utf-8")
    assert (
        "<img src=x" not in page
        and "&lt;img src=x" in page
        and not re.search(r'(src|href)="(?!data:)', page)
    )
    assert_compiles(out)


def assert_compiles(folder):
    done = subprocess.run(
        [program("pdflatex"), "-halt-on-error", "-interaction=nonstopmode", "table.tex"],
        cwd=folder,
        capture_output=True,
    )
    assert done.returncode == 0 and b"Output written on table.pdf" in done.stdout, done.stdout


def test_the_page_shows_its_figures_and_sorts_in_a_browser(nasty):
    probe = """<script>addEventListener("load", () => {
      const headings = [...document.querySelectorAll("th")];
      const column = headings.findIndex(th => th.textContent == "unknowns");
      const rows = () => [...document.querySelectorAll("tbody tr")];
      const values = () => rows().map(row => row.cells[column].textContent).join();
      const clicks = [1, 2].map(() => (headings[column].querySelector("button").click(), values()));
      const drawn = [...document.images].filter(image => image.naturalWidth > 100).length;
      const fits = document.documentElement.scrollWidth <= innerWidth;
      document.title = `seen ${clicks.join(" ")} ${drawn}/${document.images.length} ${fits}`;
    })</script>"""
    out = nasty[1]
    (out / "probe.html").write_text(
        (out / "report.html").read_text(encoding="utf-8") + probe, encoding="utf-8"
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]
    flags += [
        "--disable-component-update",
        "--disable-sync",
        f"--user-data-dir={out / 'browser'}",
        "--window-size=500,900",
    ]
    flags += ["--no-sandbox"] if os.name == "posix" and os.geteuid() == 0 else []
    browser = program("google-chrome", "chromium")
    page = subprocess.run(
        [browser, *flags, "--dump-dom", (out / "probe.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
    ).stdout
    assert "<title>seen 3,3,7,7,15,15 15,15,7,7,3,3 8/8 true</title>" in page, re.findall(
        "<title>.*</title>", page
    )


@pytest.mark.parametrize(
    ("config", "figures"),
    [
        (
            manufactured(box(3), "x*y*sin(z)") | {"mesh": {"cells": 3}},
            {"solution", "error", "basis", "matrix"},
        ),
        (unit(2) | {"basis": "pulse", "solver": "jacobi"}, {"solution", "basis", "matrix"}),
        (unit(1, source=1) | {"basis": "dct:4", "solver": "jacobi"}, {"residual", "matrix"}),
        (unit(2) | {"solver": "thomas"}, set()),
        (
            {
                "problem": {
                    "type": "poisson",
                    "domain": {"polygon": L_SHAPE},
                    "source": 1,
                    "boundary": {"default": 0},
                }
            }
            | {"basis": "infinite", "mesh": {"size": 1}, "compare": {"mesh.refine": [1, 2, 3, 4]}},
            {"solution", "mesh", "limit", "error-mesh", "error-time", "matrix"}
            | {"against-mesh-refine"},
        ),
    ],
    ids=["cube", "zero", "diverged", "skipped", "corner"],
)
def test_the_figures_suit_the_study(tmp_path, config, figures):
    fem_cli.compare(config, out=tmp_path, report=True)
    assert {path.name for path in tmp_path.glob("figures/*")} == {
        f"{name}.{kind}" for name in figures for kind in ("svg", "pdf")
    }
    assert (tmp_path / "report.html").read_text().count("<figure>") == len(figures)


def test_a_report_needs_only_the_saved_folder(fem, tmp_path):
    vary = {"time.steps": [5, 10], "time.scheme": ["bdf2"]}
    fem_cli.compare(ROOT / "configs/heat.yaml", vary=vary, out=tmp_path / "old")
    moved = (tmp_path / "old").rename(tmp_path / "moved")
    results, table = (moved / "results.json").read_bytes(), (moved / "table.csv").read_bytes()
    (moved / "table.csv").unlink()
    fem("report", "moved")
    assert (moved / "figures/mean.pdf").read_bytes().startswith(b"%PDF") and (
        moved / "figures/error-step.svg"
    ).exists()
    assert (results, table) == (
        (moved / "results.json").read_bytes(),
        (moved / "table.csv").read_bytes(),
    )


@pytest.mark.parametrize(
    ("domain", "settings", "points"),
    [
        (box(2), {"basis": "lagrange:2"}, 49),
        (box(3), {"basis": "bspline:2"}, 343),
        (box(2), {"basis": "lagrange:2", "mesh.shape": "triangle"}, 48),
        (box(3), {"basis": "lagrange:2", "mesh.shape": "triangle"}, 480),
    ],
)
def test_a_field_keeps_higher_order_detail(tmp_path, domain, settings, points):
    fem_cli.run(
        manufactured(domain, "x^2 + x*y"),
        settings | {"mesh.cells": 2},
        out=tmp_path,
        save=["field"],
    )
    mesh = meshio.read(tmp_path / "runs/001/field.vtu")
    x, y, _ = mesh.points.T
    assert len(x) == points and mesh.point_data["u"] == pytest.approx(x**2 + x * y, abs=1e-12)


@pytest.mark.parametrize(
    "domain", [box(2), box(3), {"x": [-1, 1], "y": [-1, 1], "inside": "r < 1"}], ids=range(3)
)
def test_cell_fields_snapshots_and_matrices(tmp_path, domain):
    config = manufactured(domain, "x + 2*y + t", kind="heat") | {
        "basis": "oaeg",
        "mesh": {"cells": 6},
    }
    run = fem_cli.run(
        config,
        {"time": {"end": 1, "steps": 4, "snapshots": [0.3, 0.5], "initial": "interpolate"}},
        out=tmp_path,
        save=["field", "matrix"],
    )
    mesh = meshio.read(tmp_path / "runs/001/field-0000.vtu")
    x, y, _ = mesh.points[mesh.cells[0].data].mean(axis=1).T
    assert mesh.cell_data["u"][0] == pytest.approx(x + 2 * y + 0.3)
    assert 'timestep="0.5" file="field-0001.vtu"' in (tmp_path / "runs/001/field.pvd").read_text()
    assert scipy.io.mmread(
        tmp_path / "runs/001/matrix.mtx", spmatrix=False
    ).toarray() == pytest.approx(run.matrix.toarray(), rel=1e-15)


def test_a_field_in_1d_is_csv_and_the_saved_system_solves(tmp_path):
    run = fem_cli.run(
        unit(1, source=2),
        {"basis": "lagrange:2", "mesh.cells": 2},
        out=tmp_path,
        save=["field", "matrix"],
    )
    x, u = np.loadtxt(tmp_path / "runs/001/field.csv", delimiter=",", skiprows=1).T
    matrix, load = (
        scipy.io.mmread(tmp_path / f"runs/001/{name}.mtx", spmatrix=False)
        for name in ("matrix", "load")
    )
    assert u == pytest.approx(x * (1 - x)) and np.linalg.solve(
        matrix.toarray(), load[:, 0]
    ) == pytest.approx(run.coefficients)


@pytest.mark.parametrize(
    "inside", [{}, {"inside": "(x - 0.5)^2 + (y - 0.5)^2 < 0.2"}], ids=["box", "disc"]
)
def test_the_error_picture_of_a_fine_grid_has_no_false_bands(tmp_path, inside):
    # Five-point differences are exact for a quadratic.
    # So the error at the centres is harmonic, and has no inner peak.
    config = manufactured({"x": [0, 1], "y": [0, 1]} | inside, "x^2 + y^2") | {
        "basis": "pulse",
        "mesh": {"cells": 128},
    }
    fem_cli.run(config, out=tmp_path)
    picture = np.load(tmp_path / "runs/001/figures.npz")["error"][0]
    assert (
        np.ptp(picture[40:90, 40:90]) < 0.05 * 0.5 / 128**2
    )  # interpolation alone swings by h^2/2


def saved_results(folder, config, **vary):
    fem_cli.compare(config, vary=vary, out=folder)
    return json.loads((folder / "results.json").read_text(encoding="utf-8"))


def csv_rows(results):
    return list(csv.DictReader(table_files(results)["table.csv"].decode().splitlines()))


def test_latex_prints_greek_letters_and_symbols(tmp_path):
    assert for_latex("Ω ω \N{OHM SIGN} \N{MICRO SIGN}m² ≤ ∞") == (
        r"$\Omega$ $\omega$ $\Omega$ $\mu$m\textsuperscript{2} $\leq$ $\infty$"
    )
    assert for_latex("e\N{COMBINING ACUTE ACCENT} x₁ 中") == r"\'{e} x\textsubscript{1} (U+4E2D)"
    greek = "".join(chr(code) for code in [*range(0x391, 0x3AA), *range(0x3B1, 0x3CA)])
    known = greek.replace("\u03a2", "") + "±×÷·°℃≈≠≥∂∇√∫∑→½…“”ÅøŁőß"
    assert "(U+" not in for_latex(known)
    # Whatever is typed must compile: Latin and Greek letters, punctuation and mathematics.
    blocks = [(0x21, 0x250), (0x370, 0x400), (0x2010, 0x2300), (0x27E8, 0x27EA)]
    characters = "".join(chr(code) for block in blocks for code in range(*block))
    results = saved_results(tmp_path, unit(1, source=1))
    results["runs"] = [
        results["runs"][0] | {"settings": {"config": characters[start : start + 40]}}
        for start in range(0, len(characters), 40)
    ]
    (tmp_path / "table.tex").write_bytes(table_files(results)["table.tex"])
    assert_compiles(tmp_path)


def test_a_table_keeps_its_cells_whole_and_its_layout_at_any_speed(tmp_path):
    results = saved_results(
        tmp_path,
        manufactured(box(1), "sin(x)"),
        basis=["extended-oaeg", "oaeg:2"],
        solver=["block-jacobi", "gauss-seidel"],
    )
    for width in range(40, 110):
        layouts = set()
        for seconds in (0.001, 0.1, 99.97, 4e5):
            for run in results["runs"]:
                run["seconds"]["total"] = seconds
            lines = comparison_lines(results, width)
            layouts.add(tuple(map(len, lines)))
        rule = next(k for k, line in enumerate(lines) if line.startswith("---"))
        rows = [line.split()[:2] for line in lines[rule + 1 : rule + 5]]
        assert rows == [[run["basis"], run["solver"]] for run in results["runs"]]
        assert len(layouts) == 1
        assert width < 60 or max(map(len, lines)) <= width
        assert ("time" in lines[rule - 1]) != (f"fit {width} columns: time" in "".join(lines))


def test_durations_have_a_greatest_width():
    edges = [0.9994, 0.9996, 99.94, 99.96, 5969, 5971, 359_800, 359_900]
    texts = ["999ms", "1.0s", "99.9s", "2min", "99min", "1.7h", "99.9h", "100h"]
    assert list(map(duration_text, edges)) == texts and max(map(len, texts)) == DURATION_WIDTH


def test_the_error_at_the_probes_is_shown_everywhere(tmp_path):
    # Hats interpolate x^2, so half way between two nodes they are off by h^2 / 4.
    config = manufactured(box(1), "x^2") | {"probes": [0.125], "norm": "probes"}
    results = saved_results(tmp_path, config, **{"mesh.cells": [4, 12]})
    lines = comparison_lines(results, 80)
    assert "probe error" in lines[1] and lines[-1].split()[2:4] == ["1.74e-03", "2.00"]
    row = csv_rows(results)[-1]
    assert float(row["errors.probes"]) == pytest.approx(1 / 12**2 / 4)
    assert float(row["orders.probes"]) == pytest.approx(2)
    assert b"probe error" in report_files(results, tmp_path)["figures/error-mesh.svg"]


@pytest.mark.parametrize(
    ("settings", "title", "reason"),
    [
        ({"norm": "probes"}, "L2 error", "has no probes"),
        ({"norm": "h1", "basis": "pulse"}, "nodal error", "no gradient"),
    ],
)
def test_a_norm_that_no_run_has_gives_way_with_a_note(tmp_path, settings, title, reason):
    results = saved_results(tmp_path, manufactured(box(1), "sin(x)") | settings)
    for text in (" ".join(comparison_lines(results, 200)), (tmp_path / "table.md").read_text()):
        assert title in text and reason in text


def test_results_stored_before_the_error_at_the_probes_give_the_same_tables():
    results = json.loads((DATA / "format-1/results.json").read_text(encoding="utf-8"))
    assert all("probes" not in run["errors"] for run in results["runs"] if run["errors"])
    for name in ("table.md", "table.tex"):
        stored = (DATA / "format-1" / name).read_text(encoding="utf-8")
        assert table_files(results)[name].decode() == stored
    # Each column of the release keeps its place and its values.
    old = csv.reader((DATA / "format-1/table.csv").read_text(encoding="utf-8").splitlines())
    new = csv.reader(table_files(results)["table.csv"].decode().splitlines())
    assert all(now[: len(then)] == then for then, now in zip(old, new, strict=True))
