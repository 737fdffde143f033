"""The flux through each boundary in Galerkin's method.

The residual of the unconstrained equations, at a function that is not zero on a Dirichlet boundary,
is the integral of the flux times that function. The sum of those residuals balances the sources to
rounding, and converges faster than the gradient does (Carey, Chow and Seager, Comput. Methods Appl.
Mech. Engrg. 50, 1985).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from fem_cli.arrays import Array, dot
from fem_cli.formula import variable
from fem_cli.geometry.box import SIDES
from fem_cli.geometry.points import NORMAL
from fem_cli.problem.problem import Problem
from fem_cli.problem.unknowns import VALUE
from fem_cli.problem.weak_form import Term, WeakForm
from fem_cli.spaces.iterate import Iterate, Weighted
from fem_cli.spaces.space import ONE, Space

# The integral of a function over a boundary may be 0, as at the vertices of quadratic triangles.
# Such a function counts with this share of the mean.
_LEAST_SHARE = 1e-8

_NORMAL_FLUXES: WeakKeyDictionary[Problem, list[Term]] = WeakKeyDictionary()


def constrained_boundaries(problem: Problem) -> list[str]:
    """Those whose flux no condition gives: the Dirichlet ones, and then the periodic sides."""
    dirichlet = [name for name, each in problem.conditions.items() if each.is_dirichlet]
    return dirichlet + [side for axis in problem.periodic for side in SIDES[axis]]


def residual_terms(form: WeakForm) -> list[Weighted]:
    """The terms of f - A u."""
    return [(-1.0, term) for term in form.stiffness] + [(1.0, term) for term in form.load]


def boundary_fluxes(
    space: Space[Any], problem: Problem, iterate: Iterate, residuals: Mapping[str, Array]
) -> dict[str, float]:
    """The flux through each boundary, in the order of the domain's names.

    Args:
        space: That of the states.
        problem: The equation of one field.
        iterate: The state of each field.
        residuals: M u' + A u - f on each of the `constrained_boundaries`, at its functions.
    """
    fluxes = {}
    for name, condition in problem.conditions.items():
        if not condition.is_dirichlet:
            terms = [term for term in residual_terms(problem.form) if term[1].where == name]
            fluxes[name] = space.boundary_integral(name, terms, iterate, problem.name)
    dirichlet = [name for name in residuals if name in problem.conditions]
    shares = _split(space, problem, iterate, residuals, dirichlet)
    for name, share in shares.items():
        fluxes[name] = dot(space.boundary_functions(name)[1], share)
    for axis in problem.periodic:
        low, high = SIDES[axis]
        through = (
            _periodic_flux(space, problem, iterate, residuals[high], high, dirichlet)
            - _periodic_flux(space, problem, iterate, residuals[low], low, dirichlet)
        ) / 2
        fluxes[low], fluxes[high] = -through, through
    return {name: fluxes[name] for name in problem.domain.names}


def _along_the_normal(term: Term) -> Term:
    """What a term of the diffusion leaves on a boundary, if it is integrated by parts."""
    tree = term.coefficient.tree * variable(NORMAL[term.test[0]])
    return Term(term.coefficient.made_from(tree), VALUE, term.trial)


def _direct_moments(space: Space[Any], problem: Problem, iterate: Iterate, name: str) -> Array:
    """The integral of n . diffusion grad u times each function, over one boundary."""
    if problem not in _NORMAL_FLUXES:
        _NORMAL_FLUXES[problem] = list(map(_along_the_normal, problem.diffusion_terms))
    terms = [(1.0, replace(term, where=name)) for term in _NORMAL_FLUXES[problem]]
    return space.boundary_vectors([name], terms, iterate, problem.name)[name]


def _split(
    space: Space[Any],
    problem: Problem,
    iterate: Iterate,
    residuals: Mapping[str, Array],
    names: Sequence[str],
) -> dict[str, Array]:
    """Each Dirichlet boundary's part of the residuals at its functions.

    At a function that several share, each takes what the gradient gives on its own faces. What is
    left of the residual is small, and goes by the function's integral over each boundary.
    """
    shares = {name: residuals[name] for name in names}
    if problem.dimension == 1 or len(names) < 2:
        return shares
    dofs = [space.boundary_functions(name)[0] for name in names]
    _, numbers, counts = np.unique(np.concatenate(dofs), return_inverse=True, return_counts=True)
    own_numbers = np.split(numbers, np.cumsum([len(each) for each in dofs])[:-1])
    directs, sizes = np.zeros((2, len(counts)))
    parts = {}
    for name, own in zip(names, own_numbers, strict=True):
        if counts[own].max(initial=1) > 1:
            unit = [(1.0, Term(ONE, trial=None, where=name))]
            size = np.abs(space.boundary_vectors([name], unit, iterate, problem.name)[name])
            size += _LEAST_SHARE * size.mean() + np.finfo(float).tiny
            direct = _direct_moments(space, problem, iterate, name)
            directs[own] += direct
            sizes[own] += size
            parts[name] = own, direct, size
    for name, (own, direct, size) in parts.items():
        shared = direct + (residuals[name] - directs[own]) * (size / sizes[own])
        shares[name] = np.where(counts[own] > 1, shared, residuals[name])
    return shares


def _periodic_flux(
    space: Space[Any],
    problem: Problem,
    iterate: Iterate,
    residual: Array,
    name: str,
    dirichlet: Sequence[str],
) -> float:
    """Where a Dirichlet boundary meets the side, the residual is that boundary's."""
    dofs, weights = space.boundary_functions(name)
    if dirichlet:
        is_taken = np.isin(dofs, np.hstack([space.boundary_functions(n)[0] for n in dirichlet]))
        residual = np.where(is_taken, _direct_moments(space, problem, iterate, name), residual)
    return dot(weights, residual)
