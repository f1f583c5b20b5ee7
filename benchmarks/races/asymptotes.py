"""Separable convex models for a layout under a linear PDE, with 0 <= a <= 1 and a volume limit.

Each step minimises g . d + d . D d / 2 within move limits and the volume. D is diagonal: the
curvature 2 |g| / s of Svanberg's model with asymptotes at a distance s, plus the cost's diagonal.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from scipy import sparse

from ocp_saddle._discrete.compat.jit import compile_form

from .forms import Assembler, Walls, derivative

FIRST_DISTANCE, DISTANCES = 0.5, (1e-3, 10.0)
TURNING, CONTINUING = 0.7, 1.2  # the distance's factor where a step reverses the last, or does not
MOVE_LIMIT = 0.2
LEAST_CURVATURE = 1e-5  # of the mean gradient, for where the gradient vanishes


@dataclass
class Forms:
    """J = performance + cost. The cost is quadratic in the design, or None."""

    performance: ufl.Form
    cost: ufl.Form | None
    pde: ufl.Form
    state: fem.Function
    design: fem.Function
    bcs: list[Any]
    volume: float


class Asymptotes:
    """Works on the Functions of the forms. MUMPS keeps its analysis between factorisations."""

    def __init__(self, forms: Forms) -> None:
        u, a, J, F = forms.state, forms.design, forms.performance, forms.pde
        self._forms, self._walls = forms, Walls(u, forms.bcs)
        self._adjoint = fem.Function(u.function_space)
        self._value, self._residual = Assembler(J), Assembler(F)
        self._by_state = Assembler(derivative(J, u))
        self._by_design = Assembler(derivative(J + ufl.action(F, self._adjoint), a))
        self._mass = Assembler(ufl.TestFunction(a.function_space) * ufl.dx)()
        self._cost = sparse.csr_matrix((len(self._mass), len(self._mass)))
        if forms.cost is not None:
            self._cost = Assembler(derivative(derivative(forms.cost, a), a))()
        self._stiffness = compile_form(derivative(F, u))
        self._K = assemble_matrix(self._stiffness, forms.bcs)
        self._K.assemble()
        self._solution, self._load = self._K.createVecs()
        self._factors = PETSc.PC().create(self._K.comm)
        self._factors.setOperators(self._K)
        self._factors.setType("lu")
        self._factors.setFactorSolverType("mumps")

    def value(self) -> float:
        """The objective of the present design, with the PDE solved."""
        u, a = self._forms.state.x.array, self._forms.design.x.array
        self._K.zeroEntries()
        assemble_matrix(self._K, self._stiffness, self._forms.bcs)
        self._K.assemble()
        u[:] = self._walls.values
        u -= self._solve(self._factors.apply, self._residual())
        return float(self._value() + a @ self._cost @ a / 2)

    def minimise(self, evaluations: int) -> list[float]:
        """The objective at each evaluation."""
        a, mass, values = self._forms.design.x.array, self._mass, []
        distance, last = np.full(len(a), FIRST_DISTANCE), np.zeros(len(a))
        for _ in range(evaluations):
            values.append(self.value())
            self._adjoint.x.array[:] = -self._solve(self._factors.applyTranspose, self._by_state())
            of_performance = self._by_design()
            gradient = of_performance + self._cost @ a
            curvature = 2 * np.abs(of_performance) / distance + self._cost.diagonal()
            curvature += LEAST_CURVATURE * np.abs(gradient / mass).mean() * mass
            step = self._step(a, gradient, curvature, np.minimum(0.9 * distance, MOVE_LIMIT))
            distance = (distance * np.where(step * last < 0, TURNING, CONTINUING)).clip(*DISTANCES)
            a += step
            last = step
        return values

    def volume(self) -> float:
        return float(self._mass @ self._forms.design.x.array)

    def close(self) -> None:
        for item in (self._factors, self._K, self._solution, self._load):
            item.destroy()

    def _step(
        self, a: np.ndarray, gradient: np.ndarray, curvature: np.ndarray, move: np.ndarray
    ) -> np.ndarray:
        """The model's minimum, by bisection on the price of volume."""
        least, most = np.maximum(-a, -move), np.minimum(1 - a, move)
        room = self._forms.volume - self._mass @ a

        def at(price: float) -> np.ndarray:
            return (-(gradient + price * self._mass) / curvature).clip(least, most)

        cheap, dear = 0.0, 2 * np.abs(gradient / self._mass).max()
        for _ in range(60):
            middle = (cheap + dear) / 2
            if self._mass @ at(middle) > room:
                cheap = middle
            else:
                dear = middle
        return at(dear)

    def _solve(self, apply: Any, load: np.ndarray) -> np.ndarray:
        self._load.array[:] = self._walls.is_free * load
        apply(self._load, self._solution)
        return self._solution.array.copy()
