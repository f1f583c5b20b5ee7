"""Small inversions, fits and layouts for the tests of the reduced method."""

import numpy as np
import ufl
from problems import square
from ufl import dot, exp, grad

import ocp_saddle as ocp

SENSORS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))


def own(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def interval(cells):
    return ocp.geometry.unit_interval(1 / cells)


def _domain(given):
    """A Domain, or the number of cells along a square's side."""
    return square(given) if isinstance(given, int) else given


def prior_root(m, domain):
    z = ufl.TestFunction(m.function_space)
    return (0.1 * dot(grad(m), grad(z)) + 0.5 * m * z) * domain.dx + 0.15 * m * z * domain.ds


def aquifer(n, **more):
    """A log-permeability from noisy heads, under a bi-Laplacian prior."""
    domain = _domain(n)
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
        self.domain = domain = interval(cells)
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
    domain = _domain(n)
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


def plate():
    """A coefficient in DG0, a flux and a Dirichlet control, with every steady term."""
    domain = square(3).mark("left", lambda x: x[0] < 1e-9).mark("right", lambda x: x[0] > 1 - 1e-9)
    u, flux, side = (ocp.function(domain, name) for name in ("u", "flux", "side"))
    k = ocp.function(domain, "k", degree=0)
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=2)
    return ocp.ControlProblem(
        objective=[
            ocp.PointMisfit(u, SENSORS, SENSORS[:, 0]),
            ocp.SquaredNorm(prior_root(side, domain)),
            ocp.L1(k, 0.01),
            ocp.L1(flux, 0.2, domain.ds("right")),
            (u**4 + k**2 + side**2) * dx + flux**2 / 10 * domain.ds("right"),
        ],
        pde=((2 + k) * dot(grad(u), grad(v)) + u**3 * v) * dx - flux * v * domain.ds("right"),
        state=u,
        control=[k, flux, side],
        bcs=[ocp.dirichlet(u, side, domain, "left")],
        control_bounds=[None, (0.0, 2.0), None],
    )


def march():
    """Crank-Nicolson, with controls that vary, one that is steady, and the initial value."""
    domain = interval(4)
    time = ocp.Time(domain, grid=[0.0, 0.1, 0.3, 0.4])
    u, f, start = (ocp.function(domain, name) for name in ("u", "f", "start"))
    k, end = ocp.constant(domain, 0.0, "k"), ocp.constant(domain, 0.0, "end")
    v, dx, mean = ufl.TestFunction(u.function_space), domain.dx, (u + time.previous(u)) / 2
    f.x.array[:] = 0.2
    return ocp.ControlProblem(
        objective=[
            time.final((u - 1) ** 2 * dx),
            1e-2 * (time.derivative(f) ** 2 + k**2 + end**2 + start**2) * dx,
            ocp.PointMisfit(u, [[0.3], [0.6]], np.ones((3, 2))),
            ocp.L1(f, 0.01),
        ],
        pde=((time.derivative(u) + u**3 - f) * v + (2 + k) * dot(grad(mean), grad(v))) * dx,
        state=u,
        control=[f, time.steady(k), end, start],
        bcs=[ocp.dirichlet(u, 2 * end, domain, "left")],
        time=time,
        initial=start,
    )
