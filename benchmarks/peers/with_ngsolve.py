"""NGSolve, on all cores. As a script, the bilinear problem by multigrid: CELLS COEFFICIENTS."""

import math
import sys
import time
from functools import cache
from typing import Any

import netgen.meshing
import ngsolve
import numpy as np
from ngsolve import dx, grad
from ngsolve.meshes import MakeStructured2DMesh

from benchmarks.peers import square
from benchmarks.peers.bratu import newton

DIRECT = "sparsecholesky"
_COARSEST = 16  # cells per axis, for geometric multigrid


def _square_mesh(cells: int) -> Any:
    return MakeStructured2DMesh(quads=True, nx=cells, ny=cells)


_shared_mesh = cache(_square_mesh)  # a large one is slow to make, and only multigrid changes it


def _form(space: Any, integrand: Any, method: str) -> tuple[Any, Any]:
    """The assembled matrix, and its preconditioner if the method has one."""
    matrix = ngsolve.BilinearForm(space, symmetric=method != "h1amg")
    matrix += integrand
    preconditioner = None if method == DIRECT else ngsolve.Preconditioner(matrix, method)
    matrix.Assemble()
    return matrix, preconditioner


def _solve(space: Any, matrix: Any, preconditioner: Any, load: Any) -> Any:
    if preconditioner is None:
        inverse = matrix.mat.Inverse(space.FreeDofs(), inverse=DIRECT)
    else:
        inverse = ngsolve.CGSolver(
            matrix.mat, preconditioner.mat, printrates=False, tol=square.TOLERANCE, maxiter=1000
        )
    solution = ngsolve.GridFunction(space)
    solution.vec.data = inverse * load.vec
    return solution


def _refine(mesh: Any, space: Any, matrix: Any, cells: int) -> float:
    """Assemble on each finer mesh up to that size. Returns the seconds that the meshes took."""
    seconds = 0.0
    while mesh.ne < cells**2:
        start = time.perf_counter()
        mesh.Refine()
        seconds += time.perf_counter() - start
        space.Update()
        matrix.Assemble()
    return seconds


def bilinear(cells: int, coefficients: str, method: str) -> tuple[float, float]:
    """The seconds, without those that make or refine the mesh, and the L2 error."""
    mesh = _square_mesh(_COARSEST) if method == "multigrid" else _shared_mesh(cells)
    start = time.perf_counter()
    diffusion, source = square.diffusion_and_source(ngsolve, ngsolve.x, ngsolve.y, coefficients)
    with ngsolve.TaskManager():
        space = ngsolve.H1(mesh, order=1, dirichlet=".*")
        u, v = space.TnT()
        measure = dx(bonus_intorder=0 if coefficients == "constant" else 2)
        matrix, preconditioner = _form(space, diffusion * grad(u) * grad(v) * measure, method)
        refining = _refine(mesh, space, matrix, cells)
        load = ngsolve.LinearForm(source.Compile() * v * dx).Assemble()
        solution = _solve(space, matrix, preconditioner, load)
        error = solution - square.exact(ngsolve, ngsolve.x, ngsolve.y)
        norm = math.sqrt(ngsolve.Integrate((error**2).Compile(), mesh, order=4))
    return time.perf_counter() - start - refining, norm


def bratu(cells: int, method: str, tolerance: float) -> tuple[float, float]:
    """The seconds, without those that make or refine the mesh, and the integral of u.

    The Laplacian's preconditioner, or its factors, serve for every Jacobian.
    """
    mesh = _square_mesh(_COARSEST) if method == "multigrid" else _shared_mesh(cells)
    start = time.perf_counter()
    with ngsolve.TaskManager():
        space = ngsolve.H1(mesh, order=1, dirichlet=".*")
        u, v = space.TnT()
        laplacian, preconditioner = _form(space, grad(u) * grad(v) * dx, method)
        refining = _refine(mesh, space, laplacian, cells)
        if preconditioner is None:
            inverse = laplacian.mat.Inverse(space.FreeDofs(), inverse=DIRECT)
        else:
            inverse = preconditioner.mat
        solution = ngsolve.GridFunction(space)
        growth = ngsolve.exp(solution)
        load = ngsolve.LinearForm(growth * v * dx)
        jacobian = ngsolve.BilinearForm((grad(u) * grad(v) - growth * u * v) * dx)
        free = ngsolve.Projector(space.FreeDofs(), True)
        residual = solution.vec.CreateVector()

        def residual_norm() -> float:
            load.Assemble()
            residual.data = load.vec - laplacian.mat * solution.vec
            free.Project(residual)
            return float(residual.Norm())

        def correct(reduction: float) -> None:
            jacobian.Assemble()
            solver = ngsolve.CGSolver(
                jacobian.mat, inverse, printrates=False, tol=reduction, maxiter=1000
            )
            solution.vec.data += solver * residual

        newton(residual_norm, correct, tolerance)
        seconds = time.perf_counter() - start - refining
        return seconds, float(ngsolve.Integrate(solution, mesh, order=2))


def simplex_mesh(points: Any, cells: Any, boundary: Any) -> Any:
    """From arrays with one row for each point, cell and boundary facet."""
    dimension = points.shape[1]
    mesh = netgen.meshing.Mesh(dim=dimension)
    mesh.AddPoints(np.ascontiguousarray(points))
    for rank, name, rows in ((dimension, "inside", cells), (dimension - 1, "wall", boundary)):
        region = mesh.AddRegion(name, dim=rank)
        mesh.AddElements(rank, region, np.ascontiguousarray(rows, dtype=np.int32), base=0)
    return ngsolve.Mesh(mesh)


def torsion(mesh: Any, degree: int, method: str, condense: bool = False) -> float:
    """The integral of u, for -lap u = 1."""
    with ngsolve.TaskManager():
        space = ngsolve.H1(mesh, order=degree, dirichlet="wall")
        u, v = space.TnT()
        # Storing one triangle suits the factorisation. The iterations thread only with both.
        storage = {"symmetric": True, "symmetric_storage": method == DIRECT}
        matrix = ngsolve.BilinearForm(grad(u) * grad(v) * dx, condense=condense, **storage)
        preconditioner = None
        if method != DIRECT:
            # `inverse` is for the coarse level, where there is one.
            preconditioner = ngsolve.Preconditioner(matrix, method, inverse=DIRECT)
        matrix.Assemble()
        load = ngsolve.LinearForm(v * dx).Assemble().vec
        if preconditioner is None:
            inverse = matrix.mat.Inverse(space.FreeDofs(condense), inverse=DIRECT)
        else:
            inverse = ngsolve.CGSolver(
                matrix.mat,
                preconditioner.mat,
                printrates=False,
                tol=square.TOLERANCE,
                maxiter=10**4,
            )
        solution = load.CreateVector()
        if condense:
            on_skeleton = (load + matrix.harmonic_extension_trans * load).Evaluate()
            solution.data = inverse * on_skeleton
            solution.data += matrix.harmonic_extension * solution
            solution.data += matrix.inner_solve * load
        else:
            solution.data = inverse * load
        return float(ngsolve.InnerProduct(load, solution))


if __name__ == "__main__":
    print(bilinear(int(sys.argv[1]), sys.argv[2], "multigrid")[1])
