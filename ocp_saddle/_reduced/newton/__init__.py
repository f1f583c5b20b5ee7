"""Gauss-Newton and Newton steps within the bounds and the linearised constraints."""
