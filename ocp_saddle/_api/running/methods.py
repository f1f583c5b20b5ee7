"""The outer methods, by the names that the plan gives them."""

from collections.abc import Callable

from ..._base.algebra import Scope
from ..._discrete.model.model import Model
from ..._plan.choose import plan
from ..._problem.facts import facts_of
from ..._verdict.method import Method
from ..settings import Settings
from .homotopy import HomotopyMethod
from .restart import Restart
from .task import Task

# The scope owns what the method makes, and is closed before another method starts.
STARTS: dict[str, Callable[[Task, Scope], Method[Restart]]] = {"homotopy": HomotopyMethod}


def planned_methods(model: Model, settings: Settings) -> tuple[str, ...]:
    return plan(facts_of(model), settings).methods
