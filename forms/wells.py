"""Find a lens of clay from the head in 100 wells, under a smooth prior on m = log conductivity.

min  1/2 sum ((u(x_i) - reading_i) / noise)^2 + prior/2 |m - 0.02 Laplace m|^2
s.t. -div(exp(m) grad u) = 0,  u known on the boundary
"""

import numpy as np
from ufl import TestFunction, dot, exp, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

H = 1 / 128


def head(x: np.ndarray) -> np.ndarray:
    """Exact, around a disc of radius 0.18 at (0.55, 0.6) that conducts a fifth as well."""
    squares = (x[0] - 0.55) ** 2 + (x[1] - 0.6) ** 2
    return (0.55 - x[0]) * (1 + 2 / 3 * 0.18**2 / np.maximum(squares, 0.18**2))


def build(domain: Domain, noise: float = 0.002, prior: float = 50.0) -> ocp.ControlProblem:
    u, m = ocp.function(domain, "head"), ocp.function(domain, "log_conductivity")
    v, z, dx = TestFunction(u.function_space), TestFunction(m.function_space), domain.dx(degree=2)
    random = np.random.default_rng(1)
    wells = random.uniform(0.05, 0.95, (100, 2))
    readings = random.normal(head(wells.T), noise)
    return ocp.ControlProblem(
        objective=[
            ocp.PointMisfit(u, wells, readings, weight=noise**-2),
            ocp.SquaredNorm((m * z + 0.02 * dot(grad(m), grad(z))) * dx, weight=prior),
        ],
        pde=exp(m) * dot(grad(u), grad(v)) * dx,
        state=u,
        control=m,
        bcs=[ocp.dirichlet(u, head, domain)],
    )
