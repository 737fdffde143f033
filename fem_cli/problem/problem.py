"""capacity u_t - div(diffusion grad u) + convection . grad u + reaction u = source"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from fem_cli.config.sections import AXES
from fem_cli.errors import point_text
from fem_cli.formula import Node, substitute
from fem_cli.geometry.coordinates import CARTESIAN, Coordinates
from fem_cli.geometry.domain import SLACK, Domain
from fem_cli.geometry.points import Rule, select, shape_of
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.unknowns import SCALAR_FIELD, VALUE, as_functions, fields_in
from fem_cli.problem.weak_form import Point, Term, WeakForm, nonzero, normal_flux, strong_form

Tensor = tuple[tuple[Coefficient, ...], ...]

# Fractions of the end time at which formulas are checked. They avoid round numbers, at which data
# tend to switch.
_SAMPLE_TIMES = (0.137, 0.561, 1.0)


@dataclass(frozen=True, eq=False)
class Condition:
    """A boundary condition. Neumann, Robin and mixed conditions all take the second form.

    Attributes:
        is_dirichlet: True for u = g, and False for diffusion du/dn + a u = g.
        g: The data.
        a: The Robin coefficient; zero for a Dirichlet or Neumann condition.
        text: The condition in words.
        is_mixed: Whether it was written as alpha u + beta du/dx = gamma.
    """

    is_dirichlet: bool
    g: Coefficient
    a: Coefficient
    text: str
    is_mixed: bool = False

    @property
    def fixed(self) -> bool:
        """Another name for `is_dirichlet`, which plugins may use."""
        return self.is_dirichlet


@dataclass(frozen=True, eq=False)
class PointSource:
    """A Dirac source. In radial coordinates, `strength` is that of the whole ring or shell."""

    at: Point
    strength: Coefficient


@dataclass(frozen=True, eq=False)
class Problem:
    """The equation with its domain and conditions.

    Attributes:
        domain: Where it holds.
        conditions: One for each of `domain.names`, except the sides of periodic axes.
        diffusion: The diffusion; of a tensor, the mean of its diagonal.
        convection: The velocity along each axis; empty if there is none.
        reaction: The factor of u.
        source: The right-hand side.
        capacity: The factor of u_t, or of lambda u; 1 in a steady problem.
        initial: u at time 0; None in a steady problem.
        exact: The true solution, if it is known.
        end: The last time; None in a steady problem.
        parameters: The config's parameters.
        tensor: The rows of the diffusion tensor, or None if the diffusion is a scalar.
        coordinates: The coordinate system.
        periodic: The numbers of the periodic axes.
        point_sources: The Dirac sources.
        name: Of the field that this equation is for.
        coupled: In the first field of a system, the problems of the others.
        is_in_system: Whether the config gave it under `fields`.
        guess: Where a nonlinear iteration starts, if the config says.
        is_eigen: Whether the right-hand side is lambda capacity u, with lambda unknown.
    """

    domain: Domain
    conditions: dict[str, Condition]
    diffusion: Coefficient
    convection: tuple[Coefficient, ...]
    reaction: Coefficient
    source: Coefficient
    capacity: Coefficient
    initial: Coefficient | None
    exact: Coefficient | None
    end: float | None
    parameters: dict[str, float]
    tensor: Tensor | None = None
    coordinates: Coordinates = CARTESIAN
    periodic: tuple[int, ...] = ()
    point_sources: tuple[PointSource, ...] = ()
    name: str = SCALAR_FIELD
    coupled: tuple["Problem", ...] = ()
    is_in_system: bool = False
    guess: Coefficient | None = None
    is_eigen: bool = False

    @property
    def fields(self) -> tuple["Problem", ...]:
        """This problem, and those that are coupled to it."""
        return (self, *self.coupled)

    @cached_property
    def is_nonlinear(self) -> bool:
        """Whether a coefficient or a datum depends on the solution."""
        return any(each.unknowns for each in self.operator_coefficients + self.data)

    def mapped(self, change: Callable[[Coefficient], Coefficient]) -> "Problem":
        """This field's problem with `change` made to each coefficient that uses the solution."""

        @cache  # entries of a tensor that mirror each other stay one object
        def new(coefficient: Coefficient) -> Coefficient:
            return change(coefficient) if coefficient.unknowns else coefficient

        return replace(
            self,
            conditions={n: replace(c, g=new(c.g), a=new(c.a)) for n, c in self.conditions.items()},
            diffusion=new(self.diffusion),
            tensor=self.tensor and tuple(tuple(map(new, row)) for row in self.tensor),
            convection=tuple(map(new, self.convection)),
            reaction=new(self.reaction),
            source=new(self.source),
            capacity=new(self.capacity),
            point_sources=tuple(replace(p, strength=new(p.strength)) for p in self.point_sources),
            coupled=(),
        )

    def given(self, fields: Mapping[str, Coefficient | None]) -> "Problem | None":
        """The linear problem in which the fields are these functions; None if one is missing."""
        trees = {name: function.tree for name, function in fields.items() if function}
        used = [self.diffusion, *self.operator_coefficients, *self.data]
        needed = fields_in(coefficient.tree for coefficient in used)
        if not needed <= trees.keys():
            return None
        if not needed:
            return self
        replacements = as_functions({name: trees[name] for name in needed}, self.dimension)
        return self.mapped(lambda each: replace(each, tree=substitute(each.tree, replacements)))

    @cached_property
    def diffusion_terms(self) -> list[Term]:
        """The terms of grad v . diffusion grad u."""
        axes = range(self.dimension)
        if self.tensor is None:
            return nonzero(Term(self.diffusion, (axis,), (axis,)) for axis in axes)
        return nonzero(Term(self.tensor[i][j], (i,), (j,)) for i in axes for j in axes)

    @cached_property
    def form(self) -> WeakForm:
        """The one statement of the equation, from which all others follow."""
        stiffness = list(self.diffusion_terms)
        for axis, velocity in enumerate(self.convection):
            stiffness.append(Term(velocity, VALUE, (axis,)))
        stiffness.append(Term(self.reaction))
        load = [Term(self.source, trial=None)]
        for name, condition in self.conditions.items():
            if not condition.is_dirichlet:
                stiffness.append(Term(condition.a, where=name))
                load.append(Term(condition.g, trial=None, where=name))
        for point in self.point_sources:
            load.append(Term(point.strength, trial=None, where=point.at))
        return WeakForm(nonzero(stiffness), [Term(self.capacity)], nonzero(load))

    def left_hand_side(self, u: Coefficient) -> list[Node]:
        """The terms of the equation's left-hand side, applied to a given u."""
        steady = strong_form(self.form.stiffness, self.coordinates, u)
        return steady + strong_form(self.form.mass, self.coordinates, u.derivative("t"))

    def normal_flux(self, u: Coefficient) -> Node:
        """n . diffusion grad u, for a given u."""
        return normal_flux(self.diffusion_terms, u)

    def diffusion_along(self, axis: int) -> Coefficient:
        """The diffusion tensor's diagonal entry for an axis, or the scalar diffusion."""
        return self.diffusion if self.tensor is None else self.tensor[axis][axis]

    @property
    def has_cross_diffusion(self) -> bool:
        """Whether the diffusion tensor has entries off its diagonal."""
        return any(term.test != term.trial for term in self.diffusion_terms)

    @property
    def dimension(self) -> int:
        """The number of axes."""
        return self.domain.dimension

    @property
    def axes(self) -> tuple[str, ...]:
        """The variables of formula trees and the keys of `Points`, whatever the coordinates."""
        return AXES[: self.dimension]

    @property
    def axis_names(self) -> tuple[str, ...]:
        """What users call the axes."""
        return self.coordinates.axis_names(self.dimension)

    @property
    def is_transient(self) -> bool:
        """Whether this is a heat problem."""
        return self.end is not None

    @property
    def has_dirichlet(self) -> bool:
        """Whether any part of the boundary has a Dirichlet condition."""
        return any(condition.is_dirichlet for condition in self.conditions.values())

    @property
    def sample_times(self) -> list[float]:
        """A few times at which formulas are checked."""
        return [self.end * fraction for fraction in _SAMPLE_TIMES] if self.end else [0.0]

    @cached_property
    def exact_gradient(self) -> list[Coefficient]:
        """The exact solution's derivative along each axis; empty if there is none."""
        return [self.exact.derivative(axis) for axis in self.axes] if self.exact else []

    @property
    def operator_coefficients(self) -> list[Coefficient]:
        """All that the matrices depend on."""
        terms = self.form.stiffness + self.form.mass
        return list(dict.fromkeys(term.coefficient for term in terms))

    @property
    def boundary_data(self) -> list[Coefficient]:
        """The datum g of each condition."""
        return [condition.g for condition in self.conditions.values()]

    @property
    def data(self) -> list[Coefficient]:
        """The source, the boundary data and the point sources' strengths."""
        strengths = [point.strength for point in self.point_sources]
        return [self.source, *self.boundary_data, *strengths]

    @cached_property
    def operator_changes(self) -> bool:
        """Whether the matrices depend on time."""
        return any(coefficient.depends_on("t") for coefficient in self.operator_coefficients)

    def interior_samples(self, level: int = 0) -> Rule:
        """`domain.interior`, with the weight of the coordinate system."""
        points, weights = self.domain.interior(level)
        return points, weights * self.coordinates.weight(points["x"])

    def boundary_samples(self, name: str, level: int = 0) -> Rule:
        """Points on a part of the boundary, without those on the axis of radial coordinates."""
        points, weights = self.domain.boundary(name, level)
        if not self.coordinates.is_radial:
            return points, weights
        shape = shape_of(points)
        off_axis = np.broadcast_to(points["x"] > SLACK * self.domain.extents[0], shape)
        return select(points, off_axis), np.broadcast_to(weights, shape)[off_axis]

    def describe(self) -> list[tuple[str, str]]:
        """The problem as understood, as labelled lines. In a system, labels name their field."""
        lines = self._shared_lines()
        if not self.is_in_system:
            return [("equation", self._equation_text()), *lines, *self._own_lines()]
        for field in self.fields:
            lines.append((f"{field.name}: equation", field._equation_text()))
            lines += [(f"{field.name}: {label}", text) for label, text in field._own_lines()]
        return lines

    def _shared_lines(self) -> list[tuple[str, str]]:
        lines = []
        if self.coordinates.is_radial:
            lines.append(("coordinates", self.coordinates.name))
        times = f", 0 < t < {self.end:g}" if self.is_transient else ""
        lines.append(("domain", self.domain.describe() + times))
        if self.domain.materials:
            places = (f"{each.name}: {each.place}" for each in self.domain.materials)
            lines.append(("materials", "; ".join(places)))
        if self.periodic:
            lines.append(("periodic", ", ".join(self.axis_names[axis] for axis in self.periodic)))
        if self.parameters:
            values = (f"{name} = {value:.10g}" for name, value in self.parameters.items())
            lines.append(("parameters", ", ".join(values)))
        return lines

    def _own_lines(self) -> list[tuple[str, str]]:
        lines = self._coefficient_lines()
        lines += [(name, condition.text) for name, condition in self.conditions.items()]
        if self.initial:
            lines.append(("initial", self.initial.text))
        if self.exact:
            lines.append(("exact", self.exact.text))
        if self.dimension == 3 and self._uses_polar_radius():
            lines.append(("r", "sqrt(x^2 + y^2), the distance from the z axis"))
        return lines

    def _equation_text(self) -> str:
        wording = {
            (1, 1): f"- div(diffusion grad {self.name})",
            (0, 1): f"+ convection . grad {self.name}",
            (0, 0): f"+ reaction {self.name}",
        }
        parts = [f"capacity {self.name}_t"] if self.is_transient else []
        for term in self.form.stiffness:
            if term.where is None:
                parts.append(wording[len(term.test), len(term.trial or VALUE)])
        left = " ".join(dict.fromkeys(parts)).removeprefix("+ ") or "0"
        if self.is_eigen:
            return f"{left} = lambda capacity {self.name}"
        right = "source + point sources" if self.point_sources else "source"
        return f"{left} = {right}"

    def _coefficient_lines(self) -> list[tuple[str, str]]:
        lines = []
        if self.is_transient or self.is_eigen:
            lines.append(("capacity", self.capacity.text))
        lines.append(("diffusion", self.diffusion.text))
        if self.convection:
            lines.append(("convection", ", ".join(part.text for part in self.convection)))
        if not self.reaction.is_zero:
            lines.append(("reaction", self.reaction.text))
        if not self.is_eigen:
            lines.append(("source", self.source.text))
        for point in self.point_sources:
            lines.append(("point source", f"{point.strength.text} at {point_text(point.at)}"))
        return lines

    def _uses_polar_radius(self) -> bool:
        given = [*self.operator_coefficients, *self.data, self.initial, self.exact]
        # Only the name r puts this operation into a tree.
        return any(node.op == "hypot" for each in given if each for node in each.tree.steps)
