"""The fastest solver that suits the operator."""

from contextlib import suppress
from functools import partial

import numpy as np

from fem_cli.algebra.cellwise import CellOperator
from fem_cli.algebra.eigen import random_vector
from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import norm
from fem_cli.errors import SolveError, Unsuitable
from fem_cli.solvers.amg import amg_memory
from fem_cli.solvers.cg import Cg
from fem_cli.solvers.direct import Direct, factor_memory
from fem_cli.solvers.gmres import Gmres, MinimalResidual
from fem_cli.solvers.inverse import COMPILED_FROM, aggregation_memory, cheapest_inverse
from fem_cli.solvers.krylov import VECTOR_BYTES
from fem_cli.solvers.multigrid import multigrid_memory
from fem_cli.solvers.solver import Iteration, Method, Solver, register_solver

_SKELETON_UP_TO = 1_000_000  # unknowns; the factors of many more overflow SuperLU's indices
_TRIAL_CYCLES = 3


def _condenses_well(operator: Operator) -> bool:
    """On triangles of a high degree, amg is slower than condensation, and takes more memory."""
    if not isinstance(operator, CellOperator) or operator.dimension != 2:
        return False
    return len(operator.condensation().skeleton) <= _SKELETON_UP_TO


def _krylov(operator: Operator, preconditioner: str, solves: int) -> Iteration:
    """The iteration, with a direct solve to fall back on."""
    kind = Cg if operator.symmetric else Gmres
    solver = kind.model_validate({"preconditioner": preconditioner})
    method = solver.prepare(operator, solves)
    assert isinstance(method, Iteration)
    method.label = solver.label
    method.fallback = partial(Direct, operator)
    if not operator.on_cells and operator.nonzeros > 3**operator.dimension * operator.size:
        method.tolerance = 1e-13  # a basis of high order would show the solver's error
    return method


def _is_stable(method: MinimalResidual) -> bool:
    """Whether a few cycles shrink a random error. Convection can make coarse levels blow it up."""
    operator = method.operator
    error = start = operator.without_null(random_vector(operator.size))
    with np.errstate(all="ignore"):
        for _ in range(_TRIAL_CYCLES):
            error = error - method.precondition(operator.apply(error))
        return norm(error) < norm(start)


def _aggregation(operator: Operator, solves: int) -> Iteration:
    """It falls back on amg, which is far slower, but copes with thin cells of a high degree."""
    slower = partial(_krylov, operator, "amg", solves)
    with suppress(SolveError, Unsuitable):
        method = _krylov(operator, "aggregation", solves)
        method.fallback = slower
        if not isinstance(method, MinimalResidual) or _is_stable(method):
            return method
        del method  # its levels would add to the peak
    return slower()


@register_solver
class Auto(Solver):
    """The fastest that suits, named in the result. A slow iteration gives way to direct."""

    name = "auto"

    def memory(self, size: Size) -> float:
        if size.structured:
            levels = multigrid_memory(size)
        elif size.on_mesh and size.unknowns * size.row >= COMPILED_FROM:
            levels = aggregation_memory(size)
        else:
            levels = amg_memory(size)
        return min(factor_memory(size), VECTOR_BYTES * size.unknowns + levels)

    def prepare(self, operator: Operator, solves: int) -> Method:
        name = cheapest_inverse(operator, solves)
        if name == "direct" or _condenses_well(operator):
            return Direct(operator)
        if name == "aggregation":
            return _aggregation(operator, solves)
        return _krylov(operator, name, solves)
