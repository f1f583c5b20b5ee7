"""Rectangles, boxes, and groups that are chosen by a callable."""

import mesh_files
import numpy as np
import pytest
from dense_reference import rerun_on_two_ranks
from dolfinx.mesh import compute_midpoints
from mpi4py import MPI

from ocp_saddle import InputError
from ocp_saddle.geometry import box, rectangle, unit_cube, unit_disc, unit_interval, unit_square


def integral(form):
    return MPI.COMM_WORLD.allreduce(mesh_files.integral(form))


def middles(domain, dim, entities):
    """Of the entities on all ranks, each once and sorted."""
    own = entities[entities < domain.mesh.topology.index_map(dim).size_local]
    domain.mesh.topology.create_connectivity(dim, domain.mesh.topology.dim)
    found = compute_midpoints(domain.mesh, dim, own) if len(own) else np.zeros((0, 3))
    return sorted(map(tuple, np.concatenate(MPI.COMM_WORLD.allgather(found)).round(9).tolist()))


def facets(domain, *groups):
    return middles(domain, domain.mesh.topology.dim - 1, domain.facets(*groups))


def cells(domain):
    return middles(domain, domain.mesh.topology.dim, domain.cells())


@pytest.mark.parametrize(
    ("shape", "unit", "dim"), [(rectangle, unit_square, 2), (box, unit_cube, 3)]
)
def test_unit_corners_give_the_unit_shape(shape, unit, dim):
    made, expected = shape([0] * dim, [1] * dim, 0.5), unit(0.5)
    assert repr(made) == repr(expected)
    assert cells(made) == cells(expected)
    for number in range(1, 2 * dim + 1):
        assert facets(made, number) == facets(expected, number)


def test_each_side_of_a_box_has_its_own_divisions():
    brick = box((-1, 2, 0), (0.2, 2.1, 0.5), 0.4)
    assert len(cells(brick)) == 6 * (3 * 1 * 2)
    assert integral(1 * brick.dx) == pytest.approx(1.2 * 0.1 * 0.5)
    assert {x for x, _, _ in facets(brick.refine(), "right")} == {0.2}


@pytest.mark.parametrize("below", [np.less, np.less_equal])
def test_groups_overlap_and_survive_refinement(below):
    plate = (
        rectangle((0, 0), (2, 1), 0.25)
        .mark("inlet", lambda x: np.isclose(x[0], 0) & below(x[1], 0.5))
        .mark("lid", lambda x: np.isclose(x[1], 1))
        .mark("near", lambda x: below(x[0], 0.5))
        .mark("seam", lambda x: np.isclose(x[0], 1))
        .mark("heater", lambda x: below(x[0], 0.5), cells=True)
        .mark("rest", lambda x: x[0] > 0.25, cells=True)
    )
    assert "'inlet' (5)" in repr(plate)
    for domain, h in ((plate, 0.25), (plate.refine(), 0.125)):
        lengths = {"inlet": 0.5, "left": 1, "near": 2, "seam": 1, "boundary": 6}
        assert {name: h * len(facets(domain, name)) for name in lengths} == lengths
        assert facets(domain, "lid") == facets(domain, "top")
        sizes = 1 * domain.ds("top") + 10 * domain.dS("seam") + 100 * domain.dx("heater")
        assert integral(sizes) == pytest.approx(2 + 10 + 50)


@pytest.mark.parametrize("shape", [unit_square, unit_cube])
def test_two_walls_do_not_hold_the_facet_across_their_corner(shape):
    domain = shape(0.5).mark("walls", lambda x: np.isclose(x[0], 0) | np.isclose(x[1], 1))
    other = "top" if shape is unit_square else "back"
    assert facets(domain, "walls") == facets(domain, "left", other)


def test_a_marked_disc_stays_round_and_its_inside_stays_put():
    disc = unit_disc(0.5)
    rim = disc.mark("rim", lambda x: np.isclose(np.hypot(x[0], x[1]), 1))
    assert facets(rim, "rim") == facets(disc)
    all_facets = np.arange(disc.mesh.topology.index_map(1).size_local, dtype=np.int32)
    end = 2 * np.array(min(middles(disc, 1, all_facets), key=np.linalg.norm))  # of a spoke
    spoke = disc.mark("spoke", lambda x: abs(x[0] * end[1] - x[1] * end[0]) < 1e-8)
    assert cells(spoke.refine()) == cells(disc.refine())


def test_a_point_of_an_interval():
    rod = unit_interval(0.25).mark("joint", lambda x: np.isclose(x[0], 0.5))
    assert facets(rod.refine(), "joint") == [(0.5, 0, 0)]


FAULTS = {
    "would be empty.*cells=True": lambda d: d.mark("a", lambda x: abs(x[:2] - 0.5).max(0) < 0.4),
    "'left' already": lambda d: d.mark("left", lambda x: x[0] < 1),
    "True or False": lambda d: d.mark("a", lambda x: x[0] - 0.5),
    "callable of x": lambda d: d.mark("a", True),
    "group 'a': IndexError": lambda d: d.mark("a", lambda x: x[3] > 0),
    "2 finite coordinates": lambda d: rectangle((0, 0, 0), (1, 1, 1), 0.5),
    "must be less than": lambda d: rectangle((0, 1), (1, 1), 0.5),
    "GB": lambda d: box((0, 0, 0), (1e4, 1e4, 1e-9), 1e-2),
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_cause_is_named(words):
    with pytest.raises(InputError, match=words):
        FAULTS[words](unit_square(0.5))


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)
