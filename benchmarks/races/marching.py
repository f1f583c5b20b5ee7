"""A scheme F(u_n, u_n-1, m) = 0, with its tangent and adjoint. A steady PDE is one step."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from scipy import sparse

from ocp_saddle._discrete.compat.jit import compile_form

from .forms import Walls, assembler, derivative, factorise

Scheme = Callable[[Any, Any], ufl.Form]  # the residual, from the state and the previous state
NEWTON_TOLERANCE = 1e-6  # of the last update, so the error is about its square
MOST_NEWTON_STEPS = 25


class Linearisation(NamedTuple):
    """The derivatives of one step's residual. None stands for zero."""

    factors: Any  # of the derivative by u_n
    by_previous: sparse.csr_matrix | None
    by_parameter: sparse.csr_matrix | None


class March:
    """With `initial=None`, the parameter m is the initial state."""

    def __init__(
        self,
        scheme: Scheme,
        u: fem.Function,
        m: fem.Function,
        bcs: list[Any],
        steps: int,
        initial: np.ndarray | None,
    ) -> None:
        self._u, self._m, self._bcs, self._steps, self._initial = u, m, bcs, steps, initial
        self._previous, self._walls = fem.Function(u.function_space), Walls(u, bcs)
        F = scheme(u, self._previous)
        K = derivative(F, u)
        self._residual, self._stiffness = assembler(F), compile_form(K)
        self._couplings = [assembler(derivative(F, other)) for other in (self._previous, m)]
        self._is_linear = u not in K.coefficients()
        self.has_one_operator = self._is_linear and m not in K.coefficients()
        self._tape: list[Linearisation] = []

    def forget(self) -> None:
        """Drop all factors, so that a timed run pays for its own."""
        self._tape = []

    def simulate(self, m: np.ndarray) -> list[np.ndarray]:
        """The states of steps 1 to N. `tangent` and `adjoint` then linearise about them."""
        shared = self._tape[0] if self.has_one_operator and self._tape else None
        self._m.x.array[:], self._tape, states = m, [], []
        u, is_free = self._u.x.array, self._walls.is_free
        u[:] = m if self._initial is None else self._initial
        for _ in range(self._steps):
            self._previous.x.array[:] = u
            u[:] = np.where(is_free, u, self._walls.values)
            for _ in range(MOST_NEWTON_STEPS):
                factors = shared.factors if shared else self._factorise()
                update = factors.solve(is_free * self._residual())
                u -= update
                if self._is_linear or np.abs(update).max() <= NEWTON_TOLERANCE * np.abs(u).max():
                    break
            step = shared or Linearisation(factors, *(form and form() for form in self._couplings))
            shared = step if self.has_one_operator else None
            self._tape.append(step)
            states.append(u.copy())
        return states

    def tangent(self, dm: np.ndarray) -> list[np.ndarray]:
        changes = [dm if self._initial is None else np.zeros(len(self._walls.values))]
        for step in self._tape:
            pairs = (step.by_previous, changes[-1]), (step.by_parameter, dm)
            load = sum(matrix @ change for matrix, change in pairs if matrix is not None)
            changes.append(step.factors.solve(self._walls.is_free * -load))
        return changes[1:]

    def adjoint(self, loads: Sequence[np.ndarray]) -> np.ndarray:
        """The transpose of `tangent`."""
        total, from_later = np.zeros(len(self._m.x.array)), 0.0
        for step, load in zip(reversed(self._tape), reversed(loads), strict=True):
            p = step.factors.solve(self._walls.is_free * -(load + from_later), trans="T")
            if step.by_previous is not None:
                from_later = p @ step.by_previous
            if step.by_parameter is not None:
                total += p @ step.by_parameter
        return total + from_later if self._initial is None else total

    def _factorise(self) -> Any:
        K = assemble_matrix(self._stiffness, self._bcs)
        K.assemble()
        matrix = sparse.csr_matrix(K.getValuesCSR()[::-1], shape=K.getSize())
        K.destroy()
        return factorise(matrix)
