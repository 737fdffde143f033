"""What `accuracy` and the keys that go with it ask of one run."""

import math
from dataclasses import dataclass, replace

from fem_cli.accuracy.collocation import CollocationRefiner
from fem_cli.accuracy.grids import GridRefiner
from fem_cli.accuracy.refiner import Refiner
from fem_cli.accuracy.uniform import UniformRefiner
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Assembler, Request
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.simplex import SimplexAssembler, has_only_triangles
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.bases.collocation import Collocation
from fem_cli.config.accuracy import AccuracyKeys
from fem_cli.config.eigen import EIGENVALUES
from fem_cli.config.settings import DEFAULT_CELLS
from fem_cli.errors import InputError, Unsuitable
from fem_cli.problem.ode.problem import OdeProblem
from fem_cli.procedures.recipe import Recipe
from fem_cli.record import FLUX

_FIRST_CELLS = 4  # along an axis, for lagrange:auto, if the mesh is the default one
# The degree of lagrange:auto is about this many times the digits of the goal, by norm. Values at
# points, eigenvalues and fluxes converge about twice as fast as gradients.
_DEGREE_PER_DIGIT = {"h1": 1.3, "l2": 0.85, "max": 0.85, "nodal": 0.85, "probes": 0.68}
_DEGREE_PER_DIGIT |= {EIGENVALUES: 0.65, FLUX: 0.65}
_UNKNOWNS_PER_MODE = 3  # on the first mesh; with fewer, even the reference is too coarse
_HIGHEST_DEGREE, _HIGHEST_IN_3D, _MOST_RAISE = 10, 4, 2


@dataclass(frozen=True)
class Target:
    """An accuracy that a run can strive for.

    Attributes:
        accuracy: The relative error to get below.
        norm: In which it counts.
        is_local: Whether cells are refined one by one.
        raises_degree: Whether the basis is lagrange:auto.
        max_unknowns: Where to give up.
        keeps_the_mesh: Whether the mesh may only be halved, since a continuation moves it.
        probes: Their points, as columns.
        fewest_unknowns: That any of its meshes has.
    """

    accuracy: float
    norm: str
    is_local: bool
    raises_degree: bool
    max_unknowns: float
    keeps_the_mesh: bool
    probes: Array
    fewest_unknowns: int = 0

    def first_refiner(self, request: Request) -> Refiner:
        mesh = request.mesh
        is_default = mesh.cells in (None, [DEFAULT_CELLS]) and not (mesh.size or mesh.is_uneven)
        is_fixed = self.keeps_the_mesh or request.problem.domain.mesh
        if self.raises_degree and is_default and not is_fixed:
            request = replace(request, mesh=mesh.model_copy(update={"cells": [_FIRST_CELLS]}))
        if not self.is_local:
            return UniformRefiner.starting_from(request, self.keeps_the_mesh)
        if isinstance(request.basis, Collocation):
            return CollocationRefiner.with_layers(request, self.probes, self.accuracy)
        if request.is_grid:
            return GridRefiner.starting_from(request)
        from fem_cli.accuracy.triangles import TriangleRefiner  # its libraries are slow to import

        return TriangleRefiner.starting_from(request)

    def highest_degree(self, request: Request) -> int:
        has_tetrahedra = request.problem.dimension == 3 and not request.is_grid
        return _HIGHEST_IN_3D if has_tetrahedra else _HIGHEST_DEGREE

    def degree_for(self, goal: float, request: Request) -> int:
        """The next degree of lagrange:auto, which has now that of `request`."""
        wanted = round(-math.log10(goal) * _DEGREE_PER_DIGIT[self.norm])
        now: int = request.basis.degree
        return min(max(wanted, now), now + _MOST_RAISE, self.highest_degree(request))


def read_target(
    keys: AccuracyKeys, request: Request, kind: type[Assembler], recipe: Recipe, mesh_moves: bool
) -> Target:
    """Raises InputError if the keys do not go with the rest of the config."""
    assert keys.accuracy is not None
    norm, name = keys.norm, request.basis.name
    fewest = 0
    if recipe.eigen:
        norm, count = EIGENVALUES, recipe.eigen.count_among(math.inf)
        fewest = _UNKNOWNS_PER_MODE * count
        if keys.max_unknowns and keys.max_unknowns < fewest:
            message = f"{count} eigenvalues take at least {fewest} unknowns; raise this"
            raise InputError(message, "max_unknowns")
    elif norm == "auto":
        norm = "l2" if kind.smooth else "nodal"
    if norm == "h1" and not kind.smooth:
        raise Unsuitable(f"{name} has no H1 error to bound; use norm: nodal, or basis: hat", "norm")
    if norm == "probes" and not recipe.probes.size:
        raise InputError("there are no probes; add some, or choose another norm", "norm")
    if norm == FLUX and isinstance(request.problem, OdeProblem):
        raise InputError("an ode problem has no flux; use norm: probes, or norm: h1", "norm")
    if recipe.time and recipe.time.scheme == "euler":
        message = "explicit Euler's step is bound by the mesh, and cannot follow an accuracy"
        raise Unsuitable(f"{message}; use sdirk or crank-nicolson", "time.scheme")
    on_triangles = issubclass(kind, SimplexAssembler) and has_only_triangles(request.problem.domain)
    on_a_grid = issubclass(kind, TensorAssembler | CollocationAssembler)
    can_be_local = (on_a_grid or on_triangles) and not mesh_moves
    if keys.adapt == "local" and not can_be_local:
        message = "local refinement takes a Galerkin family such as hat, on a box or on triangles"
        if mesh_moves:
            message = "the continuation's parameter moves the mesh, so it cannot be refined locally"
        raise Unsuitable(f"{message}; use adapt: uniform", "adapt")
    is_local = can_be_local and keys.adapt != "uniform"
    limit = keys.max_unknowns or math.inf
    return Target(
        keys.accuracy, norm, is_local, keys.raises_degree, limit, mesh_moves, recipe.probes, fewest
    )
