"""The files that meshio makes, and facets in a second file."""

import json
import re
import sys

import pytest
import ufl
from mesh_files import PLATE, integral, write, write_msh
from test_mesh_files import BY_HAND, INLINE
from with_meshio import convert

from ocp_saddle import InputError
from ocp_saddle.geometry import read_mesh

GROUPS = """
Physical Surface(1) = {1}; Physical Surface(2) = {2};
Physical Curve("west", 4) = {5}; Physical Curve(5) = {7}; Physical Curve(6) = {6};
"""
APPLICATION = """
from ufl import TestFunction, dot, grad
import ocp_saddle as ocp

MESH, FACETS = "mesh.xdmf", "mf.xdmf"

def build(domain):
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, dx = TestFunction(u.function_space), domain.dx
    J = (u**2 + f**2) * dx + 3 * domain.ds(5)
    F = (dot(grad(u), grad(v)) + (u - f) * v) * dx
    return ocp.ControlProblem(objective=J, pde=F, state=u, control=f)
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return convert(write_msh(tmp_path_factory.mktemp("meshio") / "plate.msh", PLATE + GROUPS))


@pytest.mark.parametrize(
    ("cells", "facets"),
    [
        ("mesh", "mf.xdmf"),
        ("plain", "reordered_mf.xdmf"),
        ("floats", "plate.msh"),
        ("inline", "inline_mf.xdmf"),
        ("convert", None),
    ],
)
def test_groups_are_where_gmsh_put_them(folder, cells, facets):
    d = read_mesh(folder / f"{cells}.xdmf", facets=facets and folder / facets)
    x = ufl.SpatialCoordinate(d.mesh)[0]
    form = x * d.dx(2) + 10 * (1 + x) * d.ds(4) + 100 * x * d.ds(5) + 1000 * x("+") * d.dS(6)
    assert integral(form) == pytest.approx(1.5 + 10 + 200 + 1000, rel=1e-12)
    assert ("'west' (4)" in repr(d)) == (facets == "plate.msh")
    assert "h5py" not in sys.modules


def test_facets_without_nodes_use_those_of_the_mesh(folder, tmp_path):
    bare = re.sub("(?s)<Geometry.*</Geometry>", "", (folder / "inline_mf.xdmf").read_text())
    facets = write(tmp_path / "tags.xdmf", bare)
    domain = read_mesh(folder / "inline.xdmf", facets=facets)
    assert domain.mesh.geometry.x[:, 0].max() == 2
    assert integral(ufl.SpatialCoordinate(domain.mesh)[0] * domain.ds(5)) == pytest.approx(2)
    with pytest.raises(InputError, match=r"tags\.xdmf .* another mesh"):
        read_mesh(write(tmp_path / "square.xdmf", INLINE), facets=facets)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (INLINE.replace("0 0 1 1 0 1", "0 0 1 2 0 1"), r"another mesh: .* no node at \(2, 0, 1\)"),
        (INLINE.replace("2 2 0 1", "2 2 1 3"), "another mesh: 1 of its facets are no side"),
        (re.sub("(?s)<Attribute.*</Attribute>", "", INLINE), "no groups of facets"),
        ("", "is empty"),
    ],
    ids=["other nodes", "other diagonal", "no groups", "empty"],
)
def test_a_wrong_facet_file_is_refused_by_name(tmp_path, content, cause):
    mesh, facets = write(tmp_path / "square.xdmf", INLINE), write(tmp_path / "mf.xdmf", content)
    with pytest.raises(InputError, match=rf"facet file .*mf\.xdmf .*square\.xdmf: .*{cause}"):
        read_mesh(mesh, facets=facets)


def test_the_second_file_replaces_the_facet_groups(tmp_path):
    facets = write(tmp_path / "mf.xdmf", INLINE.replace("0 0 1 1 0 1", "0 0 0 1 0 0"))
    domain = read_mesh(write(tmp_path / "square.msh", BY_HAND), facets=facets)
    assert "cell groups 7, 8, 'domain'; facet groups 5, 'boundary'" in repr(domain)


def test_a_facet_file_is_no_mesh(folder):
    with pytest.raises(InputError, match=r"mf\.xdmf: it has no cells.*--facets"):
        read_mesh(folder / "inline_mf.xdmf")


def test_an_application_names_both_files(folder, mpirun):
    application = write(folder / "heater.py", APPLICATION)
    run = mpirun(2, "-m", "ocp_saddle", "solve", application, "--json")
    assert run.returncode == 0, run.stderr
    report = json.loads(run.stdout)
    assert report["objective"] == pytest.approx(3)
    assert report["command"]["facets"] == str(folder / "mf.xdmf")
