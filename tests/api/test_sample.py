"""Expressions at points, against the polynomials that the Functions hold."""

import numpy as np
import pytest
import ufl
from dense_reference import COMM
from problems import poisson, square
from scipy.special import erf

import ocp_saddle as ocp
from ocp_saddle._discrete.sampling.expressions import evaluate, lowered
from ocp_saddle._discrete.sampling.probes import probes_at

# isort: split
from dolfinx import mesh

POINTS = np.array([(0.13, 0.21), (0.5, 0.5), (0.93, 0.4), (1.0, 1.0)])
X, Y = POINTS.T


@pytest.fixture(scope="module")
def solved():
    domain = square(4)
    case = poisson(domain)
    return domain, case, case.problem().solve()


def test_operators(solved):
    domain, _, result = solved
    w, x = ocp.function(domain, "w", 2, vector=True), ufl.SpatialCoordinate(domain.mesh)
    w.interpolate(lambda x: np.array([x[0] ** 2 + x[1], 3 * x[0] * x[1]]))
    a, one = X**2 + Y, np.ones_like(X)
    gradient = np.array([[2 * X, one], [3 * Y, 3 * X]]).transpose(2, 0, 1)
    F = ufl.variable(ufl.Identity(2) + ufl.grad(w))
    deformation = np.eye(2) + gradient
    for expression, exact in (
        (ufl.grad(w), gradient),
        (ufl.div(ufl.grad(w)), np.c_[2 * one, 0 * one]),
        (ufl.diff(ufl.ln(ufl.det(F)), F), np.linalg.inv(deformation).transpose(0, 2, 1)),
        (F.T * F, deformation.transpose(0, 2, 1) @ deformation),
        (ufl.sin(w[0]).dx(0) / (1 + x[1]), np.cos(a) * 2 * X / (1 + Y)),
        (ufl.erf(abs(w[0] - 1)) * ocp.constant(domain, (1.0, 2.0))[1], 2 * erf(abs(a - 1))),
        (ufl.conditional(w[0] > 1, w, -w)[1], 3 * X * Y * np.sign(a - 1)),
        (ufl.max_value(w.sub(1), 1.0), np.maximum(3 * X * Y, 1)),
    ):
        assert result.sample(expression, POINTS) == pytest.approx(exact, abs=1e-11)


def test_the_unknowns_are_those_of_the_result(solved):
    _, case, result = solved
    before = result.sample(case.state * case.control, POINTS)
    case.state.x.array[:] = 0.0
    assert abs(before[1]) > 0.1
    assert np.array_equal(result.sample(case.state * result.control, POINTS), before)
    assert result.sample(result.state, POINTS[0]).shape == (1,)


def test_second_derivatives_on_cells_that_are_not_affine():
    cells = mesh.create_unit_square(COMM, 2, 2, mesh.CellType.quadrilateral)
    cells.geometry.x[:, 0] *= 1 + cells.geometry.x[:, 1]
    u = ocp.function(cells, "u", 2)
    u.interpolate(lambda x: x[0] ** 2 + 3 * x[0] * x[1])
    probes = probes_at(cells, np.pad(POINTS, [(0, 0), (0, 1)]))
    hessian, count = lowered(ufl.grad(ufl.grad(u))), len(probes.indices)
    values = evaluate(hessian, lambda f, *parts: probes.of(f, f.x.array, *parts), count)
    assert np.vstack(COMM.allgather(values)) == pytest.approx(np.tile([[2, 3], [3, 0]], (4, 1, 1)))


def test_refusals(solved):
    domain, case, result = solved
    u = case.state
    for expression, points, cause in (
        (u, [(0.5, 0.5), (1.5, 0.5)], r"point 1 at \(1.5, 0.5\) lies outside"),
        (u, [(0.5, np.nan)], "finite"),
        (u, np.zeros((2, 4)), "shape"),
        (u * ufl.dx, POINTS, "not an integral"),
        (u * ufl.TestFunction(u.function_space), POINTS, "no test function"),
        (u * ufl.FacetNormal(domain.mesh), POINTS, "FacetNormal"),
        (ocp.function(square(2), "other"), POINTS, "'other' lives on another mesh"),
    ):
        with pytest.raises(ocp.InputError, match=cause):
            result.sample(expression, points)
