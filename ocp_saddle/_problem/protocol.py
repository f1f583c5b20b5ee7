"""What an outer method needs of a problem."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from .._base.algebra import Array, total
from .._base.fields import Evaluation, Fields, Nodes
from .._pde.newton import Equation
from .._pde.solver import PdeSolver
from .._plan.facts import FormFacts
from .derivatives import Linearisation
from .scales import Response


class Problem(Protocol):
    """A discrete problem, as arrays of each rank's own unknowns."""

    control: Nodes
    state: Nodes
    form_facts: FormFacts
    response: Response | None  # if it is known already

    @property
    def linear_pde(self) -> bool: ...

    @property
    def linear_quadratic(self) -> bool: ...

    @property
    def operators(self) -> int:
        """How many different operators the steps have."""

    def evaluate(self, point: Fields) -> Evaluation: ...

    def evaluate_afresh(self, point: Fields) -> Evaluation:
        """As `evaluate`, but by no short cut that could cancel."""

    def residual(self, point: Fields) -> Array:
        """Of the PDE alone."""

    def linearise(self, point: Fields) -> Linearisation:
        """It replaces, and may destroy, the one returned before."""

    def pde_solver(self, point: Fields, factorise: bool) -> PdeSolver:
        """For K at `point`. It leaves the linearisation alone, and the caller destroys it."""

    def stages(self, point: Fields) -> Iterator[tuple[Equation, Fields]]:
        """The PDE step by step, each with a first guess. None at all if the problem is steady.

        The caller overwrites each guess's state with the solution. That changes `point.u`.
        """


def is_finite(problem: Problem, values: Evaluation) -> bool:
    faults = sum(np.count_nonzero(~np.isfinite(part)) for part in values.gradient)
    return total(problem.state.comm, faults) == 0 and bool(np.isfinite(values.objective))
