"""The built-in domains, groups, refinement and interpolation to a refinement."""

import json
import math
import signal

from mpi4py import MPI  # isort: skip  (the DOLFINx wheel needs it first)

import dolfinx
import gmsh
import numpy as np
import pytest
import ufl

from ocp_saddle import InputError
from ocp_saddle._base import memory as _memory
from ocp_saddle._discrete.compat.mesh import cell_nodes
from ocp_saddle.geometry import Domain, unit_cube, unit_disc, unit_square
from ocp_saddle.geometry._domain import prolong
from ocp_saddle.geometry._refining.refinement import check_refinement as check_size

COMM = MPI.COMM_WORLD


def integral(form):
    return COMM.allreduce(dolfinx.fem.assemble_scalar(dolfinx.fem.form(form)))


def function(domain, family, degree):
    if family == "DG" and domain.mesh.topology.cell_name() in ("quadrilateral", "hexahedron"):
        family = "DQ"
    space = getattr(dolfinx.fem, "functionspace", dolfinx.fem.FunctionSpace)
    return dolfinx.fem.Function(space(domain.mesh, (family, degree)))


def count(domain, dim):
    return domain.mesh.topology.index_map(dim).size_global


def corners(domain):
    return domain.mesh.geometry.x[cell_nodes(domain.mesh)]


def facet_midpoints(domain, *groups):
    mesh, facets = domain.mesh, domain.facets(*groups)
    return dolfinx.mesh.compute_midpoints(mesh, mesh.topology.dim - 1, facets)


def halved_box(cell):
    """Cell group 7 is x < 1/2; facet groups 0 and -3 are x = 0 and x = 1/2."""
    kind = getattr(dolfinx.mesh.CellType, cell)
    if cell in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_unit_square(COMM, 4, 3, kind)
    else:
        mesh = dolfinx.mesh.create_unit_cube(COMM, 2, 2, 3, kind)
    dim = mesh.topology.dim
    cells = dolfinx.mesh.locate_entities(mesh, dim, lambda x: x[0] < 0.51)
    facets = dolfinx.mesh.locate_entities(
        mesh, dim - 1, lambda x: np.isclose(abs(x[0] - 0.25), 0.25)
    )
    mesh.topology.create_connectivity(dim - 1, dim)
    x = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)[:, 0]
    facets, x = (a[np.isclose(abs(x - 0.25), 0.25)] for a in (facets, x))
    values = np.where(x < 0.1, 0, -3).astype(np.int32)
    return Domain(
        mesh,
        dolfinx.mesh.meshtags(mesh, dim, cells, np.full(len(cells), 7, dtype=np.int32)),
        dolfinx.mesh.meshtags(mesh, dim - 1, facets, values),
    )


@pytest.mark.parametrize(("h", "divisions"), [(2**-4, 16), (1 / 49, 49), (0.3, 4), (5, 1)])
def test_square_is_the_uniform_right_triangle_mesh(h, divisions):
    square = unit_square(h)
    assert count(square, 0) == (divisions + 1) ** 2
    x = corners(square)[:, :, :2]
    lowest, highest = x.min(axis=1), x.max(axis=1)
    np.testing.assert_allclose(highest - lowest, 1 / divisions, rtol=1e-13)
    for end_of_diagonal in (lowest, highest):
        assert (x == end_of_diagonal[:, None]).all(axis=2).any(axis=1).all()


