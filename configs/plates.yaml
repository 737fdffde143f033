# The potential between two charged plates: u'' = x + 1, u(0) = 0, u(1) = 1.
# Example 4.1 of Sun, Chen and Yang.
problem:
  type: poisson                 # -u'' = source, so mind the sign
  domain: {x: [0, 1]}
  source: -(x + 1)
  boundary: {left: 0, right: 1}
  exact: x^3/6 + x^2/2 + x/3

mesh: {cells: 8}
basis: {family: oaeg, order: 2, closure: ghost}
solver: jacobi

# Worth seeing: the group of step functions changes the radius and the sweeps, never the error.
# The closure changes the error: the paper's (ghost) is first order, and face is second.
compare:
  basis.closure: [ghost, face]
  basis: [pulse, "oaeg:2", "oaeg:4"]
  mesh.cells: [8, 16, 32]
