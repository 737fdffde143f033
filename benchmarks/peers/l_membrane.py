"""NGSolve on the L-shaped membrane, with a mesh that is refined geometrically at the corner."""

import math
from contextlib import nullcontext

import ngsolve
import numpy as np
from netgen.geom2d import SplineGeometry
from ngsolve import dx, grad

from benchmarks.peers.l_shape import VERTICES

_CORNER = [0, 0]
_SETTLED = 1e-11  # the relative change at which the iteration stops


def _graded_mesh(size: float, layers: int, grading: float) -> ngsolve.Mesh:
    geometry = SplineGeometry()
    points = [geometry.AppendPoint(*each, hpref=float(each == _CORNER)) for each in VERTICES]
    for start, end in zip(points, [*points[1:], points[0]], strict=True):
        geometry.Append(["line", start, end], bc="wall")
    mesh = ngsolve.Mesh(geometry.GenerateMesh(maxh=size))
    mesh.RefineHP(layers, grading)
    return mesh


def lowest(degree: int, size: float, layers: int, grading: float, is_parallel: bool) -> float:
    """The first eigenvalue, by Lanczos' method on Cholesky factors with the cells condensed."""
    mesh = _graded_mesh(size, layers, grading)
    with ngsolve.TaskManager() if is_parallel else nullcontext():
        space = ngsolve.Compress(ngsolve.H1(mesh, order=degree, dirichlet="wall"))
        u, v = space.TnT()
        form = grad(u) * grad(v) * dx
        stiffness = ngsolve.BilinearForm(form, symmetric=True, condense=True).Assemble()
        mass = ngsolve.BilinearForm(u * v * dx, symmetric=True).Assemble().mat
        skeleton = stiffness.mat.Inverse(space.FreeDofs(coupling=True), inverse="sparsecholesky")
        identity = ngsolve.IdentityMatrix()
        extend = identity + stiffness.harmonic_extension
        restrict = identity + stiffness.harmonic_extension_trans
        inverse = extend @ skeleton @ restrict + stiffness.inner_solve

        vector = (inverse * ngsolve.LinearForm(v * dx).Assemble().vec).Evaluate()
        vectors, diagonal, lengths, value = [], [], [], 0.0
        while True:
            massive = (mass * vector).Evaluate()
            lengths.append(math.sqrt(vector.InnerProduct(massive)))
            vectors.append(((1 / lengths[-1]) * vector).Evaluate())
            vector = ((1 / lengths[-1]) * (inverse * massive)).Evaluate()
            diagonal.append(vector.InnerProduct(massive) / lengths[-1])
            vector.data -= diagonal[-1] * vectors[-1]
            if len(vectors) > 1:
                vector.data -= lengths[-1] * vectors[-2]
            tridiagonal = np.diag(diagonal) + np.diag(lengths[1:], -1)
            last, value = value, 1 / np.linalg.eigvalsh(tridiagonal)[-1]
            if abs(value - last) <= _SETTLED * value:
                return float(value)
