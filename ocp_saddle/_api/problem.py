"""ControlProblem: the user's statement, and the way into the solver."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._base.errors import InfeasibleError, UnboundedError
from .._base.parallel import on_any_rank
from .._discrete.bounds import Bounds
from .._discrete.checks import as_conditions, check_statement
from .._discrete.forms import OptimalityForms
from .._discrete.model import Statement
from .._discrete.nodal import owned
from .explain import explain
from .restart import Restart
from .result import Result
from .run import Outcome, run
from .settings import Settings


class ControlProblem:
    """Minimise `objective` subject to `pde` = 0, the Dirichlet conditions `bcs`, and bounds.

    `state` and `control` hold the first guess going in and the optimum coming out. Each side of a
    pair of bounds is None, a number, a Constant, a Function, a UFL expression or a callable of x.
    All forms are derived and compiled here. Under MPI, all ranks make each call.
    """

    def __init__(
        self,
        *,
        objective: ufl.Form,
        pde: ufl.Form,
        state: fem.Function,
        control: fem.Function,
        bcs: Iterable[Any] | None = None,
        control_bounds: tuple[Any, Any] | None = None,
        state_bounds: tuple[Any, Any] | None = None,
    ) -> None:
        conditions = as_conditions(bcs)
        check_statement(objective, pde, state, control, conditions)
        unknowns = (state, control)
        self._statement = Statement(
            control_bounds=Bounds(control_bounds, control, "control", unknowns),
            state_bounds=Bounds(state_bounds, state, "state", unknowns),
            forms=OptimalityForms(objective, pde, state, control),
            bcs=conditions,
        )
        self._restart: Restart | None = None
        self._left_behind: list[np.ndarray] = []

    @property
    def state(self) -> fem.Function:
        return self._statement.forms.state

    @property
    def control(self) -> fem.Function:
        return self._statement.forms.control

    def solve(self, **settings: Any) -> Result:
        """Find the optimum, or raise a ConvergenceError that carries the result.

        A solve starts warm from the one before, unless the state or control were changed since.

        Keywords:
            preconditioner: "pk" (default), "diagonal", or "direct" to factorise each step.
            rtol: tolerance on the optimality residual (1e-8).
            max_outer: the most homotopy steps to take (200).
            petsc_options: a dict of PETSc options, set during this solve; unread ones warn.
            verbose: print a row for each step (False).
            lifted: solve the paper's five-block system (False).
            schur: a dict from block name to a function that builds that block's inverse.
            checkpoint: a file to save to, every `checkpoint_interval` seconds (300) and at the end.
            resume: go on from that file (False).
        """
        return self._solve(Settings.of(settings), self._warm_start()).result_or_raise()

    def explain(self, **settings: Any) -> None:
        """Print the blocks, their order and each Schur approximation. Takes `solve`'s keywords."""
        text = explain(self._statement, Settings.of(settings))
        if self.state.function_space.mesh.comm.rank == 0:
            print(text, flush=True)

    def _solve(
        self, settings: Settings, restart: Restart | None, level: int = 0, provisional: bool = False
    ) -> Outcome:
        outcome = run(self._statement, settings, restart, level, provisional)
        diverged = outcome.error in (InfeasibleError, UnboundedError)
        self._restart = None if diverged else outcome.restart
        self._left_behind = [owned(x).copy() for x in (self.state, self.control)]
        return outcome

    def _warm_start(self) -> Restart | None:
        if self._restart is None:
            return None
        now = (owned(self.state), owned(self.control))
        changed = not all(map(np.array_equal, now, self._left_behind))
        return None if on_any_rank(self.state.function_space.mesh.comm, changed) else self._restart
