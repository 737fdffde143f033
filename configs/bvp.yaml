# -(x^2 u')' + 2u = -4x^2 with u(0) = u(1) = 0: Example 1 of Hayotov and Doniyorov.
# The diffusion vanishes at the left end, which is allowed.
problem:
  type: bvp
  domain: {x: [0, 1]}
  diffusion: x^2
  reaction: 2
  source: -4*x^2
  boundary: {default: 0}
  exact: x^2 - x

mesh: {cells: 10}
basis: {family: trig, omega: 1}
solver: gauss-seidel

# Worth seeing: sines do no better than hats, and the paper's optimal spline gains half an order.
# Its end conditions hold it back: trig-spline is the same space without them, and has order 4.
compare:
  basis: [hat, trig, optimal-spline, trig-spline]
  mesh.cells: [5, 10, 20, 40]
