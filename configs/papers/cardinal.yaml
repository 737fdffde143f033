# Hayotov and Doniyorov, Theorem 1, and Doniyorov, (6)-(8): the basis functions themselves.
# With u = 1 at the left end and 0 at the right, and no inner node, the solution is the first function.
# The other cases solve for a sine, which every trigonometric family holds exactly.
name: paper-cardinal
problem:
  type: helmholtz
  domain: {x: [0, 1]}
  reaction: 1
  exact: sin(1 - x)/sin(1)
  source: auto
  boundary: {left: 1, right: 0}
cases:
  - {basis: "optimal-spline:1", mesh.cells: 1}
  - {basis: "optimal-spline:1", mesh.cells: 5}
  - {basis: "trig:1", mesh.cells: 5}
