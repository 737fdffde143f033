"""All that a plugin needs, under names that stay the same from release to release.

Some types are here only because signatures name them, such as `Node`, `Mesh` and `TensorMatrix`.
A plugin may annotate with them and pass them on, but their members may change.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.algebra.elements import Elements
from fem_cli.algebra.operator import MatrixOperator, Operator, Size
from fem_cli.algebra.separable import Separable
from fem_cli.algebra.splitting import Splitting
from fem_cli.algebra.stencil import Stencil
from fem_cli.arrays import Array, Index, Mask, Sparse
from fem_cli.assemblers.assembler import Assembler, Feature, Mode, Request, register_assembler
from fem_cli.assemblers.instant import Instant
from fem_cli.assemblers.tensor import TensorAssembler
from fem_cli.bases.family import Family, LineFamily, StepFamily, register_basis
from fem_cli.config.grading import AxisGrading, Grading
from fem_cli.config.sections import Measure, MeshSection, Nodes, Stabilisation
from fem_cli.config.values import AutoFlag, Count, Flag, Positive, Real
from fem_cli.errors import Caution, Key, SolveError, Unsuitable
from fem_cli.formula import Node, number
from fem_cli.geometry.box import Box
from fem_cli.geometry.coordinates import Coordinates
from fem_cli.geometry.domain import Corner, Domain, Material
from fem_cli.geometry.points import Points, Rule
from fem_cli.geometry.polygon import Polygon
from fem_cli.problem.coefficient import Coefficient
from fem_cli.problem.problem import Condition, PointSource, Problem, Tensor
from fem_cli.problem.unknowns import Derivative
from fem_cli.problem.weak_form import Point, Term, WeakForm
from fem_cli.solvers.contraction import Radius
from fem_cli.solvers.solver import (
    Factorisation,
    Iterate,
    Iteration,
    Method,
    Solver,
    Stationary,
    Work,
    register_solver,
)
from fem_cli.spaces.constraints import Constraints, Factor
from fem_cli.spaces.iterate import Weighted
from fem_cli.spaces.peaks import Peak, Peaks
from fem_cli.spaces.sampling import Drawing, Range, Sample
from fem_cli.spaces.space import Matrix, Space, Where
from fem_cli.spaces.tensor.integrals import GridRule
from fem_cli.spaces.tensor.matrix import TensorMatrix
from fem_cli.spaces.tensor.space import TensorSpace

if TYPE_CHECKING:
    from fem_cli.algebra.compiled import CompiledStencil
    from fem_cli.geometry.mesh import Mesh

# These need Numba and Basix, for which a plugin that does not use them should not wait.
_IMPORTED_ON_USE = {"CompiledStencil": "fem_cli.algebra.compiled", "Mesh": "fem_cli.geometry.mesh"}


def __getattr__(name: str) -> object:
    if name not in _IMPORTED_ON_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_IMPORTED_ON_USE[name]), name)


__all__ = [
    "Array",
    "Assembler",
    "AutoFlag",
    "AxisGrading",
    "Box",
    "Caution",
    "Coefficient",
    "CompiledStencil",
    "Condition",
    "Constraints",
    "Coordinates",
    "Corner",
    "Count",
    "Derivative",
    "Domain",
    "Drawing",
    "Eigenpairs",
    "Elements",
    "Factor",
    "Factorisation",
    "Family",
    "Feature",
    "Flag",
    "Grading",
    "GridRule",
    "Index",
    "Instant",
    "Iterate",
    "Iteration",
    "Key",
    "LineFamily",
    "Mask",
    "Material",
    "Matrix",
    "MatrixOperator",
    "Measure",
    "Mesh",
    "MeshSection",
    "Method",
    "Mode",
    "Node",
    "Nodes",
    "Operator",
    "Peak",
    "Peaks",
    "Point",
    "PointSource",
    "Points",
    "Polygon",
    "Positive",
    "Problem",
    "Radius",
    "Range",
    "Real",
    "Request",
    "Rule",
    "Sample",
    "Separable",
    "Size",
    "SolveError",
    "Solver",
    "Space",
    "Sparse",
    "Splitting",
    "Stabilisation",
    "Stationary",
    "Stencil",
    "StepFamily",
    "Tensor",
    "TensorAssembler",
    "TensorMatrix",
    "TensorSpace",
    "Term",
    "Unsuitable",
    "WeakForm",
    "Weighted",
    "Where",
    "Work",
    "number",
    "register_assembler",
    "register_basis",
    "register_solver",
]
