"""An iterate with all that the loop derives from it."""

from dataclasses import dataclass, replace

import numpy as np

from .._base.algebra import total
from .._pde.newton import Simulator
from .._problem.derivatives import Linearisation
from .._problem.held import multipliers
from .._problem.protocol import Problem
from .._problem.scales import Response, Scales, measure_scales
from .._verdict.candidate import Candidate
from .estimate import estimate_error
from .iterate import Iterate, on_bounds


@dataclass(frozen=True, kw_only=True)
class Point(Candidate):
    """The next step starts from `iterate`. `x` is the iterate, put on its bounds."""

    iterate: Iterate
    scales: Scales


class Surveyor:
    """Makes points. Only the newest one's derivatives are alive, unless they are constant."""

    def __init__(self, problem: Problem, simulator: Simulator, rtol: float) -> None:
        self._problem, self._simulator, self._rtol = problem, simulator, rtol
        self._response = problem.response
        self._scales: Scales | None = None
        self.softness = 1.0  # see Scales

    def at(self, iterate: Iterate) -> Point:
        iterate = self._levelled(iterate)
        problem, derivatives = self._problem, self._problem.linearise(iterate.x)
        if self._scales is None or not problem.linear_quadratic:
            self._scales = self._measure_scales(iterate, derivatives)
        x, values = on_bounds(problem, iterate), iterate.values
        if total(problem.state.comm, [np.any(a != b) for a, b in zip(x, iterate.x, strict=True)]):
            values = problem.evaluate(x)
        held_back = multipliers(problem, x, values.gradient)
        defect = values.gradient.plus(held_back)
        residual = estimate_error(x, defect, values, derivatives, self._scales, self._rtol)
        return Point(
            x=x,
            values=values,
            derivatives=derivatives,
            multipliers=held_back,
            residual=residual,
            iterate=iterate,
            scales=self._scales,
        )

    def _levelled(self, iterate: Iterate) -> Iterate:
        """Removes the adjoint's part in the null space of K^T, whose growth would cost digits."""
        state = self._problem.state
        if state.floating is None or not state.floating.balanced.count:
            return iterate
        p, y = (
            state.floating.balanced.from_values(x, state.steps) for x in (iterate.x.p, iterate.y)
        )
        return replace(iterate, x=iterate.x._replace(p=p), y=y)

    def _measure_scales(self, iterate: Iterate, derivatives: Linearisation) -> Scales:
        response = self._response and self._response.carried_to(derivatives)
        if response is None:
            solver = self._simulator.solver_at(iterate.x)
            self._response = response = Response.measure(derivatives, solver)
            if self._problem.linear_quadratic:
                self._simulator.close()  # nothing else needs its hierarchy
        scales = measure_scales(derivatives, iterate.x, iterate.values, response)
        return replace(scales, softness=self.softness)
