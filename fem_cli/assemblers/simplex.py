"""Galerkin's method with Lagrange elements on an unstructured mesh."""

import math
from typing import TYPE_CHECKING

from fem_cli.algebra.cellwise import CellMatrices, is_worth_condensing
from fem_cli.algebra.operator import Size
from fem_cli.arrays import Array, Sparse
from fem_cli.assemblers.assembler import Request, forget, register_assembler
from fem_cli.assemblers.fluxes import constrained_boundaries
from fem_cli.assemblers.galerkin import GALERKIN_FEATURES, GalerkinAssembler
from fem_cli.bases.family import LineFamily
from fem_cli.errors import Unsuitable, point_text
from fem_cli.formula import switches
from fem_cli.geometry.domain import Domain
from fem_cli.problem.problem import Problem

if TYPE_CHECKING:
    from fem_cli.spaces.unstructured.space import SimplexSpace

_HIGHEST_DEGREE = {2: 10, 3: 4}  # by dimension
# By dimension, and by whether they are cubes.
_PLURALS = {
    (2, False): "triangles",
    (2, True): "quadrilaterals",
    (3, False): "tetrahedra",
    (3, True): "hexahedra",
}
# In a large mesh, the vertices, edges, faces and cells for each simplex, by dimension.
_ENTITIES = {2: (1 / 2, 3 / 2, 1), 3: (1 / 6, 7 / 6, 2, 1)}


def _entries_per_cell(degree: int, dimension: int) -> float:
    """The pairs of functions that share a simplex, counted by inclusion and exclusion."""
    return sum(
        (-1.0) ** (dimension - k) * count * math.comb(degree + k, k) ** 2
        for k, count in enumerate(_ENTITIES[dimension])
    )


def simplex_size(
    cells: float, degree: int, dimension: int, is_periodic: bool = False, has_cubes: bool = False
) -> Size:
    """The constants of the memory are fitted to measured runs."""
    if has_cubes:
        functions, inner = (degree + 1) ** dimension, (degree - 1) ** dimension
        per_cell, entries = float(degree**dimension), float((degree * (degree + 2)) ** dimension)
    else:
        functions, inner = (
            math.comb(degree + dimension, dimension),
            math.comb(degree - 1, dimension),
        )
        per_cell = degree**dimension / math.factorial(dimension)
        entries = _entries_per_cell(degree, dimension)
    is_condensed = is_worth_condensing(inner, functions) and not is_periodic
    if is_condensed:
        points = (degree + 2) ** dimension / (1.4 if dimension == 2 else 2)
        memory = cells * (700 + 30 * functions**2 + 8 * points * (dimension + 1))
    else:
        memory = cells * (100 + 20 * functions**2)
    skeleton = 1 - inner / per_cell if is_condensed else 1
    unknowns, row = cells * per_cell + 1, entries / per_cell
    return Size(unknowns, row, dimension, memory, skeleton=skeleton, on_mesh=True)


def _has_cubes(domain: Domain) -> bool:
    return domain.mesh is not None and not domain.mesh.has_only_simplices


def has_only_triangles(domain: Domain) -> bool:
    """Whether the domain's unstructured mesh does, so that bisection can refine it."""
    return domain.dimension == 2 and not _has_cubes(domain)


@register_assembler
class SimplexAssembler(GalerkinAssembler):
    name = "simplex"
    supports = GALERKIN_FEATURES
    space: "SimplexSpace"
    _boundary_rows: dict[str, Sparse] | None = None  # what `release_stiffness` has kept of A

    @classmethod
    def accepts(cls, request: Request) -> bool:
        family = request.basis
        is_lagrange = isinstance(family, LineFamily) and family.simplex_degree is not None
        return is_lagrange and request.problem.domain.takes_simplices(request.mesh)

    @classmethod
    def estimate(cls, request: Request) -> Size:
        domain, degree = request.problem.domain, request.basis.simplex_degree
        highest = _HIGHEST_DEGREE[domain.dimension]
        if degree > highest:
            cells = _PLURALS[domain.dimension, _has_cubes(domain)]
            message = f"{cells} go up to degree {highest}; take that, or a box of cells"
            raise Unsuitable(message, "basis.degree")
        if request.triangulation is None:
            count = domain.simplex_count(request.mesh)
        else:
            count = request.triangulation.cell_count * 2 ** (domain.dimension * request.mesh.refine)
        is_periodic = bool(request.problem.periodic)
        return simplex_size(count, degree, domain.dimension, is_periodic, _has_cubes(domain))

    def build_space(self) -> "SimplexSpace":
        # A grid should not wait for Basix to load.
        from fem_cli.spaces.unstructured.space import SimplexSpace

        request = self.request
        if request.triangulation is None:
            mesh = self.problem.domain.simplex_mesh(request.mesh)
        else:
            mesh = request.triangulation.refined(request.mesh.refine)
        problem = self.problem
        space = SimplexSpace(
            mesh, self.basis.simplex_degree, problem.coordinates, _may_jump(problem)
        )
        if mesh.arcs:
            _refuse_inverted_cells(space)
        if problem.domain.materials or mesh.arcs:
            # Small features add a fixed number of cells, which must not count as a finer mesh.
            volumes = space.mesh.volumes
            sizes = (math.factorial(mesh.dimension) * volumes) ** (1 / mesh.dimension)
            space.spacing = float((sizes * volumes).sum() / volumes.sum())
        return space

    def release_stiffness(self) -> None:
        """The solver has its own copy of A, and the fluxes need only the rows on the boundary."""
        matrix: Sparse = self.stiffness(0.0)
        if isinstance(matrix, CellMatrices):
            return  # the operator shares them
        self._boundary_rows = {
            name: matrix[self.space.boundary_functions(name)[0]]
            for name in constrained_boundaries(self.problem)
        }
        forget(self, GalerkinAssembler.stiffness)

    def _boundary_products(self, names: list[str], state: Array, time: float) -> dict[str, Array]:
        if self._boundary_rows is None or time != 0:
            return super()._boundary_products(names, state, time)
        return {name: self._boundary_rows[name] @ state for name in names}


def _refuse_inverted_cells(space: "SimplexSpace") -> None:
    """Only the quadrature points count, since the Jacobian is 0 at the tip of a cusp."""
    cell = space.mesh.inverted_cell({space.element.cell_type: space.element.cell_rule.points})
    if cell is not None:
        place = point_text(space.mesh.centres[:, cell])
        message = f"the curved cell at {place} is inverted (its sides cross); use a smaller size"
        raise Unsuitable(message, "mesh.size")


def _may_jump(problem: Problem) -> bool:
    """Whether a formula of any field has a switch."""
    formulas = [
        formula
        for field in problem.fields
        for formula in (*field.operator_coefficients, *field.data, field.initial, field.exact)
    ]
    return any(formula and switches(formula.tree) for formula in formulas)
