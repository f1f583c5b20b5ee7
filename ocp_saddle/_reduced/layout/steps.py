"""A layout's run: separable models until the gap is small, and then a try at the certificate."""

from collections.abc import Callable

import numpy as np

from ..._base.algebra import Array, Scope, ratio, total
from ..._base.errors import ConvergenceError
from ..._pde.failures import InnerFailure
from ..._verdict.method import Verdict
from ..function import ReducedFunction, Slope
from ..newton.steps import NewtonSteps
from ..tape import EXACT
from .asymptotes import Asymptotes

_FIRST_TRY = 1e-2  # the gap at which Newton's method has its first try. Each further one: a tenth
# Once it has met negative curvature, a try has (_TRY_SIZE / state unknowns)^2 Hessian products, and
# _TRY_STEPS. More certifies larger layouts; near most large ones Newton's method only crawls.
_TRY_SIZE, _TRY_STEPS = 160_000, 60
_ROUGH = 1e-6  # the tolerance of solves by multigrid while the design still moves


class _Spent(Exception):
    """Newton's method has used up its try."""


class LayoutSteps(Scope):
    """`first_objective` is that of the first design, if an earlier run began from it."""

    def __init__(
        self,
        function: ReducedFunction,
        slope: Slope,
        prices: Array,
        newton: Callable[[Slope, Array, Callable[[], None]], NewtonSteps],
        *,
        rtol: float,
        acceptable: float,
        first_objective: float | None,
        provisional: bool,
    ) -> None:
        super().__init__()
        self._function, self._make_newton = function, newton
        self._rtol, self._acceptable, self._provisional = rtol, acceptable, provisional
        self._models = Asymptotes(function, slope, prices)
        self._newton: NewtonSteps | None = None
        self._newton_scope, self._next_try = self.own(Scope()), max(_FIRST_TRY, acceptable)
        self.first_objective = slope.value.objective if first_objective is None else first_objective
        self._starts_infeasible = first_objective is None and self._violation() > rtol
        self._gap, self.is_acceptable = 1.0, False
        self.verdict: Verdict | None = None
        self.notes: list[str] = []
        function.tape.rtol = _ROUGH

    @property
    def newton(self) -> NewtonSteps | None:
        """While it has its try."""
        return self._newton

    @property
    def slope(self) -> Slope:
        return (self._newton or self._models).slope

    @property
    def prices(self) -> Array:
        return (self._newton or self._models).prices

    @property
    def residual(self) -> float:
        return self._newton.residual if self._newton else self._gap

    @property
    def converged(self) -> bool:
        return self._newton.converged if self._newton else self.is_acceptable

    def _violation(self) -> float:
        slope = self._models.slope
        unmet = self._function.violations(slope.value.constraints)
        return float(np.max(ratio(unmet, slope.constraint_terms), initial=0.0))

    def plan(self) -> None:
        if self._newton is None:
            self._plan_separable()
        if self._newton is not None and not self._goes_on(self._newton):
            self._newton = None
            self._newton_scope.close()
            self._return_to_models()
            self._plan_separable()

    def _plan_separable(self) -> None:
        models, function = self._models, self._function
        models.plan()
        objective = models.slope.value.objective
        fall = self.first_objective - objective
        # From an infeasible start, J may have had to rise.
        size = min(abs(objective), abs(fall) if self._starts_infeasible else fall)
        gap = models.gap()
        self._gap = min(gap / size, 1.0) if size > 0 else float(gap > 0)
        enough = max(self._acceptable, _FIRST_TRY) if self._provisional else self._acceptable
        has_try = self._gap <= self._next_try and not self._provisional
        if not (has_try or self._gap < enough):
            function.tape.rtol = _ROUGH
        elif function.tape.rtol != EXACT and not function.tape.is_exact:
            function.tape.rtol = EXACT
            self._return_to_models(afresh=True)
            self._plan_separable()
        elif has_try:
            function.tape.rtol, self._next_try = EXACT, self._gap / 10 - (self._gap == 0)
            self._products_before, self._steps_of_try = function.products, 0
            newton = self._make_newton(models.slope, models.prices, self._mind_budget)
            self._newton = self._newton_scope.own(newton)
        elif self._violation() <= self._rtol or self._provisional:
            self.is_acceptable = True
        else:
            models.plan(only_constraints=True)

    def _mind_budget(self) -> None:
        assert self._newton is not None
        products = self._function.products - self._products_before
        most = (_TRY_SIZE / self._function.problem.state.count) ** 2
        if self._newton.met_negative_curvature and (
            products > most or self._steps_of_try > _TRY_STEPS
        ):
            raise _Spent

    def _goes_on(self, newton: NewtonSteps) -> bool:
        try:
            newton.plan()
        except (_Spent, InnerFailure):
            return False
        return newton.verdict is None

    def _return_to_models(self, afresh: bool = False) -> None:
        function, value = self._function, self._models.slope.value
        here = function.value(value.x) if afresh else value
        if here is None or (slope := function.slope(here)) is None:
            raise InnerFailure("the PDE has no solution at a design that had one")
        self._models.slope = slope

    def advance(self) -> bool:
        if self._newton is not None:
            self._steps_of_try += 1
            return self._newton.advance()
        before = self._models.slope.value.x.f
        accepted = self._models.advance()
        if accepted and total(self._function.comm, self._models.slope.value.x.f != before) == 0:
            self.verdict = Verdict(ConvergenceError, "the design no longer moves")
        return accepted
