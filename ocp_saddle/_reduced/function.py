"""The objective and the constraints as functions of the controls alone, with their derivatives."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._base.algebra import Array, Scope, broadcast, dot, summed, times, total
from .._base.fields import Fields
from .._problem.curvature import Curvature
from .._problem.derivatives import Hessian
from .protocol import Reducible
from .tape import Tape


class Value(NamedTuple):
    """A control with its state."""

    x: Fields
    objective: float
    constraints: Array  # the same on all ranks


class ReducedFunction(Scope):
    """It holds the derivatives of one point, which any later simulation overwrites."""

    def __init__(self, problem: Reducible, factorise: bool) -> None:
        super().__init__()
        self.problem, self.comm = problem, problem.state.comm
        self.tape = self.own(Tape(problem, factorise))
        self._border = problem.state.border
        self.lower, self.upper = (  # of the constraints
            self.comm.bcast(side[self._border])
            for side in (problem.state.lower, problem.state.upper)
        )
        self._objective_scope, self._pde_scope = self.own(Scope()), self.own(Scope())
        self._of_objective: tuple[Hessian, Curvature] | None = None
        self._of_pde: Hessian | None = None
        self._simulated: Value | None = None
        self._slope: Slope | None = None
        self.products = 0

    @np.errstate(all="ignore")  # a trial point may overflow, and is then refused
    def value(self, x: Fields, keep_guess: bool = True) -> Value | None:
        """At the control of x. None if the PDE has no solution or the forms are undefined there."""
        self._simulated = self._slope = None
        if (solved := self.tape.simulate(x, keep_guess)) is None:
            return None
        objective, values = self.problem.objective(solved), self.problem.scaled_constraints(solved)
        solved.u[self._border] = self.on_first_rank(values)
        if np.isfinite(objective) and np.isfinite(values).all():
            self._simulated = Value(solved, objective, values)
        return self._simulated

    def slope(self, value: Value) -> "Slope | None":
        """The first derivatives there. None if they are not finite."""
        if self._slope is not None and self._slope.value is value:
            return self._slope
        if value is not self._simulated and self.value(value.x) is None:
            return None
        self._simulated, self._of_pde = value, None
        if not self.problem.quadratic_objective:
            self._of_objective = None
        slope = Slope(self, value)
        self._slope = None if total(self.comm, ~np.isfinite(slope.gradient)) else slope
        return self._slope

    def on_first_rank(self, numbers: Array) -> Array:
        return numbers[: None if self.comm.rank == 0 else 0]

    def on_all_ranks(self, numbers: Array) -> Array:
        """Rank 0's numbers, one for each constraint."""
        return broadcast(self.comm, numbers, len(self.lower)).astype(numbers.dtype)

    def border_load(self, prices: Array) -> Array:
        """The derivative of prices . constraints by the entries of the state."""
        load = np.zeros(len(self._border))
        load[self._border] = self.on_first_rank(prices)
        return load

    def violations(self, constraints: Array) -> Array:
        return np.abs(constraints - np.clip(constraints, self.lower, self.upper))

    def objective_hessian(self, x: Fields) -> tuple[Hessian, Curvature]:
        if self._of_objective is None:
            self._objective_scope.close()
            self._of_objective = self.problem.objective_hessian(x, self._objective_scope)
        return self._of_objective

    def pde_hessian(self, x: Fields) -> Hessian:
        self._pde_scope.close()
        self._of_pde = self.problem.pde_hessian(x, self._pde_scope)
        return self._of_pde


class Slope:
    """The derivatives at one point, for as long as no other point is simulated."""

    def __init__(self, function: ReducedFunction, value: Value) -> None:
        self.function, self.value = function, value
        self._tape, self._problem = function.tape, function.problem
        self.K, self.B, *_ = self._tape.linearise(value.x)
        self.partial = self._problem.objective_gradient(value.x)  # of J(f, u), by f and by u
        self._adjoint = -self._tape.solve_transpose(self.partial.u * self._problem.state.free)
        self.gradient = self._with_adjoint(self.partial.f, self._adjoint)

    def _with_adjoint(self, by_f: Array, p: Array) -> Array:
        return (by_f + times(self.B, p, transpose=True)) * self._problem.control.free

    @cached_property
    def _constraint_adjoints(self) -> list[Array]:
        units = np.eye(len(self.value.constraints))
        return [-self._tape.solve_transpose(self.function.border_load(unit)) for unit in units]

    @cached_property
    def rows(self) -> Array:
        """The gradient of each constraint."""
        rows = np.zeros((len(self.value.constraints), len(self.gradient)))
        for row, p in zip(rows, self._constraint_adjoints, strict=True):
            row[:] = self._with_adjoint(row, p)
        return rows

    @cached_property
    def terms(self) -> float:
        """|J| + |dJ/df| . |f| + |dJ/du| . |u|, to which the rounding of J is in proportion."""
        x, comm = self.value.x, self.function.comm
        parts = [
            dot(comm, np.abs(a), np.abs(b)) for a, b in zip(self.partial[:2], x[:2], strict=True)
        ]
        return abs(self.value.objective) + sum(parts)

    @cached_property
    def constraint_terms(self) -> Array:
        """The same for each constraint c: |c| + |dc/df| . |f|, and its distance from its bounds."""
        values, function = self.value.constraints, self.function
        by_controls = summed(function.comm, np.abs(self.rows) @ np.abs(self.value.x.f))
        return np.abs(values) + by_controls + function.violations(values)

    def point(self, prices: Array) -> Fields:
        """With the adjoint of J + prices . constraints."""
        pairs = zip(prices, self._constraint_adjoints, strict=True)
        return self.value.x._replace(p=sum((y * p for y, p in pairs), self._adjoint))

    def hessians(self, prices: Array | None) -> list[Hessian]:
        """Gauss and Newton's, and with the `prices` of the constraints Newton's."""
        hessians = [self.function.objective_hessian(self.value.x)[0]]
        if prices is not None and not self._problem.linear_pde:
            hessians.append(self.function.pde_hessian(self.point(prices)))
        return hessians

    @property
    def cost(self) -> Curvature:
        """The objective's second derivative by the controls."""
        return self.function.objective_hessian(self.value.x)[1]

    def tangent(self, df: Array, border: bool = False) -> Array:
        """The change of the state."""
        return -self._tape.solve(times(self.B, df), border=border)

    def product(self, hessians: list[Hessian], df: Array) -> Array:
        """Of the reduced Hessian with df."""
        self.function.products += 1
        zero = np.zeros(len(self.partial.u))
        loads = Fields(np.zeros(len(df)), zero, zero)
        return self.pulled_back(hessians, df, self.tangent(df), loads)[0]

    def pulled_back(
        self, hessians: list[Hessian], df: Array, du: Array, loads: Fields
    ) -> tuple[Array, Array]:
        """The control's rows of loads + H (df, du), once an adjoint has removed the state's; and
        that adjoint."""
        by_f, by_u = loads.f.copy(), loads.u.copy()
        for hessian in hessians:
            hessian.add_product(df, du, by_f, by_u)
        p = -self._tape.solve_transpose(by_u * self._problem.state.free)
        return self._with_adjoint(by_f, p), p
