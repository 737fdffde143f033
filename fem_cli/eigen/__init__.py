"""Eigenvalues of a pair of operators, with none missed and none doubled."""
