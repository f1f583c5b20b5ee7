"""Reading meshes. gmsh and DOLFINx write the files here."""

import math
import re

import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx.io import XDMFFile
from mesh_files import PLATE, integral, write, write_msh

from ocp_saddle import InputError
from ocp_saddle.geometry import read_mesh

GROUPS = """
Physical Surface("all", 1) = {1, 2}; Physical Surface("côté droit", 2) = {2};
Physical Curve("ends", 1) = {5, 7}; Physical Curve(8) = {7}; Physical Curve("seam", 3) = {6};
Physical Point("far") = {7};
"""
ROUND = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.5; Mesh.ElementOrder = 2;\n'
CURVED = {
    "triangle": (ROUND + "Disk(1) = {0, 0, 0, 1};", math.pi),
    "quadrilateral": (ROUND + "Disk(1) = {0, 0, 0, 1}; Mesh.SubdivisionAlgorithm = 1;", math.pi),
    "tetrahedron": (ROUND + "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1};", math.pi),
    "hexahedron": (
        ROUND + "Disk(1) = {0, 0, 0, 1}; Mesh.RecombineAll = 1; Mesh.RecombinationAlgorithm = 3;"
        "Extrude {0, 0, 1} { Surface{1}; Layers{2}; Recombine; }",
        math.pi,
    ),
}
# As other programs write it: node numbers with gaps, and all elements in one entity.
BY_HAND = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
1 5 "entrée"
$EndPhysicalNames
$Nodes
5
10 0 0 0
7 1 0 0
900 1 1 0
4 0 1 0
5 3 3 3
$EndNodes
$Elements
4
1 1 2 5 0 10 7
2 1 2 6 0 7 900
3 2 2 7 0 10 7 900
4 2 2 8 0 10 4 900
$EndElements
"""
INLINE = """<Xdmf Version="3.0"><Domain><Grid Name="Grid">
<Geometry GeometryType="XYZ">
<DataItem Dimensions="4 3">0 0 1 1 0 1 1 1 1 0 1 1</DataItem></Geometry>
<Topology TopologyType="Mixed">
<DataItem Dimensions="12">2 2 0 1 4 0 1 2 4 0 2 3</DataItem></Topology>
<Attribute Name="gmsh:physical" Center="Cell">
<DataItem DataType="Int" Dimensions="3">5 7 8</DataItem></Attribute>
</Grid></Domain></Xdmf>"""


def write_xdmf(file, domain, encoding="HDF5", facets=None):
    mesh = domain.mesh
    mesh.name = "any name"
    with XDMFFile(mesh.comm, str(file), "w", getattr(XDMFFile.Encoding, encoding)) as xdmf:
        xdmf.write_mesh(mesh)
        if facets is not None:
            values = np.full(len(facets), 4, dtype=np.int32)
            tags = dolfinx.mesh.meshtags(mesh, mesh.topology.dim - 1, facets, values)
            try:
                xdmf.write_meshtags(tags, mesh.geometry)
            except TypeError:  # DOLFINx 0.5
                xdmf.write_meshtags(tags)
    return file


def check_plate(plate):
    assert plate.mesh.geometry.dim == 2
    x = ufl.SpatialCoordinate(plate.mesh)[0]
    assert integral(x * plate.dx("all") + 10 * x * plate.dx("côté droit")) == pytest.approx(17)
    assert integral(1 * plate.ds("ends", 8) + 10 * x * plate.ds(8)) == pytest.approx(22)
    assert integral(x("+") * plate.dS("seam")) == pytest.approx(1)


def check_refusal(file, cause, capfd):
    with pytest.raises(InputError, match=cause) as refusal:
        read_mesh(file)
    assert str(file) in str(refusal.value)
    assert "\n" not in str(refusal.value)
    assert capfd.readouterr() == ("", "")


@pytest.fixture(scope="module")
def plate(tmp_path_factory):
    return read_mesh(write(tmp_path_factory.mktemp("plate") / "plate.geo", PLATE + GROUPS))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_msh_with_overlapping_and_interior_groups(tmp_path, version, binary, capfd):
    file = write_msh(tmp_path / "plate.msh", PLATE + GROUPS, version, binary)
    domain = read_mesh(file.rename(tmp_path / "ma pièce.MSH"))
    assert capfd.readouterr() == ("", "")
    check_plate(domain)


@pytest.mark.parametrize(
    ("version", "binary", "old_style"),
    [(2.2, False, 1), (2.2, True, 1), (2.2, False, 0), (4.1, False, 1)],
)
def test_partitioned_msh(tmp_path, plate, version, binary, old_style):
    script = f"{PLATE}{GROUPS}Mesh.PartitionOldStyleMsh2 = {old_style};"
    domain = read_mesh(write_msh(tmp_path / "plate.msh", script, version, binary, 3))
    assert len(domain.facets("ends")) == len(plate.facets("ends"))
    check_plate(domain)
    assert repr(domain) == repr(plate)


def test_geo_and_its_refinement(plate):
    check_plate(plate)
    check_plate(plate.refine())
    with pytest.raises(InputError, match=r"has 'ends' \(1\), 'seam' \(3\), 8, 'boundary'"):
        plate.ds("inlet")


@pytest.mark.parametrize(("extra", "area"), [("", 2), ("Physical Surface(1) = {2};", 1)])
def test_geo_gives_the_cells_that_gmsh_would_save(tmp_path, extra, area):
    domain = read_mesh(write(tmp_path / "pièce 1.GEO", PLATE + extra))
    assert integral(1 * domain.dx) == pytest.approx(area)


@pytest.mark.parametrize(
    "content",
    [
        BY_HAND.replace("\n", "\r\n").encode("utf-8-sig"),
        BY_HAND.encode("utf-16"),
        ("$Comments\nmine\n$EndComments\n\n" + BY_HAND.strip()).encode("cp1252"),
    ],
    ids=["windows", "utf-16", "comments"],
)
def test_msh_from_other_programs(tmp_path, content):
    domain = read_mesh(write(tmp_path / "square.msh", content))
    assert len(domain.mesh.geometry.x) == 4
    assert [len(domain.facets("entrée")), len(domain.facets(6)), len(domain.cells(8))] == [1, 1, 1]


@pytest.mark.parametrize("cell", CURVED)
def test_second_order_cells_keep_their_curves(tmp_path, cell):
    script, exact = CURVED[cell]
    domain = read_mesh(write_msh(tmp_path / "round.msh", script))
    assert domain.mesh.topology.cell_name() == cell
    measure = integral(1 * domain.dx(degree=6))
    assert measure == pytest.approx(exact, rel=1e-3)
    copy = read_mesh(write_xdmf(tmp_path / "round.xdmf", domain))
    assert integral(1 * copy.refine().dx(degree=6)) == pytest.approx(measure, rel=1e-12)


def test_a_surface_that_is_not_level_keeps_three_coordinates(tmp_path):
    tilted = BY_HAND.replace("900 1 1 0", "900 1 1 1").replace("7 1 0 0", "7 1 0 1")
    domain = read_mesh(write(tmp_path / "tilted.msh", tilted))
    assert integral(1 * domain.refine().dx) == pytest.approx(math.sqrt(2))


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
def test_xdmf_with_tags(tmp_path, plate, encoding):
    file = write_xdmf(tmp_path / "plate.xdmf", plate, encoding, plate.facets("ends"))
    domain = read_mesh(file.rename(tmp_path / "ma pièce.XDMF"))
    assert integral(1 * domain.dx + 10 * domain.ds(4)) == pytest.approx(22)


def test_xdmf_with_lines_and_cells_in_one_grid(tmp_path):
    domain = read_mesh(write(tmp_path / "square.xdmf", INLINE))
    assert integral(1 * domain.dx(8) + 10 * domain.ds(5)) == pytest.approx(10.5)


@pytest.mark.parametrize("kind", ['Type="Vector"', 'AttributeType="Vector"', ""])
def test_a_vector_of_integers_is_no_group(tmp_path, kind):
    vector = (
        f'<Attribute Name="axis" Center="Cell" {kind}>'
        '<DataItem DataType="Int" Dimensions="3 3">1 0 0 1 0 0 0 1 0</DataItem></Attribute>'
    )
    text = INLINE.replace('<Attribute Name="gmsh:physical"', vector + '<Attribute Name="tags"')
    domain = read_mesh(write(tmp_path / "square.xdmf", text))
    assert integral(1 * domain.dx(8) + 10 * domain.ds(5)) == pytest.approx(10.5)


def test_a_polyline_is_a_chain_of_facets(tmp_path):
    text = INLINE.replace('"12">2 2 0 1 ', '"17">2 3 0 1 2 2 2 2 3 ')
    domain = read_mesh(write(tmp_path / "square.xdmf", text.replace('"3">5 7', '"4">5 6 7')))
    assert integral(1 * domain.ds(5) + 10 * domain.ds(6)) == pytest.approx(12)


@pytest.mark.parametrize("line", ["0 1 3", "0 3 1"])
def test_a_polyline_may_list_the_middle_of_a_curved_edge(tmp_path, line):
    text = INLINE.replace('"4 3">0 0 1 1 0 1 1 1 1 0 1 1', '"6 2">0 0 2 0 0 2 1 0 1 1 0 1')
    text = text.replace("XYZ", "XY").replace('"3">5 7 8', '"2">5 7')
    text = text.replace("2 2 0 1 4 0 1 2 4 0 2 3", f"2 3 {line} 36 0 1 2 3 4 5")
    assert integral(1 * read_mesh(write(tmp_path / "one.xdmf", text)).ds(5)) == pytest.approx(2)


def with_attributes(*attributes):
    """INLINE with other cell data, each given by its DataItem's settings and its numbers."""
    text = "".join(
        f'<Attribute Name="a" Center="Cell"><DataItem Dimensions="3" {kind}>{numbers}</DataItem>'
        "</Attribute>"
        for kind, numbers in attributes
    )
    return re.sub("(?s)<Attribute.*</Attribute>", text, INLINE)


