"""Puts a point of the reduced method before the certificate, and lends that its solves."""

from dataclasses import dataclass

import numpy as np

from ..._base.algebra import Array, dot
from ..._base.fields import ActiveSet, Fields
from ..._pde.failures import InnerFailure
from ..._problem.conjugate import NotConvex, Solution, Tolerance
from ..._problem.held import multipliers
from ..._verdict.candidate import Candidate
from ..function import Slope, Value
from .subproblem import Subproblem

_NOISE_RTOL = 1e-3  # less finds negative curvature that the noise hardly touches, for more products
_DOWNWARDS = -1e-6  # of the curvature of P: beyond the doubt of rounding


@dataclass(frozen=True, kw_only=True)
class ReducedCandidate(Candidate):
    value: Value


def on_constraints(slope: Slope, prices: Array) -> Fields:
    """The point with its adjoint. The entry of a constraint with a price is on that bound."""
    function, x = slope.function, slope.point(prices)
    values = np.clip(slope.value.constraints, function.lower, function.upper)
    bounds = np.where(prices > 0, function.upper, function.lower)
    u = x.u.copy()
    is_held = (prices != 0) & np.isfinite(bounds)
    u[function.problem.state.border] = function.on_first_rank(np.where(is_held, bounds, values))
    return x._replace(u=u)


def candidate(slope: Slope, prices: Array, residual: float) -> ReducedCandidate:
    problem, x = slope.function.problem, on_constraints(slope, prices)
    values = problem.evaluate_afresh(x)
    return ReducedCandidate(
        x=x,
        values=values,
        derivatives=problem.linearise(x),
        multipliers=multipliers(problem, x, values.gradient),
        residual=residual,
        is_fresh=True,
        value=slope.value,
    )


@dataclass(frozen=True)
class ReducedCorrector:
    """`model` has Newton's Hessian, without damping."""

    model: Subproblem

    def correction(self, defect: Fields, held: ActiveSet, rtol: float) -> Fields:
        model, slope, hessians = self.model, self.model.slope, self.model.hessian.hessians
        function, border = slope.function, slope.function.problem.state.border
        du, zero = -function.tape.solve(defect.p, border=True), np.zeros(len(defect.f))
        load = -slope.pulled_back(hessians, zero, du, defect)[0]
        system = model.system_on(np.concatenate([held.f, held.u[border]]))
        start = Solution(zero, zero, np.zeros(model.count))
        try:
            df, _, dy, complete = system.solve(
                load, function.on_all_ranks(-du[border]), start, Tolerance(0.0, np.inf)
            )
        except NotConvex:  # for the test of saddle points to take up
            df, dy, complete = (
                model.hessian.inverse(model.control.free & (held.f == 0), zero)(load),
                start.y,
                True,
            )
        if not complete:
            raise InnerFailure("conjugate gradients used up their iterations")
        du += slope.tangent(df, border=True)
        loads = defect._replace(u=defect.u + function.border_load(dy))
        return Fields(df, du, slope.pulled_back(hessians, df, du, loads)[1])

    def state_change(self, x: Fields, defect: Array) -> Array:
        return -self.model.slope.function.tape.solve(defect, border=True)


def descent_direction(model: Subproblem, sides: Array) -> NotConvex | None:
    """Along the bounds that are held, a direction in which the Lagrangian curves downwards.

    Conjugate gradients cannot remove white noise without meeting such a direction, if there is one.
    """
    control, hessian = model.control, model.hessian
    noise = np.random.default_rng(model.comm.rank).standard_normal(len(control.free))
    zero, none = np.zeros(len(noise)), np.zeros(model.count)
    load = noise * np.sqrt(hessian.diagonal)
    try:
        model.system_on(sides).solve(load, none, Solution(zero, zero, none), Tolerance(_NOISE_RTOL))
    except NotConvex as found:
        is_long = dot(model.comm, found.direction, found.direction) > 0
        return found if is_long and found.curvature < _DOWNWARDS else None
    return None
