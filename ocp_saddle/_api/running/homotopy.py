"""The homotopy as an outer method: its start, its words, and its state for a restart."""

from dataclasses import replace

from ..._base.algebra import Scope
from ..._base.errors import InputError
from ..._base.records import Step
from ..._homotopy.iterate import Iterate
from ..._homotopy.loop import Homotopy, Start
from ..._homotopy.point import Point
from ..._plan.choose import plan
from ..._problem.facts import facts_of, linearised_facts
from ..._step.describe import describe
from ..._step.solver import StepSolver
from .restart import Restart
from .start import UnitWatch, first_iterate
from .task import Task


class HomotopyMethod(Homotopy):
    def __init__(self, task: Task, scope: Scope) -> None:
        self._task, model, restart = task, task.model, task.restart
        self.model = model
        start = first_iterate(model, restart)
        kind: Start = "cold" if restart is None else "changed"
        if restart is not None and restart.refined:
            kind = "interior" if restart.interior else "refined"
            restart.fields.clear()  # nothing else reads them, and over many steps they are large
        kind = "paper" if task.settings.lifted else kind
        self._scope, self._units = scope.own(Scope()), UnitWatch(model, start.x)
        self._earlier_notes: list[str] = []
        self._set_out(start, kind, restart.lam if restart else None)

    def _set_out(self, start: Iterate, kind: Start, lam: float | None) -> None:
        task, rtol = self._task, self._task.settings.rtol
        super().__init__(
            task.model, self._scope, self._solver_at, start, rtol, kind, lam, task.provisional
        )

    def step(self) -> Step:
        """It starts afresh from the present point once the units have gone stale."""
        if self._units.has_moved(x := self._point.x):
            self._solver.release()
            if (measured := self._units.measure(x)) is None:
                self._move_to(self.iterate)
            else:
                self._earlier_notes, ceiling = self.notes, self._judge.ceiling
                self._scope.close()
                self._set_out(self._units.renew(x, measured), "cold", None)
                self._judge.ceiling = min(ceiling, self._judge.ceiling)
                self._examine_start()
        return super().step()

    def _solver_at(self, point: Point) -> StepSolver:
        settings, facts = self._task.settings, facts_of(self._task.model)
        matrices = linearised_facts(point.derivatives, point.scales)
        is_scalar = facts.plain_state and point.derivatives.control.layout.plain
        if settings.lifted and not (is_scalar and matrices.admits_state_last):
            raise InputError(
                "lifted=True needs the paper's setting: a convex linear-quadratic problem with a "
                "control in the whole domain, an L2 cost and no control bounds"
            )
        steps = plan(replace(facts, linearised=matrices), settings).steps
        assert steps is not None
        return StepSolver(steps, settings.schur or {}, self._task.stop_requested)

    @property
    def solver(self) -> tuple[str, str]:
        route = self._solver.route
        return route.name, self._solver.plan.describe(route)

    @property
    def notes(self) -> list[str]:
        return [*self._earlier_notes, *self._solver.notes]

    def explain(self) -> list[str]:
        derivatives, scales = self._point.derivatives, self._point.scales
        symmetry = "symmetric" if derivatives.symmetric else "not symmetric"
        return [
            f"  K = dF/du is {symmetry}; B = dF/df; H is the Hessian of J + F(p), p the adjoint",
            f"  a smooth control moves the state by {scales.gain:.2g} times its own size",
            *describe(self._solver.plan, derivatives, self._task.settings.schur or {}),
        ]

    def restart(self) -> Restart:
        at, lam = self.iterate, None if self.finished else self.lam
        restart = Restart.of(self._task.model, at.x, at.nu, at.active, lam)
        return replace(restart, interior=at.slacks is not None, by_homotopy=True)