@pytest.mark.parametrize(
    ("attributes", "groups"),
    [
        ([("", "5.0 7.0 8e0")], "7, 8, "),
        ([('DataType="Float"', "5 7 8")], "7, 8, "),
        ([("", "0.5 7 8")], ""),
        ([("", "nan 7 1e300")], ""),
        ([("", "0.5 1 2"), ('NumberType="Float"', "5 7 8")], "7, 8, "),
        ([("", "1 1 1"), ('DataType="Int"', "5 7 8")], "7, 8, "),
        ([('DataType="Float" Format="Binary"', "density.bin")], ""),
    ],
)
def test_whole_floats_are_groups_and_other_floats_are_not(tmp_path, attributes, groups):
    domain = read_mesh(write(tmp_path / "square.xdmf", with_attributes(*attributes)))
    assert f"cell groups {groups}'domain'" in repr(domain)


FAULTS = {
    "empty.msh": ("", "is empty"),
    "square.vtu": (BY_HAND, r"must end in \.msh, \.geo or \.xdmf"),
    "nodes.msh": (BY_HAND[: BY_HAND.index("$Elements")], "no cells"),
    "lines.msh": (re.sub("(?m)^([34]) 2 2 (.*) 900", r"\1 1 2 \2", BY_HAND), "Physical Surface"),
    "mixed.msh": (BY_HAND.replace("4 2 2 8 0 10", "4 3 2 8 0 5 10"), "mixed cell types"),
    "lost.msh": (BY_HAND.replace("10 4 900", "10 4 901"), "node.* 901"),
    "flat.msh": (BY_HAND.replace("4 0 1 0", "4 2 2 0"), "collapsed"),
    "nan.msh": (BY_HAND.replace("4 0 1 0", "4 nan 1 0"), "not finite"),
    "branch.msh": (BY_HAND.replace("2 1 2 6 0 7", "2 2 2 6 0 10 5"), "more than two"),
    "typo.geo": ("Point(1) = {0, 0;\n", "line 1.*syntax error"),
    "wide.geo": (PLATE.encode("utf-16"), "save it as UTF-8"),
    "legacy.geo": ((PLATE + GROUPS).encode("cp1252"), "droit.*UTF-8"),
    "exit.geo": (PLATE + "Exit;\n", "exited before"),
    "quad8.geo": (CURVED["quadrilateral"][0] + "Mesh.SecondOrderIncomplete = 1;\n", "8 nodes"),
    "cut.xdmf": (INLINE[:200], "cut off"),
    "none.xdmf": ("<Xdmf><Domain/></Xdmf>", "no cells"),
    "half.xdmf": (INLINE.replace("5 7 8", "5 7.5 8"), "not whole"),
    "bare.xdmf": (re.sub("(?s)<Geometry.*</Geometry>", "", INLINE), "no nodes"),
    "short.xdmf": (INLINE.replace("0 2 3<", "0 2<"), "11 numbers"),
    "lost.xdmf": (INLINE.replace("0 2 3<", "0 2 4<"), "node that does not exist"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_faulty_files_are_refused_in_one_line(tmp_path, name, capfd):
    content, cause = FAULTS[name]
    check_refusal(write(tmp_path / name, content), cause, capfd)


def test_missing_files_are_refused(tmp_path, capfd):
    check_refusal(tmp_path / "absent.msh", "no such file", capfd)
    check_refusal(tmp_path, "not a file", capfd)


@pytest.mark.parametrize("binary", [False, True])
def test_msh_cut_off_anywhere_is_refused(tmp_path, binary, capfd):
    whole = write_msh(tmp_path / "plate.msh", PLATE + GROUPS, binary=binary).read_bytes()
    for length in range(25, len(whole) - 1, 23):
        check_refusal(write(tmp_path / "cut.msh", whole[:length]), "cut off", capfd)


def test_damaged_hdf5_is_refused(tmp_path, plate, capfd):
    file, data = write_xdmf(tmp_path / "plate.xdmf", plate), tmp_path / "plate.h5"
    other = write(tmp_path / "other.xdmf", file.read_text().replace("/geometry<", "/nodes<"))
    check_refusal(other, "plate.h5 has no array of numbers called .*/nodes", capfd)
    write(data, data.read_bytes()[:2000])
    check_refusal(file, "plate.h5 is damaged", capfd)
    data.unlink()
    check_refusal(file, "plate.h5 is missing", capfd)


def test_msh_is_never_run(tmp_path, capfd):
    trace = tmp_path / "trace"
    script = f'Printf("ran") > "{trace}";\n'
    check_refusal(write(tmp_path / "script.msh", script + BY_HAND), "MeshFormat", capfd)
    write(tmp_path / "square.msh.opt", script)
    read_mesh(write(tmp_path / "square.msh", BY_HAND + script))
    assert not trace.exists()
    read_mesh(write(tmp_path / "script.geo", PLATE + script))
    assert trace.exists()


ON_EVERY_RANK = """
import sys
from ocp_saddle import InputError
from ocp_saddle.geometry import read_mesh
from dolfinx.fem import assemble_scalar, form
from mpi4py import MPI
try:
    read_mesh(sys.argv[1])
except InputError as error:
    refusals = MPI.COMM_WORLD.gather("cut off" in str(error))
d = read_mesh(sys.argv[2])
total = assemble_scalar(form(1 * d.dx(2) + 10 * d.ds("ends") + 100 * d.dS("seam")))
total = MPI.COMM_WORLD.reduce(total)
if total:
    print(refusals, round(total, 9))
"""


def test_two_ranks_share_the_groups_and_the_refusals(tmp_path, mpirun):
    cut = write(tmp_path / "cut.msh", BY_HAND[:-20])
    run = mpirun(2, "-c", ON_EVERY_RANK, cut, write_msh(tmp_path / "plate.msh", PLATE + GROUPS))
    assert run.returncode == 0, run.stderr
    assert run.stdout.splitlines()[-1] == "[True, True] 121.0"
