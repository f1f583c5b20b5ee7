"""Drawn fits of a few Constants to readings, in SI units.

`stated.py` writes a fit in UFL, as a user would. `simulation.py` writes the same finite elements
again in NumPy, so the reference shares no code with the solver, and no assembly with DOLFINx.
"""
