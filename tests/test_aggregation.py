"""The compiled multigrid for meshes, against dense algebra and direct solves."""

import weakref

import numpy as np
import pytest
from scipy import sparse

import fem_cli
from fem_cli.algebra import rows, splitting, submatrix, swept
from fem_cli.algebra.operator import MatrixOperator
from fem_cli.solvers import aggregation, driver, inverse
from tests.support import codes, manufactured, unit

TRIANGLES = {"shape": "triangle", "cells": 40}
INSULATED = {"default": {"neumann": 0}}
INCLUSIONS = "if(sin(4*pi*x)*sin(4*pi*y) > 0, 1e5, 1)"
FLAT = {"problem.domain.y": [0, 1e-3]}


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """Small systems get many levels, blocks and threads, and `auto` iterates on them."""
    monkeypatch.setattr(aggregation, "_COARSEST", 30)
    monkeypatch.setattr(rows, "_ENTRIES_PER_THREAD", 1000)
    monkeypatch.setattr(swept, "_ENTRIES_PER_BLOCK", 500)
    monkeypatch.setattr(inverse, "COMPILED_FROM", 0)
    monkeypatch.setattr(inverse, "_DIRECT_UP_TO_MESH", 0)
    monkeypatch.setattr(inverse, "_DIRECT_UP_TO_3D", 0)
    monkeypatch.setattr(inverse, "_DIRECT_UP_TO_IF_FAVOURED", {2: 0, 3: 0})
    monkeypatch.setenv("OMP_NUM_THREADS", "2")


def run(config, settings=None):
    return fem_cli.run(config, {"measure.error_estimate": False, **(settings or {})})


def torsion(boundary=None, **terms):
    config = unit(2, boundary, **terms) if boundary else unit(2, **terms)
    config["problem"].setdefault("source", "cos(pi*x) * (1 + y)")
    return config | {"mesh": TRIANGLES}


def degree(number, cells):
    return {"basis": f"lagrange:{number}", "mesh.cells": cells}


