"""The problems of peers.py and scaling.py, and each contender's way to solve them.

These modules import DOLFINx only inside functions: the parent process must not start MPI.
"""
