"""Assemblers turn a problem and a basis into operators, a load, and values of a solution."""

from fem_cli.assemblers import simplex, tensor
from fem_cli.assemblers.collocation import assembler as collocation
from fem_cli.assemblers.infinite import assembler as infinite
from fem_cli.assemblers.step import box, cells

__all__ = ["box", "cells", "collocation", "infinite", "simplex", "tensor"]
