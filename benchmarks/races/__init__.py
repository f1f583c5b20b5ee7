"""The problems of inversions.py and layouts.py, and textbook methods for them, written by hand.

The hand-written methods run on one rank, with DOLFINx's assembly and sparse factorisations.
"""
