# Kosachev, Koshevoy and Podgorny: a slab cools from 1, with the hats of their (2) written in step
# functions, the sweep method and explicit Euler. (15) implies the slab [-1, 1]; n inner nodes are n + 1 cells.
name: paper-slab
problem:
  type: heat
  domain: {x: [-1, 1]}
  initial: 1
  boundary: {default: 0}
  exact: sum(4/pi*(-1)^k/(2*k + 1)*cos((2*k + 1)*pi*x/2)*exp(-((2*k + 1)*pi/2)^2*t), k, 0, 100)
mesh: {cells: 8}
basis:
  family: formula
  shape: (heaviside(d + h) - heaviside(d))*(d + h)/h + (heaviside(d) - heaviside(d - h))*(h - d)/h
solver: thomas
time: {end: 2, step: 0.001, scheme: euler, mass: consistent, initial: project}
