"""Evaluates a UFL expression at points of the mesh, with NumPy and no compiler."""
