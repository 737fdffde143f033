"""The contract that every registered solver keeps, and single sweeps against the textbook."""

import numpy as np
import pytest

import fem_cli
from fem_cli.config.choices import SOLVERS
from tests.support import L_SHAPE, codes, manufactured, slot, unit

PRECONDITIONERS = [
    "jacobi",
    "block-jacobi",
    "multigrid",
    "amg",
    "aggregation",
    "fast-diagonalisation",
]
METHODS = [
    name for name, solver in SOLVERS.choices.items() if solver.__module__.startswith("fem_cli")
]
METHODS += [
    "sor:1.3",
    "block-jacobi:3",
    *(f"{krylov}:{each}" for krylov in ("cg", "gmres") for each in PRECONDITIONERS),
]
INSULATED = {"default": {"neumann": 0}}
HEAT = unit(2, kind="heat", initial="x", diffusion="1 + t") | {"time": {"end": 0.01, "steps": 3}}
SYSTEMS = {
    "line": unit(
        1, {"left": 1, "right": {"robin": {"a": 2, "g": 1}}}, source="x", diffusion="1 + x"
    )
    | {"basis": "oaeg"},
    "cells": slot(basis="oaeg:3", mesh={"cells": [13, 10]}),
    "cube": unit(3, source=1) | {"basis": "oaeg", "mesh": {"cells": 6}},
    "bilinear": unit(2, source=1, diffusion="2 + sin(3*x*y)") | {"mesh": {"cells": 10}},
    "convection": unit(2, source=1, convection=[4, -2]) | {"basis": "oaeg", "mesh": {"cells": 12}},
    "triangles": manufactured({"polygon": L_SHAPE}, "x^3") | {"mesh": {"size": 0.3}},
    "disc": manufactured({"x": [-1, 1], "y": [-1, 1], "inside": "r < 0.9"}, "x^3")
    | {"basis": "oaeg"},
    "floating": unit(2, INSULATED, source="cos(pi*x)*y") | {"mesh": {"cells": 9}},
    "heat": HEAT | {"basis": "oaeg", "mesh": {"cells": 10}},
}
NO_ESTIMATE = {"measure.error_estimate": False}
SENSELESS = {
    "thomas": set(SYSTEMS) - {"line"},
    "cg": {"convection"},
    "multigrid": {"bilinear", "triangles", "floating"},
    "fast-diagonalisation": {"convection", "triangles", "disc", "line"},
}


@pytest.mark.parametrize("system", SYSTEMS)
def test_every_solver_gives_the_dense_solution_or_says_why_not(system):
    runs = fem_cli.compare(SYSTEMS[system], NO_ESTIMATE, vary={"solver": METHODS})
    reference = runs[METHODS.index("direct")]
    if reference.load is not None:
        assert reference.matrix @ reference.coefficients == pytest.approx(reference.load, abs=1e-9)
    for method, run in zip(METHODS, runs, strict=True):
        if any(system in SENSELESS.get(part, ()) for part in method.split(":")):
            assert run.status == "skipped" and "use " in run.message, method
            continue
        assert run.status == "converged" and run.residual <= 1e-10, (method, run.message)
        assert run.weights == pytest.approx(
            reference.weights, abs=1e-7 * np.abs(reference.weights).max()
        ), method
        if run.spectral_radius and system != "heat" and "sor" not in method:
            assert run.iterations <= 1.2 * run.predicted_iterations + 3, method


@pytest.mark.parametrize("method", [name for name in METHODS if "fast" not in name])
def test_zero_data_one_cell_and_extreme_units(method):
    for basis in ("oaeg", "hat") if "multigrid" not in method else ("oaeg",):
        settings = {"solver": method, "basis": basis} | NO_ESTIMATE
        assert fem_cli.run(unit(1), settings).integral == 0
        assert fem_cli.run(
            unit(1, {"default": 3}), settings | {"mesh.cells": 1}
        ).mean == pytest.approx(3)
        plain = fem_cli.run(unit(1, source=1), settings | {"mesh.cells": 80})
        for length, diffusion, source in ((1e-9, 1e-20, 1e-2), (1e7, 1e25, 1e-180)):
            scaled = fem_cli.run(
                unit(1, source=source, diffusion=diffusion),
                settings | {"mesh.cells": 80, "problem.domain.x": [0, length]},
            )
            assert scaled.mean == pytest.approx(
                plain.mean * source * length**2 / diffusion, rel=1e-8, abs=0
            )
            assert (scaled.iterations or 0) == pytest.approx(plain.iterations or 0, rel=0.02, abs=2)


def textbook_sweep(matrix, load, values, omega, in_place):
    new = values.copy()
    for i in range(len(load)):
        known = new if in_place else values
        others = sum(matrix[i, j] * known[j] for j in range(len(load)) if j != i)
        new[i] = (1 - omega) * values[i] + omega * (load[i] - others) / matrix[i, i]
    return new


@pytest.mark.parametrize("basis", ["lagrange:2", "walsh:2", "oaeg:3"])
@pytest.mark.parametrize(
    ("method", "omega", "in_place"),
    [("jacobi", 1, False), ("gauss-seidel", 1, True), ("sor:1.4", 1.4, True)],
)
def test_sweeps_against_the_textbook(method, omega, in_place, basis):
    config = unit(2, {"left": 1, "default": 0}, source="x", convection=[1, 2])
    run = fem_cli.run(
        config, {"basis": basis, "mesh.cells": 4, "solver": method, "solver.max_iterations": 3}
    )
    matrix, values = run.matrix.toarray(), np.zeros(run.unknowns)
    for _ in range(3):
        values = textbook_sweep(matrix, run.load, values, omega, in_place)
    assert (run.status, run.iterations) == ("max-iterations", 3)
    assert run.coefficients == pytest.approx(values, abs=1e-12)


