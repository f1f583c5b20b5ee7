"""Find an aquifer's transmissivity T and storativity S from the drawdown s in three boreholes.

min  1/2 sum ((s(x_i, t_k) - reading_ki) / noise)^2,  s.t.  S ds/dt - T Laplace s = rate delta(x)
The mesh is in km, and all else in metres and days. The readings are Theis's solution, with noise.
"""

import numpy as np
from scipy.special import exp1
from ufl import TestFunction, dot, exp, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

MESH, H = "disc", 1 / 48
BORES, LOGGED = np.array([(0.12, 0.0), (-0.1, 0.17), (0.0, -0.3)]), np.arange(5, 71, 5) / 1440


def build(domain: Domain, rate: float = 2000.0, noise: float = 0.005) -> ocp.ControlProblem:
    time = ocp.Time(domain, grid=0.05 * np.linspace(0, 1, 21) ** 2)
    s = ocp.function(domain, "drawdown")
    log_T, log_S = ocp.constant(domain, 6.0, "log_T"), ocp.constant(domain, -6.0, "log_S")
    v, mean = TestFunction(s.function_space), (s + time.previous(s)) / 2  # Crank-Nicolson
    flow = 1e6 * exp(log_S) * time.derivative(s) * v + exp(log_T) * dot(grad(mean), grad(v))
    T, S, squares = 1000.0, 1e-3, np.sum((1e3 * BORES) ** 2, axis=1)
    theis = rate / (4 * np.pi * T) * exp1(squares * S / (4 * T * LOGGED[:, None]))
    readings = np.random.default_rng(1).normal(theis, noise)
    return ocp.ControlProblem(
        objective=ocp.PointMisfit(s, BORES, readings, weight=noise**-2, times=LOGGED),
        pde=[flow * domain.dx, ocp.PointSource(v, (0.0, 0.0), rate)],
        state=s,
        control=[time.steady(log_T), time.steady(log_S)],
        bcs=[ocp.dirichlet(s, 0.0, domain)],
        time=time,
        initial=0.0,
    )
