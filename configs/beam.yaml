# A stepped cantilever on an elastic bed, by its deflection w and its bending moment M.
# The stiffness jumps halfway. `fem compare` shows the order 2k of collocation:k at the nodes.
parameters: {bed: 20, load: 1}
problem:
  type: ode
  domain: {x: [0, 1]}
  equations:
    - if(x < 0.5, 2, 1)*w'' = M
    - M'' + bed*w = load
  boundary: {left: [w = 0, w' = 0], right: [M = 0, M' = 0]}
mesh: {cells: 8}
probes: [1]
compare:
  basis: [collocation:1, collocation:2, collocation:3]
  mesh.cells: [4, 8, 16]
