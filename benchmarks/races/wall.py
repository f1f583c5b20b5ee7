"""Three Constants of a heated steel wall, from a long record of two thermocouples."""

import numpy as np
import ufl
from scipy.optimize import least_squares

import ocp_saddle as ocp

THICKNESS, CELLS, SENSORS = 0.05, 10, [2, 8]  # the sensors lie on these nodes
DURATION, HEATING, AMBIENT = 600.0, 2e4, 293.15
TRUTH = np.array([15.0, 3.9e6, 100.0])  # conductivity, heat capacity and film coefficient
GUESS = np.array([50.0, 2e6, 10.0])
NOISE = 0.05  # kelvin


class Wall:
    """`size` is the number of steps."""

    def __init__(self, size: int) -> None:
        self._steps, self._tau = size, DURATION / size
        noise = np.random.default_rng(1).normal(0, NOISE, (size, len(SENSORS)))
        self._readings = self._simulate(TRUTH) + noise

    def problem(self) -> ocp.ControlProblem:
        domain = ocp.geometry.unit_interval(1 / CELLS)
        domain.mesh.geometry.x[:] *= THICKNESS
        time, T = ocp.Time(domain, end=DURATION, steps=self._steps), ocp.function(domain, "T")
        k, capacity, film = constants = [ocp.constant(domain, value) for value in GUESS]
        v, points = ufl.TestFunction(T.function_space), np.c_[SENSORS] * THICKNESS / CELLS
        inside = (capacity * time.derivative(T) * v + k * T.dx(0) * v.dx(0)) * domain.dx
        faces = film * (T - AMBIENT) * v * domain.ds("right") - HEATING * v * domain.ds("left")
        return ocp.ControlProblem(
            objective=ocp.PointMisfit(T, points, self._readings, 1 / (self._tau * NOISE**2)),
            pde=inside + faces,
            state=T,
            control=[time.steady(constant) for constant in constants],
            time=time,
            initial=AMBIENT,
        )

    def by_hand(self) -> tuple[float, str]:
        """SciPy's trust-region least squares in the logarithms, with differences for a Jacobian."""

        def errors(logarithms: np.ndarray) -> np.ndarray:
            return (self._simulate(GUESS * np.exp(logarithms)) - self._readings).ravel() / NOISE

        fit = least_squares(errors, np.zeros(3), ftol=1e-12, xtol=1e-12)
        return float(fit.cost), f"{fit.njev} steps; {fit.nfev + 3 * fit.njev} simulations"

    def _simulate(self, constants: np.ndarray) -> np.ndarray:
        """Implicit Euler, with the step's dense matrix inverted once."""
        (k, capacity, film), h, nodes = constants, THICKNESS / CELLS, np.eye(CELLS + 1)
        differences, sums = np.diff(nodes, axis=0), nodes[1:] + nodes[:-1]
        M = capacity * h * (sums.T @ sums / 4 + differences.T @ differences / 12)
        K = k / h * differences.T @ differences + film * np.diag(nodes[-1])
        inverse = np.linalg.inv(M + self._tau * K)
        carry, gain = inverse @ M, self._tau * HEATING * inverse[:, 0]
        rises = np.zeros((self._steps + 1, CELLS + 1))
        for n in range(self._steps):
            rises[n + 1] = carry @ rises[n] + gain
        return AMBIENT + rises[1:, SENSORS]
