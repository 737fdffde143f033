"""The largest stable step of explicit Euler: the least 2 Re(lambda) / |lambda|^2 over A v = lambda M v."""

import math

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from fem_cli.algebra.eigen import lanczos_ends, random_vector
from fem_cli.assemblers.assembler import Assembler
from fem_cli.solvers.direct import Direct
from fem_cli.solvers.spectrum import balanced

_DENSE = 600


def stable_step(assembler: Assembler) -> float | None:
    """None if there is no limit. Coefficients that change are sampled at nine times."""
    problem = assembler.problem
    times = np.linspace(0, problem.end or 0, 9).tolist() if problem.operator_changes else [0.0]
    step = min(_limit(assembler, time) for time in times) if assembler.unknowns else math.inf
    return step if math.isfinite(step) else None


def _limit(assembler: Assembler, time: float) -> float:
    stiffness, mass = assembler.system(time), assembler.system(time, 0.0, 1.0)
    if stiffness.size <= _DENSE:
        if stiffness.symmetric:
            return _least(
                scipy.linalg.eigh(stiffness.matrix.toarray(), mass.matrix.toarray(), eigvals_only=True)
            )
        whole, part = balanced(stiffness.matrix, mass.matrix)
        return _least(np.linalg.eigvals(np.linalg.solve(part.toarray(), whole.toarray())))
    solve, start = Direct(mass).solve, random_vector(mass.size)
    if stiffness.symmetric:
        steps = int(np.clip(1e8 / mass.size, 60, 400))
        # Lanczos approaches the top from below, with a relative error of about 1 / steps^2.
        return _least(np.array([lanczos_ends(stiffness.apply, solve, start, steps)[1] * (1 + 2 / steps**2)]))
    product = LinearOperator((mass.size,) * 2, lambda v: solve(stiffness.apply(v.ravel())), dtype=float)
    try:
        top = eigs(product, 2, v0=start, ncv=40, tol=1e-3, maxiter=100, return_eigenvectors=False)
    except ArpackError as error:
        top = getattr(error, "eigenvalues", np.zeros(0))
    # The smooth modes add von Neumann's limit for convection, 2 diffusion capacity / speed^2.
    problem, points = assembler.problem, assembler.cell_lengths()[0]
    speed = sum(field(points, time) ** 2 for field in problem.convection)
    rate = float(np.max(speed / (2 * problem.diffusion(points, time) * problem.capacity(points, time))))
    return min(_least(top), 1 / rate if rate else math.inf)


def _least(values: np.ndarray[tuple[int, ...], np.dtype[np.inexact]]) -> float:
    """Modes that grow in the equation itself set no limit."""
    decaying = values[values.real > 1e-10 * np.abs(values).max(initial=0.0)]
    return float((2 * decaying.real / np.abs(decaying) ** 2).min(initial=math.inf))
