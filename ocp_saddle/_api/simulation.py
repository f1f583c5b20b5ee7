"""Solves a PDE with no objective and no control, or a problem's PDE at its present controls."""

import time as clock
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .. import linalg
from .._base.algebra import Array
from .._discrete.forms.statement import Statement
from .._discrete.input.experiments import Experiments
from .._discrete.input.time import Time
from .._discrete.model.model import Model
from .._discrete.model.simulation import Marcher
from .._io.brief import for_notebook
from .._io.progress import StepCounter
from .._io.solution import SIMULATION, Snapshot
from .memory import refuse_too_many_steps
from .result import Result
from .running.fields import result_fields


class Simulation:
    """A solution of the PDE. Its members mean what those of a `Result` do."""

    def __init__(self, result: Result) -> None:
        self._result = result
        self.state, self.times = result.state, result.times
        if not result.statement.pde_alone:
            self.control, self.objective = result.control, result.objective
            self.term_values, self.constraint_values = result.term_values, result.constraint_values

    def __repr__(self) -> str:
        return f"Simulation({self._result.message})"

    def _repr_mimebundle_(self, include: Any = None, exclude: Any = None) -> dict[str, Any]:
        """What a notebook shows."""
        return for_notebook(self._result)

    def at(self, n: int) -> Snapshot:
        """With a new Function `state`, which holds the values at `times[n]`. Collective."""
        return self._result.at(n)

    def of(self, i: int) -> "Simulation":
        """The simulation in experiment i. Collective."""
        return Simulation(self._result.of(i))

    def sample(self, expression: Any, points: Any) -> Array:
        """The values of a UFL expression at `points`, and under `time` at all times. Collective."""
        return self._result.sample(expression, points)

    def save(
        self, directory: str | PathLike[str], *, parameters: Mapping[str, Any] | None = None
    ) -> None:
        """Write the fields for ParaView and a JSON summary into `directory`. Collective."""
        self._result.save(directory, parameters=parameters)

    def plot(self, *path: Any, **keywords: Any) -> Any:
        """Draw the fields, with the arguments of `Result.plot`. Collective."""
        return self._result.plot(*path, **keywords)

    def animate(self, path: str | PathLike[str]) -> None:
        """Write a GIF of a simulation with `time=`. Collective."""
        self._result.animate(path)


def simulate(
    pde: ufl.Form | Sequence[Any],
    state: fem.Function,
    bcs: Iterable[Any] | None = (),
    time: Time | None = None,
    initial: Any = None,
    experiments: Experiments | None = None,
    *,
    verbose: bool | None = None,
) -> Simulation:
    """Solve `pde` = 0. `state` holds the first guess going in, and the solution coming out.

    The arguments are those of `ControlProblem`. A field that is fixed only up to a constant, or a
    rigid motion, gets the mean zero. If no solution is found, this raises an Error that names the
    step, and leaves `state` as it was. A run in time shows its progress on stderr once it has taken
    some seconds; `verbose=True` shows it from the start, and `False` never.
    """
    statement = Statement(
        objective=[],
        pde=pde,
        state=state,
        control=[],
        bcs=bcs,
        control_bounds=None,
        state_bounds=None,
        constraints=None,
        time=time,
        initial=initial,
        experiments=experiments,
        pde_alone=True,
    )
    refuse_too_many_steps(statement)
    simulation = simulation_of(statement, {}, verbose)
    state.x.array[:] = simulation.state.x.array
    return simulation


def simulation_of(
    statement: Statement, controls: Mapping[int, Array], verbose: bool | None
) -> Simulation:
    """`controls` has a row for each step. The other controls keep their present values."""
    began = clock.perf_counter()
    with (
        Model(statement, simulates=True) as model,
        Marcher(model) as marcher,
        StepCounter(
            model.comm, model.at.clock.times, verbose, statement.experiment_count
        ) as counter,
    ):
        values = [controls.get(index, own) for index, own in enumerate(model.data.controls)]
        x = marcher.march(model.arrangement.joined_controls(values), counter.show)
        fields = result_fields(model, x, (np.zeros_like(x.f), np.zeros_like(x.u)))
    steps = statement.describe_steps()
    steps = steps and f" {'at' if statement.experiments is None else 'in'} {steps}"
    result = Result(
        converged=True,
        objective=np.nan if statement.pde_alone else float(fields["term_values"].sum()),
        residual=np.nan,
        message=f"the PDE is solved{steps}",
        preconditioner="",
        amg=linalg.amg_backend(),
        history=[],
        method=SIMULATION,
        seconds=clock.perf_counter() - began,
        **fields,
    )
    return Simulation(result)
