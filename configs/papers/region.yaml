# Sun, Chen and Yang, sections 5 and 6: a curved region with each kind of condition.
# The paper gives no example, so this problem is ours.
name: paper-region
problem:
  type: poisson
  domain: {x: [-1, 1], y: [-1, 1], inside: x^2 + y^2 < 0.81}
  exact: exp(x)*sin(2*y + 1)
  source: auto
  boundary: {curve: auto}
basis: {family: oaeg, closure: ghost}
norm: l2
compare:
  problem.boundary.curve: [auto, {neumann: auto}, {robin: {a: 2, g: auto}}]
  mesh.cells: [25, 100]
