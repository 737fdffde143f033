"""Basis families. Each states its options and its functions, and nothing of problems or solvers."""

from fem_cli.bases import bspline, collocation, infinite, lagrange, steps, trig, trig_spline, typed

__all__ = [
    "bspline",
    "collocation",
    "infinite",
    "lagrange",
    "steps",
    "trig",
    "trig_spline",
    "typed",
]
