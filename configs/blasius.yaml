# Blasius' boundary layer on a flat plate, as it is written on paper.
# With no mesh, the run adapts to eight digits. The second derivative at the wall is 0.33205734.
problem:
  type: ode
  domain: {x: [0, 14]}
  equations: [2*f''' + f*f'' = 0]
  boundary: {left: [f = 0, f' = 0], right: [f' = 1]}
probes: [0]
