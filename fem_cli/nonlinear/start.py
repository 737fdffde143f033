"""A first iterate for a steady problem, where the config gives none.

Zero is a singular start for radiation, the p-Laplacian and the porous medium. So each field starts
as the harmonic function with its Dirichlet values. If it has none, or if its diffusion vanishes
there, a multiple of one shape is added: the one that solves the equation in that direction.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from fem_cli.arrays import Array, dot, largest
from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.errors import Inadmissible, SolveError
from fem_cli.formula import number
from fem_cli.nonlinear.iteration import checked_residual
from fem_cli.nonlinear.ode_start import ode_starts
from fem_cli.nonlinear.system import SteadySystem
from fem_cli.problem.problem import Condition, Problem
from fem_cli.solvers.auto import Auto
from fem_cli.solvers.driver import Driver

_DEGENERATE = 1e-8  # a diffusion below this fraction of its largest value has vanished
_NUDGE = 0.01  # of a field's size; if that does not give the formulas values, no bulge should
_AMPLITUDES = 10.0 ** np.arange(-12, 13)  # between which a change of sign is looked for


def guesses(equations: Equations) -> dict[str, Array]:
    """The unknowns of the fields for which the config has a guess."""
    return {
        name: assembler.approximate(assembler.problem.guess, project=False)
        for name, assembler in equations.assemblers.items()
        if assembler.problem.guess
    }


def starts(equations: Equations, guessed: dict[str, Array]) -> Iterator[Array]:
    """The unknowns of all fields, and others to try if no step can be taken from those."""
    if isinstance(equations, CollocationEquations):
        return ode_starts(equations, guessed)
    return iter([default_start(equations, guessed)])


def default_start(equations: Equations, guessed: dict[str, Array]) -> Array:
    """The unknowns of all fields. `guessed` has those of the fields that have a guess."""
    open_fields = {name: each for name, each in equations.assemblers.items() if name not in guessed}
    unknowns = equations.joined(
        guessed | {name: _harmonic(each) for name, each in open_fields.items()}
    )
    for name, assembler in open_fields.items():
        shape = _shape(equations, unknowns, name, assembler)
        if shape is not None and shape.any():
            direction = np.zeros(equations.size)
            direction[equations.places[name]] = shape / largest(shape)
            unknowns = (
                unknowns + _amplitude(SteadySystem(equations), unknowns, direction) * direction
            )
    return unknowns


def _laplace(assembler: Assembler, source: float = 0.0) -> Assembler:
    """For Laplace's operator with the field's Dirichlet values, and no flux elsewhere."""
    problem = assembler.problem
    zero, one, load = (problem.capacity.made_from(number(value)) for value in (0, 1, source))
    conditions = {
        name: condition if condition.is_dirichlet else Condition(False, zero, zero, "")
        for name, condition in problem.conditions.items()
    }
    plain = Problem(
        problem.domain,
        conditions,
        one,
        (),
        zero,
        load,
        one,
        None,
        None,
        None,
        {},
        coordinates=problem.coordinates,
        periodic=problem.periodic,
    )
    return assembler.for_request(replace(assembler.request, problem=plain, stabilisation="none"))


def _solved(assembler: Assembler, load: Array) -> Array:
    if not load.any():
        return np.zeros(len(load))
    solver = Auto.model_validate({"tolerance": 1e-6})
    return Driver(solver, solver.prepare(assembler.system(), 1)).solve(load).values


def _harmonic(assembler: Assembler) -> Array:
    conditions = assembler.problem.conditions.values()
    if all(condition.g.is_zero for condition in conditions if condition.is_dirichlet):
        return np.zeros(assembler.unknowns)
    laplace = _laplace(assembler)
    try:
        return _solved(laplace, laplace.load())
    except SolveError:  # a part of the mesh has no Dirichlet boundary
        return np.zeros(assembler.unknowns)


def _shape(equations: Equations, unknowns: Array, name: str, assembler: Assembler) -> Array | None:
    """The shape of which a field needs a multiple, if it does."""
    problem = assembler.problem
    if not problem.has_dirichlet:
        return assembler.approximate(problem.capacity.made_from(number(1)), project=False)
    try:
        diffusion = equations.diffusion_ranges(equations.state(unknowns)).get(name)
        if diffusion is not None and diffusion.low <= _DEGENERATE * diffusion.high:
            # The response to what drives the field, as if the diffusion were 1.
            residual = checked_residual(SteadySystem(equations), unknowns)
            return _solved(_laplace(assembler), residual[equations.places[name]])
        checked_residual(SteadySystem(equations), unknowns)
    except Inadmissible:  # as for log(u) at 0; a bulge may lead to where the formulas have values
        return _bulge(equations, unknowns, name, assembler)
    return None


def _bulge(equations: Equations, unknowns: Array, name: str, assembler: Assembler) -> Array | None:
    """A shape that vanishes on the Dirichlet boundary; None if the fault is in the data there."""
    load = _laplace(assembler, source=1.0).load() - _laplace(assembler).load()
    shape = _solved(_laplace(assembler), load)
    size = largest(assembler.state(unknowns[equations.places[name]]))
    if not size or not shape.any() or len(equations.assemblers) > 1:
        return shape
    for nudge in (_NUDGE, -_NUDGE):
        with suppress(Inadmissible):
            nudged = unknowns + nudge * size * shape / largest(shape)
            checked_residual(SteadySystem(equations), nudged)
            return shape
    return None


def _amplitude(system: SteadySystem, unknowns: Array, direction: Array) -> float:
    """The s nearest to 0 for which the residual at unknowns + s direction is orthogonal to it.

    A positive one is preferred. If there is none, the admissible one that comes nearest.
    """
    from scipy.optimize import brentq  # slow to import, and most runs never get here

    def projected(amplitude: float) -> float:
        try:
            return dot(direction, checked_residual(system, unknowns + amplitude * direction))
        except Inadmissible:
            return np.nan

    at_zero = projected(0.0)
    if at_zero == 0:
        return 0.0
    best, least = 0.0, np.inf
    for sign in (1, -1):
        last, before = 0.0, at_zero
        for amplitude in (sign * _AMPLITUDES).tolist():
            value = projected(amplitude)
            if value * before <= 0:
                return float(brentq(projected, last, amplitude, xtol=1e-300, rtol=1e-3, disp=False))
            if np.isnan(at_zero) and abs(value) < least:
                best, least = amplitude, abs(value)
            last, before = amplitude, value
    return best
