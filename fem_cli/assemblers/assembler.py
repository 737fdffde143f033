"""What every assembler offers, and how one is chosen.

A *state* is a vector that describes a whole function, Dirichlet values included. The *unknowns*
are the part of it that the system solves for.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import wraps
from operator import attrgetter
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import Array, largest
from fem_cli.assemblers.instant import Instant
from fem_cli.config.sections import MeshSection, Stabilisation
from fem_cli.errors import Caution, InputError, Unsuitable
from fem_cli.geometry.box import Box
from fem_cli.geometry.points import Points, Rule, coordinates_of
from fem_cli.geometry.region import Region
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Problem
from fem_cli.spaces.peaks import Peaks, sampled_extremes
from fem_cli.spaces.sampling import Drawing, Range, Sample, as_matrix, grid_drawing
from fem_cli.spaces.space import Space

if TYPE_CHECKING:
    from fem_cli.geometry.mesh import Mesh

__all__ = [
    "ASSEMBLERS",
    "Assembler",
    "Drawing",
    "Feature",
    "Mode",
    "Range",
    "Request",
    "Sample",
    "as_matrix",
    "cached_in_time",
    "choose_assembler",
    "grid_drawing",
    "register_assembler",
]

T = TypeVar("T")

_SECOND_OPINION_UP_TO = 20_000  # unknowns of a finer mesh that a check may assemble
_DIFFERENCE_STEP = 1e-5  # of the mean cell size; it balances truncation and rounding


class Feature(Enum):
    """What a run may need beyond a scalar diffusion in Cartesian coordinates.

    Each value holds the feature's name in messages, its config key, and a basis that has it.
    """

    DIAGONAL_TENSOR = ("a diffusion tensor", "problem.diffusion", "hat or lagrange")
    FULL_TENSOR = ("a tensor with entries off its diagonal", "problem.diffusion", "hat or lagrange")
    RADIAL = ("radial coordinates", "problem.coordinates", "hat or lagrange")
    PERIODIC = ("periodic ends", "problem.periodic", "hat, lagrange or bspline")
    POINT_SOURCES = ("point sources", "problem.point_sources", "hat or lagrange")
    NONLINEAR = (
        "coefficients that depend on u",
        "basis",
        "hat or lagrange, or a step family on a box",
    )
    FIELDS = ("several fields", "problem.fields", "a Galerkin family such as hat")
    SUPG = ("supg", "stabilisation", "a Galerkin family such as hat, or upwind with a step family")
    UPWIND = ("upwind", "stabilisation", "a step family such as pulse, or supg with hat")


@dataclass(frozen=True)
class Request:
    """What an assembler is asked to discretise.

    Attributes:
        problem: The equation, its domain and its conditions.
        mesh: The config's `mesh` section.
        basis: The family, with its options.
        lumped: Whether the mass matrix is to be lumped.
        stabilisation: `none`, `supg` or `upwind`.
        space: The Galerkin space for this mesh and basis, if another assembler has built it.
        triangulation: The simplices that adaptivity has made, in place of the domain's own.
        nodes: Likewise, the nodes for collocation.
    """

    problem: Problem
    mesh: MeshSection
    basis: Any  # a Family; each assembler reads the options of the kind that it accepts
    lumped: bool = False
    stabilisation: Stabilisation = "none"
    space: Space[Any] | None = None
    triangulation: "Mesh | None" = None
    nodes: Array | None = None

    @property
    def is_grid(self) -> bool:
        """Whether the domain is a box whose cells are boxes too, as they always are in 1D."""
        domain = self.problem.domain
        return isinstance(domain, Box) and not domain.takes_simplices(self.mesh)

    @property
    def features(self) -> list[Feature]:
        """What an assembler must support to take this request."""
        problem, fields = self.problem, self.problem.fields
        needs = {
            Feature.FIELDS: bool(problem.coupled),
            Feature.NONLINEAR: any(field.is_nonlinear for field in fields),
            Feature.FULL_TENSOR: any(field.has_cross_diffusion for field in fields),
            Feature.DIAGONAL_TENSOR: any(field.tensor for field in fields),
            Feature.RADIAL: problem.coordinates.is_radial,
            Feature.PERIODIC: bool(problem.periodic),
            Feature.POINT_SOURCES: any(field.point_sources for field in fields),
            Feature.SUPG: self.stabilisation == "supg",
            Feature.UPWIND: self.stabilisation == "upwind",
        }
        return [feature for feature, is_needed in needs.items() if is_needed]

    def refined(self) -> Self:
        """The same request on a mesh that is halved once more."""
        mesh = self.mesh.model_copy(update={"refine": self.mesh.refine + 1})
        return replace(self, mesh=mesh, space=None)


@dataclass(frozen=True)
class Mode:
    """An eigenvalue with its function.

    Attributes:
        eigenvalue: lambda.
        assembler: Which evaluates the state.
        state: Its function's integral of capacity u^2 is 1.
        residual: That of the discrete equations, relative to the size of their terms.
        rounding: About how far rounding errors may have moved the eigenvalue.
    """

    eigenvalue: float
    assembler: "Assembler"
    state: Array
    residual: float
    rounding: float


class Assembler(ABC):
    """Turns a problem and a basis into M u' + A u = f, and evaluates the solution.

    Attributes:
        name: Under which it is registered.
        supports: The features that it handles. This is not inherited: a subclass that changes the
            method must say for itself which of them it still gets right.
        smooth: False if its functions jump, and so have no H1 error.
        searchable: Whether `evaluator` is cheap enough to search for the largest error.
        unknowns: The size of the system. A subclass sets it.
        spacing: The mean cell size, against which orders are measured. A subclass sets it.
        accuracy: The order to expect on a smooth solution.
        cautions: Warnings of the assembler's own, by their code.
        disagreements: Points at which Dirichlet values that meet were found to differ.
    """

    name: ClassVar[str]
    supports: ClassVar[frozenset[Feature]] = frozenset()
    smooth: ClassVar[bool] = True
    searchable: ClassVar[bool] = False
    unknowns: int
    spacing: float

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.supports = frozenset(vars(cls).get("supports", ()))

    def __init__(self, request: Request) -> None:
        self.request, self.problem, self.basis = request, request.problem, request.basis
        self.accuracy: float = request.basis.accuracy
        self.cautions: dict[str, Caution] = {}
        self.disagreements: list[Sequence[float]] = []

    @classmethod
    @abstractmethod
    def accepts(cls, request: Request) -> bool:
        """Whether this assembler is the one for the request's basis, domain and mesh."""

    @classmethod
    @abstractmethod
    def estimate(cls, request: Request) -> Size:
        """The size of the request's system, found without building it.

        Raises:
            Unsuitable: If the request is one that this assembler accepts but cannot carry out.
        """

    @abstractmethod
    def operator(self, time: float = 0.0, stiffness: float = 1.0, mass: float = 0.0) -> Operator:
        """A combination of the two matrices, on the unknowns.

        Args:
            time: At which the coefficients are taken.
            stiffness: The factor of A.
            mass: The factor of M.

        Returns:
            stiffness * A + mass * M.
        """

    def system(self, time: float = 0.0, stiffness: float = 1.0, mass: float = 0.0) -> Operator:
        """`operator` for the same arguments, marked `coercive` if it cannot be indefinite."""
        operator = self.operator(time, stiffness, mass)
        operator.coercive = not stiffness or self.reaction_range(time).low >= 0
        return operator

    def reaction_range(self, time: float = 0.0) -> Range:
        """Bounds on the reaction and the Robin coefficients, as they went into A at that time.

        If the lower one is not negative, A cannot be indefinite. If both are 0 and no side is
        Dirichlet, the problem is pure Neumann. This default knows constants exactly. Of other
        coefficients it can only tell, from the matrix, whether they all vanished.
        """
        terms = [term for term in self.problem.form.stiffness if term.is_zeroth_order]
        constants = [term.coefficient.constant for term in terms]
        if None not in constants:
            return Range.of([constant or 0.0 for constant in constants])
        operator = self.operator(time)
        row_sums = operator.apply(np.ones(operator.size))
        if largest(row_sums) <= 1e-14 * largest(operator.diagonal()):
            return Range(0.0, 0.0)
        return Range(-math.inf, math.inf)

    def robin_range(self, name: str, time: float = 0.0) -> Range:
        """Bounds on the Robin coefficient of the boundary `name`, as it went into A at that time.

        This default knows only a constant one.
        """
        return Range.of([self.problem.conditions[name].a.constant or 0.0])

    @abstractmethod
    def state(self, unknowns: Array, time: float = 0.0) -> Array:
        """The state with these unknowns and the Dirichlet values of that time."""

    @abstractmethod
    def residual(self, state: Array, time: float = 0.0) -> Array:
        """f - A u at that time, for the function u of a state: one entry for each unknown."""

    def load(self) -> Array:
        """The right-hand side of a steady problem: one entry for each unknown."""
        return self.residual(self.state(np.zeros(self.unknowns)))

    def release_stiffness(self) -> None:  # noqa: B027
        """A steady problem has its `system` and its `load`, so a cached A may be freed.

        Every method must still work afterwards. By default nothing is freed.
        """

    @abstractmethod
    def mass_action(self, state: Array, time: float = 0.0) -> Array:
        """M u at that time, for the function u of a state: one entry for each unknown."""

    @abstractmethod
    def approximate(self, function: Coefficient, project: bool) -> Array:
        """The unknowns that stand for a function, given the Dirichlet values at time 0.

        Args:
            function: Called with `Points`, it gives its values there.
            project: True for the L2 projection, and False for the interpolant. Galerkin
                families weigh the projection by the capacity, if that may jump.
        """

    @abstractmethod
    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        """A map from a state to its values at the columns of `points`."""

    @abstractmethod
    def vertices(self, state: Array) -> tuple[Points, Array]:
        """The points of the nodal error, and the state's values there."""

    @abstractmethod
    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        """The state, with its gradient if asked, at the points of a quadrature of the domain.

        The samples come in chunks of bounded size. In radial coordinates their weights are
        volumes of the real body.
        """

    @abstractmethod
    def integral(self, state: Array) -> float:
        """The integral of the state's function over the domain."""

    @property
    @abstractmethod
    def volume(self) -> float:
        """The integral of 1."""

    @abstractmethod
    def cell_lengths(self) -> tuple[Points, Sequence[Array]]:
        """The cells' centres, and along each axis the distance between unknowns there."""

    @abstractmethod
    def drawing(self, state: Array) -> Drawing:
        """The state's function on straight cells, for a viewer."""

    def values_at(self, state: Array, points: Points) -> Array:
        """A state's function at points of any shape."""
        coordinates = np.broadcast_arrays(*coordinates_of(points))
        places = np.stack([x.ravel() for x in coordinates]).astype(float)
        return self.evaluator(places)(state).reshape(coordinates[0].shape)

    def gradients(self, state: Array, points: Array) -> Array:
        """The gradient of a state's function. Where cells meet, it is the mean over them.

        This default takes central differences of `evaluator`.

        Args:
            state: The function.
            points: One point of the domain in each column.

        Returns:
            A row for each axis, and a column for each point.
        """
        low, high = np.hsplit(self.problem.domain.bounds, 2)
        gradients = np.empty(points.shape)
        for axis, shift in enumerate(_DIFFERENCE_STEP * self.spacing * np.eye(len(points))):
            ahead = np.minimum(points + shift[:, None], high)
            behind = np.maximum(points - shift[:, None], low)
            after, before = np.split(self.evaluator(np.hstack([ahead, behind]))(state), 2)
            gradients[axis] = (after - before) / (ahead[axis] - behind[axis])
        return gradients

    def fluxes(self, instant: Instant) -> dict[str, float] | None:
        """The integral of n . diffusion grad u over each boundary, which is what enters there.

        Args:
            instant: The solution.

        Returns:
            One for each of the domain's `names`; None, as by default, if they are not known.
        """
        return None

    def peaks(self, instant: Instant) -> Peaks:
        """Where the solution is least, greatest and steepest.

        This default picks among the points of `vertices`, `extremes` and `samples`.

        Args:
            instant: The solution.

        Returns:
            The three values, each with its place. There is no steepest one without gradients.
        """
        state = instant.states[self.problem.name]
        found = [sampled_extremes([self.vertices(state), *self.extremes(state)])]
        slopes = []
        for sample in self.samples(state, self.smooth):
            if np.size(sample.values):
                found.append(sampled_extremes([(sample.points, sample.values)]))
            if np.size(sample.values) and sample.gradient:
                lengths = np.sqrt(sum(part**2 for part in sample.gradient))
                slopes.append(sampled_extremes([(sample.points, lengths)])[1])
        by_value = attrgetter("value")
        return Peaks(
            min((least for least, _ in found), key=by_value),
            max((greatest for _, greatest in found), key=by_value),
            max(slopes, key=by_value, default=None),
        )

    def extra_energy(self, state: Array, time: float) -> float:
        """The part of a state's energy that `samples` do not show: all, if the functions jump."""
        return 0.0

    def extremes(self, state: Array) -> Iterator[tuple[Points, Array]]:
        """Further points at which the error may be largest, and the state's values there."""
        yield from ()

    def initial_unknowns(self, project: bool) -> Array:
        """`approximate` for a heat problem's initial data."""
        assert self.problem.initial is not None
        return self.approximate(self.problem.initial, project)

    def modes(self, solve: Callable[[Operator, Operator], Eigenpairs]) -> list[Mode]:
        """Solve an eigenproblem. Override this if the matrices depend on the eigenvalue.

        Args:
            solve: Gives the pairs that the config asks for, of a stiffness and a mass operator.

        Returns:
            One mode for each of those pairs, in rising order.
        """
        pairs = solve(self.system(), self.system(0.0, 0.0, 1.0))
        modes = []
        for k, state in enumerate(map(self.state, pairs.vectors)):
            state = state / math.sqrt(self.capacity_integral(state))
            facts = float(pairs.residuals[k]), float(pairs.roundings[k])
            modes.append(Mode(float(pairs.values[k]), self, state, *facts))
        return modes

    def capacity_integral(self, state: Array) -> float:
        """The integral of capacity u^2, for the function u of a state."""
        return sum(
            float((sample.weights * self.problem.capacity(sample.points) * sample.values**2).sum())
            for sample in self.samples(state, gradient=False)
        )

    def for_request(self, request: Request) -> Self:
        """An assembler of this kind for another problem on the same domain, mesh and basis."""
        return type(self)(request)

    def refined(self) -> "Assembler | None":
        """The same on a mesh halved once more, or None if that is too large for a check."""
        if self.unknowns * 2**self.problem.dimension > _SECOND_OPINION_UP_TO:
            return None
        try:
            finer = type(self)(self.request.refined())
            finer.system()
        except InputError:
            return None  # it meets a bad point that this mesh does not
        return finer

    def quadrature(self) -> Rule | None:
        """The points at which coefficients are sampled, with their weights; None if unknown."""
        return None

    def singularities(self, state: Array) -> list[dict[str, Any]] | None:
        """The record's `singularities` for a state; None if the basis treats no corners."""
        return None

    def mesh_lines(self) -> Array | None:
        """The edges of a small unstructured 2D mesh, to draw: (edges, 2 ends, 2 coordinates)."""
        return None

    def some_functions(self) -> Array | None:
        """To draw: a row of x, in cell lengths, and a row for each of a few basis functions."""
        return None

    def note_disagreement(self, point: Sequence[float]) -> None:
        """Have the run warn that the Dirichlet values which meet at a point differ."""
        if not self.disagreements:
            self.disagreements.append(point)


