"""One step's integrals and their derivatives, assembled by DOLFINx alone.

Every component of every unknown, at this step and the last, is a scalar part of one mixed Function.
So five forms give all derivatives. A Constant control is piecewise constant here.
"""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from scipy import sparse

from ocp_saddle._discrete.compat.fem import system_space
from ocp_saddle._discrete.compat.jit import compile_form

from ..assembly import matrix, vector
from . import functionals, physics
from .sketch import Field, Integral, Sketch, Symbols, Unknown, joined

# isort: split
from dolfinx import fem


class Step:
    def __init__(self, sketch: Sketch) -> None:
        self._sketch, grid = sketch, sketch.grid
        # A squared norm is the L2 norm of a further field, which equals the residual.
        priors = {c.name: Field(f"{c.name} prior", c.degree, 0) for c in sketch.controls if c.prior}
        self.fields = [*sketch.fields, *priors.values()]
        unknowns: list[Unknown] = [*self.fields, *sketch.controls]
        ages = (0, 1) if sketch.in_time else (0,)
        # Each part is of an unknown, so many steps ago, and is one of its components.
        self.parts = [(u, age, i) for age in ages for u in unknowns for i in range(u.width)]
        degrees = [max(unknown.degree, 0) for unknown, _, _ in self.parts]
        space = system_space(grid.mesh, [(degree, 0) for degree in degrees])
        self.entries = [grid.entries(space.sub(i), degree) for i, degree in enumerate(degrees)]
        self._z, self._adjoint = fem.Function(space), fem.Function(space)
        self.size = len(self._z.x.array)
        self._clock = [fem.Constant(grid.mesh, np.zeros(2)) for _ in ages]  # t and the supply
        self._targets = {
            part.name: [fem.Function(grid.space(part.degree)) for _ in range(part.width)]
            for part in sketch.observed
        }

        s = self._symbols(unknowns)
        self._pde = physics.residual(sketch, s)
        objective = functionals.objective(sketch, s)
        for control in (c for c in sketch.controls if c.prior):
            m, test = (table[priors[control.name].name] for table in (s.values, s.tests))
            self._pde += sketch.integral(m * test) - functionals.prior(sketch, s, control, test)
            weight = sketch.number.named(f"{control.name} prior", control.prior)
            objective.append(Integral(sketch.integral(weight * m**2 / 2)))
        constraints = functionals.constraints(sketch, s)
        self.integrals = objective + constraints
        self.owners = [0] * len(objective) + list(range(1, len(constraints) + 1))
        self._factors = fem.Constant(grid.mesh, np.zeros(len(self.integrals)))
        forms = [self._factors[i] * term.form for i, term in enumerate(self.integrals)]
        self._sum = sum(forms[1:], forms[0])

    def load(self, n: int, z: np.ndarray) -> None:
        self._z.x.array[:], sketch = z, self._sketch
        for age, clock in enumerate(self._clock):
            clock.value[:] = sketch.times[n - age], sketch.supply[n - age]
        for name, functions in self._targets.items():
            for function, values in zip(functions, sketch.targets[name][n].T, strict=True):
                function.x.array[:] = values

    def value(self, factors: np.ndarray) -> float:
        self._factors.value[:] = factors
        return float(fem.assemble_scalar(self._value))

    def gradient(self, factors: np.ndarray) -> np.ndarray:
        self._factors.value[:] = factors
        return vector(self._gradient, self.size)

    def residual(self) -> np.ndarray:
        return vector(self._residual, self.size)

    def jacobian(self) -> sparse.csr_matrix:
        return matrix(self._jacobian, self.size, self.size)

    def hessian(self, factors: np.ndarray, adjoint: np.ndarray) -> sparse.csr_matrix:
        self._factors.value[:], self._adjoint.x.array[:] = factors, adjoint
        return matrix(self._hessian, self.size, self.size)

    @cached_property
    def _value(self) -> Any:
        return compile_form(self._sum)

    @cached_property
    def _gradient(self) -> Any:
        return compile_form(ufl.derivative(self._sum, self._z))

    @cached_property
    def _residual(self) -> Any:
        return compile_form(self._pde)

    @cached_property
    def _jacobian(self) -> Any:
        return compile_form(ufl.derivative(self._pde, self._z))

    @cached_property
    def _hessian(self) -> Any:
        lagrangian = self._sum + ufl.replace(self._pde, {self._pde.arguments()[0]: self._adjoint})
        return compile_form(ufl.derivative(ufl.derivative(lagrangian, self._z), self._z))

    def _symbols(self, unknowns: list[Unknown]) -> Symbols:
        z, now = self._z, self._clock[0]

        def by_name(whole: Any) -> dict[str, Any]:
            components = (whole[i] for i in range(len(self.parts)))
            return {
                u.name: joined([next(components) for _ in range(u.width)], u.components > 0)
                for u in unknowns
            }

        def previous(expression: Any) -> Any:
            half = len(self.parts) // 2
            earlier = {z: ufl.as_vector([z[half + i % half] for i in range(2 * half)])}
            return ufl.replace(expression, earlier | {now: self._clock[1]})

        def derivative(expression: Any) -> Any:
            return (expression - previous(expression)) / (now[0] - self._clock[1][0])

        targets = {name: joined(parts, len(parts) > 1) for name, parts in self._targets.items()}
        tests = by_name(ufl.TestFunction(z.function_space))
        return Symbols(by_name(z), tests, targets, now[1], now[0], previous, derivative)
