"""The errors of eigenvalues, as their distances from those of a reference."""

import numpy as np

from fem_cli.analysis.errors import errors_and_energy
from fem_cli.arrays import Array
from fem_cli.assemblers.assembler import Mode
from fem_cli.procedures.procedure import Spectrum

# A reference's eigenvalue that is under this share of its distance from the run's may be 0.
_MAY_BE_ZERO = 0.1


def estimated_errors(own: Spectrum, reference: Spectrum) -> Array:
    """The relative error of each eigenvalue, with its sign."""
    pairs = zip(own.modes, reference.modes, strict=True)
    return np.array([_relative_error(mode.eigenvalue, better) for mode, better in pairs])


def _relative_error(eigenvalue: float, better: Mode) -> float:
    """An eigenvalue that tends to 0 has no relative error. Diffusion gives it a scale."""
    error, scale = eigenvalue - better.eigenvalue, abs(better.eigenvalue)
    if scale < _MAY_BE_ZERO * abs(error):
        scale = max(scale, _diffusive_scale(better))
    return error / (scale or abs(error) or 1.0)


def _diffusive_scale(mode: Mode) -> float:
    """The integral of grad u . diffusion grad u, with that of a slope of u across the domain."""
    assembler, problem = mode.assembler, mode.assembler.problem
    no_probes = np.empty((problem.dimension, 0))
    energy = errors_and_energy(assembler, {problem.name: mode.state}, 0.0, None, no_probes)[1]
    for sample in assembler.samples(mode.state, gradient=False):
        factors = problem.diffusion(sample.points) / problem.domain.size**2
        factors = factors - problem.reaction(sample.points)
        energy += float((sample.weights * factors * sample.values**2).sum())
    return energy
