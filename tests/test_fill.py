"""Sparse factors store little besides their entries that are not zero."""

import fem_cli
from fem_cli.solvers.direct import factorise_sparse


def test_the_factors_of_a_bisected_mesh_are_not_padded():
    hole = {"circle": {"center": [0, -1], "radius": 0.1}, "edges": ["pipe"]}
    problem = {
        "type": "laplace",
        "domain": {"x": [-20, 20], "y": [-20, 0], "holes": [hole]},
        "boundary": {"pipe": 1, "top": 0, "default": {"neumann": 0}},
    }
    run = fem_cli.run({"problem": problem, "accuracy": 5e-3, "norm": "flux"})
    factors = factorise_sparse(run.matrix, definite=True)
    assert factors.nnz < 1.1 * (factors.L.nnz + factors.U.nnz)
