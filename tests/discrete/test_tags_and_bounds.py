"""Tags that mark nothing, and bounds that are infinite in places, on any number of ranks."""

import numpy as np
import pytest
import ufl
from dense_reference import COMM, gathered
from problems import poisson, square

import ocp_saddle as ocp
from ocp_saddle._discrete.input.bounds import Bounds
from ocp_saddle._discrete.input.checks import check_functional
from ocp_saddle._discrete.input.clock import Clock
from ocp_saddle._discrete.input.unknowns import Unknowns

# isort: split
from dolfinx import fem, mesh

CORNER, INSIDE = 1, 2


@pytest.fixture(scope="module")
def domain():
    return square(4)


def tags(domain, dimension):
    """An entity at the origin, which only one rank owns, and those around the centre."""
    near = (0.3, 0.3) if dimension == 2 else (0.3, 0.01)
    markers = {
        CORNER: lambda x: (x[0] < near[0]) & (x[1] < near[1]),
        INSIDE: lambda x: np.abs(x[:2] - 0.5).max(axis=0) < 0.3,
    }
    found = [mesh.locate_entities(domain.mesh, dimension, marker) for marker in markers.values()]
    entities, values = np.concatenate(found), np.repeat(list(markers), list(map(len, found)))
    order = np.argsort(entities)
    return mesh.meshtags(domain.mesh, dimension, entities[order], values[order].astype(np.int32))


def check_observing(domain, kind, tag, dimension):
    case = poisson(domain)
    measure = ufl.Measure(kind, domain.mesh, subdomain_data=tags(domain, dimension))
    seen = case.state("+") if kind == "dS" else case.state
    objective = seen**2 * measure(tag) + case.control**2 * ufl.dx
    check_functional(objective, "objective", case.state)


@pytest.mark.parametrize(
    ("kind", "dimension", "sound", "faulty", "cause"),
    [
        ("dx", 2, CORNER, 0, "tag 0 marks no cell .*1, 2"),
        ("dx", 2, (CORNER, INSIDE), (CORNER, 7), "tag 7 marks no cell"),
        ("ds", 1, CORNER, 7, "tag 7 marks no boundary facet"),
        ("ds", 1, CORNER, INSIDE, "tag 2 marks no boundary facet"),
        ("dS", 1, INSIDE, CORNER, "tag 1 marks no interior facet"),
    ],
)
def test_tag_must_mark_something_on_some_rank(domain, kind, dimension, sound, faulty, cause):
    check_observing(domain, kind, sound, dimension)
    with pytest.raises(ocp.InputError, match=f"objective is integrated over {kind}.*{cause}"):
        check_observing(domain, kind, faulty, dimension)


def test_cell_tags_do_not_serve_facets(domain):
    with pytest.raises(ocp.InputError, match="dimension 2, not 1"):
        check_observing(domain, "ds", CORNER, 2)


def test_empty_tag_in_the_pde(domain):
    case = poisson(domain)
    nowhere = ufl.Measure("dx", domain.mesh, subdomain_data=tags(domain, 2))(3)
    case.pde += case.control * case.pde.arguments()[0] * nowhere
    for attempt in (case.problem, lambda: ocp.solve_linear(case.pde, case.state, case.bcs)):
        with pytest.raises(ocp.InputError, match=r"PDE is integrated over dx\(3\)"):
            attempt()


def test_empty_dirichlet_condition(domain):
    case, nodes = poisson(domain), np.zeros(0, dtype=np.int32)
    case.bcs.append(fem.dirichletbc(ocp.constant(domain, 1.0), nodes, case.state.function_space))
    with pytest.raises(ocp.InputError, match=r"bcs\[1\] holds at no node"):
        case.problem()


def nodal(domain, degree, values):
    function = ocp.function(domain, "bound", degree)
    function.x.array[:] = values(function.function_space.tabulate_dof_coordinates().T)
    return function


def reader(unknown, pair):
    """A function that evaluates the pair at the unknown's nodes."""
    unknowns = Unknowns(unknown, [], None)
    bounds = Bounds(pair, unknowns.state, "state", unknowns, None)

    def read():
        lower, upper = (side[0] for side in bounds.at_steps(Clock(None, unknowns), steady=True))
        return bounds.checked(lower, upper, np.ones(len(lower), dtype=bool))

    return read


def evaluated(unknown, pair):
    space = unknown.function_space
    x = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, 0]
    return map(gathered, (x, *reader(unknown, pair)()))


@pytest.mark.parametrize("kind", ["P0", "P1", "P2", "scaled", "nested", "constant", "capped"])
def test_infinity_means_no_bound_there(domain, kind):
    x, y = ufl.SpatialCoordinate(domain.mesh)

    def bound(sign):
        def values(x):
            return sign * np.where(x[0] > 0.49, 0.25, np.inf)

        far = sign * np.inf
        if kind[0] == "P":
            return nodal(domain, int(kind[1]), values)
        if kind == "scaled":
            return -2 * nodal(domain, 1, lambda x: -values(x) / 2)
        if kind == "capped":
            return sign * ufl.min_value(abs(nodal(domain, 1, values)), np.inf)
        if kind == "constant":
            return ufl.conditional(x > 0.49, sign * 0.25, ocp.constant(domain, far))
        return ufl.conditional(x > 0.49, sign * 0.25, ufl.conditional(y > 0.5, far, far + x))

    at, lower, upper = evaluated(ocp.function(domain), (bound(-1), bound(1)))
    np.testing.assert_allclose(upper, np.where(at > 0.49, 0.25, np.inf), rtol=1e-14)
    np.testing.assert_allclose(lower, -upper, rtol=1e-14)


def test_negative_basis_functions_do_not_flip_infinity(domain):
    bound = nodal(domain, 2, lambda x: np.where(x[0] < 0.01, np.inf, 1.0))
    at, _, upper = evaluated(ocp.function(domain, degree=0), (None, bound))
    np.testing.assert_allclose(upper, np.where(at < 0.25, np.inf, 1.0), rtol=1e-14)


def test_function_is_read_anew_and_left_alone(domain):
    unknown, bound = ocp.function(domain), nodal(domain, 1, lambda x: np.inf)
    read = reader(unknown, (None, bound))
    for value in (np.inf, 3.0):
        bound.x.array[:] = value
        np.testing.assert_allclose(gathered(read()[1]), value, rtol=1e-14)
        assert COMM.allreduce(np.count_nonzero(bound.x.array != value)) == 0
    for value, cause in ((-np.inf, "is -inf"), (np.nan, "is NaN")):
        bound.x.array[:] = value
        with pytest.raises(ocp.InputError, match=cause):
            read()
