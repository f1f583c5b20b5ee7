"""Drawn surveys: fits to several experiments, with wells, loggers, gauges and measured totals.

`stated.py` writes a survey in UFL and SI units, as a user would. `simulation.py` writes it again in
NumPy and pure numbers, on the finite elements of `fits`. It is judged as a fit is.
"""
