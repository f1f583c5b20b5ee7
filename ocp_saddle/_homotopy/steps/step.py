"""What the active-set step and the barrier step share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..._base.algebra import Array
from ..._base.fields import ActiveSet, Fields
from ..._pde.failures import CurvesDownwards
from ..._pde.newton import Simulator
from ..._problem.derivatives import Linearisation
from ..._problem.protocol import Problem
from ..._step.blocks import Damping
from ..._step.solver import StepSolver
from ..iterate import Iterate
from ..point import Point
from ..search.line_search import Accepted, LineSearch
from ..search.merit import BoundTerms, Merit

# The inner tolerance where loose solves do harm: lambda is too small to damp their errors, an
# active set cycles, or multigrid has failed and the norm that MINRES stops on is poor.
ACCURATE = 1e-5
# The error of a step's state for its control, relative to the state's change, and the tolerance of
# the solves that lower that error. Less costs MINRES iterations, and more costs steps.
_STATE_ERROR = 0.05
_IMPROVEMENTS = 2  # the most such solves in a step


@dataclass(frozen=True)
class Taken:
    iterate: Iterate
    direction: Fields
    end: Accepted
    stiffness: float  # the lambda whose damping would match the step's own energy
    truncated: bool  # the linear solve stopped at a direction of negative curvature
    feasible_part: float = 1.0  # the part of a barrier step that stays within the bounds


@dataclass(frozen=True)
class Rejected:
    """The step curves downwards, no part of it is acceptable, or its linear solve failed."""

    least_lam: float = 0.0  # the lambda that would have made the step curve upwards
    conflicting: bool = False  # MINRES gave up on the active sets


class Step(ABC):
    """From `point`, with `derivatives` that may be more convex than the point's own.

    If its active sets `may_conflict`, the barrier is a cheaper remedy than another linear solver.
    """

    def __init__(
        self,
        problem: Problem,
        solver: StepSolver,
        simulator: Simulator | None,
        point: Point,
        derivatives: Linearisation,
        lam: float,
        may_conflict: bool,
    ) -> None:
        self._problem, self._solver, self._simulator = problem, solver, simulator
        self._start, self._scales = point.iterate, point.scales
        self._derivatives, self._lam, self._may_conflict = derivatives, lam, may_conflict
        self._comm, self._truncated = problem.state.comm, False

    @abstractmethod
    def take(self, rtol: float) -> Taken | Rejected:
        """Solve for the step, with `rtol` as the loosest inner tolerance."""

    def _damping_on(self, active: ActiveSet) -> Damping:
        return self._solver.damping_for(self._derivatives, self._scales, self._lam, active)

    def _prepare(self, damping: Damping, active: ActiveSet) -> None:
        self._damping = damping
        self._solver.prepare(self._derivatives, self._scales, damping, active)

    def _solve(self, loads: Fields, rtol: float) -> Fields:
        """The change that removes these loads."""
        if self._solver.route.distrusts_multigrid:
            rtol = min(rtol, ACCURATE)
        try:
            return self._solver.solve(loads, rtol, self._may_conflict).scaled(-1.0)
        except CurvesDownwards as stop:
            self._truncated = True
            return stop.partial.scaled(-1.0)

    def _improved(self, loads: Fields, dx: Fields, rtol: float) -> Fields:
        """dx plus a solve for the residual that dx leaves of the loads."""
        return dx.plus(self._solve(self._left_of(loads, dx), rtol))

    def _left_of(self, loads: Fields, dx: Fields) -> Fields:
        return loads.plus(self._derivatives.full_change(dx)).plus(self._damping.times(dx))

    def _true_to_the_pde(self, loads: Fields, dx: Fields) -> Fields:
        """dx, improved until its state is the one that its control causes.

        MINRES's norm gives little weight to a PDE residual that a cheap change of f would remove.
        """
        for _ in range(_IMPROVEMENTS if self._simulator and not self._truncated else 0):
            assert self._simulator is not None
            error = self._simulator.state_change(self._start.x, self._left_of(loads, dx).p)
            if self._problem.state.norm(error) <= _STATE_ERROR * self._problem.state.norm(dx.u):
                break
            dx = self._improved(loads, dx, _STATE_ERROR)
        return dx

    def _merit(self, dx: Fields) -> Merit:
        return Merit(self._problem, self._solver, self._start, self._derivatives, self._damping, dx)

    def _if_concave(self, dx: Fields) -> Rejected | None:
        if curvature := self._merit(dx).negative_curvature():
            return Rejected(self._lam + curvature / self._scales.primal_norm(dx) ** 2)
        return None

    def _search(
        self,
        dx: Fields,
        bounds: Callable[[], BoundTerms],
        room: tuple[Array, Array],
        *,
        feasible_part: float = 1.0,
        may_lengthen: bool = False,
    ) -> Accepted | None:
        if self._problem.linear_quadratic:  # its model is exact, and defined beyond the bounds
            x = self._start.x.plus(dx)
            return Accepted(x, self._problem.evaluate(x))
        simulator = None if self._problem.linear_pde else self._simulator
        search = LineSearch(self._merit(dx), bounds(), room, simulator, feasible_part)
        return search.run(may_lengthen)

    def _with_its_adjoint(self, end: Accepted, nu: Array) -> Accepted:
        """A state that was solved for anew gets the adjoint that belongs to it and to `nu`."""
        if not end.on_pde or self._simulator is None:
            return end
        change = self._simulator.adjoint_change(end.x, end.values.gradient.u + nu)
        x = end.x._replace(p=end.x.p + change)
        return end._replace(x=x, values=self._problem.evaluate(x))

    def _stiffness(self, end: Accepted) -> float:
        moved = end.energy and self._scales.primal_norm(end.x.plus(self._start.x, -1.0))
        return end.energy / moved**2 if moved else 0.0
