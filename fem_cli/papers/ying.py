"""Ying. Our copy ends after the set-up, so the orders are those that the theory of the method gives."""

from collections.abc import Iterator

import numpy as np

from fem_cli.papers.claim import Claim, Experiment


def claims() -> Iterator[Claim]:
    corner = Experiment("corner")

    def order(name: str, true: float) -> float:
        coarse, fine = (abs(run.singularities[0][name][0] - true) for run in corner.runs[2:])
        return float(np.log2(coarse / fine))

    # No recorded values: another version of the mesher may move the digits, and the orders are the claim.
    yield Claim(
        "higher-order",
        "At a singularity, infinite elements have a higher order than finite ones (H1 orders of hat and infinite)",
        corner,
        [2 / 3, 1],
        lambda: [corner[row].orders["h1"] for row in (1, 3)],
        0.05,
        note="The introduction states the comparison; 2/3 and 1 are the orders for this corner.",
    )
    yield Claim(
        "singular-component",
        "The singular component converges (the order of its coefficient)",
        corner,
        2,
        lambda: order("coefficients", 1.0),
        0.1,
        note="The introduction states convergence; 2 is the order for linear layers.",
    )
