"""Lagrange triangles and tetrahedra, on scikit-fem."""
