# The whole spectrum of a string, which is the classic way to judge a basis.
problem:
  type: eigen
  domain: {x: [0, 1]}
  boundary: {default: 0}

eigen:
  count: all
  exact: (n*pi)^2

basis: bspline:3
mesh: {cells: 120}

expect:
  eigenvalues.0: {value: pi^2, within: 1e-3}

# Worth seeing, with --report: on about as many unknowns, the spectrum of Lagrange elements splits
# into one branch for each degree, and that of splines stays close but for a few outliers.
cases:
  - {basis: oaeg}
  - {basis: hat}
  - {basis: "lagrange:2", mesh.cells: 60}
  - {basis: "lagrange:3", mesh.cells: 40}
  - {basis: "bspline:2"}
  - {basis: "bspline:3"}
