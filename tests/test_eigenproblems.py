"""`type: eigen`, from the config to the report."""

import json

import numpy as np
import pytest
import scipy.linalg
from scipy import special
from scipy.io import mmread
from scipy.optimize import brentq

import fem_cli
from fem_cli.report.modes import mode_figures, spectrum_figure
from fem_cli.report.plotting import Saved
from fem_cli.report.table import columns
from fem_cli.report.terminal import summary
from tests.support import L_SHAPE, codes, unit, write

INSULATED = {"default": {"neumann": 0}}
STRING = {"count": 3, "exact": "(n*pi)^2"}
DISC = {"x": [-1, 1], "y": [-1, 1], "inside": "x^2 + y^2 < 1"}


def config(dimension=1, boundary=None, eigen=None, basis="hat", cells=16, **keys):
    problem = {"problem": unit(dimension, boundary, "eigen")["problem"] | keys}
    return problem | {"eigen": eigen or {"count": 3}, "basis": basis, "mesh": {"cells": cells}}


def run(*arguments, **keys):
    return fem_cli.run(config(*arguments, **keys), {"measure.error_estimate": False})


def of_hats(cells):
    cosines = np.cos(np.arange(1, cells) * np.pi / cells)
    return 6 * cells**2 * (1 - cosines) / (2 + cosines)


@pytest.mark.parametrize(
    ("basis", "order"), [("hat", 2), ("oaeg", 2), ("lagrange:2", 4), ("bspline:3", 6)]
)
def test_orders_and_limits(basis, order):
    runs = fem_cli.compare(config(eigen=STRING, basis=basis), vary={"mesh.cells": [16, 32, 64]})
    finest, exact = runs[-1], (np.arange(1, 4) * np.pi) ** 2
    assert finest.orders["eigenvalues"] == pytest.approx(order, abs=0.1) and not codes(finest)
    assert (
        abs(finest.extrapolated["eigenvalues"][2] / exact[2] - 1)
        < finest.errors["eigenvalues"] / 10
    )


def test_the_whole_spectrum_of_hats():
    found = fem_cli.run(config(eigen={"count": "all"}, cells=30))
    assert found.eigenvalues == pytest.approx(of_hats(30), rel=1e-12) and not codes(found)


def test_near_a_value_the_modes_keep_their_numbers():
    near = {"count": 3, "near": of_hats(300)[19], "exact": "(n*pi)^2"}
    found = fem_cli.run(config(eigen=near, cells=300), {"measure.error_estimate": True})
    assert found.modes["numbers"] == [19, 20, 21]
    assert found.eigenvalues == pytest.approx(of_hats(300)[18:21], rel=1e-12)
    assert found.modes["estimated_errors"] == pytest.approx(found.modes["errors"], rel=0.01)


def test_a_list_of_exact_values_is_of_the_wanted_modes_or_of_all():
    true = [(n * np.pi) ** 2 for n in range(1, 7)]
    for exact in (true[3:5], true, true[3]):
        found = run(eigen={"count": 2, "near": 200, "exact": exact}, basis="lagrange:5")
        assert found.errors["eigenvalues"] < 1e-9


@pytest.mark.parametrize("scale", [1e-150, 1, 1e150])
def test_zero_and_multiple_eigenvalues_in_any_units(scale):
    found = run(3, INSULATED, {"count": 8}, "lagrange:5", 2, diffusion=scale, capacity=np.pi**2)
    assert found.eigenvalues[0] == 0 and not codes(found)
    assert np.divide(found.eigenvalues, scale) == pytest.approx([0, 1, 1, 1, 2, 2, 2, 3], rel=1e-6)


def test_periodic_ends_double_the_eigenvalues():
    eigen = {"count": 5, "exact": "(2*pi*floor(n/2))^2"}
    assert run(eigen=eigen, basis="lagrange:6", periodic=["x"]).errors["eigenvalues"] < 1e-10


def test_a_negative_robin_coefficient_gives_negative_eigenvalues():
    found = run(1, {"default": {"robin": {"a": -8}}}, {"count": 2}, "lagrange:6", 40)
    even = brentq(lambda k: k * np.tanh(k / 2) - 8, 1, 20)
    odd = brentq(lambda k: k / np.tanh(k / 2) - 8, 1, 20)
    assert found.eigenvalues == pytest.approx([-(even**2), -(odd**2)], rel=1e-10)
    assert not codes(found)


@pytest.mark.parametrize(
    ("basis", "cells", "error"), [("lagrange:5", 8, 1e-9), ("oaeg", 200, 1e-4)]
)
def test_a_cylinder_and_its_normalised_mode(basis, cells, error):
    found = run(
        eigen={"count": 1},
        basis=basis,
        cells=cells,
        capacity=4,
        coordinates="cylindrical",
        domain={"r": [0, 1], "z": [0, 1]},
    )
    root = special.jn_zeros(0, 1)[0]
    assert found.eigenvalues == pytest.approx([(root**2 + np.pi**2) / 4], rel=error)
    height = special.j0(root / 2) / (np.sqrt(2 * np.pi) * special.j1(root))
    assert found.solution([0.5, 0.5]) == pytest.approx(height, rel=max(error, 1e-6))


