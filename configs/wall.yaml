# The corner of a brick wall with foam on its outside, seen from above. Metres, watts and degrees.
parameters: {foam: 0.11}                        # its thickness

problem:
  type: laplace
  domain:
    polygon: [[0, 0], [1.3, 0], [1.3, 0.3], [0.3, 0.3], [0.3, 1.3], [0, 1.3]]
    edges: [outside, cut, inside, inside, cut, outside]
    materials:
      brick: {x: [foam, 2], y: [foam, 2]}       # clipped to the wall
  diffusion: {brick: 0.8, default: 0.035}
  boundary:
    outside: {robin: {a: 25, g: 25*(-5)}}       # air at -5 degrees
    inside: {robin: {a: 7.7, g: 7.7*20}}        # air at 20 degrees
    cut: {neumann: 0}

basis: lagrange:2
mesh: {size: 0.04}
probes: [[0.3, 0.3], [1.3, 0.3]]

# Worth seeing: the room's corner (the first probe) is colder than its flat wall (the second).
# The mesh follows the foam even when that is a millimetre thick.
compare:
  parameters.foam: [0.001, 0.02, 0.11]
