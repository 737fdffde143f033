name: format-1
parameters: {}
problem:
  type: heat
  domain:
    x: [0.0, 1.0]
  boundary:
    default: {dirichlet: 0}
  diffusion: 1
  source: 0
  reaction: 0
  capacity: 1
  initial: auto
  exact: sin(pi*x)*exp(-pi^2*t)
mesh: {cells: 16, shape: box, refine: 0}
basis: {family: hat}
solver:
  method: jacobi
  tolerance: 1.0e-10
  max_iterations: 1000000
  stop: residual
  measure: {spectral_radius: true, condition_number: false}
time:
  end: 0.1
  steps: 20
  scheme: crank-nicolson
  mass: consistent
  initial: project
  smooth_start: auto
  allow_unstable: false
  snapshots: [0.05]
probes: [0.5]
norm: auto
compare:
  basis: ['oaeg:2']
  mesh.cells: [4, 8, 16]
