# Step functions on a curved region: a uniformly heated disc whose rim loses heat to the air.
parameters: {R: 0.9, a: 2}

problem:
  type: poisson
  domain: {x: [-1, 1], y: [-1, 1], inside: x^2 + y^2 < R^2}
  source: 4
  boundary:
    curve: {robin: {a: a, g: 0}}        # du/dn + a u = 0
  exact: R^2 - r^2 + 2*R/a

mesh: {cells: 64}
basis: oaeg
solver: {method: gmres, preconditioner: multigrid}

# Worth seeing: the paper's treatment of the curve (ghost) against cut cells (face).
compare:
  basis.closure: [ghost, face]
  mesh.cells: [16, 64, 256]
