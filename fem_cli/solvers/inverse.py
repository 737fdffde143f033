"""The cheapest good approximation of A^-1, for `auto` and for the eigenvalue methods."""

from collections.abc import Callable

from fem_cli.algebra.eigen import Map, lowest_eigenvalue
from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import Array
from fem_cli.errors import Unsuitable
from fem_cli.solvers.amg import amg_cycle
from fem_cli.solvers.direct import Direct, exact_separation, separable_inverse
from fem_cli.solvers.multigrid import Cycle

_MILD_CONTRAST = 200.0  # up to this, a separable approximation preconditions better than amg
_WIDE_ROW = 400  # entries; with rows this wide, even a small tensor system is slow to factorise
_MANY_SOLVES = 10  # from here on, factors pay for themselves on larger systems

# The unknowns at which sparse LU and an iteration break even, measured on two cores.
_DIRECT_UP_TO_3D = 3_000
_DIRECT_UP_TO_NEARLY_SEPARABLE = 5_000
_DIRECT_UP_TO_GRID = 60_000
_DIRECT_UP_TO_MESH = 150_000
_DIRECT_UP_TO_IF_FAVOURED = {2: 250_000, 3: 10_000}  # by dimension

# The entries from which on `aggregation` is faster than `amg`, even if it has to load Numba.
COMPILED_FROM = 250_000
MOST_ENTRIES = 2**30  # its indices have 32 bits, and a product may be larger than its factors
_IRREGULARITY = 1.2  # a mesh may have this many times the entries of a grid of the same degree


def cheapest_inverse(operator: Operator, solves: int = 1) -> str:
    """`direct`, or the name of the preconditioner to iterate with instead."""
    if operator.dimension == 1 or exact_separation(operator) or not operator.coercive:
        return "direct"
    approximation = None if operator.on_cells else operator.separable
    nearly_separable = approximation is not None and approximation.contrast <= _MILD_CONTRAST
    if solves > _MANY_SOLVES or not (operator.symmetric or nearly_separable):
        limit = _DIRECT_UP_TO_IF_FAVOURED[operator.dimension]
    elif operator.dimension == 3:
        limit = _DIRECT_UP_TO_3D
    elif nearly_separable:
        limit = _DIRECT_UP_TO_NEARLY_SEPARABLE
    elif operator.on_cells or approximation:
        limit = _DIRECT_UP_TO_GRID
    else:
        limit = _DIRECT_UP_TO_MESH
    has_wide_rows = nearly_separable and operator.nonzeros > _WIDE_ROW * limit
    if operator.size <= limit and not has_wide_rows:
        return "direct"
    if operator.on_cells:
        return "multigrid"
    if approximation and nearly_separable and approximation.affordable:
        return "fast-diagonalisation"
    return algebraic_multigrid(operator)


def algebraic_multigrid(operator: Operator) -> str:
    """The faster of the two. `aggregation` needs functions of degree 1, or a way down to them."""
    is_linear = operator.nonzeros <= _IRREGULARITY * 3**operator.dimension * operator.size
    is_large = COMPILED_FROM <= operator.nonzeros <= MOST_ENTRIES
    return "aggregation" if is_large and (is_linear or operator.linear_functions) else "amg"


def aggregation_memory(size: Size) -> float:
    """The bytes of its levels and of their set-up, fitted to measurements."""
    return size.unknowns * (140 + 30 * size.row)


def approximate_inverse(operator: Operator, name: str) -> Callable[[Array], Array]:
    """The map of that name from a residual to a correction."""
    if name == "multigrid":
        return Cycle(operator).correct
    if name == "amg":
        return amg_cycle(operator)
    if name == "aggregation":
        from fem_cli.solvers.aggregation import AggregationCycle  # it loads Numba

        return AggregationCycle(operator).correct
    if name == "direct":
        return Direct(operator).solve
    if operator.separable is None or not operator.separable.affordable:
        raise Unsuitable(
            "fast diagonalisation needs a tensor grid on a box, not too long and thin, and with a "
            "step family a symmetric matrix of constant coefficients; use amg",
            "solver.preconditioner",
        )
    return separable_inverse(operator, operator.separable)


def lowest_against(operator: Operator, mass: Map) -> float:
    """The lowest mu in A v = mu M v but for the null vector, for a symmetric and coercive A."""
    inverse = approximate_inverse(operator, cheapest_inverse(operator))
    return lowest_eigenvalue(
        operator.apply,
        mass,
        lambda residual: inverse(operator.without_null(residual)),
        operator.size,
        operator.null,
    )
