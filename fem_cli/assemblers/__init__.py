"""Assemblers turn a problem and a basis into operators, a load, and a way to evaluate a solution."""

from fem_cli.assemblers.infinite import assembler as infinite
from fem_cli.assemblers.simplex import assembler as simplex
from fem_cli.assemblers.step import box, cells
from fem_cli.assemblers.tensor import assembler as tensor

__all__ = ["box", "cells", "infinite", "simplex", "tensor"]
