"""The plain records that files, pictures and the progress table are made from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, TypeVar

import numpy as np
from dolfinx.fem import Function

from .._base.algebra import Array
from .._base.errors import InputError
from .._base.records import Step

SIMULATION = "simulation"  # the method of a solution for which only the PDE was solved
_Solution = TypeVar("_Solution", bound="Solution")


@dataclass(frozen=True, kw_only=True)
class Snapshot:
    """The unknowns at one time.

    Each entry about the control mirrors what the user gave: a Function, a Constant, or a list of
    these. Bounds are a pair of such objects, or for a list of controls a list of pairs.
    """

    state: Function = field(repr=False)
    control: Any = field(repr=False)
    adjoint: Function = field(repr=False)
    state_multiplier: Function = field(repr=False)
    control_multiplier: Any = field(repr=False)
    state_active: Function = field(repr=False)
    control_active: Any = field(repr=False)
    control_bounds: Any = field(default=None, repr=False)
    state_bounds: tuple[Function, Function] | None = field(default=None, repr=False)
    # No part of the public API: each control's standard deviation, where a posterior is shown.
    deviations: list[Any] | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Fit:
    """The readings of one misfit at points, beside the values that the result has there."""

    name: str  # of the field that is observed
    measured: Array  # by step, point and component; NaN where a reading is missing
    fitted: Array  # likewise. The steps are 1, ..., N, or else only the last
    times: Array | None = None  # a logger's own, in place of the steps

    def part(self, experiment: int, count: int) -> "Fit":
        """That of one experiment, where the steps are those of `count` experiments."""
        measured, fitted = (np.split(x, count)[experiment] for x in (self.measured, self.fitted))
        return replace(self, measured=measured, fitted=fitted)


@dataclass(frozen=True)
class Description:
    """What files and pictures need to know of the statement."""

    state_names: tuple[str, ...] = ("state",)  # of each scalar or vector field
    state_kinds: tuple[str, ...] = (
        "scalar",
    )  # or "velocity", "pressure", "displacement", "vector"
    control_names: tuple[str, ...] = ("control",)
    steady: tuple[bool, ...] = (True,)  # for each control: it is the same at all times
    sparse: tuple[bool, ...] = (False,)  # for each control: it has an L1 term
    sensors: Array | None = None  # a row of coordinates for each point of a misfit
    fits: tuple[Fit, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Solution(Snapshot):
    """The data of a `Result`, whose documentation gives their meaning."""

    converged: bool
    objective: float
    residual: float
    message: str
    preconditioner: str
    amg: str
    seconds: float
    history: list[Step] = field(repr=False)
    method: str = "homotopy"
    notes: list[str] = field(default_factory=list)
    constraint_values: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    constraint_multipliers: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    term_values: Array = field(default_factory=lambda: np.zeros(0), repr=False)
    times: Array | None = field(default=None, repr=False)  # t_0, ..., t_N
    # No part of the public API.
    short_of_rtol: bool = field(default=False, repr=False)
    ends_on_gap: bool = field(default=False, repr=False)  # `residual` is a layout's gap
    covariance: Array | None = field(default=None, repr=False)  # goes with `deviations`
    description: Description = field(default=Description(), repr=False)
    snapshots: Callable[[int], Snapshot] | None = field(default=None, repr=False)
    experiments: int | None = field(default=None, repr=False)  # their number
    experiment: int | None = field(default=None, repr=False)  # the one that `of` has chosen
    members_in: Callable[[int], dict[str, Any]] | None = field(default=None, repr=False)

    @property
    def separate_experiments(self) -> range:
        """Those that files and samples list one by one: none, once `of` has chosen one."""
        return range((self.experiments or 0) if self.experiment is None else 0)

    @property
    def is_simulation(self) -> bool:
        """Then there is no adjoint, no multiplier and no history."""
        return self.method == SIMULATION

    @property
    def status(self) -> str:
        """A run that converged is "optimal" if its error is below rtol, and else "acceptable"."""
        if self.is_simulation:
            return "simulated"
        if not self.converged:
            return "stopped"
        return "acceptable" if self.short_of_rtol else "optimal"

    @property
    def ending(self) -> str:
        """The outcome of a run that converged, with the error of one that is only acceptable."""
        error = f"{'gap' if self.ends_on_gap else 'residual'} {self.residual:.1e}"
        return f"converged as acceptable ({error})" if self.short_of_rtol else "converged"

    @property
    def outer_iterations(self) -> int:
        return len(self.history)

    @property
    def inner_iterations(self) -> list[int]:
        """The iterations of each linear solve."""
        return [count for step in self.history for count in step.inner_iterations]

    def at(self, n: int) -> Snapshot:
        """New Functions with the values at `times[n]`. Collective."""
        if self.times is None or self.snapshots is None:
            raise InputError("this problem is steady: only one with time= has steps")
        count = len(self.times)
        if not isinstance(n, Integral) or not -count <= n < count:
            raise InputError(f"the step must be one of 0, ..., {count - 1}, not {n!r}")
        return self.snapshots(int(n) % count)

    def of(self: _Solution, i: int) -> _Solution:
        """With new Functions for the fields of experiment i. Sums such as the objective stay those
        of all experiments. Collective."""
        if self.experiments is None or self.members_in is None:
            raise InputError("this problem has no experiments=, so `of` has none to choose from")
        count = self.experiments
        if not isinstance(i, Integral) or not -count <= i < count:
            raise InputError(f"the experiment must be one of 0, ..., {count - 1}, not {i!r}")
        return replace(self, experiment=int(i) % count, **self.members_in(int(i) % count))