@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_krylov_iterates_are_optimal_in_their_space(method):
    run = fem_cli.run(slot(), {"mesh.cells": 6, "solver": method, "solver.max_iterations": 4})
    matrix, load = run.matrix.toarray(), run.load
    space = np.linalg.qr(np.array([np.linalg.matrix_power(matrix, k) @ load for k in range(4)]).T)[
        0
    ]
    tests = space if method == "cg" else matrix @ space
    assert run.coefficients == pytest.approx(
        space @ np.linalg.solve(tests.T @ matrix @ space, tests.T @ load)
    )


@pytest.mark.parametrize("method", ["jacobi", "cg", "gmres", "multigrid"])
@pytest.mark.parametrize("stop", ["residual", "error", "change"])
def test_each_stopping_rule_ends_at_the_first_iterate_that_meets_it(stop, method):
    config = slot(basis="oaeg", mesh={"cells": 14})
    exact = fem_cli.run(config)

    def after(count):
        return fem_cli.run(
            config, {"solver": {"method": method, "max_iterations": count, "tolerance": 1e-14}}
        )

    def measure(count):
        run = after(count)
        error = np.linalg.norm(run.weights - exact.weights) / np.linalg.norm(exact.weights)
        return {
            "residual": run.residual,
            "error": error,
            "change": np.abs(run.weights - after(count - 1).weights).max(),
        }[stop]

    count = fem_cli.run(
        config, {"solver": {"method": method, "stop": stop, "tolerance": 1e-4}}
    ).iterations
    assert measure(count) <= 1e-4 < measure(count - 1)


@pytest.mark.parametrize(
    "method", ["jacobi", "sor", "cg", "gmres", "multigrid", "amg", "cg:multigrid"]
)
def test_a_tolerance_below_rounding_ends_promptly_and_says_so(method):
    config = unit(2, source="exp(x*y)") | {"basis": "oaeg", "solver": {"method": method}}
    run, usual = fem_cli.run(config, {"solver.tolerance": 1e-30}), fem_cli.run(config)
    assert run.status == "max-iterations" and "rounding" in run.message and 0 < run.residual < 1e-12
    assert run.iterations < 4 * usual.iterations + 40


def test_cg_refuses_an_indefinite_system_but_takes_a_mildly_negative_reaction():
    for basis in ("hat", "oaeg"):
        config = unit(2, source=1) | {"solver": "cg", "basis": basis, "mesh": {"cells": 40}}
        assert fem_cli.run(config, {"problem.reaction": -15}).status == "converged"
        with pytest.raises(fem_cli.InputError, match=r"indefinite.*gmres"):
            fem_cli.run(config, {"problem.reaction": "-30 - x" if basis == "hat" else -30})


@pytest.mark.parametrize(
    ("terms", "settings"),
    [
        ({}, {"basis": "hat"}),
        ({"reaction": -30}, {"basis": "oaeg"}),
        ({"diffusion": "(1 + x)*exp(y)"}, {"basis": "lagrange:2"}),
        ({"reaction": "x^2"}, {"basis": "bspline:3"}),
        ({}, {"basis": {"family": "pulse", "closure": "ghost"}}),
        (
            {
                "boundary": {
                    "left": 1,
                    "top": {"robin": {"a": 2, "g": 1}},
                    "default": {"neumann": 1},
                }
            },
            {"basis": "trig"},
        ),
        ({"boundary": {"left": 1, "default": {"neumann": 1}}}, {"basis": "pulse"}),
    ],
)
def test_fast_diagonalisation_is_the_direct_solve_where_the_problem_separates(terms, settings):
    run = fem_cli.run(unit(2, source="sin(5*x*y)", **terms), settings | {"mesh.cells": [36, 41]})
    assert run.solver_details == {"algorithm": "fast diagonalisation"}
    assert np.linalg.norm(run.matrix @ run.coefficients - run.load) < 1e-11 * np.linalg.norm(
        run.load
    )


def test_a_strongly_graded_mesh_is_still_solved_to_rounding():
    nodes = [0, *np.geomspace(1e-9, 1, 60)]
    run = fem_cli.run(
        manufactured({"x": [0, 1], "y": [0, 1]}, "x*y + x"),
        {"mesh.nodes": {"x": nodes, "y": nodes}},
    )
    assert run.errors["nodal"] < 1e-9


def test_auto_turns_to_direct_when_its_iteration_is_slow():
    config = unit(2, source=1, diffusion=1e-4, convection=["y - 0.5", "0.5 - x"])
    run = fem_cli.run(config, {"mesh.cells": 100})
    assert (run.status, run.solver) == ("converged", "direct") and run.residual < 1e-10


def test_amg_is_repeatable_and_leaves_the_random_state_alone():
    config = unit(2, source=1) | {"basis": "lagrange:3", "solver": "cg:amg"}
    np.random.seed(5)
    first, draw = fem_cli.run(config), np.random.random()
    second = fem_cli.run(config)
    assert (first.weights == second.weights).all() and first.iterations < 30
    assert draw == np.random.RandomState(5).random()


def test_hours_of_sweeps_are_announced():
    run = fem_cli.run(
        slot(basis="oaeg"),
        {"mesh.cells": 1500, "solver": {"method": "jacobi", "max_iterations": 1}},
    )
    assert (
        codes(run) == ["slow"]
        and "hours" in run.warnings[0]["message"]
        and "multigrid" in run.warnings[0]["message"]
    )
