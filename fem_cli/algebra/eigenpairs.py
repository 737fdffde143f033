"""Some eigenvalues of A x = lambda M x, with their vectors."""

from dataclasses import dataclass

import numpy as np

from fem_cli.arrays import Array, Index, Mask


@dataclass(frozen=True)
class Eigenpairs:
    """Each attribute has one entry, or one row, for each pair.

    Attributes:
        values: The eigenvalues.
        vectors: The eigenvectors x as rows, with x . M x = 1.
        residuals: The backward errors: A x - lambda M x, relative to the size of its terms.
        roundings: About how far rounding the matrices' entries may move each eigenvalue.
    """

    values: Array
    vectors: Array
    residuals: Array
    roundings: Array

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: slice | Index | Mask) -> "Eigenpairs":
        return Eigenpairs(
            self.values[which], self.vectors[which], self.residuals[which], self.roundings[which]
        )

    def rising(self) -> "Eigenpairs":
        """The same pairs, in the order of their eigenvalues."""
        if (np.diff(self.values) >= 0).all():
            return self
        return self[np.argsort(self.values, kind="stable")]

    def joined(self, other: "Eigenpairs") -> "Eigenpairs":
        """These pairs and the others, in the order of their eigenvalues."""
        parts = zip(vars(self).values(), vars(other).values(), strict=True)
        return Eigenpairs(*map(np.concatenate, parts)).rising()