@pytest.mark.parametrize(
    ("build", "names"),
    [(unit_square, "left right bottom top"), (unit_cube, "left right front back bottom top")],
)
def test_sides_go_by_name_and_number(build, names):
    domain = build(0.25)
    dim = domain.mesh.topology.dim
    assert count(domain, 0) == 5**dim
    for index, name in enumerate(names.split()):
        midpoints = facet_midpoints(domain, name)
        assert len(midpoints) == (4 if dim == 2 else 32)
        np.testing.assert_allclose(midpoints[:, index // 2], index % 2)
        np.testing.assert_array_equal(domain.facets(name), domain.facets(index + 1))
    np.testing.assert_array_equal(domain.facets(), domain.facets(*names.split()))
    np.testing.assert_array_equal(domain.facets(), domain.facets("boundary"))
    assert len(domain.cells("domain")) == len(domain.cells()) == count(domain, dim)


def test_measures_mix_in_one_form():
    square = unit_square(0.25)
    x = ufl.SpatialCoordinate(square.mesh)
    form = 1 * square.ds + 10 * square.ds("left") + 100 * x[0] * square.ds("right", 4)
    assert integral(form + 1000 * square.dx("domain") + x[1] * ufl.ds) == pytest.approx(1166)
    assert integral(1 * square.ds("boundary", "left")) == pytest.approx(4)
    assert square.ds(("left", "top")) == square.ds(1, 4)


def test_quadrature_is_kept_when_a_measure_is_restricted():
    square = unit_square(5)
    x = ufl.SpatialCoordinate(square.mesh)
    assert integral(x[0] ** 2 * square.ds(degree=1)("top")) == pytest.approx(1 / 4)
    assert square.ds("top")(metadata={"quadrature_degree": 1}) == square.ds("top", degree=1)


def test_wrong_groups_are_refused():
    square = unit_square(0.25)
    with pytest.raises(InputError, match=r"facet group 'Left'.*'left' \(1\).*'boundary'"):
        square.ds("Left")
    with pytest.raises(InputError, match="cell group 3; the mesh has 'domain'"):
        square.cells(3)
    with pytest.raises(InputError, match="'left' has no facet in the interior"):
        square.dS("left")
    with pytest.raises(InputError, match="-3 has no facet on the boundary; use dS"):
        halved_box("triangle").ds(0, -3)


def test_tags_of_the_wrong_dimension_are_refused():
    mesh = unit_square(0.25).mesh
    first = np.zeros(1, dtype=np.int32)
    with pytest.raises(InputError, match="facet_tags must be MeshTags of dimension 1"):
        Domain(mesh, facet_tags=dolfinx.mesh.meshtags(mesh, 2, first, first))


@pytest.mark.parametrize("build", [unit_square, unit_disc, unit_cube])
def test_impossible_sizes_are_refused(build):
    for h in (0, -1, math.nan, math.inf, "0.1"):
        with pytest.raises(InputError, match="positive, finite number"):
            build(h)
    for h in (1e-7, 5e-324):
        with pytest.raises(InputError, match=r"nodes, which need about .* GB"):
            build(h)


def test_impossible_refinements_are_refused():
    square = unit_square(0.25)
    for times, cause in [(20, "GB"), (10**6, "GB"), (-1, "0, 1, 2"), (1.5, "0, 1, 2")]:
        with pytest.raises(InputError, match=cause):
            check_size(square.mesh, times)


def test_a_cgroup_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "limit").write_text("1000000\n")
    monkeypatch.setattr(_memory, "_limit_files", lambda: [tmp_path / "limit", tmp_path / "none"])
    with pytest.raises(InputError, match=r"there are 0\.001 GB"):
        unit_square(2**-4).refine()


def test_the_callers_gmsh_and_signal_handlers_are_left_alone():
    handler = signal.getsignal(signal.SIGINT)
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        assert count(unit_square(1 / 3), 0) == 16
        assert gmsh.model.getCurrent() == "mine"
        assert not gmsh.model.getEntities()
    finally:
        gmsh.finalize()
    assert signal.getsignal(signal.SIGINT) is handler


def test_disc_has_a_centre_and_stays_round():
    disc, errors = unit_disc(0.3), []
    for _ in range(3):
        radii = np.linalg.norm(disc.mesh.geometry.x, axis=1)
        assert radii.min() == 0
        assert np.sum(abs(radii - 1) < 1e-12) == len(disc.facets("boundary"))
        errors.append(math.pi - integral(1 * disc.dx))
        disc = disc.refine()
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.01)