HEAT = torsion(kind="heat", initial="x*y")
CUBE = unit(3, source=1) | {"mesh": {"shape": "triangle", "cells": 10}}
# A config, its settings, and a bound on the iterations of all its solves.
PROBLEMS = {
    "plain": (torsion(), {}, 20),
    "jumps": (torsion(diffusion=INCLUSIONS), {}, 35),
    "thin cells": (torsion(), FLAT, 20),
    "tensor": (torsion(diffusion=[[1, 0.45], [0.45, 0.21]]), {}, 50),
    "pure Neumann": (torsion(INSULATED), {}, 22),
    "periodic": (torsion({"top": 0, "bottom": 1}, periodic=["x"]), {}, 20),
    "tiny units": (torsion(diffusion=1e-200), {}, 20),
    "cubics": (torsion(), degree(3, 12), 40),
    "quartics, pure Neumann": (torsion(INSULATED), degree(4, 6), 50),
    "tetrahedra": (CUBE, {}, 20),
    "quadratic tetrahedra": (CUBE, degree(2, 4), 30),
    "convection": (torsion(convection=[5, 3]), {}, 25),
    "short steps": (HEAT | {"time": {"end": 1e-6, "steps": 2}}, {}, 40),
    "long steps": (HEAT | {"time": {"end": 1, "steps": 2}}, {}, 60),
    "Newton": (torsion(diffusion="1 + 100*u^2"), degree(2, 12), 60),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_few_iterations_give_the_direct_solution(name):
    config, settings, most = PROBLEMS[name]
    found, direct = run(config, settings), run(config, settings | {"solver": "direct"})
    assert found.status == "converged" and found.solver.endswith(":aggregation")
    assert 1 < found.iterations <= most
    assert found.weights == pytest.approx(direct.weights, abs=1e-8 * np.abs(direct.weights).max())
    assert codes(found) == codes(direct)


def test_a_pure_neumann_mesh_that_is_one_aggregate():
    config = torsion(INSULATED) | {"mesh": {"cells": 2}}
    found, direct = (run(config, {"solver": name}) for name in ("cg:aggregation", "direct"))
    assert found.weights == pytest.approx(direct.weights, abs=1e-12)


def test_iterations_hardly_grow_with_the_mesh():
    few, many = (run(torsion(), {"mesh.cells": cells}).iterations for cells in (20, 160))
    assert many <= few + 6


def test_a_high_degree_shows_no_error_of_the_solver():
    config = manufactured({"x": [0, 1], "y": [0, 1]}, "x*(1 - x)*y*(1 - y)", {"default": 0})
    found = run(config | {"mesh": TRIANGLES}, degree(4, 16))
    assert found.solver == "cg:aggregation" and found.errors["max"] < 1e-13


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    weights = []
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        weights.append(run(torsion(diffusion="1 + x*y"), degree(2, 30)).weights)
    assert np.array_equal(*weights)


def test_strong_convection_is_left_to_amg():
    config = torsion(convection=[150, 0])
    found, direct = run(config), run(config, {"solver": "direct"})
    assert found.solver in ("gmres:amg", "direct")
    assert found.weights == pytest.approx(direct.weights, abs=1e-10)


def test_auto_turns_to_amg_before_a_direct_solve(monkeypatch):
    monkeypatch.setattr(driver, "_PATIENCE", 50)
    found = run(torsion(), degree(3, 16) | {"problem.domain.y": [0, 0.01]})
    assert (found.status, found.solver) == ("converged", "cg:amg")


def shuffled_grids(drift):
    """Two separate grids, numbered at random."""
    line = sparse.diags_array([-1 - drift, 2.0, drift - 1], offsets=[-1, 0, 1], shape=(9, 9))
    matrix = sparse.csr_array(sparse.block_diag([sparse.kronsum(line, line)] * 2))
    order = np.random.default_rng(0).permutation(matrix.shape[0])
    return matrix[order][:, order]


@pytest.mark.parametrize("drift", [0, 0.3])
def test_the_cycle_is_that_of_the_textbook(monkeypatch, drift):
    monkeypatch.setattr(aggregation, "_COARSEST", 100)
    monkeypatch.setattr(swept, "_ENTRIES_PER_BLOCK", 50)
    matrix = shuffled_grids(drift)
    cycle = aggregation.AggregationCycle(MatrixOperator(matrix, 2, symmetric=not drift))
    (level,) = cycle.levels
    banded = matrix[cycle.numbering.order][:, cycle.numbering.order]
    weights, width = aggregation._smoothed_aggregates(rows.rows_of(banded))
    A, P = banded.toarray(), rows.matrix_of(weights, width).toarray()
    L = rows.matrix_of(level.matrix.lower, len(A)).toarray()
    assert np.triu(L).any(), "the sweep has only one block"

    load = np.random.default_rng(1).random(len(A))
    values = np.linalg.solve(L + np.diag(A.diagonal()), load)
    values += P @ np.linalg.solve(P.T @ A @ P, P.T @ (load - A @ values))
    values += np.linalg.solve(A - L, load - A @ values)
    assert cycle.correct(cycle.numbering.outward(load)) == pytest.approx(
        cycle.numbering.outward(values), rel=1e-11
    )


def test_the_cycle_is_symmetric_and_contracts(monkeypatch):
    monkeypatch.setattr(aggregation, "_COARSEST", 1)
    matrix = shuffled_grids(0)
    cycle = aggregation.AggregationCycle(MatrixOperator(matrix, 2, symmetric=True))
    assert len(cycle.levels) >= 3
    dense = np.array([cycle.correct(unit) for unit in np.eye(matrix.shape[0])])
    assert dense == pytest.approx(dense.T, abs=1e-13)
    spectrum = np.linalg.eigvals(dense @ matrix).real
    assert spectrum.min() > 0.4 and spectrum.max() < 1 + 1e-12


@pytest.mark.parametrize("is_shuffled", [False, True])
def test_an_operator_that_has_handed_its_entries_over_is_the_same(is_shuffled):
    line = sparse.diags_array([-1.3, 2.0, -0.7], offsets=[-1, 0, 1], shape=(200, 200))
    matrix = shuffled_grids(0.3) if is_shuffled else sparse.csr_array(line)
    operator = MatrixOperator(matrix.copy(), 2, symmetric=False)
    given = weakref.ref(operator.matrix)
    aggregation.AggregationCycle(operator)
    vector = np.arange(operator.size) ** 0.5
    assert operator.apply(vector) == pytest.approx(matrix @ vector, abs=1e-13)
    assert np.array_equal(operator.diagonal(), matrix.diagonal())
    assert operator.nonzeros == matrix.nnz and given() is None
    assert np.array_equal(operator.matrix.toarray(), matrix.toarray())


def test_products_that_outgrow_their_room():
    left = sparse.random_array((300, 40), density=0.1, format="csr", random_state=0)
    right = sparse.random_array((40, 90), density=0.5, format="csr", random_state=1)
    product = rows.sum_of_products([(rows.rows_of(left), rows.rows_of(right))], 90)
    assert rows.matrix_of(product, 90).toarray() == pytest.approx((left @ right).toarray())


def test_the_compiled_submatrix(monkeypatch):
    monkeypatch.setattr(submatrix, "COMPILED_ENTRIES", range(10**6))
    matrix, kept = shuffled_grids(0.3), np.arange(3, 150, 2)
    expected = matrix.toarray()[np.ix_(kept, kept)]
    assert np.array_equal(submatrix.submatrix(matrix, kept).toarray(), expected)


@pytest.mark.parametrize("compiled", [range(0), range(10**6)])
def test_rounding_is_judged_against_the_diagonal(monkeypatch, compiled):
    monkeypatch.setattr(splitting, "COMPILED_ENTRIES", compiled)
    matrix = sparse.csr_array([[1, 1e-15, 0], [1e-15, 1, 1e-15], [0, 1e-15, 1e-20]])
    kept = splitting.without_rounding(matrix)
    assert kept.nnz == 5
    assert kept.toarray().tolist() == [[1, 0, 0], [0, 1, 1e-15], [0, 1e-15, 1e-20]]
