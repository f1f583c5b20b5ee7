"""Uniform refinement of a mesh, and the transfer of fields to the finer one."""
