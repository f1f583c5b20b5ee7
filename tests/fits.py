"""Small inversions, fits and layouts for the tests of the reduced method."""

import numpy as np
import ufl
from problems import square
from ufl import dot, exp, grad

import ocp_saddle as ocp

SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))


def prior_root(m, domain):
    z = ufl.TestFunction(m.function_space)
    return (0.1 * dot(grad(m), grad(z)) + 0.5 * m * z) * domain.dx + 0.15 * m * z * domain.ds


def aquifer(n, **more):
    """A log-permeability from noisy heads, under a bi-Laplacian prior."""
    domain = square(n)
    u, m = ocp.function(domain, "head"), ocp.function(domain, "m")
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=2)
    x, y = SENSORS.T
    heads = y + 0.4 * y * (1 - y) * np.sin(4 * x) + np.random.default_rng(1).normal(0, 0.01, len(x))
    return ocp.ControlProblem(
        objective=[ocp.PointMisfit(u, SENSORS, heads, 1e4), ocp.SquaredNorm(prior_root(m, domain))],
        pde=exp(m) * dot(grad(u), grad(v)) * dx,
        state=u,
        control=m,
        bcs=[ocp.dirichlet(u, lambda x: x[1], domain)],
        **more,
    )


class Rod:
    """-k u'' + c u^3 = q x on (0, 1) with u(0) = 0, read at some points with the noise 0.01."""

    points, noise = np.linspace(0.1, 1.0, 10)[:, None], 0.01

    def __init__(self, cells=10):
        self.domain = domain = ocp.geometry.unit_interval(1 / cells)
        self.u = u = ocp.function(domain, "u")
        self.k, self.c, self.q = (
            ocp.constant(domain, value, name) for name, value in (("k", 1), ("c", 2), ("q", 5))
        )
        v, (x,) = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
        self.pde = (self.k * dot(grad(u), grad(v)) + (self.c * u**3 - self.q * x) * v) * domain.dx
        self.bcs = [ocp.dirichlet(u, 0.0, domain, "left")]
        self.clean = self.readings()

    def readings(self):
        return ocp.simulate(self.pde, self.u, self.bcs, verbose=False).sample(self.u, self.points)

    def problem(self, control, seed=0, **more):
        noisy = self.clean + np.random.default_rng(seed).normal(0, self.noise, len(self.points))
        misfit = ocp.PointMisfit(self.u, self.points, noisy, self.noise**-2)
        return ocp.ControlProblem(
            objective=[misfit], pde=self.pde, state=self.u, control=control, bcs=self.bcs, **more
        )


def conductor(n, power=3.0, **more):
    """The conductor that best cools a heated square, with 40% of its area."""
    domain = square(n)
    u, rho = ocp.function(domain, "u"), ocp.function(domain, "rho")
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=4)
    rho.x.array[:] = 0.4
    domain = domain.mark("sink", lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9))
    conductivity = 1e-3 + (1 - 1e-3) * rho ** ocp.constant(domain, power)
    return ocp.ControlProblem(
        objective=(u + 1e-4 * dot(grad(rho), grad(rho))) * dx,
        pde=(conductivity * dot(grad(u), grad(v)) - v) * dx,
        state=u,
        control=rho,
        bcs=[ocp.dirichlet(u, 0.0, domain, "sink")],
        control_bounds=(0.0, 1.0),
        constraints=[ocp.Constraint(rho * dx, upper=0.4)],
        **more,
    )
