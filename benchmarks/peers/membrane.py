"""The lowest eigenvalues of a square membrane, by scikit-fem and ARPACK."""

from typing import Any

import numpy as np
import skfem
from scipy.sparse.linalg import LinearOperator, eigsh, splu
from skfem.helpers import dot, grad

DIFFUSION = "2 + sin(3*x*y + x)"
_TOLERANCE = 1e-10  # fem's default; ARPACK's own is rounding, which takes longer
_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
ORDERINGS: dict[str, dict[str, Any]] = {
    "COLAMD": {"permc_spec": "COLAMD"},
    "symmetric minimum degree": {"permc_spec": "MMD_AT_PLUS_A", **_SYMMETRIC},
}


def lowest(mesh: Any, count: int, ordering: str) -> Any:
    basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=3)
    x, y = basis.global_coordinates()
    diffusion = 2 + np.sin(3 * x * y + x)
    stiffness = skfem.BilinearForm(lambda u, v, _: diffusion * dot(grad(u), grad(v)))
    mass = skfem.BilinearForm(lambda u, v, _: u * v)
    stiffness, mass = skfem.condense(
        stiffness.assemble(basis), mass.assemble(basis), D=basis.get_dofs(), expand=False
    )
    factors = splu(stiffness.tocsc(), **ORDERINGS[ordering])
    inverse = LinearOperator(stiffness.shape, factors.solve, dtype=float)
    return np.sort(eigsh(stiffness, count, mass, sigma=0.0, OPinv=inverse, tol=_TOLERANCE)[0])
