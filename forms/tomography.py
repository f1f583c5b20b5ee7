"""Find two inclusions from the voltages that 16 patterns of current cause near a disc's rim."""

import numpy as np
from ufl import TestFunction, dot, exp, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain

MESH, H = "disc", 1 / 24
ANGLES = np.linspace(0, 2 * np.pi, 36, endpoint=False)
ELECTRODES = 0.98 * np.c_[np.cos(ANGLES), np.sin(ANGLES)]


def inclusions(x: np.ndarray) -> np.ndarray:
    metal, air = np.hypot(x[0] - 0.4, x[1] - 0.3) < 0.25, np.hypot(x[0] + 0.3, x[1] + 0.4) < 0.3
    return 1.0 * metal - air


def build(domain: Domain, noise: float = 0.003, prior: float = 10.0) -> ocp.ControlProblem:
    u, m, j = (ocp.function(domain, name) for name in ("voltage", "log_conductivity", "current"))
    v, z, dx = TestFunction(u.function_space), TestFunction(m.function_space), domain.dx(degree=2)
    runs = ocp.Experiments(domain, 16)  # the cosine and the sine of 1, ..., 8 times the angle
    runs.series(j, lambda i: lambda x: np.real(1j**i * (x[0] + 1j * x[1]) ** (i // 2 + 1)))
    pde = exp(m) * dot(grad(u), grad(v)) * dx - j * v * domain.ds
    m.interpolate(inclusions)
    voltages = ocp.simulate(pde, u, experiments=runs).sample(u, ELECTRODES)
    readings = np.random.default_rng(1).normal(voltages, noise)
    m.x.array[:] = 0.0
    objective = [
        ocp.PointMisfit(u, ELECTRODES, readings, weight=noise**-2),
        ocp.SquaredNorm((m * z + 0.02 * dot(grad(m), grad(z))) * dx, weight=prior / runs.count),
    ]
    return ocp.ControlProblem(objective=objective, pde=pde, state=u, control=m, experiments=runs)
