"""Lagrange functions on triangles, quadrilaterals, tetrahedra and hexahedra."""
