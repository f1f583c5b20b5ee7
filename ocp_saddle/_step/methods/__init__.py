"""The ways to solve the linear system of a step, one in each file."""
