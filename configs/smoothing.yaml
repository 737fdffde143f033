# Why multigrid works: a few sweeps leave the error smooth, though hardly smaller.
# The solution is 0, so the iterate is the error. Plain Jacobi does not damp the roughest waves:
# its eigenvalues reach almost to -1. `fem compare smoothing.yaml --report` draws both.
# Subject: Solvers
problem:
  type: laplace
  domain: {x: [0, 1]}
  boundary: {default: 0}
mesh: {cells: 48}
solver:
  method: gauss-seidel
  start: sin(pi*x) + sin(16*pi*x)/2 + sin(45*pi*x)/2      # or random
measure: {spectrum: true, sweeps: [1, 3, 10]}
compare:
  solver: [jacobi, gauss-seidel, {method: sor, label: optimal SOR}, amg]
columns: [spectral_radius, iterations, smoothing.3.error, smoothing.3.residual]
