"""A second, much better solution of the same problem, against which errors are estimated.

It takes Lagrange functions of a higher degree on the same cells. Two more degrees leave under
0.7 of the error at a crack's tip, up to degree 10, and far less elsewhere (Babuska and Suri, SIAM
J. Numer. Anal. 24, 1987). No degree helps against a jump inside a cell, so a grid gains a line on
each. Where the cells have no such functions, it takes a finer mesh.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler, Request, choose_assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.galerkin import GalerkinAssembler
from fem_cli.assemblers.infinite.assembler import InfiniteAssembler
from fem_cli.assemblers.simplex import SimplexAssembler
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.bases.family import Family, LineFamily, StepFamily
from fem_cli.bases.infinite import Infinite
from fem_cli.bases.lagrange import Lagrange
from fem_cli.config.sections import MeshSection, Nodes
from fem_cli.diagnostics.convection import is_convection_dominated
from fem_cli.errors import Unsuitable
from fem_cli.geometry.box import Box
from fem_cli.geometry.region import Region
from fem_cli.problem.features import jumps_along_axes
from fem_cli.procedures.log import Log
from fem_cli.procedures.procedure import Solution
from fem_cli.procedures.recipe import Recipe
from fem_cli.procedures.watcher import Watcher
from fem_cli.solvers.auto import Auto

_SOLVER = {"tolerance": 1e-12, "measure": {"spectral_radius": False}}
_NONLINEAR_TOLERANCE = 1e-12
_FROM_NEARBY = 1e-8  # an exact Newton step that is so short leaves only rounding
_NONLINEAR_ITERATIONS = 25
_COST_OF_AN_ITERATION = 0.25  # of Newton's, in linear time steps
_LARGE = 200_000  # unknowns, beyond which quadratics and cubics make do with one more degree
_ON_A_NODE = 1e-6  # of its cell; a jump so near a node needs no line of its own
_FEW_JUMPS = 16  # along an axis; so many always get lines, and else no more than there are cells


@dataclass(frozen=True)
class Reference:
    """A discretisation that is better than a run's own.

    Attributes:
        kind: Its assembler's class.
        request: What that is asked for.
        unknowns: About how many it has, for one field.
        factor: The run's error over its distance from the solution of this one.
    """

    kind: type[Assembler]
    request: Request
    unknowns: float
    factor: float = 1.0


class OverBudget(Exception):
    """The references have taken all the time steps that they were allowed."""


class StepBudget(Watcher):
    """Counts the time steps of all references, and ends the one that takes too many."""

    def __init__(self, steps: float) -> None:
        self.left = steps

    def nonlinear_stepped(self, iterations: int) -> None:
        self.left -= iterations * _COST_OF_AN_ITERATION

    def stepped(self, time: float, end: float) -> None:
        self.left -= 1
        if self.left < 0:
            raise OverBudget


def references(assembler: Assembler) -> Iterator[Reference]:
    """The better one first. A nonlinear problem in `assembler` is frozen at its solution."""
    request = replace(assembler.request, lumped=False, space=None)
    if isinstance(assembler, InfiniteAssembler):
        yield _with_richer_layers(assembler, request)
        return
    if isinstance(assembler, CollocationAssembler):
        points = request.basis.points + 2
        basis = request.basis.model_copy(update={"points": points})
        richer = replace(request, basis=basis, nodes=assembler.nodes)
        yield Reference(type(assembler), richer, assembler.unknowns + 2 * len(assembler.lengths))
        return
    if isinstance(request.problem.domain, Region):
        yield _cut_in_three(assembler, request.problem.domain.box)
    elif higher := _of_higher_degree(assembler, request):
        yield higher
    # A halved mesh leaves a quarter of the error at order 2, and half of it at order 1.
    unknowns = assembler.unknowns * 2**request.problem.dimension
    finer = replace(request.refined(), lumped=assembler.request.lumped)
    yield Reference(type(assembler), finer, unknowns, factor=1.5)


def own_degree(assembler: Assembler) -> int:
    """The degree of the polynomials that converge at the order of an assembler's basis."""
    return max(1, math.ceil(assembler.accuracy) - 1)


def degree_of_reference(basis: Family, dimension: int) -> int:
    """Against hats and step functions, one more degree does as well as two do against others."""
    if isinstance(basis, Infinite):
        return basis.degree + 1  # its layers take up the singularity
    is_linear = isinstance(basis, StepFamily) or getattr(basis, "simplex_degree", None) == 1
    if is_linear and dimension > 1:
        return 2
    return max(1, math.ceil(basis.accuracy) - 1) + 2


def _with_richer_layers(assembler: InfiniteAssembler, request: Request) -> Reference:
    """A halved mesh would not show the error of a fixed `ratio`. A higher degree does."""
    basis = request.basis
    degree = degree_of_reference(basis, 2)
    in_layers = sum(
        patch.layers.depth * len(patch.dofs) * basis.degree for patch in assembler.patches
    )
    unknowns = (assembler.unknowns + in_layers) * (degree / basis.degree) ** 2
    richer = replace(request, basis=basis.model_copy(update={"degree": degree}))
    return Reference(type(assembler), richer, unknowns)


