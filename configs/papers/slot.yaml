# Sun, Chen and Yang, Example 4.4: the slot on 4 x 4 cells.
name: paper-slot
problem:
  type: laplace
  domain: {x: [0, 1], y: [0, 1]}
  boundary: {top: 100, default: 0}
mesh: {cells: 4}
basis: {family: oaeg, order: 2, closure: ghost}
solver: {method: jacobi, tolerance: 1e-13}
cases:
  - {solver.max_iterations: 1000}
  - {solver.max_iterations: 30}         # the printed coefficients are this iterate
