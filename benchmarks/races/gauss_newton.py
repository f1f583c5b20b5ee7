"""Gauss and Newton's method, with conjugate gradients that the prior preconditions."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .forms import factorise
from .marching import March

ARMIJO = 1e-4
LEAST_GAIN = 1e-11  # of J: a step that promises less is the last
MOST_STEPS, MOST_HALVINGS = 100, 20


@dataclass
class Readings:
    """The misfit is the sum over the steps that are read of r . weight r / 2.

    Here r = observe u_n - values[n].
    """

    observe: sparse.csr_matrix
    weight: sparse.csr_matrix
    values: np.ndarray
    is_read: np.ndarray


class Prior:
    """m . A m / 2, or with a mass matrix M, (A m) . M^-1 (A m) / 2. A is symmetric."""

    def __init__(self, A: sparse.csr_matrix, M: sparse.csr_matrix | None) -> None:
        self._A, self._M, self._A_factors = A, M, factorise(A)
        self._M_factors = None if M is None else factorise(M)

    def precision(self, m: np.ndarray) -> np.ndarray:
        image = self._A @ m
        return image if self._M is None else self._A @ self._M_factors.solve(image)

    def covariance(self, load: np.ndarray) -> np.ndarray:
        smooth = self._A_factors.solve(load)
        return smooth if self._M is None else self._A_factors.solve(self._M @ smooth)


class GaussNewton:
    def __init__(self, march: March, readings: Readings, prior: Prior) -> None:
        self._march, self._readings, self._prior = march, readings, prior
        self._spread = sparse.csr_matrix(readings.observe.T @ readings.weight)
        self.steps = self.products = 0

    def value(self, m: np.ndarray) -> float:
        """The gradient and the products that follow are at this m."""
        readings, self._pull = self._readings, self._prior.precision(m)
        states = self._march.simulate(m)
        self._errors = self._observed(states) - readings.values[readings.is_read]
        return float(np.vdot(self._errors, self._errors @ readings.weight) + m @ self._pull) / 2

    def product(self, dm: np.ndarray) -> np.ndarray:
        self.products += 1
        changes = self._observed(self._march.tangent(dm))
        return self._transposed(changes) + self._prior.precision(dm)

    def minimise(self, m: np.ndarray) -> float:
        """Eisenstat and Walker's tolerances, and Armijo's steps. A quadratic J takes one step."""
        value, first, is_quadratic = self.value(m), 0.0, self._march.has_one_operator
        while self.steps < MOST_STEPS:
            self.steps += 1
            gradient = self._transposed(self._errors) + self._pull
            descent = -self._prior.covariance(gradient)
            norm = np.sqrt(-gradient @ descent)
            first = first or norm
            rtol = 1e-8 if is_quadratic else min(0.5, np.sqrt(norm / first))
            step = self._conjugate_gradients(-gradient, descent, rtol)
            promised = -gradient @ step
            for length in 0.5 ** np.arange(MOST_HALVINGS):
                trial = self.value(m + length * step)
                if trial <= value - ARMIJO * length * promised:
                    break
            m, value = m + length * step, trial
            if is_quadratic or promised < LEAST_GAIN * value:
                return value
        raise RuntimeError(f"Gauss and Newton's method did not converge in {MOST_STEPS} steps")

    def _conjugate_gradients(self, residual: np.ndarray, z: np.ndarray, rtol: float) -> np.ndarray:
        """z is the preconditioned residual."""
        solution, direction, energy = np.zeros_like(z), z, residual @ z
        goal = rtol**2 * energy
        while energy > goal:
            image = self.product(direction)
            length = energy / (direction @ image)
            solution += length * direction
            residual = residual - length * image
            z = self._prior.covariance(residual)
            energy, previous = residual @ z, energy
            direction = z + energy / previous * direction
        return solution

    def _observed(self, states: list[np.ndarray]) -> np.ndarray:
        readings = self._readings
        return np.array([readings.observe @ states[n] for n in np.flatnonzero(readings.is_read)])

    def _transposed(self, errors: np.ndarray) -> np.ndarray:
        rows = iter(errors)
        loads = [self._spread @ next(rows) if read else 0.0 for read in self._readings.is_read]
        return self._march.adjoint(loads)
