"""Dirichlet and periodic conditions alike: a state is u = P x + g, with x the unknowns.

P is a Kronecker product with one factor for each axis of a tensor grid, so that a separable
operator stays separable. An unstructured mesh has a single factor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from fem_cli.algebra.splitting import without_rounding
from fem_cli.algebra.submatrix import submatrix
from fem_cli.arrays import Array, Index, Sparse, mode_product
from fem_cli.spaces.sampling import solve_along


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor of P. It joins periodic functions first, and then drops the Dirichlet ones.

    Attributes:
        size: The number of degrees of freedom.
        free: Which functions, counted after joining, are unknowns.
        joining: The periodic functions as columns; None if nothing is periodic.
    """

    size: int
    free: slice | Index
    joining: Sparse | None = None

    @property
    def joined_size(self) -> int:
        return self.size if self.joining is None else int(self.joining.shape[1])

    @cached_property
    def count(self) -> int:
        """The number of unknowns."""
        if isinstance(self.free, slice):
            return len(range(self.joined_size)[self.free])
        return len(self.free)

    @cached_property
    def matrix(self) -> Sparse:
        joining = sparse.eye_array(self.size) if self.joining is None else self.joining
        return sparse.csr_array(sparse.csc_array(joining)[:, self.free])

    def reduced(self, matrix: Sparse) -> Sparse:
        """P^T matrix P."""
        if self.joining is not None:
            return without_rounding(self.matrix.T @ matrix @ self.matrix)
        if isinstance(self.free, slice):
            return matrix[self.free, self.free]
        return submatrix(matrix, self.free)

    def fitted(self, values: Array, axis: int) -> Array:
        """The weights of the joined functions that come nearest to `values` along an axis."""
        if self.joining is None:
            return values
        normal_matrix = self.joining.T @ self.joining
        return solve_along(normal_matrix, mode_product(self.joining.T, values, axis), axis)


class Constraints:
    """The map between a state and its unknowns, u = P x + g.

    Args:
        factors: Those of P, one for each axis of a tensor grid, or one for a whole mesh.

    Attributes:
        unknowns: The length of x.
    """

    def __init__(self, factors: Sequence[Factor]) -> None:
        self.factors = factors
        self.shape = [factor.size for factor in factors]
        self.free = tuple(factor.free for factor in factors)
        self.free_shape = [factor.count for factor in factors]
        self.unknowns = math.prod(self.free_shape)
        self._joinings = [(k, f.joining) for k, f in enumerate(factors) if f.joining is not None]

    @property
    def is_periodic(self) -> bool:
        """Whether P joins the functions at the two ends of any axis."""
        return bool(self._joinings)

    @cached_property
    def matrix(self) -> Sparse:
        """P."""
        return reduce(lambda a, b: sparse.kron(a, b, "csr"), (f.matrix for f in self.factors))

    @cached_property
    def numbers(self) -> Index:
        """Of the function behind each unknown, counted once the periodic ones are joined."""
        shape = [factor.joined_size for factor in self.factors]
        return np.arange(math.prod(shape)).reshape(shape)[self.free].ravel()

    def state(self, unknowns: Array, lift: Array | None = None) -> Array:
        """P x + g. The lift g is zero wherever P x is not."""
        values = unknowns.reshape(self.free_shape)
        if not self._joinings:
            state = np.zeros(self.shape) if lift is None else lift.reshape(self.shape).copy()
            state[self.free] = values
            return state.ravel()
        joined = np.zeros([factor.joined_size for factor in self.factors])
        joined[self.free] = values
        state = self._unjoined(joined)
        return state if lift is None else state + lift

    def restricted(self, load: Array) -> Array:
        """P^T f."""
        if len(self.factors) == 1 and not self._joinings:
            return load[self.free]
        load = load.reshape(self.shape)
        for axis, joining in self._joinings:
            load = mode_product(joining.T, load, axis)
        return load[self.free].ravel()

    def reduced(self, matrix: Sparse) -> Sparse:
        """P^T A P."""
        if len(self.factors) == 1:
            return self.factors[0].reduced(matrix)
        if self._joinings:
            return without_rounding(self.matrix.T @ matrix @ self.matrix)
        free = self.restricted(np.arange(matrix.shape[0]))
        return matrix[free][:, free]

    def unknowns_of(self, state: Array) -> Array:
        """The x for which P x + g comes nearest to a state."""
        return self._joined(state)[self.free].ravel()

    def made_periodic(self, state: Array) -> Array:
        """The nearest state that is periodic."""
        return self._unjoined(self._joined(state))

    def _joined(self, state: Array) -> Array:
        values = state.reshape(self.shape)
        for axis, factor in enumerate(self.factors):
            values = factor.fitted(values, axis)
        return values

    def _unjoined(self, values: Array) -> Array:
        for axis, joining in self._joinings:
            values = mode_product(joining, values, axis)
        return values.ravel()
