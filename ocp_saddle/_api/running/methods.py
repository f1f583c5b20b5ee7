"""The outer methods, by the names that the plan gives them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from ..._base.algebra import Scope
from ..._discrete.model.model import Model
from ..._plan.choose import Plan, plan
from ..._problem.facts import facts_of
from ..._verdict.method import Method
from ..settings import Settings
from .homotopy import HomotopyMethod
from .reduced import ReducedMethod
from .restart import Restart
from .task import Task


class ModelMethod(Method[Restart], Protocol):
    model: Model  # whose arrays the method reports: the task's, or one with added unknowns


# The scope owns what the method makes, and is closed before another method starts.
STARTS: dict[str, Callable[[Task, Scope], ModelMethod]] = {
    "homotopy": HomotopyMethod,
    "reduced": ReducedMethod,
}


def plan_for(model: Model, settings: Settings, restart: Restart | None = None) -> Plan:
    is_left = restart is not None and bool(restart.lam or (restart.refined and restart.by_homotopy))
    return plan(replace(facts_of(model), left_to_homotopy=is_left), settings)