A = TypeVar("A", bound=Assembler)


def cached_in_time(
    coefficients: Callable[[Problem], Sequence[Coefficient]],
) -> Callable[[Callable[[A, float], T]], Callable[[A, float], T]]:
    """Cache an assembler's method whose one argument is the time.

    If none of the problem's `coefficients` depends on time, the method runs once. Otherwise the
    two latest times are kept. The cache does not refer back to the assembler.
    """

    def decorate(method: Callable[[A, float], T]) -> Callable[[A, float], T]:
        attribute = _cache_name(method)

        @wraps(method)
        def cached(self: A, time: float) -> T:
            if attribute not in vars(self):
                changes = any(each.depends_on("t") for each in coefficients(self.problem))
                vars(self)[attribute] = changes, {}
            changes, known = vars(self)[attribute]
            key = time if changes else 0.0
            value: T = known.pop(key) if key in known else method(self, key)
            known[key] = value
            if len(known) > 2:
                del known[next(iter(known))]
            return value

        return cached

    return decorate


def forget(assembler: Assembler, method: Callable[..., object]) -> None:
    """Empty the cache of a method that is `cached_in_time`."""
    vars(assembler).pop(_cache_name(method), None)


def _cache_name(method: Callable[..., object]) -> str:
    return f"_cache of {method.__qualname__}"


