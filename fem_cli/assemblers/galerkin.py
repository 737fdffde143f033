"""Galerkin's method: the terms of a weak form, on a space, under constraints."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fem_cli.algebra.operator import Operator
from fem_cli.arrays import Array, dot, largest
from fem_cli.assemblers.assembler import Assembler, Feature, Request, cached_in_time
from fem_cli.assemblers.fluxes import boundary_fluxes, constrained_boundaries, residual_terms
from fem_cli.assemblers.instant import Instant
from fem_cli.errors import Unsuitable, point_text
from fem_cli.formula import Node, call, has_steps, number, substitute
from fem_cli.geometry.points import Points, Rule, coordinates_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.diffusion import refuse_indefinite_tensor
from fem_cli.problem.problem import Problem
from fem_cli.problem.stabilisation import with_supg
from fem_cli.problem.unknowns import as_functions
from fem_cli.problem.weak_form import Term
from fem_cli.spaces.iterate import Iterate
from fem_cli.spaces.peaks import Peaks
from fem_cli.spaces.sampling import Drawing, Range, Sample
from fem_cli.spaces.space import Matrix, Space

GALERKIN_FEATURES = frozenset(Feature) - {Feature.UPWIND}

_RATE = "du/dt"  # the key of that state in an iterate, which no field can have as its name
_SAME_VALUE = 1e-9  # Dirichlet values that meet may differ by this fraction of the largest
_LEAST_WEIGHT = 1e-6  # in a projection, over the largest; a capacity that uses u may start at 0
_LEAST_MASS = 1e-14  # relative to the others; a lumped mass below that is 0 but for rounding


def _mass_coefficients(problem: Problem) -> list[Coefficient]:
    """With SUPG, the mass and the load depend on the velocity and the diffusion too."""
    if problem.convection:
        return problem.operator_coefficients
    return [problem.capacity]


def _load_coefficients(problem: Problem) -> list[Coefficient]:
    return problem.data + problem.operator_coefficients if problem.convection else problem.data


class GalerkinAssembler(Assembler):
    """A subclass chooses the space. Everything else follows from the problem's terms.

    Attributes:
        space: The basis on the mesh.
        form: The terms that this assembler's matrices and loads are made of.
        nonlinear_form: The terms that depend on the solution, which `GalerkinEquations` adds.
        constraints: The Dirichlet and periodic conditions.
    """

    def __init__(self, request: Request) -> None:
        super().__init__(request)
        problem = self.problem
        self.space = request.space or self.build_space()
        form = problem.form
        if request.stabilisation == "supg":
            form = with_supg(problem, self.space.degree)
        self.form, self.nonlinear_form = form.split()
        self.dirichlet = {name: c.g for name, c in problem.conditions.items() if c.is_dirichlet}
        self.constraints = self.space.constraints(self.dirichlet, problem.periodic)
        self.unknowns = self.constraints.unknowns
        self.spacing = self.space.spacing

    @abstractmethod
    def build_space(self) -> Space[Any]:
        """The space for `self.request`."""

    def for_request(self, request: Request) -> Self:
        return type(self)(replace(request, space=self.space))

    def whole_stiffness(self, time: float) -> Matrix:
        """A at that time, over all degrees of freedom."""
        matrix: Matrix = self.space.matrix(self.form.stiffness, time)
        return matrix

    def whole_load(self, time: float) -> Array:
        """f at that time, over all degrees of freedom."""
        return self.space.vector(self.form.load, time)

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def stiffness(self, time: float) -> Matrix:
        """`whole_stiffness`, cached."""
        if self.problem.tensor and not any(
            t.coefficient.unknowns for t in self.problem.diffusion_terms
        ):
            for points in self.space.points(None):
                refuse_indefinite_tensor(self.problem, points, time)
        return self.whole_stiffness(time)

    @cached_in_time(_mass_coefficients)
    def mass(self, time: float) -> Matrix:
        """M at that time, over all degrees of freedom."""
        consistent: Matrix = self.space.matrix(self.form.mass, time)
        if not self.request.lumped:
            return consistent
        lumped: Matrix = self.space.lumped(consistent)
        if not self.nonlinear_form.mass:
            self.refuse_masses_not_positive(lumped @ np.ones(self.space.size))
        return lumped

    def refuse_masses_not_positive(self, masses: Array) -> None:
        """Raise Unsuitable unless the lumped masses, one for each function, are all positive."""
        space, constraints = self.space, self.constraints
        is_bad = (
            constraints.restricted(masses) <= _LEAST_MASS * largest(masses) * self._relative_masses
        )
        if is_bad.any():
            dof = int(np.abs(constraints.state(is_bad.astype(float))).argmax())
            raise Unsuitable(
                f"lumping {self.basis.label} gives masses that are not positive, as at "
                f"{point_text(space.position(dof))}; use time.mass: consistent, or basis: hat",
                "time.mass",
            )

    @cached_property
    def _relative_masses(self) -> Array:
        """The diagonal of the consistent mass of a capacity of 1, over its largest entry."""
        terms = [(1.0, Term(self.problem.capacity.made_from(number(1))))]
        matrix = self.space.matrix([terms[0][1]], 0.0)
        diagonal = self.space.operator(matrix, self.constraints, terms, 0.0).diagonal()
        return diagonal / (largest(diagonal) or 1.0)

    @cached_in_time(_load_coefficients)
    def _loads(self, time: float) -> tuple[Array, dict[str, Array] | None]:
        """`forcing`, and in a steady problem the part of f that the fluxes will need."""
        load, on_boundaries = self.whole_load(time), None
        if not self.problem.is_transient:
            on_boundaries = self.space.on_boundaries(constrained_boundaries(self.problem), load)
        return self.constraints.restricted(load), on_boundaries

    def forcing(self, time: float) -> Array:
        """f at that time, for each unknown."""
        return self._loads(time)[0]

    @cached_in_time(lambda problem: problem.boundary_data)
    def lift(self, time: float) -> Array:
        """The state with the Dirichlet values of that time, and with every unknown 0.

        Where boundaries meet, their values are averaged.
        """
        lift = np.zeros(self.space.size)
        sides = [self.space.boundary_values(name, g, time) for name, g in self.dirichlet.items()]
        if not sides:
            return lift
        dofs, values = (np.concatenate(parts) for parts in zip(*sides, strict=True))
        distinct, numbers, counts = np.unique(dofs, return_inverse=True, return_counts=True)
        lift[distinct] = np.bincount(numbers, values) / counts
        differs = np.abs(lift[dofs] - values) > _SAME_VALUE * largest(values)
        if differs.any():
            self.note_disagreement(self.space.position(int(dofs[differs.argmax()])).tolist())
        return self.constraints.made_periodic(lift)

    def operator(self, time: float = 0.0, stiffness: float = 1.0, mass: float = 0.0) -> Operator:
        parts, terms = [], []
        if stiffness:
            matrix = self.stiffness(time)
            parts.append(matrix if stiffness == 1 else matrix * stiffness)
            terms += [(stiffness, term) for term in self.form.stiffness]
        if mass:
            parts.append(self.mass(time) * mass)
            terms += [(mass, term) for term in self.form.mass]
        return self.space.operator(sum(parts[1:], parts[0]), self.constraints, terms, time)

    @cached_in_time(lambda problem: problem.operator_coefficients)
    def _known_ranges(self, time: float) -> dict[Term, Range]:
        return {}

    def range_of(self, term: Term, time: float) -> Range:
        """The values of a linear term's coefficient, at the points where it is assembled."""
        known, coefficient = self._known_ranges(time), term.coefficient
        if term not in known:
            if coefficient.constant is not None:
                known[term] = Range(coefficient.constant, coefficient.constant)
            else:
                known[term] = Range.of(coefficient(p, time) for p in self.space.points(term.where))
        return known[term]

    def reaction_range(self, time: float = 0.0) -> Range:
        terms = [term for term in self.form.stiffness if term.is_zeroth_order]
        return Range.of(self.range_of(term, time) for term in terms)

    def robin_range(self, name: str, time: float = 0.0) -> Range:
        terms = [term for term in self.form.stiffness if term.where == name]
        return Range.of(self.range_of(term, time) for term in terms)

    def state(self, unknowns: Array, time: float = 0.0) -> Array:
        return self.constraints.state(unknowns, self.lift(time))

    def residual(self, state: Array, time: float = 0.0) -> Array:
        if not state.any():
            return self.forcing(time).copy()
        return self.forcing(time) - self.constraints.restricted(self.stiffness(time) @ state)

    def mass_action(self, state: Array, time: float = 0.0) -> Array:
        return self.constraints.restricted(self.mass(time) @ state)

    def capacity_integral(self, state: Array) -> float:
        return dot(state, self.mass(0.0) @ state)

    def approximate(self, function: Coefficient, project: bool) -> Array:
        space, constraints = self.space, self.constraints
        if not project or not self.unknowns:
            return space.interpolant(function, constraints)
        weight = self._projection_weight(function)
        mass = space.matrix([Term(function.made_from(weight))], 0.0)
        weighted = Term(replace(function, tree=weight * function.tree), trial=None)
        load = space.vector([weighted], 0.0) - mass @ self.lift(0.0)
        return space.solve_mass(mass, constraints, constraints.restricted(load))

    def _projection_weight(self, function: Coefficient) -> Node:
        """The capacity at time 0 if it may jump, and else 1.

        A projection smears a jump of the function over a cell. Where the capacity jumps too, only
        this weight keeps the heat that is stored, and with it the order at later times.
        """
        problem = self.problem
        if not has_steps(problem.capacity.tree):
            return number(1)
        starts = {field.name: field.initial.tree for field in problem.fields if field.initial}
        values = as_functions(starts | {problem.name: function.tree}, problem.dimension)
        capacity = problem.capacity.made_from(substitute(problem.capacity.tree, values))
        greatest = max(largest(capacity(points)) for points in self.space.points(None))
        return call("max", capacity.tree / (greatest or 1.0), number(_LEAST_WEIGHT))

    def evaluator(self, points: Array) -> Callable[[Array], Array]:
        return self.space.evaluator(points)

    def values_at(self, state: Array, points: Points) -> Array:
        return self.space.values_at(state, coordinates_of(points))

    def embedded(self, other: Self, state: Array) -> Array:
        """The state that interpolates a function of another assembler with a lower degree."""
        return self.space.embedded(other.space, state)

    @property
    def _is_its_space(self) -> bool:
        """False if a subclass has functions that the space does not hold."""
        return type(self).evaluator is GalerkinAssembler.evaluator

    def gradients(self, state: Array, points: Array) -> Array:
        found = self.space.gradients_at(state, points) if self._is_its_space else None
        return super().gradients(state, points) if found is None else found

    def peaks(self, instant: Instant) -> Peaks:
        found = self.space.peaks(instant.states[self.problem.name]) if self._is_its_space else None
        return found or super().peaks(instant)

    def fluxes(self, instant: Instant) -> dict[str, float] | None:
        if not self._is_its_space:
            return None
        iterate = Iterate(instant.states, instant.time)
        return boundary_fluxes(self.space, self.problem, iterate, self.boundary_residuals(instant))

    def boundary_residuals(self, instant: Instant) -> dict[str, Array]:
        """The residuals of the equations that the Dirichlet and periodic conditions replace.

        Args:
            instant: The solution.

        Returns:
            M du/dt + A u - f at the space's `boundary_functions`, for each of those boundaries.
        """
        space, time, own = self.space, instant.time, self.problem.name
        names = constrained_boundaries(self.problem)
        if not names:
            return {}
        loads = self._loads(time)[1] or space.on_boundaries(names, self.whole_load(time))
        parts = [self._boundary_products(names, instant.states[own], time)]
        if terms := [(-factor, term) for factor, term in residual_terms(self.nonlinear_form)]:
            parts.append(space.boundary_vectors(names, terms, Iterate(instant.states, time), own))
        if instant.rate is not None:
            parts.append(space.boundary_products(names, self.mass(time), instant.rate))
            if self.nonlinear_form.mass:
                parts.append(self._nonlinear_storage(names, instant, instant.rate))
        return {name: sum((part[name] for part in parts), -loads[name]) for name in names}

    def _boundary_products(self, names: list[str], state: Array, time: float) -> dict[str, Array]:
        """A u at the space's `boundary_functions`, for each of some boundaries."""
        return self.space.boundary_products(names, self.stiffness(time), state)

    def _nonlinear_storage(
        self, names: list[str], instant: Instant, rate: Array
    ) -> dict[str, Array]:
        """A lumped mass is the action on the constant 1, times each entry of the rate."""
        space, terms = self.space, [(1.0, term) for term in self.nonlinear_form.mass]
        trial = np.ones(len(rate)) if self.request.lumped else rate
        iterate = Iterate({**instant.states, _RATE: trial}, instant.time)
        stored = space.boundary_vectors(names, terms, iterate, _RATE)
        if not self.request.lumped:
            return stored
        return {name: stored[name] * own for name, own in space.on_boundaries(names, rate).items()}

    def vertices(self, state: Array) -> tuple[Points, Array]:
        return self.space.vertices(state)

    def samples(self, state: Array, gradient: bool) -> Iterator[Sample]:
        return self.space.samples(state, gradient)

    def extremes(self, state: Array) -> Iterator[tuple[Points, Array]]:
        return self.space.extremes(state)

    def integral(self, state: Array) -> float:
        return self.space.integral(state)

    @property
    def volume(self) -> float:
        return self.space.volume

    def quadrature(self) -> Rule | None:
        return self.space.quadrature()

    def cell_lengths(self) -> tuple[Points, Sequence[Array]]:
        return self.space.cell_lengths()

    def drawing(self, state: Array) -> Drawing:
        return self.space.drawing(state)

    def mesh_lines(self) -> Array | None:
        return self.space.mesh_lines()

    def some_functions(self) -> Array | None:
        return self.space.some_functions()
