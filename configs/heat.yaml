# A slab at temperature 1 whose faces are put into a bath at 0.
# The problem of Kosachev, Koshevoy and Podgorny.
problem:
  type: heat
  domain: {x: [-1, 1]}
  initial: 1
  boundary: {default: 0}
  exact: sum(4/pi*(-1)^k/(2*k + 1)*cos((2*k + 1)*pi*x/2)*exp(-((2*k + 1)*pi/2)^2*t), k, 0, 200)

mesh: {cells: 32}
basis: lagrange:3               # fine enough in space that the time step's error shows
time:
  end: 0.5
  steps: 40
  snapshots: [0.05, 0.1, 0.25, 0.5]
probes: [0]

# Worth seeing: backward Euler is first order in the step, and the other two are second.
# The start is rough, so Crank-Nicolson begins with four damping half-steps by itself.
compare:
  time.scheme: [backward-euler, crank-nicolson, bdf2]
  time.steps: [10, 20, 40, 80]
