"""Says in words how a problem will be solved."""

from ..._base.algebra import Scope
from ..._discrete.forms.statement import Statement
from ..._discrete.model.model import Model
from ...linalg._options import options
from ..running.methods import STARTS, plan_for
from ..running.task import Task
from ..settings import Settings
from .findings import findings


def explain(statement: Statement, settings: Settings) -> str:
    """It starts the method as a solve does, so the two cannot disagree."""
    with (
        options(settings.petsc_options or {}, override=True),
        Model(statement) as model,
        Scope() as scope,
    ):
        plan = plan_for(model, settings)
        first, *others = plan.methods
        method = STARTS[first](Task(model, settings, trial=plan.trial), scope)
        lines = [f"{'Linear-quadratic' if model.linear_quadratic else 'Nonlinear'} problem"]
        for name, nodes in (("control f", model.control), ("state u", model.state)):
            bounds = "with" if nodes.bounded else "without"
            lines.append(f"  {name}: {nodes.count} free nodes, {bounds} bounds")
        lines += findings(model)
        lines.append(", and if that fails: ".join([f"Method: {first}", *others]))
        return "\n".join(lines + method.explain())
