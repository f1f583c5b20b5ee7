"""Errors, reductions, signals, `Scope`, and algebra on the arrays of a rank's own entries.

Imports no other package, and neither DOLFINx nor UFL.
"""
