# Sun, Chen and Yang, Example 4.1 and Methods 4.2 and 4.3: u'' = x + 1 on 8 cells.
name: paper-plates
problem:
  type: poisson
  domain: {x: [0, 1]}
  source: -(x + 1)
  boundary: {left: 0, right: 1}
  exact: x^3/6 + x^2/2 + x/3
mesh: {cells: 8}
basis: {family: oaeg, order: 2, closure: ghost}
solver: {method: jacobi, tolerance: 1e-4, stop: error}
probes: [1/16, 3/16, 5/16, 7/16, 9/16, 11/16, 13/16, 15/16]
cases:
  - {basis: "oaeg:2", solver: jacobi}                   # M1
  - {basis: "oaeg:2", solver: "block-jacobi:2"}         # M2
  - {basis: extended-oaeg, solver: jacobi}              # M3
  - {basis: extended-oaeg, solver: "block-jacobi:1"}    # M4 and M5
  - {basis: "oaeg:4", solver: jacobi}                   # the group of (3.2)
  - {basis: pulse, solver: jacobi}                      # the plain difference scheme
  - {basis: "oaeg:2", solver: direct}                   # Table 1
  - {basis: "oaeg:2", solver: "block-jacobi:4"}         # merged once more