def _cut_in_three(assembler: Assembler, box: Box) -> Reference:
    """The cells' centres stay centres. Interpolating between them may err more than the run."""
    request = assembler.request
    cells = [3 * count for count in box.cell_counts(request.mesh)]
    finer = replace(request, mesh=MeshSection.model_construct(cells=cells))
    # That leaves a ninth of the error at order 2, and a third of it at order 1.
    return Reference(type(assembler), finer, assembler.unknowns * 3 ** len(cells), factor=1.25)


def _of_higher_degree(assembler: Assembler, request: Request) -> Reference | None:
    basis, dimension = request.basis, request.problem.dimension
    degree = degree_of_reference(basis, dimension)
    stride = basis.stride if isinstance(basis, LineFamily) else 1
    cells = (assembler.unknowns + 1) / stride**dimension
    if degree in (4, 5) and dimension > 1 and cells * degree**dimension > _LARGE:
        degree -= 1
    # Without SUPG, an unresolved layer would spoil this solution everywhere too.
    needs_supg = request.stabilisation != "none" or is_convection_dominated(assembler)
    request = replace(
        request, basis=Lagrange(degree=2), stabilisation="supg" if needs_supg else "none"
    )
    try:
        kind = choose_assembler(request)
    except Unsuitable:
        return None
    # A plugin's assembler may change the equation, and another one would then solve the wrong one.
    if isinstance(basis, LineFamily):
        is_the_same_equation = kind is type(assembler) and issubclass(kind, GalerkinAssembler)
    else:
        is_built_in = kind in (TensorAssembler, SimplexAssembler)
        is_built_in &= type(assembler).__module__.startswith("fem_cli.")
        is_the_same_equation = is_built_in and isinstance(basis, StepFamily)
    if not is_the_same_equation:
        return None
    request = replace(request, basis=Lagrange.model_construct(degree=degree))
    if isinstance(assembler, SimplexAssembler):
        mesh = request.mesh.model_copy(update={"refine": 0})
        request = replace(request, triangulation=assembler.space.mesh, mesh=mesh)
    reference = Reference(kind, request, cells * degree**dimension)
    return _with_lines_on_jumps(reference) if request.is_grid else reference


def _with_lines_on_jumps(reference: Reference) -> Reference:
    request, problem = reference.request, reference.request.problem
    assert isinstance(problem.domain, Box)
    old = problem.domain.nodes(request.mesh)
    new = list(map(_with_nodes_on, old, jumps_along_axes(problem)))
    growth = math.prod((len(y) - 1) / (len(x) - 1) for x, y in zip(old, new, strict=True))
    if growth == 1:
        return reference
    axes = {name: nodes.tolist() for name, nodes in zip(problem.axis_names, new, strict=True)}
    mesh = MeshSection.model_construct(nodes=Nodes.model_construct(**axes))
    request = replace(request, mesh=mesh)
    return replace(reference, request=request, unknowns=reference.unknowns * growth)


def _with_nodes_on(nodes: Array, jumps: Array) -> Array:
    after = np.searchsorted(nodes, jumps).clip(1, len(nodes) - 1)
    places = (jumps - nodes[after - 1]) / (nodes[after] - nodes[after - 1])
    inside = jumps[(places > _ON_A_NODE) & (places < 1 - _ON_A_NODE)]
    return np.union1d(nodes, inside) if len(inside) <= max(len(nodes), _FEW_JUMPS) else nodes


def solve_reference(
    reference: Reference, recipe: Recipe, near: Solution, step_tolerance: float, budget: StepBudget
) -> Solution:
    """By the surest methods, whichever the run compares. Time steps are chosen for a tolerance."""
    recipe = replace(recipe, solver=Auto.model_validate(_SOLVER), counterpart=near.spectrum)
    if nonlinear := recipe.nonlinear:
        surest = {
            "method": "newton",
            "continuation": None,
            "tolerance": min(nonlinear.tolerance, _NONLINEAR_TOLERANCE),
            "max_iterations": _NONLINEAR_ITERATIONS,
        }
        if recipe.time:
            del surest["tolerance"]
        if reference.kind is CollocationAssembler:
            surest["tolerance"] = _FROM_NEARBY
        recipe = replace(recipe, nonlinear=nonlinear.model_copy(update=surest))
    if time := recipe.time:
        chosen = {"scheme": "sdirk", "step": None, "steps": 1, "initial": "project", "levels": ()}
        recipe = replace(recipe, time=time.model_copy(update=chosen), step_tolerance=step_tolerance)
    assembler = reference.kind(reference.request)
    log = replace(Log.aside(is_read=False), watcher=budget)
    return recipe.procedure(assembler, log, near).run()
