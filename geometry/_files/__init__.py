"""Reads mesh files, and runs gmsh."""
