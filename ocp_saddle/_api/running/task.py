"""What an outer method is started with."""

from collections.abc import Callable
from typing import NamedTuple

from ..._discrete.model.model import Model
from ..._plan.reduced import Trial
from ..settings import Settings
from .restart import Restart


class Task(NamedTuple):
    model: Model
    settings: Settings
    restart: Restart | None = None  # None starts from the user's first guess
    stop_requested: Callable[[], str | None] = lambda: None  # the name of a signal. Collective
    provisional: bool = False  # the result only serves as the start on a finer mesh
    trial: Trial | None = None
