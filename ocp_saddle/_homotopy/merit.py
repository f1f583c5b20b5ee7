"""Accepts, shortens or rejects a step.

The merit function is the augmented Lagrangian, with p the adjoint at the end of the step:

    Phi = J + p . r + gamma / 2 r . S^-1 r + the terms of the bounds

r . S^-1 r is the least energy of a step that removes r, so Phi has the units of J whatever those
of the equations and the unknowns. A part of the step passes if Phi follows its quadratic model
there. Failing that, the PDE is solved at its control, and Phi must have fallen.
"""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.algebra import EPSILON, Array, dot, largest, total
from .._base.fields import Evaluation, Fields
from .._precondition.blocks import Damping
from .._precondition.linearisation import Linearisation
from .._precondition.solver import StepSolver
from .iterate import Iterate, Problem, is_finite
from .simulation import Simulator

DBG = os.environ.get("DBG")
# The strain up to which the model is trusted. More saves solves of the PDE, and strays further.
_TRUSTED = float(os.environ.get("TRUSTED", 0.2))
_SUFFICIENT = 1e-4  # share of the predicted fall of Phi that must come true
_GAMMA = 2.0  # more keeps closer to the PDE, in shorter steps
_CONVEX_GAMMA = 10.0  # the same, for the test of convexity: more excuses more negative curvature
_SHORTEST = 1e-4  # part of a step. Below it, more damping is the better remedy


class BoundTerms(NamedTuple):
    """Their part of Phi is slope . d + d . (curvature d) / 2, for a change d."""

    slope: Fields
    curvature: Fields


class Accepted(NamedTuple):
    x: Fields
    values: Evaluation
    length: float = 1.0  # the part of the step that was taken
    strain: float = 0.0  # how far Phi is from its model there, over the step's energy
    modelled: bool = True  # whether that passed it
    on_pde: bool = False  # whether the state was solved for anew
    gain: float = 1.0  # the fall of Phi, over that which the model predicts
    energy: float = 0.0
    curved: bool = False


