# Doniyorov: the trigonometric hats on a problem of the form (1)-(2). The paper gives no example, so
# this one is ours: -u'' + u = f with u = exp(x), and alpha u + beta u' = gamma at both ends.
# The second case leaves out the boundary terms, as the printed weak form (3) does.
name: paper-galerkin
problem:
  type: helmholtz
  domain: {x: [0, 1]}
  reaction: 1
  exact: exp(x)
  source: auto
  boundary:
    left: {mixed: {alpha: 2, beta: -1, gamma: 1}}
    right: {mixed: {alpha: 1, beta: 1, gamma: 2*e}}
basis: trig:1
cases:
  - {}
  - {problem.boundary: {default: {neumann: 0}}}
compare:
  mesh.cells: [8, 16, 32]
