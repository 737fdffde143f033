"""Settings to the Problem of `type: ode`."""

from collections.abc import Mapping
from dataclasses import replace

from fem_cli.config.ode import OdeSection
from fem_cli.config.settings import Settings
from fem_cli.formula import Table
from fem_cli.geometry.box import Box
from fem_cli.geometry.coordinates import CARTESIAN
from fem_cli.problem.functions import read_for_each
from fem_cli.problem.ode.divergence import in_divergence_form
from fem_cli.problem.ode.problem import CollocatedProblem, OdeProblem
from fem_cli.problem.ode.read import OdeReader
from fem_cli.problem.scope import CoefficientReader, Scope


def build_ode_problem(
    settings: Settings, section: OdeSection, tables: Mapping[str, Table]
) -> OdeProblem:
    """The first function's problem, with the others as its `coupled`."""
    assert section.domain.x is not None
    domain = Box([section.domain.x])
    scope = Scope(CARTESIAN, 1, settings.parameters, tables)
    written = OdeReader(section, scope, domain)
    ode = written.read()
    names = list(ode.orders)
    scope = replace(scope, fields=tuple(names))
    given = section.exact
    if len(names) > 1 and not isinstance(given, list | dict | None):
        given = {names[0]: given}
    reader = CoefficientReader(scope, domain, None)
    exact = read_for_each(reader, given, "exact", "the true solution")
    of_guesses = CoefficientReader(scope, domain, None, ("nonlinear",))
    guesses = read_for_each(of_guesses, settings.nonlinear.guess, "guess", "a guess")
    zero, one = reader.read(0, ("equations",)), reader.read(1, ("equations",))
    kind = CollocatedProblem if settings.is_collocated else OdeProblem
    first, *others = (
        kind(
            domain=domain,
            conditions={},
            diffusion=zero,
            convection=(),
            reaction=zero,
            source=zero,
            capacity=one,
            initial=None,
            exact=exact.get(name),
            end=None,
            parameters=settings.parameters,
            periodic=(0,) if written.is_periodic else (),
            name=name,
            is_in_system=True,
            guess=guesses.get(name),
            ode=ode,
        )
        for name in names
    )
    if not settings.is_collocated:
        return in_divergence_form(first, settings.basis.name)
    return replace(first, coupled=tuple(others)) if others else first
