"""On curved cells, eigenvalues keep twice the order of the gradient."""

import math

import pytest
from scipy.special import jn_zeros

import fem_cli


@pytest.mark.parametrize("degree", [2, 3, 4])
def test_the_eigenvalue_of_a_disc_has_the_order_2p(degree):
    problem = {
        "type": "eigen",
        "domain": {"circle": {"center": [0, 0], "radius": 1}},
        "boundary": {"default": 0},
    }
    eigen = {"exact": [float(jn_zeros(0, 1)[0] ** 2)]}
    config = {"problem": problem, "eigen": eigen, "basis": f"lagrange:{degree}"}
    coarse, fine = (
        fem_cli.run(config, {"mesh": {"size": 0.4, "refine": k}}).errors["eigenvalues"]
        for k in (0, 1)
    )
    assert math.log2(coarse / fine) > 2 * degree - 0.5
