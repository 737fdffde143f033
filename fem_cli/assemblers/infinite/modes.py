"""Eigenproblems with infinite elements, Ying's non-similar case: K(lambda) u = 0.

A combined element depends on lambda, and has poles where its patch resonates. So its outer layers
stay unknowns of the system, and a `Tail` stands for all the rest. That is a symmetric pencil with
the same eigenvalues, to rounding. They can be counted by its inertia, so that none is missed or
doubled, which an iteration on K(lambda) from guesses cannot promise.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from fem_cli.algebra.eigenpairs import Eigenpairs
from fem_cli.algebra.operator import MatrixOperator, Operator
from fem_cli.arrays import Array, Index, Sparse, largest
from fem_cli.assemblers.infinite.patch import Patch
from fem_cli.assemblers.infinite.tails import capacity_strength, tail_of

# So much of lambda capacity r^2 / diffusion at a patch's edge covers the first few eigenvalues.
_FIRST_GUESS = 4.0
_MARGIN = 1.25  # a bound on the eigenvalues exceeds those that an attempt has found by so much


class _Entries(NamedTuple):
    rows: Index
    columns: Index
    values: Array


class _Linearised:
    """A patch for the eigenvalues up to `bound` in size.

    Its unknowns are numbered from `start` on: those of its outer layers, and then the tail's.

    Attributes:
        stop: The number after its last unknown.
    """

    def __init__(self, patch: Patch, bound: float, start: int) -> None:
        self._patch, self._tail = patch, tail_of(patch, bound)
        layer, count = patch.layer, self._tail.first
        each = layer.rest.stop - layer.rest.start
        rest = start + np.arange(count * each).reshape(count, each)
        curves = np.vstack([patch.dofs, rest[:, -layer.width :]])
        self._numbers: Index = np.hstack([curves[:-1], rest])  # (layer, free node)
        self.stop = start + rest.size + len(self._tail.mass) - layer.width
        self._of_the_tail: Index = np.append(curves[-1], np.arange(start + rest.size, self.stop))

    def entries(self, of_the_mass: bool) -> _Entries:
        """What it adds to the stiffness or to the mass."""
        layers, layer, tail = self._patch.layers, self._patch.layer, self._tail
        parts = layers.parts(layers.problem.form.mass) if of_the_mass else self._patch.parts
        rows, columns = np.broadcast_arrays(layer.block_dofs[..., None], layer.block_dofs[:, None])
        is_kept = (np.maximum(rows, columns) < layer.free.stop) & layer.share_a_cell
        deep = sparse.coo_array(tail.mass if of_the_mass else tail.stiffness)
        return _Entries(
            np.append(self._numbers[:, rows[is_kept]], self._of_the_tail[deep.row]),
            np.append(self._numbers[:, columns[is_kept]], self._of_the_tail[deep.col]),
            np.append(layers.outer_blocks(parts, tail.first)[:, is_kept], deep.data),
        )

    def extension(self, eigenvalue: float, vector: Array) -> Array:
        """The patch's part of the state of an eigenvector, which is on all degrees of freedom."""
        layer = self._patch.layer
        outer = np.zeros((layer.size, self._tail.first))
        outer[layer.free] = vector[self._numbers].T
        deep = self._tail.values(eigenvalue, vector[self._of_the_tail[: layer.width]])
        return np.append(0.0, np.hstack([outer, deep]))


class Eigenproblem:
    """That of a mesh with patches.

    Args:
        patches: At least one.
        stiffness: Of the mesh alone, over all its degrees of freedom.
        mass: Likewise.
        free: Those that are unknowns.
    """

    def __init__(
        self, patches: Sequence[Patch], stiffness: Sparse, mass: Sparse, free: Index
    ) -> None:
        self._patches, self._stiffness, self._mass, self._free = patches, stiffness, mass, free
        strongest = max(float(capacity_strength(patch).max()) for patch in patches)
        self._linearise(_FIRST_GUESS / strongest if strongest else 1.0)

    def _linearise(self, bound: float) -> None:
        on_mesh = self._stiffness.shape[0]
        self._bound, self._size = bound, on_mesh
        self._linearised = []
        for patch in self._patches:
            self._linearised.append(_Linearised(patch, bound, self._size))
            self._size = self._linearised[-1].stop
        self._unknowns = np.append(self._free, np.arange(on_mesh, self._size))

    def _operator(self, of_the_mass: bool) -> Operator:
        own, count = (self._mass if of_the_mass else self._stiffness).tocoo(), len(self._unknowns)
        parts = [_Entries(own.row, own.col, own.data)]
        parts += [patch.entries(of_the_mass) for patch in self._linearised]
        rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
        numbers = np.full(self._size, count, dtype=np.int32)  # Dirichlet nodes share a last row
        numbers[self._unknowns] = np.arange(count)
        matrix = sparse.csr_array((values, (numbers[rows], numbers[columns])), (count + 1,) * 2)
        matrix.resize(count, count)
        return MatrixOperator(matrix, 2, True)

    def pairs(self, solve: Callable[[Operator, Operator], Eigenpairs]) -> Eigenpairs:
        """Those that `solve` asks for. If they pass the bound, it is raised."""
        while True:
            pairs = solve(self._operator(of_the_mass=False), self._operator(of_the_mass=True))
            if largest(pairs.values) <= self._bound:
                return pairs
            self._linearise(_MARGIN * largest(pairs.values))

    def state(self, eigenvalue: float, unknowns: Array) -> Array:
        """That of one of the latest `pairs`."""
        vector = np.zeros(self._size)
        vector[self._unknowns] = unknowns
        insides = [patch.extension(eigenvalue, vector) for patch in self._linearised]
        return np.concatenate([vector[: self._stiffness.shape[0]], *insides])
