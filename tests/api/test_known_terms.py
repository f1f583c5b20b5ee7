"""Sensors, budgets, sparsity and priors, against Ipopt's optima and against other statements."""

import itertools

import numpy as np
import pytest
import ufl
from ufl import dot, exp, grad, pi, sin

import ocp_saddle as ocp
from ocp_saddle._discrete.compat.fem import assemble_matrix
from ocp_saddle._discrete.compat.jit import compile_form
from ocp_saddle.geometry import unit_square


class Heating:
    """-Lap u = f on the unit square, with u = 0 on the boundary."""

    def __init__(self, cells=32, control_degree=1):
        self.domain = domain = unit_square(1 / cells)
        self.u, self.f = ocp.function(domain, "u"), ocp.function(domain, "f", control_degree)
        self.dx, self.x = domain.dx(degree=4), ufl.SpatialCoordinate(domain.mesh)

    def solve(self, objective, **keywords):
        u, f, v = self.u, self.f, ufl.TestFunction(self.u.function_space)
        result = ocp.ControlProblem(
            objective=objective,
            pde=(dot(grad(u), grad(v)) - f * v) * self.dx,
            state=u,
            control=f,
            bcs=[ocp.dirichlet(u, 0.0, self.domain)],
            **keywords,
        ).solve()
        assert result.preconditioner == "pk"
        return result


def test_nine_sensors():
    plate = Heating()
    points = np.array(list(itertools.product((0.21, 0.52, 0.83), (0.17, 0.48, 0.79))))
    readings = ocp.PointMisfit(plate.u, points, points[:, 0] * points[:, 1])
    result = plate.solve([readings, 1e-4 * plate.f**2 / 2 * plate.dx], control_bounds=(0, 60))
    assert result.objective == pytest.approx(7.865931927e-3, rel=1e-6)


def heating_budget(budget):
    plate = Heating()
    return plate.solve(
        ((plate.u - 1) ** 2 + 1e-4 * plate.f**2) / 2 * plate.dx,
        control_bounds=(0, None),
        constraints=[ocp.Constraint(plate.f * plate.dx, upper=budget)],
    )


def test_heating_budget():
    result = heating_budget(8.0)
    assert result.objective == pytest.approx(2.142041279e-1, rel=1e-6)
    assert result.constraint_values[0] == pytest.approx(8.0, rel=1e-7)
    # The multiplier is what one more unit of the budget would gain.
    gain = (heating_budget(7.95).objective - heating_budget(8.05).objective) / 0.1
    assert result.constraint_multipliers[0] == pytest.approx(gain, rel=1e-3)


def test_sparse_heating():
    plate = Heating(control_degree=0)
    x, y = plate.x
    target = sin(2 * pi * x) * sin(2 * pi * y) * exp(2 * x) / 6
    smooth = ((plate.u - target) ** 2 + 1e-5 * plate.f**2) / 2 * plate.dx
    result = plate.solve([smooth, ocp.L1(plate.f, 1e-3)], control_bounds=(-30, 30))
    assert result.objective == pytest.approx(1.711223974e-2, rel=1e-6)
    magnitudes = np.abs(result.control.x.array)
    assert np.mean(magnitudes == 0) > 0.1
    assert not np.any((magnitudes > 0) & (magnitudes < 1e-6))


WEIGHT, SMOOTHING, MEAN = 1e-3, 0.1, 2.0


def prior(f, test):
    return SMOOTHING * dot(grad(f), grad(test)) + (f - MEAN) * test


def misfit(u, x):
    return (u - x[0] * x[1]) ** 2 / 2


def with_squared_norm(cells, **keywords):
    plate = Heating(cells)
    residual = prior(plate.f, ufl.TestFunction(plate.f.function_space)) * plate.dx
    terms = [misfit(plate.u, plate.x) * plate.dx, ocp.SquaredNorm(residual, WEIGHT)]
    return plate.solve(terms, **keywords)


def test_the_squared_norm_agrees_with_an_auxiliary_state():
    domain, bounds = unit_square(1 / 16), (None, 4.0)
    w = ocp.function(domain, ["u", "m"], degree=[1, 1], vector=[False, False])
    f, dx = ocp.function(domain, "f"), domain.dx(degree=4)
    (u, m), (v, z) = ufl.split(w), ufl.TestFunctions(w.function_space)
    auxiliary = ocp.ControlProblem(
        objective=(misfit(u, ufl.SpatialCoordinate(domain.mesh)) + WEIGHT * m**2 / 2) * dx,
        pde=(dot(grad(u), grad(v)) - f * v + m * z - prior(f, z)) * dx,
        state=w,
        control=f,
        bcs=[ocp.dirichlet(w.sub(0), 0.0, domain)],
        control_bounds=bounds,
    ).solve()
    result = with_squared_norm(16, control_bounds=bounds)
    assert result.control.x.array.max() == bounds[1]
    assert result.objective == pytest.approx(auxiliary.objective, rel=1e-7)
    assert result.control.x.array == pytest.approx(auxiliary.control.x.array, abs=1e-5)


def dense(form):
    matrix = assemble_matrix(compile_form(form))
    values = matrix[:, :]
    matrix.destroy()
    return values


def test_the_squared_norm_agrees_with_a_dense_solve():
    result = with_squared_norm(8)
    space = result.control.function_space
    trial, test = ufl.TrialFunction(space), ufl.TestFunction(space)
    M, K = dense(trial * test * ufl.dx), dense(dot(grad(trial), grad(test)) * ufl.dx)
    x = space.tabulate_dof_coordinates()[:, :2]
    inside = np.all((x > 1e-9) & (x < 1 - 1e-9), axis=1)
    response = np.zeros_like(M)
    response[inside] = np.linalg.solve(K[np.ix_(inside, inside)], M[inside])
    # The rows of a mass matrix with a weight sum to that weight's load.
    position = ufl.SpatialCoordinate(space.mesh)
    load = dense(position[0] * position[1] * trial * test * ufl.dx).sum(axis=1)

    A = SMOOTHING * K + M
    precision, mean = WEIGHT * A @ np.linalg.solve(M, A), np.full(len(x), MEAN)
    f = np.linalg.solve(response.T @ M @ response + precision, response.T @ load + precision @ mean)
    u = response @ f
    objective = (u @ M @ u - 2 * u @ load + 1 / 9 + (f - mean) @ precision @ (f - mean)) / 2
    assert result.objective == pytest.approx(objective, rel=1e-7)
    assert result.control.x.array == pytest.approx(f, abs=1e-5)
