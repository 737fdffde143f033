"""Numba kernels. Import them only for a large problem, as Numba takes a quarter of a second.

In `stencil` every grid is a 3D array, and a 2D grid has length 1 in the middle. `weights` holds,
for each class of cell, the reaction and then the lower and upper coupling along each axis (see
algebra.stencil).
"""
