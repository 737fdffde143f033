# A steel pipe in a jacket of mineral wool, drawn with true circles. `pipe` has it as a Gmsh file.
parameters:
  steel: 45
  wool: 0.04
  # The heat that leaves per radian, through three resistances in series.
  flow: (150 - 20)/(log(0.06/0.05)/steel + log(0.1/0.06)/wool + 1/(10*0.1))

problem:
  type: laplace
  domain:
    circle: {center: [0, 0], radius: 0.1}
    edges: [skin]
    holes: [{circle: {center: [0, 0], radius: 0.05}, edges: [bore]}]
    materials:
      steel: {circle: {center: [0, 0], radius: 0.06}}
  diffusion: {steel: steel, default: wool}
  boundary:
    bore: 150
    skin: {robin: {a: 10, g: 10*20}}            # air at 20 degrees
  exact:
    steel: 150 - flow*log(r/0.05)/steel
    default: 20 + flow*(1/(10*0.1) + log(0.1/r)/wool)

basis: lagrange:2
mesh: {size: 0.025}
probes: [[0.1, 0]]

# Worth seeing: the cells follow the circles, so each degree gains an order.
compare:
  basis: [hat, "lagrange:2", "lagrange:3"]
  mesh.refine: [0, 1, 2]
