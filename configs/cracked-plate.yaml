# A strip with a crack across its middle is sheared out of its plane, which is mode III.
# Subject: Shapes and corners
# u is the displacement and G the shear modulus. At each tip u = u0 + A1 r^(1/2) cos(theta/2) + ...,
# and the stress intensity factor is K = G |A1| sqrt(pi/2).
# For a long strip K = tau sqrt(2 b tan(pi a / 2b)), so here |A1| = 0.00141047396.
parameters: {G: 80000, tau: 100, a: 0.5, b: 1}
problem:
  type: laplace
  domain:
    x: [-b, b]
    y: [-4*b, 4*b]
    cracks: [{from: [-a, 0], to: [a, 0], name: crack}]
  diffusion: G
  boundary:
    bottom: 0
    top: {neumann: tau}
    default: {neumann: 0}       # the sides and both faces of the crack are free

mesh: {size: 0.5}
basis: infinite:4

# Worth seeing: the tips hold ordinary triangles of any degree to a slow convergence of the energy.
# With infinite elements each two degrees bring some more digits of A1.
compare:
  basis: ["lagrange:2", "lagrange:6", "infinite:2", "infinite:4", "infinite:6"]
