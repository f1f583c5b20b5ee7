"""Sequential quadratic programming on the controls: a move, its line search, and the verdict."""

from collections.abc import Callable

import numpy as np

from ..._base.algebra import Array, Scope, dot, largest, ratio
from ..._base.errors import ConvergenceError
from ..._pde.failures import InnerFailure
from ..._problem.conjugate import NotConvex, Tolerance
from ..._problem.held import sides_held
from ..._verdict.certificate import Certificate, Finding
from ..._verdict.method import Verdict
from ..._verdict.patience import Patience
from ..function import ReducedFunction, Slope, Value
from .active_sets import by_active_sets
from .hessian import ReducedHessian
from .interior import Interior
from .judge import ReducedCandidate, ReducedCorrector, candidate, descent_direction
from .prior import Operator, Prior
from .projection import Projection
from .search import UNRESOLVED, LineSearch
from .subproblem import Move, Subproblem

_LOOSEST = 0.5  # of the linear solves. Less costs products far from the optimum, more costs steps
# The tolerance of the first move by projections. Less may save a simulation, and leaves a long run
# without a line of progress, a checkpoint, or a good point after a signal.
_FIRST_RTOL = 1e-2
_FINISHING = 0.1  # of rtol is aimed at, so that one step seldom just misses it
# A whole step that gains less than this share of J is near the optimum, and the next one has
# Newton's Hessian. More meets negative curvature more often; less converges linearly for longer.
_NEAR = 1e-2
_SHORT = 0.15  # part of a step that calls for damping. More tames poor models sooner, in more steps
_RISE, _FALL = 4.0, 10.0  # of the damping, after a step that failed and after a whole one
_LEAST_DAMPING = 1e-12  # and a thousandth of a step's own curvature count as none
_MOST_TRIES = 30  # at a convex model. Each raises the damping by _RISE at least
_MOST_IDLE = 6  # steps in a row that gain nothing. More delay the other method
_LEAVE = 0.1  # of the point's length, to leave a saddle. More may leave the valley too
_OUT_OF_REACH = 1e7  # times its first size: an objective below this may have no minimum


