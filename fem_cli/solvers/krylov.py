"""What the Krylov solvers share: the choice of a preconditioner, and a test for breakdown."""

from collections.abc import Callable
from typing import Annotated, Literal, get_args

from pydantic import Field

from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import Array
from fem_cli.config.values import one_of
from fem_cli.errors import SolveError, Unsuitable
from fem_cli.solvers.amg import amg_memory
from fem_cli.solvers.inverse import MOST_ENTRIES, aggregation_memory, approximate_inverse
from fem_cli.solvers.jacobi import Merging
from fem_cli.solvers.multigrid import multigrid_memory, require_cells

Preconditioner = Literal[
    "none", "jacobi", "block-jacobi", "multigrid", "amg", "aggregation", "fast-diagonalisation"
]
_NAMES = get_args(Preconditioner)
VECTOR_BYTES = 60  # for each unknown: the vectors of conjugate gradients, with their temporaries


def can_step(residual_product: float, curvature: float) -> bool:
    """Whether conjugate gradients can go on, given r . M r and p . A p."""
    if curvature < 0 or residual_product < 0:
        raise SolveError(
            "cg needs a positive definite matrix and preconditioner, and one is indefinite; "
            "use gmres"
        )
    return curvature != 0 and residual_product != 0


class Krylov(Merging):
    main = "preconditioner"
    preconditioner: Annotated[Preconditioner, one_of(*_NAMES)] = Field(
        "none", description=", ".join(_NAMES)
    )

    def check(self, operator: Operator) -> None:
        if self.preconditioner == "multigrid":
            require_cells(operator)
        if self.preconditioner == "aggregation" and operator.nonzeros > MOST_ENTRIES:
            raise Unsuitable(
                f"aggregation takes up to {MOST_ENTRIES:,} matrix entries; use a coarser mesh",
                "solver.preconditioner",
            )

    def memory(self, size: Size) -> float:
        vectors = VECTOR_BYTES * size.unknowns
        if self.preconditioner == "multigrid":
            return vectors + multigrid_memory(size)
        if self.preconditioner == "amg":
            return vectors + amg_memory(size)
        if self.preconditioner == "aggregation":
            return vectors + aggregation_memory(size)
        return vectors if size.structured else vectors + 20 * size.unknowns * size.row

    def precondition(self, operator: Operator) -> Callable[[Array], Array]:
        """The chosen approximation of A^-1, kept clear of the nullspace."""
        if self.preconditioner == "none":
            return lambda residual: residual
        if self.preconditioner == "jacobi":
            inverse = operator.jacobi().solve
        elif self.preconditioner == "block-jacobi":
            inverse = self.merged(operator).correct
        else:
            inverse = approximate_inverse(operator, self.preconditioner)
        return lambda residual: operator.without_null(inverse(residual))
