"""Eigenproblems with infinite elements, Ying's non-similar case: K(lambda) u = 0.

A combined element depends on lambda, and has poles where its patch resonates. So its outer layers
stay unknowns of the system, down to where the element of all the rest is linear in lambda to
rounding. That is a symmetric pencil with the same eigenvalues. They can be counted by its inertia,
so that none is missed or doubled, which an iteration on K(lambda) from guesses cannot promise.
"""

from collections.abc import Sequence

import numpy as np

from fem_cli.arrays import Array, Index
from fem_cli.assemblers.infinite.element import CombinedElement
from fem_cli.assemblers.infinite.patch import Patch

_TOLERANCE = 1e-13  # for an eigenvalue, relative
# With q = lambda capacity r^2 / diffusion, the term in q^2 moves an eigenvalue by about this share
# of q^2, times the square of what is left of the mode at the radius r.
_CURVATURE = 0.02
# So much of q at a patch's outer edge covers a domain's first few eigenvalues.
_FIRST_GUESS = 4.0


def _capacity_strength(patch: Patch) -> Array:
    """In each layer, q for an eigenvalue of 1."""
    layers = patch.layers
    (part,) = layers.parts(layers.problem.form.mass)
    return layers.strength(part)


def first_bound(patches: Sequence[Patch]) -> float:
    """A guess at a bound on the size of the eigenvalues that are wanted."""
    strongest = max(float(_capacity_strength(patch).max()) for patch in patches)
    return _FIRST_GUESS / strongest if strongest else 1.0


class Linearised:
    """A patch for the eigenvalues up to `bound` in size.

    Its unknowns are numbered from `start` on. They are the middle and inner nodes of the layers
    that it exposes.

    Attributes:
        stop: The number after its last unknown.
    """

    def __init__(self, patch: Patch, bound: float, start: int) -> None:
        self._patch, self._bound = patch, bound
        layers, layer = patch.layers, patch.layer
        self._exposed = count = self._layers_to_expose()
        each = layer.rest.stop - layer.rest.start
        self.stop = start + each * count
        rest = np.arange(start, self.stop).reshape(count, each)
        curves = np.vstack([patch.dofs, rest[:, -layer.width :]])
        self._numbers: Index = np.hstack([curves[:-1], rest])  # (layer, free node)
        self._deepest: Index = curves[-1]
        # The line through the elements at lambda = 0 and at lambda = bound.
        shifted = patch.parts + layers.parts(layers.problem.form.mass, -bound)
        self._ends = [
            CombinedElement(layers, parts, count, patch.element.similar)
            for parts in (patch.parts, shifted)
        ]

    def _layers_to_expose(self) -> int:
        patch, layers = self._patch, self._patch.layers
        strengths = self._bound * _capacity_strength(patch)
        others = sum(layers.strength(part) for part in patch.parts if part.power)
        errors = _CURVATURE * strengths**2
        if any(patch.site.wedge.is_dirichlet):
            # A mode falls like a power of r, from the patch's edge or from its own wavelength.
            falls = np.maximum(layers.scales[:-1], np.sqrt(strengths + others)).clip(max=1)
            errors *= falls ** (2 * patch.site.wedge.exponents(1)[0])
        is_needed = (errors > _TOLERANCE) | (strengths + others > 1)
        return min(int(np.flatnonzero(is_needed).max(initial=0)) + 1, layers.depth - 1)

    def entries(self) -> tuple[Index, Index, Array, Array]:
        """The rows and the columns of what it adds, then that to the stiffness and to the mass."""
        layers, layer = self._patch.layers, self._patch.layer
        rows, columns = np.broadcast_arrays(layer.block_dofs[..., None], layer.block_dofs[:, None])
        stiffness = layers.outer_blocks(self._patch.parts, self._exposed)
        mass = layers.outer_blocks(layers.parts(layers.problem.form.mass), self._exposed)
        is_kept = (np.maximum(rows, columns) < layer.free.stop) & layer.share_a_cell
        low, high = (end.matrix for end in self._ends)
        return (
            np.append(self._numbers[:, rows[is_kept]], self._deepest.repeat(layer.width)),
            np.append(self._numbers[:, columns[is_kept]], np.tile(self._deepest, layer.width)),
            np.append(stiffness[:, is_kept], low),
            np.append(mass[:, is_kept], (low - high) / self._bound),
        )

    def extension(self, eigenvalue: float, vector: Array) -> Array:
        """The patch's part of the state of an eigenvector, which is on all degrees of freedom."""
        layer = self._patch.layer
        exposed = np.zeros((layer.size, self._exposed))
        exposed[layer.free] = vector[self._numbers].T
        low, high = (end.values(vector[self._deepest]) for end in self._ends)
        return np.append(0.0, np.hstack([exposed, low + eigenvalue / self._bound * (high - low)]))