ASSEMBLERS: dict[str, type[Assembler]] = {}


def register_assembler(assembler: type[A]) -> type[A]:
    """Make an assembler available; use it as a class decorator.

    The last one registered that accepts a request gets it, so a plugin can take over.

    Args:
        assembler: A subclass of `Assembler` with a `name`.

    Returns:
        The same class.
    """
    ASSEMBLERS[assembler.name] = assembler
    return assembler


def choose_assembler(request: Request) -> type[Assembler]:
    for assembler in reversed(ASSEMBLERS.values()):
        if assembler.accepts(request):
            _refuse_unsupported(assembler, request)
            return assembler
    fix = "triangles take hat and lagrange"
    if isinstance(request.problem.domain, Region):
        fix = "a region takes a step family on box cells; use basis: oaeg"
    raise Unsuitable(f"{request.basis.name} does not exist on this domain and mesh: {fix}", "basis")


def _refuse_unsupported(assembler: type[Assembler], request: Request) -> None:
    for feature in request.features:
        if feature in assembler.supports:
            continue
        what, key, alternative = feature.value
        if assembler.__module__.startswith("fem_cli."):
            raise Unsuitable(f"{request.basis.name} cannot take {what}; use {alternative}", key)
        raise Unsuitable(
            f"the plugin's assembler {assembler.name} does not support {what}; run without it, "
            f"or add Feature.{feature.name} to its `supports`",
            key,
        )
