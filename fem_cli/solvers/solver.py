"""A solver as configured, and the kinds of method it becomes once it has an operator."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic import Field

from fem_cli.algebra.operator import Operator, Size
from fem_cli.arrays import Array, norm
from fem_cli.config.choices import SOLVERS, Choice
from fem_cli.config.sections import Measure
from fem_cli.config.values import Count, Positive, one_of
from fem_cli.solvers.contraction import Radius, radius_by_iteration


class Solver(Choice):
    """A method for A u = b. Its fields are its options; these four are common to all."""

    tolerance: Positive = Field(
        1e-10, description="stop when the measure named by stop falls to this"
    )
    max_iterations: Count = Field(1_000_000, description="give up after this many")
    stop: Annotated[
        Literal["residual", "error", "change"], one_of("residual", "error", "change")
    ] = Field(
        "residual",
        description="residual (relative), error (against the direct solution) or change (absolute)",
    )
    measure: Measure = Field(
        Measure(), description="{spectral_radius: true, condition_number: false}"
    )

    def check(self, operator: Operator) -> None:
        """Refuse an operator for which the method makes no sense. By default all are accepted.

        Args:
            operator: The assembled system, before anything is solved.

        Raises:
            Unsuitable: With a message that names a solver that would do.
        """

    def memory(self, size: Size) -> float:
        """Estimate the method's memory, so that a run that cannot fit is refused at once.

        Args:
            size: What is known of the system before it is built.

        Returns:
            Roughly the bytes needed beyond the assembled system. The default allows for a few
            vectors and a few copies of the sparse matrix.
        """
        return size.unknowns * (60 + 40 * size.row)

    @abstractmethod
    def prepare(self, operator: Operator, solves: int) -> "Method":
        """Do the work that all right-hand sides share, such as a factorisation.

        Args:
            operator: The system, which has passed `check`.
            solves: How many right-hand sides to expect.

        Returns:
            A `Factorisation`, or an `Iteration` such as `Stationary`.
        """


S = TypeVar("S", bound=type[Solver])


def register_solver(solver: S) -> S:
    """Make a solver available under its `name`; use it as a class decorator.

    Args:
        solver: A subclass of `Solver`. Its docstring is what `fem list` shows.

    Returns:
        The same class.
    """
    SOLVERS.add(solver)
    return solver


class Method:
    """A solver that is prepared for one operator. Derive from `Factorisation` or `Iteration`.

    Attributes:
        operator: The system.
        label: Replaces the solver's own label, once automatic choices are made.
        details: Becomes `solver_details` in the results, so its values must suit JSON.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator = operator
        self.label: str | None = None
        self.details: dict[str, Any] = {}


class Factorisation(Method, ABC):
    """A direct method."""

    @abstractmethod
    def solve(self, load: Array) -> Array:
        """Solve A u = load. The driver checks the residual.

        Args:
            load: The right-hand side, which must not be changed. If the operator has a `null`
                vector, the load is one that has solutions.

        Returns:
            A solution, as a new vector.

        Raises:
            SolveError: If the method breaks down.
        """


class Iterate(NamedTuple):
    """One step of an iteration.

    Attributes:
        values: Gives the iterate. It is called only when needed, and before the next step.
        residual: The 2-norm of load - A values, or an estimate of it.
    """

    values: Callable[[], Array]
    residual: float


class Iteration(Method, ABC):
    """An iterative method. The driver counts its steps and decides when to stop.

    Attributes:
        fallback: What to turn to if this does not converge soon. Only `auto` sets it.
        tolerance: An aim stricter than the solver's. Only `auto` sets it.
        aims_past_rounding: Whether that aim is pursued below the residual that rounding allows.
            This gains digits unless the error that is left is rough, as it is with multigrid.
    """

    fallback: Callable[[], Method] | None = None
    tolerance: float = np.inf
    aims_past_rounding = True

    @abstractmethod
    def iterates(self, load: Array, start: Array) -> Iterator[Iterate]:
        """Iterate on A u = load.

        Args:
            load: The right-hand side, which must not be changed.
            start: The first guess, which may be overwritten.

        Returns:
            One iterate after another, for as long as the driver asks or the method can go on.

        Raises:
            SolveError: If the method breaks down.
        """


@dataclass(frozen=True)
class Work:
    """What is known of an iteration matrix.

    Attributes:
        nonzeros: Its entries, which are the multiplications of a sweep.
        norm: Its 2-norm.
    """

    nonzeros: int | None = None
    norm: float | None = None


class Stationary(Iteration):
    """u <- u + correct(load - A u). Its spectral radius is measured without further code.

    Args:
        operator: The system.
        correct: A fixed linear map from a residual to a correction.
    """

    def __init__(self, operator: Operator, correct: Callable[[Array], Array]) -> None:
        super().__init__(operator)
        self.correct = correct

    def iterates(self, load: Array, start: Array) -> Iterator[Iterate]:
        """Apply `correct` again and again; see `Iteration.iterates`."""
        values, residual = start, load - self.operator.apply(start)
        while True:
            values += self.correct(residual)
            residual = load - self.operator.apply(values)
            yield Iterate(values.view, norm(residual))

    @cached_property
    def radius(self) -> Radius:
        """The result of `find_radius`, which runs once."""
        with np.errstate(all="ignore"):
            return self.find_radius()

    def find_radius(self) -> Radius:
        """Measure the spectral radius. Override this if the method has a better way.

        Returns:
            The radius of the iteration matrix, without the eigenvalue 1 of a null vector.
        """
        return radius_by_iteration(self.operator, self.correct)

    def work(self) -> Work:
        """Describe the iteration matrix.

        Returns:
            Its cost and its norm. By default neither is known.
        """
        return Work()
