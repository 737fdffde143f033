"""Step families on cells: difference schemes, seen through a group of step functions."""
