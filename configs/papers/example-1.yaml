# Hayotov and Doniyorov, Example 1, with 6 and 11 basis functions. The paper gives no omega; this is 1.
name: paper-example-1
problem:
  type: bvp
  domain: {x: [0, 1]}
  diffusion: x^2
  reaction: 2
  source: -4*x^2
  boundary: {default: 0}
  exact: x^2 - x
compare:
  basis: [hat, "trig:1", "optimal-spline:1"]
  mesh.cells: [5, 10]
