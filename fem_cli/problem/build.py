"""Settings to a Problem: parse every formula, and derive what is `auto` from `exact`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fem_cli.config.ode import OdeSection
from fem_cli.config.sections import AXES, EquationSection, ProblemSection
from fem_cli.config.settings import Settings
from fem_cli.errors import InputError, point_text, shorten, suggest
from fem_cli.formula import Node, Table, number
from fem_cli.formula.parse import is_name
from fem_cli.geometry.box import Box
from fem_cli.geometry.coordinates import SYSTEMS, Coordinates
from fem_cli.geometry.domain import Domain
from fem_cli.geometry.part import Part
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.conditions import ConditionReader
from fem_cli.problem.diffusion import read_diffusion
from fem_cli.problem.domain import read_domain
from fem_cli.problem.functions import read_for_each
from fem_cli.problem.ode.build import build_ode_problem
from fem_cli.problem.problem import PointSource, Problem
from fem_cli.problem.scope import CoefficientReader, Scope, with_exact_fields


def build_problem(
    settings: Settings, mesh_file: bytes | None, tables: Mapping[str, Table] | None = None
) -> Problem:
    """For a system, the first field's problem, with the others as its `coupled`."""
    section = settings.problem
    if isinstance(section, OdeSection):
        return build_ode_problem(settings, section, tables or {})
    coordinates = SYSTEMS[section.coordinates]
    end = settings.time.end if settings.time else None
    scope = Scope(coordinates, 0, settings.parameters, tables or {})
    domain = read_domain(section, mesh_file, scope)
    scope = replace(scope, dimension=domain.dimension, has_time=end is not None)
    _refuse_bad_field_names(section, scope)
    scope = replace(scope, fields=tuple(section.equations))
    readers, exact = {}, {}
    for name, equation in section.equations.items():
        key = ("problem", "fields", name) if section.fields else ("problem",)
        reader = readers[name] = CoefficientReader(scope, domain, end, key)
        exact[name] = solution = (
            None if equation.exact is None else reader.read(equation.exact, ("exact",))
        )
        if solution:
            reader.refuse_fields(solution, "the true solution")
    of_guesses = CoefficientReader(scope, domain, end, ("nonlinear",))
    guesses = read_for_each(of_guesses, settings.nonlinear.guess, "guess", "a guess")
    first, *others = (
        replace(_field_problem(settings, section, name, reader, exact), guess=guesses.get(name))
        for name, reader in readers.items()
    )
    return replace(first, coupled=tuple(others))


def _field_problem(
    settings: Settings,
    whole: ProblemSection,
    name: str,
    reader: CoefficientReader,
    exact: Mapping[str, Coefficient | None],
) -> Problem:
    section, domain = whole.equations[name], reader.domain
    coordinates = reader.scope.coordinates
    convection = _convection(section, reader)
    diffusion, tensor = read_diffusion(section.diffusion, reader)
    capacity = reader.read(1 if section.capacity is None else section.capacity, ("capacity",))
    initial = None
    if settings.time:
        initial = reader.read_or_derive(
            section.initial, ("initial",), exact[name], lambda u: u.tree
        )
        reader.refuse_fields(initial, "the initial value")
    equation = Problem(
        domain=domain,
        conditions={},
        diffusion=diffusion,
        convection=convection,
        reaction=reader.read(section.reaction or 0, ("reaction",)),
        source=reader.read(0, ("source",)),
        capacity=replace(capacity, nonnegative=True),
        initial=initial,
        exact=exact[name],
        end=settings.time.end if settings.time else None,
        parameters=settings.parameters,
        tensor=tensor,
        coordinates=coordinates,
        periodic=_periodic_axes(whole, domain, coordinates),
        point_sources=_point_sources(section, reader),
        name=name,
        is_in_system=whole.fields is not None,
        is_eigen=settings.eigen is not None,
    )

    def derived_source(u: Coefficient) -> Node:
        def at_the_solution(each: Coefficient) -> Coefficient:
            return replace(each, tree=with_exact_fields(each.tree, exact, reader, ("source",)))

        linear = replace(equation, point_sources=()).mapped(at_the_solution)
        return sum(linear.left_hand_side(u), number(0))

    conditions = ConditionReader(reader, equation, exact).read(section.boundary)
    source = reader.read_or_derive(section.source or 0, ("source",), exact[name], derived_source)
    source = replace(source, may_have_poles=not source.unknowns)
    return replace(equation, conditions=conditions, source=source)


def _refuse_bad_field_names(section: ProblemSection, scope: Scope) -> None:
    for name in section.fields or ():
        key = ("problem", "fields", name)
        if not is_name(name):
            message = "a formula could not name this; use letters, digits and _"
            raise InputError(f"{message}, starting with a letter", key)
        if name in scope.labels.values() or name in scope.parameters or name in scope.tables:
            message = f"{name} is already a variable, a parameter or a table; rename the field"
            raise InputError(message, key)
        stem, _, axis = name.rpartition("_")
        if stem in (section.fields or ()) and axis in (scope.labels.get(each) for each in AXES):
            raise InputError(f"{name} is already a derivative of {stem}; rename the field", key)


def _convection(section: EquationSection, reader: CoefficientReader) -> tuple[Coefficient, ...]:
    dimension = reader.domain.dimension
    if section.convection is None or section.convection == [0]:
        return ()
    if len(section.convection) != dimension:
        message = f"give one formula for each of the {dimension} axes, as a list"
        raise InputError(message, (*reader.section, "convection"))
    velocity = tuple(
        reader.read(value, ("convection", axis) if dimension > 1 else ("convection",))
        for axis, value in enumerate(section.convection)
    )
    return () if all(part.is_zero for part in velocity) else velocity


def _periodic_axes(
    section: ProblemSection, domain: Domain, coordinates: Coordinates
) -> tuple[int, ...]:
    key = ("problem", "periodic")
    is_a_box = isinstance(domain, Box) or (isinstance(domain, Part) and domain.is_rectangle)
    if section.periodic and not is_a_box:
        raise InputError("only a plain box can be periodic; give one, or remove this", key)
    names = coordinates.axis_names(domain.dimension)
    axes = set()
    for written in section.periodic or []:
        name = written.strip().lower()
        if name not in names:
            message = f'the domain has no axis "{shorten(written)}"'
            raise InputError(f"{message}; {suggest(name, names)}", key)
        if name == "r":
            raise InputError("the radius cannot be periodic; remove r", key)
        axes.add(names.index(name))
    return tuple(sorted(axes))


def _point_sources(section: EquationSection, reader: CoefficientReader) -> tuple[PointSource, ...]:
    domain = reader.domain
    sources = []
    for position, given in enumerate(section.point_sources or []):
        key = ("point_sources", position)
        if len(given.at) != domain.dimension:
            message = f"a point needs {domain.dimension} coordinate(s) here, not {len(given.at)}"
            raise InputError(message, (*reader.section, *key, "at"))
        if not domain.contains(np.array(given.at)[:, None])[0]:
            message = f"the source at {point_text(given.at)} is outside the domain"
            raise InputError(
                f"{message} ({domain.describe()}); move it", (*reader.section, *key, "at")
            )
        if crack := domain.crack_at(np.array(given.at)):
            message = f"the source lies on the crack {crack}, and so on neither of its faces"
            raise InputError(f"{message}; move it to one side", (*reader.section, *key, "at"))
        sources.append(
            PointSource(tuple(given.at), reader.read(given.strength, (*key, "strength")))
        )
    return tuple(sources)
