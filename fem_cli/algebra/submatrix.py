"""Take some unknowns out of a sparse matrix."""

from fem_cli.arrays import Index, Sparse

# SciPy gets through fewer sooner than Numba is loaded, and more overflow the kernels' indices.
COMPILED_ENTRIES = range(3_000_000, 2**31)


def submatrix(matrix: Sparse, kept: Index) -> Sparse:
    """Those rows and columns of a square matrix."""
    if matrix.format != "csr" or matrix.nnz not in COMPILED_ENTRIES:
        return matrix[kept][:, kept]
    from fem_cli.algebra.rows import matrix_of, principal_submatrix, rows_of  # it loads Numba

    return matrix_of(principal_submatrix(rows_of(matrix), kept), len(kept))
