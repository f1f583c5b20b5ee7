"""The merit function of one step, and how well its quadratic model holds.

It is the augmented Lagrangian, with p the adjoint at the end of the step:

    Phi = J + p . r + gamma / 2 r . S^-1 r + the terms of the bounds

r . S^-1 r is the least energy of a step that removes r. So Phi has the units of J, whatever those
of the equations and the unknowns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._base.algebra import EPSILON, Array, dot, total
from ..._base.fields import Evaluation, Fields
from ..._problem.derivatives import Linearisation
from ..._problem.protocol import Problem, is_finite
from ..._step.blocks import Damping
from ..._step.solver import StepSolver
from ..iterate import Iterate

_GAMMA = 2.0  # more keeps closer to the PDE, in shorter steps
_ROUNDING = 16 * EPSILON  # of an assembled value, relative to its terms
_TINY = float(np.finfo(float).tiny)


class BoundTerms(NamedTuple):
    """The bounds' part of Phi is slope . d + d . (curvature d) / 2, for a change d."""

    slope: Fields
    curvature: Fields
    of_control: Callable[[Array], float] | None = None  # takes the place of the control's terms


class Fit(NamedTuple):
    """How well the quadratic model fits the problem, at a change d from the start."""

    energy: float  # d . (H + damping) d, and that of the PDE's change: twice the predicted fall
    of_objective: float  # the Lagrangian's excess over its model, relative to that fall
    of_pde: float  # the length of the PDE's nonlinear remainder, relative to that of d
    remainder: Array | None = None

    @property
    def strain(self) -> float:
        """The model's relative error, which grows about in proportion to d."""
        return max(self.of_objective, self.of_pde)


@dataclass(frozen=True)
class Merit:
    """For the step `dx` from `start`, whose matrix the solver holds."""

    problem: Problem
    solver: StepSolver
    start: Iterate
    derivatives: Linearisation
    damping: Damping
    dx: Fields

    def pair(self, a: Fields, b: Fields) -> float:
        """The product of the control and state parts."""
        return dot(self.problem.state.comm, a.f, b.f) + dot(self.problem.state.comm, a.u, b.u)

    def _damped(self, d: Fields) -> float:
        return self.pair(d, Fields(self.damping.f * d.f, self.damping.u * d.u, d.p))

    def negative_curvature(self) -> float:
        """Above zero if the step shows that its subproblem is not convex: it heads for a saddle."""
        if self.derivatives.evidently_convex or self.solver.nested:
            return 0.0
        dx, change = self.dx, self.derivatives.gradient_change(self.dx.f, self.dx.u)
        energy = self.pair(dx, change) + self._damped(dx)
        energy += dot(self.problem.state.comm, dx.u, self.damping.penalty * dx.u)
        if energy < 0:
            energy += _GAMMA * self.solver.infeasibility(change.p)
        return max(-energy, 0.0)

    def slope(self, x: Fields) -> float:
        """The change of J from the start to x, to first order."""
        return self.pair(self._objective_gradient, x.plus(self.start.x, -1.0))

    @property
    def _objective_gradient(self) -> Fields:
        values = self.start.values
        return Fields(values.objective_by_f, values.objective_by_u, values.gradient.p)

    def fit(self, x: Fields, values: Evaluation) -> Fit:
        """What rounding can explain does not count."""
        comm, before, d = self.problem.state.comm, self.start.values, x.plus(self.start.x, -1.0)
        change = self.derivatives.gradient_change(d.f, d.u)
        curvature = self.pair(d, change)
        energy = abs(curvature + self._damped(d)) + self.solver.infeasibility(change.p) + _TINY
        if not is_finite(self.problem, values):
            return Fit(energy, np.inf, 0.0 if self.problem.linear_pde else np.inf)
        excess = values.objective - before.objective - self.slope(x) - curvature / 2
        sizes = (Fields(*map(np.abs, part)) for part in (self._objective_gradient, x))
        excess -= _ROUNDING * (abs(values.objective) + self.pair(*sizes))
        if self.problem.linear_pde:
            return Fit(energy, max(2 * excess, 0.0) / energy, 0.0)
        remainder = values.gradient.p - before.gradient.p - change.p
        rounding = _ROUNDING * self.derivatives.rows.terms(x).p
        excess += dot(comm, x.p, remainder) - dot(comm, np.abs(x.p), rounding)
        remainder -= np.clip(remainder, -rounding, rounding)
        of_pde = float(np.sqrt(self.solver.infeasibility(remainder) / energy))
        return Fit(energy, max(2 * excess, 0.0) / energy, of_pde, remainder)

    def value(self, x: Fields, values: Evaluation, bounds: BoundTerms, on_pde: bool) -> float:
        """Phi at x. On the PDE, r counts as zero."""
        comm, merit = self.problem.state.comm, values.objective
        if bounds.of_control is not None:
            merit += bounds.of_control(x.f)
        parts = zip(
            bounds.slope, bounds.curvature, x.plus(self.start.x, -1.0), self.dx, strict=True
        )
        for slope, curvature, d, whole in list(parts)[bounds.of_control is not None : 2]:
            # Going further from a bound than the step intends earns nothing.
            floor = np.minimum((slope + curvature * whole / 2) * whole, 0.0)
            merit += total(comm, np.maximum((slope + curvature * d / 2) * d, floor))
        if on_pde:
            return merit
        merit += dot(comm, self.start.x.p + self.dx.p, values.gradient.p)
        return merit + _GAMMA / 2 * self.solver.infeasibility(values.gradient.p)
