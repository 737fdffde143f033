# How the spectral radius of SOR depends on omega.
# It falls ever more steeply to Young's optimum, 2 / (1 + sin(pi h)), and is omega - 1 from there on.
# `fem compare omega.yaml --report` draws that, with the iterations beside it.
# Subject: Solvers
problem:
  type: poisson
  domain: {x: [0, 1], y: [0, 1]}
  source: 1
  boundary: {default: 0}
mesh: {cells: 16}
solver: sor                   # alone, it takes the optimum
compare:
  mesh.cells: [8, 16]
  solver.omega: {from: 1, to: 1.9, step: 0.05}
columns: [spectral_radius, iterations]
pivot: mesh.cells
plots:                        # beside the figures that the report draws unasked
  - {x: solver.omega, y: [iterations, predicted_iterations]}
