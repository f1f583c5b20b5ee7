"""The reduced method as an outer method: its start, its words, and its state for a restart."""

from dataclasses import replace

import numpy as np

from ..._base.algebra import Scope
from ..._base.fields import ActiveSet
from ..._discrete.model.first_guess import check_finite, first_point
from ..._discrete.model.model import Model
from ..._plan.choose import plan
from ..._problem.facts import facts_of
from ..._reduced.method import Goal, Reduced, Start
from .restart import Restart
from .task import Task


class ReducedMethod(Reduced):
    def __init__(self, task: Task, scope: Scope) -> None:
        self.model = model = task.model
        settings = task.settings
        if model.structure.floating:  # the state must follow from the controls
            model.at.restore()
            self.model = model = scope.own(Model(model.statement, pin_floating=True))
        chosen = plan(facts_of(model), settings).reduced
        start = reduced_start(model, task.restart)
        goal = Goal(settings.rtol, settings.acceptable, task.provisional)
        super().__init__(model, scope, start, chosen, goal, task.stop_requested, task.trial)
        if not self.has_state:
            check_finite(model, start.x)

    def explain(self) -> list[str]:
        chosen = self._plan
        newton = chosen.name(separable=False)
        lines = [f"Each step: {self.solver[1]}"]
        if chosen.separable:
            ending = f"below {self._goal.acceptable:g}, it is acceptable"
            return [*lines, f"  near the end: {newton}; if that fails and the gap is {ending}"]
        inverse = "the dense Hessian" if chosen.dense else "the cost or prior"
        lines.append(f"  Hessian: Gauss and Newton's, then Newton's; preconditioner: {inverse}")
        pace, most = self._trial.pace, self._trial.most_products
        slow = f"  it fails as too slow beyond {pace:g} products for each digit, or {most:g} in all"
        return lines + [slow] * (pace < np.inf)

    def restart(self) -> Restart:
        x, (on_control, on_state), *_ = self.report()
        active = ActiveSet(np.sign(on_control), np.sign(on_state))
        restart = Restart.of(self.model, x, on_state, active, None)
        return replace(restart, first_objective=self.first_objective)


def reduced_start(model: Model, restart: Restart | None = None) -> Start:
    prices = np.zeros(len(model.structure.constraints))
    if restart is None:
        f, u, _ = model.guess
        return Start(first_point(model, f, u, np.zeros_like(u)), prices)
    given = restart.prices()
    prices[: len(given)] = given * model.arrangement.units.constraints[: len(given)]
    return Start(restart.point(model), prices, True, restart.first_objective)
