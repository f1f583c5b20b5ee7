"""Drawn problems with several fields, controls, time steps and terms.

A seed gives a `Sketch` in pure numbers. `stated.py` turns it into a ControlProblem in physical
units, and `program.py` into a nonlinear program that owes the solver nothing.
"""