class NewtonSteps(Scope):
    """Holds a point, and the move that leads on from it.

    A `provisional` run only gives the start on a finer mesh, so its estimate may end it. With
    `exact`, every Hessian is Newton's. Conjugate gradients that fall behind `pace` raise `TooSlow`.
    """

    def __init__(
        self,
        function: ReducedFunction,
        slope: Slope,
        prices: Array,
        rtol: float,
        on_iteration: Callable[[], None],
        *,
        factorise_prior: bool,
        provisional: bool = False,
        exact: bool = False,
        pace: float = np.inf,
    ) -> None:
        super().__init__()
        self._pace = pace
        self._function, self._problem, self._comm = function, function.problem, function.comm
        self._rtol, self._on_iteration, self._provisional = rtol, on_iteration, provisional
        self._factorise_prior, self._prior_scope = factorise_prior, self.own(Scope())
        self._prior: Prior | None = None
        self._model: Subproblem | None = None
        self._always_exact = self._is_near = exact
        self.slope, self.prices, self._weights = slope, prices, np.zeros(len(prices))
        self.damping, self.residual, self.met_negative_curvature = 0.0, 1.0, False
        self._first_energy = self._energy = 0.0
        self._floor = -np.inf  # of the objective
        self._idle_steps = self._rejections = 0  # in a row
        self.used_interior = False
        self._certificate = Certificate(self._problem, rtol)
        self._patience: Patience[ReducedCandidate] = Patience(self._certificate)
        self._certificate.witness(slope.value.x, slope.value.objective)
        self._first = slope.value.x.f if self._problem.coefficients.any() else np.zeros(1)
        self.finding: Finding[ReducedCandidate] | None = None
        self.verdict: Verdict | None = None
        self.notes: list[str] = []
        self._move: Move | None = None
        self.sides = self._first_sides()

    def _first_sides(self) -> Array:
        slope, control = self.slope, self._problem.control
        gradient = slope.gradient + self.prices @ slope.rows
        held = sides_held(slope.value.x.f, control.lower, control.upper, gradient, control)
        on_constraints = self._function.on_first_rank(np.sign(self.prices))
        return np.concatenate([held * control.free, on_constraints]).astype(np.int8)

    @property
    def converged(self) -> bool:
        if self._provisional:
            return self.residual <= self._rtol
        return self.finding is not None and self.finding.converged

    def plan(self) -> None:
        """Find the next move, and measure the point if that move is short."""
        before, self.finding = self.residual, None
        self._move = move = self._find_move()
        assert self._model is not None
        self._energy = self._model.energy(move.solution)
        self._first_energy = self._first_energy or self._energy
        if self._floor == -np.inf:
            self._floor = -_OUT_OF_REACH * (self.slope.terms + self._energy)
        self.residual, finding = self._estimate(move), None
        is_flat = self._energy <= UNRESOLVED * self.slope.terms
        is_stuck = is_flat and self.residual > before / 3
        self._idle_steps = self._idle_steps + 1 if is_stuck else self._idle_steps * is_flat
        if (self.residual <= self._rtol or is_stuck) and not self._provisional:
            finding = self._measure(move)
        self._conclude(self._patience.after(finding))

    def _prior_for(self, product: Operator) -> Prior:
        if self._prior is None or self._prior.cost is not self.slope.cost:
            self._prior_scope.close()
            problem = self._problem
            self._prior = self._prior_scope.own(
                Prior(
                    problem.control, self.slope.cost, product, problem.extent, self._factorise_prior
                )
            )
        return self._prior

    def _model_with(self, exact: bool, damping: float) -> Subproblem:
        """A constant Hessian keeps its conjugate directions from point to point."""
        model, problem = self._model, self._problem
        if model is not None and problem.linear_quadratic:
            model.move_to(self.slope)
        is_old = model is None or model.slope is not self.slope
        if model is None or is_old or model.hessian.is_exact != (exact or problem.linear_pde):
            self._model = model = None  # its vectors go first
            hessian = ReducedHessian(self.slope, self.prices if exact else None, self._prior_for)
            self._model = model = Subproblem(hessian, self._first, self._on_iteration, self._pace)
        model.hessian.damping = damping
        return model

    def _find_move(self) -> Move:
        exact = self._is_near or self._always_exact
        for _ in range(_MOST_TRIES):
            model = self._model_with(exact, self.damping)
            try:
                return self._solved(model)
            except NotConvex as found:
                self.met_negative_curvature = True
                needed = self.damping - found.curvature
                # More than doubling P would stall the directions that the data do not see.
                if exact and needed > 1 and not (self._always_exact or self._problem.linear_pde):
                    exact = False
                else:
                    self.damping = max(_RISE * self.damping, 2 * needed, _LEAST_DAMPING)
        raise InnerFailure("no damping makes the step's model convex")

    def _solved(self, model: Subproblem) -> Move:
        f, rtol = self.slope.value.x.f, _FINISHING * self._rtol
        negligible = rtol**2 * abs(dot(self._comm, f, model.hessian.metric_times(f)))
        if not (self._problem.linear_quadratic or model.hessian.dense.is_all):
            # Eisenstat and Walker's: the root of the gradient's fall gives the order 3 / 2.
            fall = self._energy / self._first_energy if self._first_energy else 1.0
            rtol = float(np.clip(fall**0.25, rtol, _LOOSEST))
        tolerance = Tolerance(rtol, negligible)
        if Projection.suits(model):
            rtol = rtol if self._first_energy else max(rtol, _FIRST_RTOL)
            move = Projection(model, tolerance._replace(rtol=rtol)).solve()
        else:
            move = by_active_sets(model, self.sides, self.prices, tolerance)
        self.used_interior = not move.on_bounds
        return Interior(model, move.solution).solve(tolerance) if self.used_interior else move

    def _estimate(self, move: Move) -> float:
        """The undamped move's length relative to the control, for each field and each number."""
        assert self._model is not None
        control, dense = self._problem.control, self._model.hessian.dense.entries
        d, f = move.solution.d, self.slope.value.x.f
        lengths, sizes = (np.sqrt(control.by_field(x**2 * control.lumped * ~dense)) for x in (d, f))
        shares = ratio(np.abs(d), np.maximum(np.abs(f), np.abs(d)))[dense]
        share = max(np.max(ratio(lengths, np.maximum(sizes, lengths))), largest(self._comm, shares))
        unmet = self._function.violations(self.slope.value.constraints)
        unmet = np.max(ratio(unmet, self.slope.constraint_terms), initial=0.0)
        return float(min(max(share * (1 + self.damping), unmet), 1.0))

    def _measure(self, move: Move) -> Finding[ReducedCandidate] | None:
        self.prices = move.solution.y
        point = candidate(self.slope, self.prices, self.residual)
        self._certificate.witness(point.x, point.values.objective)
        if self._certificate.backward_error(point) > np.sqrt(self._rtol):
            return None  # it spares the exact Hessian
        model = self._model_with(True, 0.0)
        try:
            finding = self._certificate.examine(point, ReducedCorrector(model))
        except InnerFailure as failure:
            self.notes.append(f"{failure}, so a point could not be confirmed as optimal")
            return None
        self.residual = finding.point.residual
        return finding

    def _conclude(self, finding: Finding[ReducedCandidate] | None) -> None:
        self.finding = finding
        if finding is not None and finding.final:
            if finding.point.value is not self.slope.value:
                self._move_to(finding.point.value)
            self.residual = finding.point.residual
            if finding.hopeless:
                limit = f"rounding leaves an error of {finding.accuracy}"
                self.verdict = Verdict(ConvergenceError, limit)
            elif not (
                self._problem.linear_pde
                and self._problem.linearise(finding.point.x).evidently_convex
            ):
                self._look_for_saddle(finding)
        elif self._rejections >= _MOST_IDLE:
            self.verdict = Verdict(ConvergenceError, "no step is accepted, however short")
        elif self._idle_steps >= _MOST_IDLE:
            self.verdict = Verdict(ConvergenceError, "the steps no longer gain anything")
        elif self.slope.value.objective < self._floor:
            self.verdict = Verdict(ConvergenceError, "the objective seems to fall without limit")

    def _look_for_saddle(self, finding: Finding[ReducedCandidate]) -> None:
        problem, held_back = self._problem, finding.point.multipliers
        sides = np.sign(np.concatenate([held_back.f, held_back.u[problem.state.border]]))
        model = self._model_with(True, 0.0)
        sides = np.where(model.lower == model.upper, 1, sides).astype(np.int8)
        if (downhill := descent_direction(model, sides)) is None:
            return
        start = self.slope.value
        if (lower := self._downhill_from(model, downhill)) is None:
            self._move_to(start)  # the bounds are in the way
            return
        self.notes.append("the iteration seemed to meet a saddle point, and left it")
        self.finding, self._move, self.residual, self._idle_steps = None, None, 1.0, 0
        self._move_to(lower)

    def _downhill_from(self, model: Subproblem, downhill: NotConvex) -> Value | None:
        """A lower point, in either sense of the direction."""
        start, control, d = self.slope.value, self._problem.control, downhill.direction
        noise = UNRESOLVED * self.slope.terms
        fall = -downhill.curvature * dot(self._comm, d, model.hessian.metric_times(d)) / 2
        length = _LEAVE * (control.norm(start.x.f) or 1.0) / control.norm(d)

        def lagrangian(value: Value) -> float:
            return value.objective + float(self.prices @ value.constraints)

        while length**2 * fall > noise and length * control.norm(d) > self._rtol:
            for f in (control.clip(start.x.f + sign * length * d) for sign in (1, -1)):
                value = self._function.value(start.x._replace(f=f))
                if value is not None and lagrangian(value) < lagrangian(start) - noise:
                    return value
            length /= _RISE
        return None

    def _move_to(self, value: Value) -> None:
        if (slope := self._function.slope(value)) is None:
            raise InnerFailure("the derivatives are not finite")
        self.slope = slope
        self._certificate.witness(value.x, value.objective)

    def advance(self) -> bool:
        """Take the planned move, or a part of it. Whether any part was an improvement."""
        model, move, start = self._model, self._move, self.slope.value
        if model is None or move is None:  # it has just left a saddle point
            return True
        d = move.solution.d
        stiffness = abs(dot(self._comm, d, move.solution.image))
        stiffness /= dot(self._comm, d, model.hessian.metric_times(d)) or 1.0
        search = LineSearch(model, move, self._weights)
        found, self._weights = search.run(), search.weights
        if found is None or self._function.slope(found.value) is None:
            self.damping = max(_RISE * self.damping, _RISE * stiffness, _LEAST_DAMPING)
            self._rejections, self._is_near = self._rejections + 1, False
            self._move_to(start)
            return False
        self._rejections = 0
        if found.length < _SHORT:
            self.damping = max(_RISE * self.damping, stiffness)
        elif found.length == 1:
            self.damping *= (self.damping > 1e-3 * min(stiffness, 1.0)) / _FALL
        self._is_near = found.length == 1 and self._energy <= _NEAR * abs(found.value.objective)
        self.prices = self.prices + found.length * (move.solution.y - self.prices)
        self.sides = model.true_sides(move.sides)
        self._move_to(found.value)
        return True
