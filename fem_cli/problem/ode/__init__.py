"""ODE boundary value problems, as they are written on paper."""
