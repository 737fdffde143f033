"""What Newton's and Picard's methods need of a discretisation: M(u) u' = R(u), and its Jacobian.

R(u) = f(u) - A(u) u is the residual. A *state* here holds those of all fields, one after another.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, Index, largest
from fem_cli.assemblers.assembler import Assembler
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.inadmissible import NegativeCoefficient, OutOfRange
from fem_cli.spaces.iterate import Iterate
from fem_cli.spaces.sampling import Range
from fem_cli.spaces.space import Where

# In time stepping, u undershoots beside a front, so a diffusion such as u is a little negative
# there. It then counts as 0. Past this fraction of its largest value, the problem is at fault.
# For one that has no value there, such as sqrt(u), the fraction is that of u itself.
_UNDERSHOOT = 0.3


@dataclass(frozen=True)
class Storage:
    """The term M(at) change of a time step.

    Attributes:
        at: The state at which the capacity is taken.
        change: The difference of states that M acts on. It moves with the new state.
        fraction: How far `at` moves if the new state moves by 1.
    """

    at: Array
    change: Array
    fraction: float


class Equations(ABC):
    """The equations of one or more fields, each with an assembler for its own problem.

    Attributes:
        assemblers: By the name of the field. They give states, and evaluate them.
        size: The number of unknowns.
        undershoots: For each diffusion or capacity that was negative in the latest residual, its
            least value as a fraction of its largest. For one that had no value, that of its field.
        can_be_frozen: Whether they have coefficients to freeze, as Picard's method needs.
    """

    can_be_frozen: ClassVar[bool] = True

    def __init__(self, assemblers: Mapping[str, Assembler]) -> None:
        self.assemblers = assemblers
        self.first = next(iter(assemblers.values()))
        self.problem = self.first.problem
        self.size = sum(assembler.unknowns for assembler in assemblers.values())
        self.undershoots: dict[Coefficient, float] = {}

    @cached_property
    def places(self) -> dict[str, Index | slice]:
        """Where each field's unknowns stand among all."""
        return dict.fromkeys(self.assemblers, slice(None))

    def joined(self, parts: Mapping[str, Array]) -> Array:
        """One vector over all unknowns, from one for each field."""
        if len(parts) == 1:
            return next(iter(parts.values()))
        whole = np.empty(self.size)
        for name, part in parts.items():
            whole[self.places[name]] = part
        return whole

    def state(self, unknowns: Array, time: float = 0.0) -> Array:
        if len(self.assemblers) == 1:
            return self.first.state(unknowns, time)
        states = [
            each.state(unknowns[self.places[name]], time) for name, each in self.assemblers.items()
        ]
        return np.concatenate(states)

    def split(self, state: Array) -> dict[str, Array]:
        """Each field's own state. All fields have one space, so they are equally long."""
        if len(self.assemblers) == 1:
            return dict.fromkeys(self.assemblers, state)
        return dict(zip(self.assemblers, state.reshape(len(self.assemblers), -1), strict=True))

    def formulas(self) -> list[tuple[Coefficient, Where]]:
        """All that may depend on the solution, each with the place where it holds."""
        forms = (assembler.problem.form for assembler in self.assemblers.values())
        terms = (term for form in forms for term in form.stiffness + form.mass + form.load)
        return list(dict.fromkeys((term.coefficient, term.where) for term in terms))

    def constants(self, state: Array) -> dict[str, float]:
        """The values of the unknown constants, which only an ode problem has."""
        return {}

    @abstractmethod
    def residual(self, state: Array, time: float = 0.0) -> Array:
        """R(u), for each unknown.

        Raises:
            Inadmissible: If a coefficient is not finite there, or `check_sign` fails.
        """

    @abstractmethod
    def mass_action(self, storage: Storage, time: float) -> Array:
        """M(at) change, for each unknown."""

    @abstractmethod
    def operator(
        self,
        state: Array,
        time: float = 0.0,
        stiffness: float = 1.0,
        storage: Storage | None = None,
        frozen: bool = False,
    ) -> Operator:
        """The derivative of M(at) change - stiffness * R(u) with respect to the unknowns.

        With `frozen`, coefficients count as fixed, which gives Picard's M + stiffness * A.
        """

    @abstractmethod
    def diffusion_ranges(self, state: Array) -> dict[str, Range]:
        """The values of each field's diffusion in a steady state; 0 where it is not finite."""

    def check_sign(self, coefficient: Coefficient, iterate: Iterate, state: Array) -> None:
        """Judge the values that a diffusion or capacity took at the iterate of a state.

        Raises:
            Inadmissible: If it is too negative, or has no value at a field that is too negative.
        """
        values, least = iterate.range_of(coefficient), 0.0
        if values.low < 0:
            allowed = _UNDERSHOOT if self.problem.is_transient else 1e-12
            if values.low < -allowed * values.high or values.high <= 0:
                raise NegativeCoefficient(f"{coefficient.name} turns negative")
            least = values.low / values.high
        for field, value, message in iterate.undershoots.get(coefficient, []):
            size = largest(self.split(state)[field])
            if not self.problem.is_transient or value < -_UNDERSHOOT * size:
                raise OutOfRange(message)
            least = min(least, value / size)
        if least < 0:
            self.undershoots[coefficient] = least
        else:
            self.undershoots.pop(coefficient, None)