def test_a_capacity_over_seventeen_decades():
    """Its modes are J0 and Y0 of sqrt(lambda) exp(20 x) / 20."""

    def determinant(k):
        far = k * np.exp(20)
        return special.j0(k) * special.y0(far) - special.y0(k) * special.j0(far)

    lowest = (20 * brentq(determinant, 2 * np.exp(-20), 4 * np.exp(-20), xtol=1e-30)) ** 2
    for count in (1, "all"):
        found = run(eigen={"count": count}, basis="lagrange:4", cells=80, capacity="exp(40*x)")
        assert found.eigenvalues[0] == pytest.approx(lowest, rel=1e-6, abs=0)


def test_a_tensor_is_a_sheared_domain():
    """The shear x -> x + y/2 turns the parallelogram's Laplacian into this tensor."""
    square = run(2, basis="lagrange:5", cells=6, diffusion=[[1.25, -0.5], [-0.5, 1]])
    sheared = {"polygon": [[0, 0], [1, 0], [1.5, 1], [0.5, 1]]}
    slanted = run(2, basis="lagrange:5", cells=6, domain=sheared)
    assert square.eigenvalues == pytest.approx(slanted.eigenvalues, rel=1e-4)


@pytest.mark.parametrize(("closure", "error"), [("face", 0.01), ("ghost", 0.12)])
def test_step_families_on_an_insulated_disc(closure, error):
    basis = {"family": "oaeg", "closure": closure}
    found = run(2, INSULATED, {"count": 4}, basis, 41, domain=DISC)
    first, second = (special.jnp_zeros(order, 1)[0] ** 2 for order in (1, 2))
    assert found.eigenvalues == pytest.approx([0, first, first, second], rel=error)


def test_a_round_material():
    """A disc with a heavy core; the root is that of the matching condition at r = 1/2."""

    def mismatch(k):
        outer = special.j0(k / 2) * special.y0(k) - special.y0(k / 2) * special.j0(k)
        slope = special.j1(k / 2) * special.y0(k) - special.y1(k / 2) * special.j0(k)
        return 2 * special.j1(k) * outer - special.j0(k) * slope

    circle = {"center": [0, 0], "radius": 1}
    domain = {"circle": circle, "materials": {"core": {"circle": circle | {"radius": 0.5}}}}
    capacity = {"core": 4, "default": 1}
    found = run(2, None, {"count": 1}, "lagrange:4", 8, domain=domain, capacity=capacity)
    assert found.eigenvalues == pytest.approx([brentq(mismatch, 1, 2) ** 2], rel=1e-5)


@pytest.mark.parametrize("basis", ["hat", "pulse"])
def test_the_block_iteration_agrees_with_factors(basis, monkeypatch):
    monkeypatch.setattr("fem_cli.eigen.preconditioners._ITERATE_FROM", {2: 100, 3: 100})
    monkeypatch.setattr("fem_cli.eigen.preconditioners._MULTIGRID_FROM", {3: 100})
    monkeypatch.setattr("fem_cli.procedures.coarse_modes._WORTHWHILE", 1)
    study = config(3, INSULATED, {"count": 5}, basis, 9, diffusion="1e40*(2 + x*y*z)")
    auto, direct = fem_cli.compare(study, vary={"solver": ["auto", "direct"]})
    assert (auto.solver, direct.solver) == ("lobpcg", "direct")
    assert auto.eigenvalues == pytest.approx(direct.eigenvalues, rel=1e-9)


def test_a_plugin_assembler_changes_the_eigenvalues(tmp_path):
    (tmp_path / "stiffer.py").write_text(
        "from fem_cli.extend import TensorAssembler, register_assembler\n"
        "@register_assembler\n"
        "class Stiffer(TensorAssembler):\n"
        "    name = 'stiffer'\n"
        "    def whole_stiffness(self, time):\n"
        "        return super().whole_stiffness(time) * 2\n"
    )
    found = fem_cli.run(config(), plugins=[tmp_path / "stiffer.py"])
    assert found.eigenvalues == pytest.approx(2 * of_hats(16)[:3], rel=1e-12)


def test_the_default_estimate_and_its_warning():
    found = fem_cli.run(config(eigen={"count": 6}))
    error = found.eigenvalues[5] / (6 * np.pi) ** 2 - 1
    assert found.estimated_errors["eigenvalues"] == pytest.approx(error, rel=0.01)
    assert codes(found) == ["inaccurate"]
    assert not codes(fem_cli.run(config(cells=64, reaction="-pi^2")))  # the first one tends to 0
    assert not codes(fem_cli.run(config(1, INSULATED, basis="trig")))  # and here it is not quite 0


