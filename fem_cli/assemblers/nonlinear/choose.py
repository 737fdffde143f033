"""The equations that go with an assembler."""

from fem_cli.assemblers.assembler import Assembler
from fem_cli.assemblers.collocation.assembler import CollocationAssembler
from fem_cli.assemblers.collocation.equations import CollocationEquations
from fem_cli.assemblers.galerkin import GalerkinAssembler
from fem_cli.assemblers.nonlinear.equations import Equations
from fem_cli.assemblers.nonlinear.galerkin import GalerkinEquations
from fem_cli.assemblers.nonlinear.steps import StepEquations
from fem_cli.assemblers.step.box import BoxSteps
from fem_cli.errors import Unsuitable


def equations_of(assembler: Assembler) -> Equations:
    """`assembler` is that of the problem's first field."""
    if isinstance(assembler, GalerkinAssembler):
        return GalerkinEquations(assembler)
    if isinstance(assembler, CollocationAssembler):
        return CollocationEquations(assembler)
    if isinstance(assembler, BoxSteps):
        return StepEquations(assembler)
    message = f"{assembler.basis.name} has no nonlinear method on this domain"
    raise Unsuitable(f"{message}; use hat or lagrange", "basis")
