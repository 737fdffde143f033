"""Operators and the structure they offer: what assemblers make and solvers see."""