def test_rounding_that_swamps_an_eigenvalue_is_told():
    ends = {"left": 0, "right": {"neumann": 0}}
    assert codes(run(1, ends, cells=100, diffusion="if(x < 0.5, 1, 1e10)")) == ["rounding"]


def test_local_refinement_serves_modes_that_live_apart():
    wells = config(
        eigen={"exact": [8.5, 10, 10.5]},
        basis="lagrange:2",
        domain={"x": [-20, 20]},
        reaction="min(100*(x + 10)^2, (x - 10)^2 + 7.5)",
    )
    found = fem_cli.run(wells | {"accuracy": 1e-6})
    assert found.errors["eigenvalues"] < 1.1e-6 and found.unknowns < 400


def test_accuracy_on_the_l_shaped_membrane():
    membrane = config(
        2, None, {"exact": 9.6397238440219}, "lagrange:auto", domain={"polygon": L_SHAPE}
    )
    found = fem_cli.run(membrane | {"accuracy": 1e-6})
    assert found.status == "converged" and found.errors["eigenvalues"] < 2e-6


def test_accuracy_may_start_from_fewer_unknowns_than_modes(fem, tmp_path):
    study = config(eigen=STRING | {"count": 10}, basis="oaeg", cells=4) | {"accuracy": 1e-3}
    assert fem_cli.run(study).errors["eigenvalues"] < 1.1e-3
    assert "lambda capacity u" in fem("check", write(tmp_path, study)).stdout


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("problem.convection", 1, "has no convection"),
        ("problem.source", "x", "has no source"),
        ("problem.point_sources", [{"at": 0.5, "strength": 1}], "has no point_sources"),
        ("problem.exact", "x", "give eigen.exact"),
        ("problem.boundary.right", 1, "right: .*homogeneous"),
        ("problem.boundary.left", {"robin": {"a": 1, "g": 2}}, "left.robin.g: .*homogeneous"),
        ("problem.diffusion", "1 + u^2", "diffusion: .*uses u"),
        ("problem.type", "bvp", "eigen: .*no eigenvalues"),
        ("eigen.count", 16, "only 15 unknowns"),
        ("eigen.exact", "1/(n - 1)", "n = 1"),
        ("eigen.exact", "9.87, 39.5", "needs brackets"),
        ("parameters.n", 2, "rename the parameter"),
        ("norm", "l2", "that of its eigenvalues"),
        ("solver", "jacobi", "use auto, or direct"),
        ("nonlinear.method", "picard", "is linear"),
    ],
)
def test_what_is_refused(key, value, words):
    with pytest.raises(fem_cli.InputError, match=words):
        fem_cli.run(config(eigen=STRING), {key: value})


@pytest.mark.parametrize("change", [{"mesh.cells": 10**6}, {"accuracy": 1e-3}])
def test_a_whole_spectrum_that_cannot_be_had(change):
    with pytest.raises(fem_cli.InputError, match=r"eigen\.count"):
        fem_cli.run(config(eigen={"count": "all"}), change)


def test_each_mode_from_python():
    found, x = run(basis="lagrange:6"), np.linspace(0, 1, 7)
    for mode in range(3):
        sine = np.sqrt(2) * np.sin((mode + 1) * np.pi * x)
        assert found.solution(x, mode=mode) == pytest.approx(sine, abs=1e-8)
        assert found.solution(x, found.mode_weights[mode]) == pytest.approx(sine, abs=1e-8)
    with pytest.raises(ValueError, match="no mode 3"):
        found.solution(x, mode=3)


def test_what_is_saved_shown_and_drawn(tmp_path):
    study = config(eigen=STRING | {"count": "all"}) | {"expect": {"eigenvalues.1": {"at_most": 39}}}
    vary = {"basis": ["oaeg:4", "hat"]}
    steps, hats = fem_cli.compare(study, vary=vary, out=tmp_path, save=["field", "matrix"])
    assert hats.missed and "eigenvalues 1 to 15" in dict(summary(hats.record))
    stiffness, mass = (
        mmread(tmp_path / f"runs/001/{n}.mtx", spmatrix=False).toarray() for n in ("matrix", "mass")
    )
    assert scipy.linalg.eigvalsh(stiffness, mass) == pytest.approx(steps.eigenvalues)
    field = np.genfromtxt(tmp_path / "runs/002/field.csv", delimiter=",", names=True)
    assert field["mode15"] == pytest.approx(hats.solution(field["x"], mode=14))
    results = json.loads((tmp_path / "results.json").read_text())
    table = {column.title: column.values for column in columns(results)}
    assert table["lambda 2"][1] == pytest.approx(of_hats(16)[1]) and "error" in table
    saved = Saved(results, tmp_path)
    (modes,), (spectrum,) = mode_figures(saved), spectrum_figure(saved)
    assert modes.figure.axes[1].get_title().endswith(f"{of_hats(16)[1]:.7g}")
    assert spectrum.figure.axes[0].lines[1].get_ydata() == pytest.approx(hats.modes["errors"])
