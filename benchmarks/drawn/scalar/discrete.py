"""The discrete problem that the forms define, assembled into SciPy's matrices."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from scipy import sparse
from ufl.algorithms import expand_derivatives

from ocp_saddle._discrete.compat.jit import compile_form

from ..assembly import matrix, newton, vector

# isort: split
from dolfinx import fem


@dataclass
class Statement:
    """The keywords of a ControlProblem. Each bound is None, a number or a Function."""

    objective: ufl.Form
    pde: ufl.Form
    state: fem.Function
    control: fem.Function
    bcs: list[Any]
    control_bounds: tuple[Any, Any] = (None, None)
    state_bounds: tuple[Any, Any] = (None, None)


class Discrete:
    """Values and derivatives at x = (state, control). Forms are compiled when first needed.

    Each call leaves x in the statement's Functions. The PDE's rows are those of the free nodes.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self._u, self._f = statement.state, statement.control
        self.states, self.controls = len(self._u.x.array), len(self._f.x.array)
        self._adjoint = fem.Function(self._u.function_space)
        self._factor = fem.Constant(self._u.function_space.mesh, np.float64(1))
        self._forms: dict[str, Any] = {}
        self.prescribed = np.full(self.states, np.nan)
        for condition in statement.bcs:
            if hasattr(condition, "set"):
                condition.set(self.prescribed)
            else:
                fem.set_bc(self.prescribed, [condition])
        self.free = np.flatnonzero(np.isnan(self.prescribed))

    def read(self) -> np.ndarray:
        return np.concatenate([self._u.x.array, self._f.x.array])

    def write(self, x: np.ndarray) -> None:
        self._u.x.array[:], self._f.x.array[:] = x[: self.states], x[self.states :]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        def nodal(bound: Any, size: int, absent: float) -> np.ndarray:
            if isinstance(bound, fem.Function):
                return bound.x.array
            return np.full(size, absent if bound is None else bound, dtype=float)

        state, control = self.statement.state_bounds, self.statement.control_bounds
        lower, upper = (
            np.append(nodal(state[i], self.states, far), nodal(control[i], self.controls, far))
            for i, far in enumerate((-np.inf, np.inf))
        )
        return lower, upper

    def objective(self, x: np.ndarray) -> float:
        self.write(x)
        return float(fem.assemble_scalar(self._form("J")))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        self.write(x)
        return np.append(
            vector(self._form("Ju"), self.states), vector(self._form("Jf"), self.controls)
        )

    def residual(self, x: np.ndarray) -> np.ndarray:
        self.write(x)
        return vector(self._form("F"), self.states)[self.free]

    def stiffness(self, x: np.ndarray) -> sparse.csr_matrix:
        self.write(x)
        return matrix(self._form("Fu"), self.states, self.states)[self.free]

    def jacobian(self, x: np.ndarray) -> sparse.coo_matrix:
        K = self.stiffness(x)
        B = matrix(self._form("Ff"), self.states, self.controls)[self.free]
        return sparse.hstack([K, B], format="csr").tocoo()

    def hessian(self, x: np.ndarray, factor: float, adjoint: np.ndarray) -> sparse.coo_matrix:
        """The lower triangle, for factor * objective + adjoint . residual."""
        self.write(x)
        self._factor.value, self._adjoint.x.array[self.free] = factor, adjoint
        n, m = self.states, self.controls
        uu = matrix(self._form("Luu"), n, n)
        fu = matrix(self._form("Lfu"), m, n)
        ff = matrix(self._form("Lff"), m, m)
        return sparse.tril(sparse.bmat([[uu, None], [fu, ff]]))

    def with_solved_state(self, x: np.ndarray) -> np.ndarray:
        x, fixed = x.copy(), np.flatnonzero(~np.isnan(self.prescribed))
        x[fixed], free = self.prescribed[fixed], self.free
        return newton(
            x, self.residual, lambda x: self.stiffness(x)[:, free], free, slice(self.states)
        )

    def _form(self, name: str) -> Any:
        """J, F or the Lagrangian L, differentiated by each further letter. None if that is zero."""
        if name not in self._forms:
            J, F = self.statement.objective, self.statement.pde
            form = {"J": J, "F": F}.get(name[0])
            if form is None:
                form = self._factor * J + ufl.replace(F, {F.arguments()[0]: self._adjoint})
            for number, letter in enumerate(name[1:], start=len(form.arguments())):
                unknown = {"u": self._u, "f": self._f}[letter]
                form = ufl.derivative(form, unknown, ufl.Argument(unknown.function_space, number))
            form = expand_derivatives(form)
            self._forms[name] = None if form.empty() else compile_form(form)
        return self._forms[name]