@dataclass
class Merit:
    """For one step from `start`, whose matrix the solver holds."""

    problem: Problem
    solver: StepSolver
    simulator: Simulator | None
    start: Iterate
    derivatives: Linearisation
    damping: Damping

    def negative_curvature(self, dx: Fields) -> float:
        """Above zero if the step shows that its subproblem is not convex, and heads for a saddle."""
        if self.derivatives.evidently_convex:
            return 0.0
        change = self.derivatives.gradient_change(dx.f, dx.u)
        energy = self._pair(dx, change) + self._damped(dx)
        energy += dot(self._comm, dx.u, self.damping.penalty * dx.u)
        if energy < 0:
            energy += _CONVEX_GAMMA * self.solver.infeasibility(change.p)
        return max(-energy, 0.0)

    def search(self, dx: Fields, bounds: BoundTerms, lower: Array, upper: Array) -> Accepted | None:
        """The best part of dx that passes, if any does."""
        start, self._bounds, self._adjoint = self.start, bounds, self.start.x.p + dx.p
        self._origin: Accepted | None = None
        self._lower, self._upper, self._dx = lower, upper, dx
        end = self._shortened(dx)
        if end is None:
            return self._origin if self._on_pde and start.modelled else None
        if (
            os.environ.get("EXT", "1") == "1"
            and self._on_pde
            and end.length == 1
            and self.derivatives.cautious
            and start.slacks is None
            and total(self._comm, start.active.u != 0) == 0
        ):
            end = self._lengthened(end, dx)
        return end._replace(curved=self._curved)

    def _at(self, length: float) -> Fields:
        x = self.start.x.plus(self._dx, length)
        return x._replace(f=np.clip(x.f, self._lower, self._upper))

    def _lengthened(self, end: Accepted, dx: Fields) -> Accepted:
        values = self.start.values
        slope = self._pair(
            Fields(values.objective_by_f, values.objective_by_u, dx.p),
            end.x.plus(self.start.x, -1.0),
        )
        lowest = end.values.objective
        if not lowest - values.objective < 0.75 * slope < 0:
            return end
        for length in (2, 4, 8, 16):
            x = self._at(length)._replace(p=end.x.p)
            longer = self._candidate(x, values, 1.0, end.strain)
            if longer is None or longer.values.objective >= lowest:
                break
            end, lowest = longer, longer.values.objective
        if DBG:
            print("    longer", length)
        return end

    def _shortened(self, dx: Fields) -> Accepted | None:
        length, best, lowest, self._curved = 1.0, None, np.inf, False
        while length >= _SHORTEST:
            x = self._at(length)
            values = self.problem.evaluate(x)
            strain, energy, remainder = self._strain(x, values)
            if DBG:
                print("      t", length, strain, energy)
            trusted = best is None and strain <= _TRUSTED and (length > 0.03 or not self._on_pde)
            if trusted and (polished := self._polished(x, values, remainder, strain)) is not None:
                return Accepted(*polished, length, strain, energy=energy)
            end = self._candidate(x, values, length, strain) if strain < 1e6 else None
            rise = np.inf if end is None else self._rise(end)
            if DBG:
                print("      c", rise / energy, end is None)
            if rise >= lowest and best is not None:
                break
            if end is not None and rise <= -_SUFFICIENT * energy:
                best, lowest = (
                    end._replace(gain=-rise / (energy * (1 / length - 0.5)), energy=energy),
                    rise,
                )
                if (
                    self._curved
                    or rise <= -0.25 * energy / length
                    or end.on_pde
                    and self._pde_strained
                ):
                    break
            elif trusted and strain < float(os.environ.get("BARE", 0.05)):
                return Accepted(x, values, length, float(os.environ.get("BS", 1.0)), energy=energy)
            self._curved = self._pde_strained or trusted
            length *= 0.5 if best or end and rise < 10 * energy else 0.2
        return best

    @property
    def _on_pde(self) -> bool:
        return self.simulator is not None and not self.problem.linear_pde

    @property
    def _comm(self):  # type: ignore
        return self.problem.state.comm

    def _pair(self, a: Fields, b: Fields) -> float:
        """Of control and state."""
        return dot(self._comm, a.f, b.f) + dot(self._comm, a.u, b.u)

    def _damped(self, d: Fields) -> float:
        return self._pair(d, Fields(self.damping.f * d.f, self.damping.u * d.u, d.p))

    def _strain(self, x: Fields, values: Evaluation) -> tuple[float, float, Array]:
        """The larger of the Lagrangian's excess over its model and the PDE's remainder, each
        relative to the energy of the change to x. Also that energy, and the remainder."""
        start, d = self.start, x.plus(self.start.x, -1.0)
        change = self.derivatives.gradient_change(d.f, d.u)
        curvature = self._pair(d, change)
        energy = abs(curvature + self._damped(d)) + self.solver.infeasibility(change.p) or 1e-300
        if not is_finite(self.problem, values):
            self._pde_strained = not self.problem.linear_pde
            return np.inf, energy, change.p
        remainder = values.gradient.p - start.values.gradient.p - change.p
        rounding = 16 * EPSILON * self.derivatives.rows.terms(x).p
        remainder = (remainder - np.clip(remainder, -rounding, rounding)) * (
            not self.problem.linear_pde
        )
        slope = Fields(start.values.objective_by_f, start.values.objective_by_u, d.p)
        excess = values.objective - start.values.objective - self._pair(slope, d) - curvature / 2
        excess += dot(self._comm, x.p, remainder)
        sizes = self._pair(*(Fields(*map(np.abs, z)) for z in (slope, x)))
        excess -= 16 * EPSILON * (abs(values.objective) + sizes)
        excess -= dot(self._comm, np.abs(x.p), rounding) * (not self.problem.linear_pde)
        contraction = 0.0 if self.problem.linear_pde else self.solver.infeasibility(remainder)
        self._pde_strained = np.sqrt(contraction / energy) > min(
            0.1 * 2 * excess / energy, _TRUSTED
        )
        return max(2 * excess / energy, float(np.sqrt(contraction / energy))), energy, remainder

    def _polished(
        self, x: Fields, values: Evaluation, remainder: Array, strain: float
    ) -> tuple[Fields, Evaluation] | None:
        """With the remainder removed, or None if a few nodes have outrun the linearisation."""
        if self.simulator is None or self.problem.linear_pde or strain < 1e-4:
            return x, values
        correction = self.simulator.state_change(self.start.x, remainder)
        moved, corrected = (
            largest(self._comm, np.abs(z)) for z in (x.u - self.start.x.u, correction)
        )
        if corrected > _TRUSTED * moved:
            return None
        x = x._replace(u=x.u + correction)
        values = self.problem.evaluate(x)
        return (x, values) if is_finite(self.problem, values) else None

    def _candidate(
        self, x: Fields, values: Evaluation, length: float, strain: float
    ) -> Accepted | None:
        on_pde = self.simulator is not None and not self.problem.linear_pde
        if self.simulator is not None and on_pde:
            if (solved := self.simulator.solve(x, self.start.x.u)) is None:
                return None
            x, values = solved, self.problem.evaluate(solved)
        finite = is_finite(self.problem, values)
        return Accepted(x, values, length, strain, False, on_pde) if finite else None

    def _rise(self, end: Accepted) -> float:
        """Of Phi. A point on the PDE is set beside the start's control on the PDE."""
        if self._origin is None:
            start = Accepted(self.start.x, self.start.values, 0.0, 0.0, False)
            self._origin = self._candidate(*start[:4]) or start
            self._at_origin = self._merit(self._origin)
        return self._merit(end) - self._at_origin

    def _merit(self, point: Accepted) -> float:
        d, of_bounds = point.x.plus(self.start.x, -1.0), 0.0
        for slope, curvature, change, whole in list(zip(*self._bounds, d, self._dx))[:2]:
            # Going further from a bound than the step intends earns nothing.
            floor = np.minimum((slope + curvature * whole / 2) * whole, 0.0)
            of_bounds += total(
                self._comm, np.maximum((slope + curvature * change / 2) * change, floor)
            )
        merit, residual = point.values.objective + of_bounds, point.values.gradient.p
        if self._on_pde:
            return merit
        merit += dot(self._comm, self._adjoint, residual)
        return merit + _GAMMA / 2 * self.solver.infeasibility(residual)
