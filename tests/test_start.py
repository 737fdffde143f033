"""A start other than zero, the spectrum of a sweep, and the algebraic error after a few."""

import math

import numpy as np
import pytest

import fem_cli
from fem_cli import InputError
from fem_cli.errors import Unsuitable
from tests.support import codes, unit

QUIET = unit(1) | {"mesh": {"cells": 16}}
SPECTRUM = {"measure.spectrum": True, "measure.error_estimate": False}
RICHARDSON = '''
from fem_cli.extend import Solver, Stationary, register_solver

@register_solver
class Richardson(Solver):
    """With a method of its own that is called start."""
    name = "richardson"

    def start(self):
        return 1 / 64

    def prepare(self, operator, solves):
        return Stationary(operator, lambda residual: self.start() * residual)
'''


def eigenvalues(run):
    return np.array([complex(*pair) for pair in run.iteration_eigenvalues])


@pytest.mark.parametrize("stop", ["residual", "error"])
def test_one_mode_falls_by_its_eigenvalue_in_each_sweep(stop):
    run = fem_cli.run(QUIET, {"solver": {"method": "jacobi", "start": "sin(3*pi*x)", "stop": stop}})
    factor = math.cos(3 * math.pi / 16)
    assert run.iterations == math.ceil(math.log(1e-10) / math.log(factor)) and not run.warnings
    assert [each["sweeps"] for each in run.smoothing] == [0, 1, 3, 10]
    assert [each["error"] for each in run.smoothing] == pytest.approx(
        factor ** np.array([0, 1, 3, 10])
    )


@pytest.mark.parametrize("solver", ["jacobi", "sor", "cg", "gmres", "amg", "multigrid", "direct"])
def test_any_start_ends_at_the_same_solution(solver):
    config = unit(2, {"top": 1, "default": 0}, source=1e-3) | {
        "basis": "oaeg",
        "mesh": {"cells": 8},
    }
    config |= {"solver": solver, "measure": {"error_estimate": False}}
    plain, random = (fem_cli.run(config, {"solver.start": start}) for start in ("zero", "random"))
    assert random.weights == pytest.approx(plain.weights, abs=1e-8) and random.residual <= 1e-10


def test_a_random_start_is_seeded():
    first, again, other = (
        fem_cli.run(QUIET, {"solver": "gauss-seidel", "solver.start": start}).history
        for start in ("random", "Random:0", "random:1")
    )
    assert np.array_equal(first, again) and first[1, 1] != other[1, 1]


@pytest.mark.parametrize("stop", ["residual", "error"])
def test_a_start_at_the_solution_takes_no_iteration(stop):
    solver = {"method": "cg", "start": "x*(1 - x)", "stop": stop}
    assert fem_cli.run(unit(1, source=2), {"solver": solver}).iterations == 0


def test_a_constant_start_of_a_neumann_problem_is_no_error():
    config = unit(1, {"default": {"neumann": 0}}) | {"solver": {"method": "cg", "start": 3}}
    assert fem_cli.run(config).iterations == 0


def test_what_is_left_of_the_start_draws_no_warning_about_the_mesh():
    config = unit(1, exact=0) | {"solver": {"method": "gauss-seidel", "start": "random"}}
    runs = fem_cli.compare(config, vary={"problem.exact": [0, None], "mesh.cells": [4, 8, 16]})
    assert [run.warnings for run in runs] == [[]] * 6
    assert all(order is None for run in runs for order in (run.orders or {}).values())


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"problem.type": "heat", "problem.initial": 0, "time.end": 1}, "problem.initial"),
        ({"problem.source": "exp(u)"}, "nonlinear.guess"),
        ({"problem.type": "eigen"}, "eigenvalues"),
        ({"accuracy": 1e-3}, "accuracy"),
    ],
)
def test_other_kinds_of_run_name_their_own_start(settings, words):
    with pytest.raises(Unsuitable, match=f"solver.start: .*{words}"):
        fem_cli.run(QUIET, settings | {"solver.start": "random"})


@pytest.mark.parametrize("start", ["randon", "random:x", "y", "sqrt(x - 2)", [1]])
def test_a_bad_start_is_named(start):
    with pytest.raises(InputError, match=r"solver\.start"):
        fem_cli.run(QUIET, {"solver": "cg", "solver.start": start})


def test_the_eigenvalues_of_sor_lie_on_their_circle_even_where_rounding_would_scatter_them():
    settings = SPECTRUM | {"mesh.cells": 100, "solver.max_iterations": 1}
    run = fem_cli.run(QUIET, settings | {"solver": "gauss-seidel"})
    expected = [*np.cos(np.arange(1, 50) * np.pi / 100) ** 2, *np.zeros(50)]
    assert eigenvalues(run) == pytest.approx(expected, abs=1e-12) and not run.warnings
    run = fem_cli.run(QUIET, settings | {"solver": "sor:1.95"})
    assert np.abs(eigenvalues(run)) == pytest.approx(np.full(99, 0.95), abs=1e-12)


@pytest.mark.parametrize("settings", [{}, {"problem.convection": [30, 5]}, {"basis": "lagrange:2"}])
def test_the_eigenvalues_of_sor_have_the_power_sums_of_its_matrix(settings):
    run = fem_cli.run(
        unit(2),
        SPECTRUM | {"solver": "sor:1.2", "mesh.cells": 4, "mesh.shape": "triangle"} | settings,
    )
    matrix = run.matrix.toarray()
    lower = np.tril(matrix, -1) + np.diag(np.diag(matrix)) / 1.2
    sweep = np.eye(len(matrix)) - np.linalg.solve(lower, matrix)
    for power in (1, 2, 3):
        trace = np.trace(np.linalg.matrix_power(sweep, power))
        assert (eigenvalues(run) ** power).sum() == pytest.approx(trace, rel=1e-9)


@pytest.mark.parametrize("solver", ["jacobi", "block-jacobi:2", "sor", "amg", "multigrid"])
@pytest.mark.parametrize("wall", [0, {"neumann": 0}])
def test_every_stationary_method_has_a_spectrum_whose_largest_is_the_radius(solver, wall):
    config = unit(2, {"default": wall}) | {"basis": "oaeg", "mesh": {"cells": 8}, "solver": solver}
    run = fem_cli.run(config, SPECTRUM)
    assert len(run.iteration_eigenvalues) == (64 if wall == 0 else 63)
    assert abs(eigenvalues(run)[0]) == pytest.approx(run.spectral_radius, abs=1e-6)


def test_a_plugins_method_has_a_spectrum_and_a_start(tmp_path):
    (tmp_path / "richardson.py").write_text(RICHARDSON)
    settings = SPECTRUM | {"solver": "richardson", "solver.start": "random"}
    run = fem_cli.run(QUIET, settings, plugins=[tmp_path / "richardson.py"])
    assert eigenvalues(run) == pytest.approx(np.cos(np.arange(1, 16) * np.pi / 32) ** 2)
    last = run.smoothing[-1]
    assert last["residual"] < last["error"] / 5 and run.iterations > 1000


def test_a_spectrum_that_is_too_large_or_too_sensitive_says_so():
    run = fem_cli.run(QUIET, SPECTRUM | {"solver": "jacobi", "mesh.cells": 1602})
    assert run.iteration_eigenvalues is None and codes(run) == ["spectrum"]
    settings = {"solver": "gauss-seidel", "basis": "bspline:2", "mesh.cells": 150}
    assert codes(fem_cli.run(QUIET, SPECTRUM | settings)) == ["spectrum"]
