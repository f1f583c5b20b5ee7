"""Mesh files for the tests, written by gmsh."""

import contextlib

import dolfinx
import gmsh

# Two unit squares side by side at z = 2, one of them clockwise, and a point that no cell uses.
PLATE = """
Point(1) = {0, 0, 2}; Point(2) = {1, 0, 2}; Point(3) = {2, 0, 2}; Point(7) = {9, 9, 9};
Point(4) = {0, 1, 2}; Point(5) = {1, 1, 2}; Point(6) = {2, 1, 2};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {4, 5}; Line(4) = {5, 6};
Line(5) = {1, 4}; Line(6) = {2, 5}; Line(7) = {3, 6};
Curve Loop(1) = {1, 6, -3, -5}; Plane Surface(1) = {1};
Curve Loop(2) = {6, 4, -7, -2}; Plane Surface(2) = {2};
Mesh.MeshSizeMax = 0.4;
"""


def integral(form):
    return dolfinx.fem.assemble_scalar(dolfinx.fem.form(form))


def write(file, content):
    file.write_bytes(content if isinstance(content, bytes) else content.encode())
    return file


@contextlib.contextmanager
def gmsh_session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def write_msh(file, script, version=4.1, binary=False, partitions=0):
    with gmsh_session():
        gmsh.open(str(write(file.with_suffix(".geo"), script + "\n")))
        gmsh.model.mesh.generate(3)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(file))
    return file
