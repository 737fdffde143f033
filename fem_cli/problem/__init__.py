"""The equation, its domain and its boundary conditions, with no thought of how to solve them."""
