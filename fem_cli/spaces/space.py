"""What every finite element space offers.

A *state* holds the weight of every basis function, that is, of every degree of freedom. Integrals
carry the weight of the coordinate system, so they are those of the real body.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from typing import Generic, Protocol, Self, TypeAlias, TypeVar

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, Index, Sparse, dot
from fem_cli.formula import number
from fem_cli.geometry.points import Points, Rule
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.weak_form import Point, Term
from fem_cli.spaces.constraints import Constraints
from fem_cli.spaces.iterate import Iterate, Weighted
from fem_cli.spaces.peaks import Peaks
from fem_cli.spaces.sampling import Drawing, Sample

Where: TypeAlias = str | Point | None  # as in `Term`

ONE = Coefficient(number(1), ("problem",), "1", {})


class Matrix(Protocol):
    """A matrix over all degrees of freedom, in whatever form suits its space."""

    def __add__(self, other: Self, /) -> Self: ...
    def __mul__(self, factor: float, /) -> Self: ...
    def __matmul__(self, state: Array, /) -> Array: ...


M = TypeVar("M", bound=Matrix)


class Space(ABC, Generic[M]):
    """A basis on a mesh.

    Attributes:
        size: The number of degrees of freedom.
        degree: The polynomial degree, or that of the polynomials with as many functions.
        spacing: The mean cell size.
    """

    size: int
    degree: int
    spacing: float

    @abstractmethod
    def matrix(self, terms: Sequence[Term], time: float) -> M:
        """The matrix of a sum of terms, with a row for each test function."""

    @abstractmethod
    def vector(self, terms: Sequence[Term], time: float) -> Array:
        """The load vector of a sum of terms that have no trial function."""

    @abstractmethod
    def matrix_at(self, terms: Sequence[Weighted], iterate: Iterate) -> M:
        """`matrix` for terms that may depend on the solution, each with its factor."""

    @abstractmethod
    def vector_at(self, terms: Sequence[Weighted], iterate: Iterate, trial_field: str) -> Array:
        """`vector` likewise. In a term with a trial function, that is the field `trial_field`."""

    @abstractmethod
    def sparse(self, matrix: M) -> Sparse:
        """The same matrix as a SciPy sparse array."""

    @abstractmethod
    def points(self, where: Where) -> Iterator[Points]:
        """In chunks, the points at which `matrix` and `vector` evaluate a term's coefficient."""

    @abstractmethod
    def lumped(self, matrix: M) -> M:
        """The diagonal matrix with the same row sums."""

    @abstractmethod
    def constraints(self, dirichlet: Collection[str], periodic: Collection[int]) -> Constraints:
        """For Dirichlet conditions on the named boundaries, and for periodic axes."""

    @abstractmethod
    def operator(
        self,
        matrix: M,
        constraints: Constraints,
        terms: Sequence[Weighted],
        time: float,
        iterate: Iterate | None = None,
    ) -> Operator:
        """P^T matrix P, for solvers. `terms` are those of the matrix, each with its factor.

        If some depend on the solution, `iterate` is where they were evaluated.
        """

    @abstractmethod
    def solve_mass(self, mass: M, constraints: Constraints, load: Array) -> Array:
        """Solve with P^T mass P, where `mass` is the matrix of a term c u v with c > 0."""

    @abstractmethod
    def interpolant(self, function: Coefficient, constraints: Constraints) -> Array:
        """The unknowns of a function's interpolant."""

    @abstractmethod
    def boundary_values(self, name: str, function: Coefficient, time: float) -> tuple[Index, Array]:
        """The degrees of freedom on a boundary, and their weights in a function's interpolant."""

    def boundary_functions(self, name: str) -> tuple[Index, Array]:
        """The degrees of freedom on a boundary, and their weights in the interpolant of 1."""
        return self.boundary_values(name, ONE, 0.0)

    def boundary_products(self, names: Sequence[str], matrix: M, state: Array) -> dict[str, Array]:
        """The entries of matrix @ state at the `boundary_functions` of each of some boundaries."""
        return self.on_boundaries(names, matrix @ state)

    def boundary_vectors(
        self, names: Sequence[str], terms: Sequence[Weighted], iterate: Iterate, trial_field: str
    ) -> dict[str, Array]:
        """The entries of `vector_at` at the `boundary_functions` of each of some boundaries."""
        return self.on_boundaries(names, self.vector_at(terms, iterate, trial_field))

    def on_boundaries(self, names: Sequence[str], vector: Array) -> dict[str, Array]:
        """The entries of a vector at the `boundary_functions` of each of some boundaries."""
        return {name: vector[self.boundary_functions(name)[0]] for name in names}

    def boundary_integral(
        self, name: str, terms: Sequence[Weighted], iterate: Iterate, trial_field: str
    ) -> float:
        """`vector_at` for the test function 1, of terms that lie on the boundary `name`."""
        if not terms:
            return 0.0
        moments = self.boundary_vectors([name], terms, iterate, trial_field)[name]
        return dot(self.boundary_functions(name)[1], moments)

    def gradients_at(self, state: Array, points: Array) -> Array | None:
        """(axis, point), at the columns of `points`; None if the space cannot tell.

        Where cells meet, it is the mean over them.
        """
        return None

    def peaks(self, state: Array) -> Peaks | None:
        """Where the state's function is least, greatest and steepest; None if it cannot tell."""
        return None

    @abstractmethod
    def position(self, dof: int) -> Array:
        """The point at which a degree of freedom interpolates."""

    def values_at(self, state: Array, coordinates: Sequence[Array]) -> Array:
        """A state's function at points whose coordinates broadcast together."""
        full = np.broadcast_arrays(*coordinates)
        places = np.stack([x.ravel() for x in full]).astype(float)
        return self.evaluator(places)(state).reshape(full[0].shape)

    @abstractmethod
    def embedded(self, other: Self, state: Array) -> Array:
        """The state in this space that interpolates a function of another."""

    @abstractmethod
    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        """A map from a state to its values at the columns of `points`."""

    @abstractmethod
    def vertices(self, state: Array) -> tuple[Points, Array]:
        """The mesh's vertices, and the state's values there."""

    @abstractmethod
    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        """In chunks, the state at the points of a quadrature, with its gradient if asked."""

    @abstractmethod
    def integral(self, state: Array) -> float:
        """The integral of the state's function."""

    @property
    @abstractmethod
    def volume(self) -> float:
        """The integral of 1."""

    @abstractmethod
    def quadrature(self) -> Rule | None:
        """The points at which coefficients are sampled, with weights; None if they are too many."""

    @abstractmethod
    def cell_lengths(self) -> tuple[Points, Sequence[Array]]:
        """The cells' centres, and along each axis the distance between unknowns there."""

    @abstractmethod
    def drawing(self, state: Array) -> Drawing:
        """The state's function on straight cells, for a viewer."""

    def extremes(self, state: Array) -> Iterator[tuple[Points, Array]]:
        """Further points at which the error may be largest, and the state's values there."""
        yield from ()

    def mesh_lines(self) -> Array | None:
        """The edges of a small 2D mesh, to draw: (edges, 2 ends, 2 coordinates)."""
        return None

    def some_functions(self) -> Array | None:
        """To draw: a row of x, in cell lengths, and a row for each of a few basis functions."""
        return None


def grouped(terms: Iterable[Term]) -> dict[Where, dict[Coefficient, list[Term]]]:
    """Terms by where they are integrated and by coefficient, so that each is evaluated once."""
    groups: dict[Where, dict[Coefficient, list[Term]]] = defaultdict(lambda: defaultdict(list))
    for term in terms:
        groups[term.where][term.coefficient].append(term)
    return groups
