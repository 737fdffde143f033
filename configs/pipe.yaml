# A Gmsh mesh with two materials: a quarter of a steel pipe in a jacket of mineral wool.
# The physical groups of pipe.msh name the boundaries and select the conductivity.
# The mesh comes from: gmsh -2 pipe.geo
parameters:
  steel: 45
  wool: 0.04
  # The heat that leaves per radian, through three resistances in series.
  flow: (150 - 20)/(log(0.06/0.05)/steel + log(0.1/0.06)/wool + 1/(10*0.1))

problem:
  type: laplace
  domain: {file: pipe.msh}
  diffusion: {steel: steel, default: wool}
  boundary:
    bore: 150
    outer skin: {robin: {a: 10, g: 10*20}}      # air at 20 degrees
    default: {neumann: 0}                       # the two cuts, which are in no group
  exact:
    steel: 150 - flow*log(r/0.05)/steel
    default: 20 + flow*(1/(10*0.1) + log(0.1/r)/wool)

basis: lagrange:2
probes: [[0.1, 0]]

# Worth seeing: how warm the skin gets (the probe) as the jacket conducts more. Quadratics gain
# nothing over hats here, since what is left of the error is that of the file's straight edges.
# `fem init lagged-pipe` has true circles, on which they win.
compare:
  parameters.wool: [0.04, 0.4, 4]
  basis: [hat, "lagrange:2"]
