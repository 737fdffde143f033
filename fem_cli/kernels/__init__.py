"""Numba kernels for cell grids. Import these only for a large grid: loading Numba takes half a second.

Every grid is a 3D array; a 2D grid has length 1 in the middle. `weights` holds, for each class of
cell, the sink and then the lower and upper coupling along each axis (see algebra.stencil).
"""
