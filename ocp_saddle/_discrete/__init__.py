"""From UFL to arrays and matrices: checks, derivatives, compilation, assembly, DOLFINx's releases.

The solver sees the entries of arrays; only this package knows which node an entry belongs to.
"""
