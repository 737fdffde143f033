# Two drums that sound alike (Gordon, Webb and Wolpert, Bull. Amer. Math. Soc. 27, 1992).
# Each is made of seven half squares. Their shapes differ, and all their eigenvalues are equal.
problem:
  type: eigen
  domain:
    polygon: [[-1, -1], [1, -1], [1, -3], [3, -1], [3, 1], [-1, 1], [-1, 3], [-3, 1]]
  boundary: {default: 0}

eigen:
  count: 6
  # From Driscoll, "Eigenmodes of isospectral drums", SIAM Review 39, 1997.
  exact: [2.53794399980, 3.65550971352, 5.17555935622, 6.53755744376, 7.24807786256, 9.20929499840]

mesh: {cells: 6}
basis: lagrange:auto
accuracy: 1e-6

expect:
  errors.eigenvalues: {at_most: 2e-6}

# Worth seeing: the same eigenvalues twice, and with --report the modes of both drums.
cases:
  - problem.domain.polygon: [[-1, -1], [1, -1], [1, -3], [3, -1], [3, 1], [-1, 1], [-1, 3], [-3, 1]]
  - problem.domain.polygon: [[1, 1], [-1, 1], [-1, 3], [-3, 3], [-3, 1], [1, -3], [1, -1], [3, -1]]
