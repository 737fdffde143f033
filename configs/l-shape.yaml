# Helmholtz's equation, -lap u + u = 0, on an L whose re-entrant corner is at the origin.
# The setting of Ying's paper. Near the corner u = 1/2 + r^(2/3) cos(2 theta/3) + ...
problem:
  type: helmholtz
  domain:
    polygon: [[0, 0], [1, 0], [1, 1], [-1, 1], [-1, -1], [0, -1]]
    edges: [side, far, far, far, far, side]     # edge k joins vertex k to the next
  reaction: 1
  boundary: {side: {neumann: 0}, far: auto}     # auto takes the value from exact
  exact: besseli(0, r)/2 + gamma(5/3)*2^(2/3)*besseli(2/3, r)*cos(2*theta/3)

mesh: {size: 0.5, refine: 2}
basis: infinite

# Worth seeing: the corner holds hats to order 2/3 in H1. Infinite elements bring order 1 back,
# and give the strength of the singularity, A1, whose true value is 1.
norm: h1
compare:
  basis: [hat, infinite]
  mesh.refine: [1, 2, 3, 4]