def test_refining_the_cube_gives_the_finer_cube():
    refined, direct = (
        np.unique(corners(cube).sum(axis=1), axis=0)
        for cube in (unit_cube(0.25).refine(), unit_cube(0.125))
    )
    np.testing.assert_array_equal(refined, direct)


def test_tetrahedra_keep_their_quality():
    def worst_quality(domain):
        x = corners(domain)
        longest = np.linalg.norm(x[:, :, None] - x[:, None], axis=3).max(axis=(1, 2))
        return np.min(abs(np.linalg.det(x[:, 1:] - x[:, :1])) / longest**3)

    mesh = dolfinx.mesh.create_unit_cube(COMM, 1, 1, 1)
    mesh.geometry.x[:] += np.random.default_rng(1).uniform(-0.25, 0.25, (8, 3))
    domain = Domain(mesh)
    initial = worst_quality(domain)
    for _ in range(4):
        domain = domain.refine()
    assert worst_quality(domain) > 0.7 * initial


def check_refinement(cell):
    coarse = halved_box(cell).refine()
    fine = coarse.refine()
    dim = fine.mesh.topology.dim
    assert count(fine, dim) == 2**dim * count(coarse, dim)
    x = ufl.SpatialCoordinate(fine.mesh)[0]
    form = x * fine.dx(7) + 10 * (1 + x) * fine.ds(0) + 100 * x("+") * fine.dS(-3) + 1e3 * fine.ds
    assert integral(form) == pytest.approx(0.125 + 10 + 50 + 2e3 * dim, rel=1e-12)
    for family, degree in [("Lagrange", 1), ("Lagrange", 2), ("DG", 1), ("DG", 0)]:
        source, target, exact = (function(d, family, degree) for d in (coarse, fine, fine))
        for u in (source, exact):
            u.interpolate(
                lambda x, p=degree: (x[0] + 2 * x[1] - x[2]) ** p if p else 1.0 * (x[0] < 0.5)
            )
        prolong(fine, source, target)
        np.testing.assert_allclose(target.x.array, exact.x.array, atol=1e-13)
    return fine


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_refinement_keeps_groups_and_functions(cell):
    assert check_refinement(cell).mesh.topology.cell_name() == cell


def test_snapped_nodes_take_values_from_their_edge():
    coarse = unit_disc(0.3)
    fine = coarse.refine()
    source, target = function(coarse, "Lagrange", 1), function(fine, "Lagrange", 1)
    source.interpolate(lambda x: x[0] ** 2 + x[1] ** 2)
    prolong(fine, source, target)
    rim = dolfinx.fem.locate_dofs_topological(target.function_space, 1, fine.facets())
    np.testing.assert_allclose(target.x.array[rim], 1, rtol=1e-12)
    with pytest.raises(InputError, match="not on the mesh that was refined"):
        prolong(fine, target, target)


def fingerprints():
    """Sums that change if a cell moves, or changes its number or the order of its vertices."""
    sums = []
    for domain in (unit_square(5), unit_disc(0.3), unit_cube(0.25)):
        domain = domain.refine().refine()
        topology = domain.mesh.topology
        owned = topology.index_map(topology.dim).size_local
        assert owned <= 1.1 * count(domain, topology.dim) / COMM.size
        x = corners(domain)[:owned] @ [1, 2, 4]
        weights = np.outer(topology.original_cell_index[:owned], 1 + np.arange(x.shape[1]))
        sums += [COMM.allreduce(np.sum(weights * x**2)), integral(1 * domain.dS + 9 * domain.ds(1))]
    return sums


def test_three_ranks_give_the_same_meshes(mpirun):
    run = mpirun(3, __file__)
    assert run.returncode == 0, run.stderr
    assert json.loads(run.stdout.splitlines()[-1]) == pytest.approx(fingerprints(), rel=1e-12)


if __name__ == "__main__":
    check_refinement("hexahedron")
    found = fingerprints()
    if COMM.rank == 0:
        print(json.dumps(found))
