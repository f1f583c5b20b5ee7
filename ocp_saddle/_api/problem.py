"""ControlProblem: the user's statement, and the way into the solver."""

from collections.abc import Iterable, Sequence
from os import PathLike
from typing import Any

import ufl
from dolfinx import fem

from .._base.parallel import write_line
from .._discrete.forms.statement import Statement
from .._discrete.input.constraints import Constraint
from .._discrete.input.experiments import Experiments
from .._discrete.input.time import Time
from .memory import refuse_too_many_steps
from .reduced_problem import ReducedProblem
from .reports.check import check
from .reports.explain import explain
from .result import Result
from .running.runner import Runner
from .settings import Settings
from .simulation import Simulation, simulation_of


class ControlProblem:
    """Minimise `objective` subject to `pde` = 0, the conditions `bcs`, bounds and `constraints`.

    `state` is a scalar, vector-valued or mixed Function. `control` is a Function, a Constant or a
    list of these. They hold the first guess going in and the optimum coming out. `objective` is a
    form or a list of terms. Each side of a pair of bounds is None, a number, a sequence, a
    Constant, a Function, a UFL expression or a callable of x. With `time`, the PDE holds at each
    step from `initial` on. With `experiments`, it holds once for each. All forms are derived and
    compiled here. Under MPI, all ranks make each call.
    """

    def __init__(
        self,
        *,
        objective: Any,
        pde: ufl.Form | Sequence[Any],
        state: fem.Function,
        control: Any,
        bcs: Iterable[Any] | None = None,
        control_bounds: Any = None,
        state_bounds: Any = None,
        constraints: Sequence[Constraint] | None = None,
        time: Time | None = None,
        initial: Any = None,
        experiments: Experiments | None = None,
    ) -> None:
        self._arguments: dict[str, Any] = {
            "objective": objective,
            "pde": pde,
            "state": state,
            "control": control,
            "bcs": bcs,
            "control_bounds": control_bounds,
            "state_bounds": state_bounds,
            "constraints": constraints,
            "time": time,
            "initial": initial,
            "experiments": experiments,
        }
        self._statement = Statement(**self._arguments)
        refuse_too_many_steps(self._statement)
        self.runner = Runner(self._statement)  # for `solve_refined`; no part of the public API

    def __setattr__(self, name: str, value: Any) -> None:
        """Users may keep their own attributes here, but another argument would be ignored."""
        if vars(self).get("_arguments", {}).get(name, value) is not value:
            raise AttributeError(
                f"a ControlProblem's {name} cannot be replaced: build a new problem, or "
                "change the values of the Constants and Functions that it was given"
            )
        super().__setattr__(name, value)

    @property
    def state(self) -> fem.Function:
        return self._statement.state

    @property
    def control(self) -> Any:
        controls = self._statement.controls
        return list(controls) if self._statement.listed else controls[0]

    def solve(self, **settings: Any) -> Result:
        """Find the optimum, or raise a ConvergenceError that carries the result.

        A solve starts warm from the one before, unless the state or control were changed since.

        Keywords:
            method: "auto" (default) decides from the forms; or "homotopy", or "reduced".
            preconditioner: "pk", "diagonal", or "direct" to factorise each step. Left out, it is
                "pk" or, for some problems with bounds, the coupled multigrid cycle.
            rtol: bound on the measured error (1e-8).
            acceptable: the gap at which a layout may end uncertified (1e-2); 0 for never.
            max_outer: the most steps to take (200 for each method, and 1000 for a layout).
            petsc_options: a dict of PETSc options, set during this solve; unread ones warn.
            verbose: print a row for each step (False).
            lifted: solve the paper's five-block system (False).
            schur: a dict from block name to a function that builds that block's inverse.
            checkpoint: a file to save to, every `checkpoint_interval` seconds (300) and at the end.
            resume: go on from that file (False).
        """
        return self.runner.run(Settings.of(settings), self.runner.warm_start()).result_or_raise()

    def simulate(self, *, verbose: bool | None = None) -> Simulation:
        """Solve the PDE at the present controls, as `ocp.simulate` does, and evaluate the objective
        and the constraints there. The state and the controls stay as they are."""
        with self.runner.present_controls() as controls:
            return simulation_of(self._statement, controls, verbose)

    def load(self, checkpoint: str | PathLike[str]) -> Result:
        """The result that a checkpoint holds, without a step. It also becomes the first guess.

        The data may differ from those of the file. The result then does not count as converged.
        """
        return self.runner.load(checkpoint)

    def reduced(self) -> ReducedProblem:
        """The objective as a function of the controls alone, with its gradient and Hessian."""
        return ReducedProblem(self.runner)

    def check(self) -> None:
        """Solve the PDE at the first guess, and print the objective term by term, which bounds and
        constraints hold there, and an estimate of the memory. State and controls stay as they are.
        """
        self._print(check(self._statement))

    def explain(self, **settings: Any) -> None:
        """Print how `solve` would go about the problem, given the same keywords."""
        self._print(explain(self._statement, Settings.of(settings)))

    def _print(self, text: str) -> None:
        if self.state.function_space.mesh.comm.rank == 0:
            write_line(text)
