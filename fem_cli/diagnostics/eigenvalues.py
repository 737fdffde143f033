"""Warnings about the eigenvalues of a run."""

from collections.abc import Sequence

from fem_cli.assemblers.assembler import Mode
from fem_cli.errors import Caution

_NOTICEABLE = 1e-8  # an imaginary part, relative to its eigenvalue
_SWAMPED = 1e-2  # the bound on a rounding error is gloomy, so only one above this share is told
_TOLERATED = 0.05  # the relative error of an eigenvalue


def complex_caution(imaginary: float) -> Caution | None:
    """`imaginary` is the largest imaginary part, relative to its eigenvalue."""
    if imaginary <= _NOTICEABLE:
        return None
    message = (
        "this scheme is not symmetric, and some of its eigenvalues are complex, with imaginary "
        f"parts of up to {imaginary:.1e} of their size; the real parts are given"
    )
    return Caution("complex-eigenvalues", message)


def rounding_caution(modes: Sequence[Mode], numbers: Sequence[int]) -> Caution | None:
    for number, mode in zip(numbers, modes, strict=True):
        if mode.rounding > _SWAMPED * abs(mode.eigenvalue) > 0:
            message = (
                f"rounding errors may move eigenvalue {number}, {mode.eigenvalue:.6g}, by up to "
                f"{mode.rounding:.1e}; use a coarser mesh, or a diffusion of less contrast"
            )
            return Caution("rounding", message)
    return None


def inaccurate_eigenvalue_caution(number: int, relative_error: float) -> Caution | None:
    if relative_error <= _TOLERATED:
        return None
    message = f"the estimated error of eigenvalue {number} is {relative_error:.0%}"
    return Caution("inaccurate", f"{message}; take more cells, or ask for --accuracy 1e-3")
