"""What rank 0 prints of a run's progress: a solve's table, and a simulation's line."""

import sys
import time
from contextlib import ExitStack

from mpi4py import MPI

from .._base.algebra import Array
from .._base.parallel import write_line
from .._base.records import Step
from .solution import Solution

_ROW = "{:>5} {:>9} {:>9} {:>16} {:>9} {:>9} {:>9} {:>8} {}"
_QUIET_SECONDS, _TERMINAL_SECONDS = 10.0, 0.2  # between two progress lines of a simulation


class Progress:
    def __init__(self, comm: MPI.Comm, verbose: bool) -> None:
        self._prints = verbose and comm.rank == 0
        self._ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
        self._solver = ""

    def say(self, text: str) -> None:
        if self._prints:
            write_line(text.rstrip())

    def header(self, state_nodes: int, steps: str, solver: str, details: str) -> None:
        """`solver` is what the first step is expected to name, and `details` begins with it."""
        self._solver = solver
        each = f" at each of {steps}" * bool(steps)
        self.say(f"{state_nodes} state nodes{each}, {self._ranks}, {details}")
        columns = ("step", "lambda", "residual", "objective", "active f", "active u", "inner")
        self.say(_ROW.format(*columns, "time/s", ""))

    def row(self, number: int, step: Step) -> None:
        if step.solver != self._solver:
            self._solver = step.solver
            self.say(f"from here on: {step.solver}")
        self.say(
            _ROW.format(
                number,
                f"{step.lam:.1e}",
                f"{step.residual:.2e}",
                f"{step.objective:.9e}",
                step.active_control,
                step.active_state,
                "+".join(map(str, step.inner_iterations)) or 0,
                f"{step.seconds:.2f}",
                " ".join(["barrier"] * step.barrier + ["rejected"] * (not step.accepted)),
            )
        )

    def summary(self, result: Solution) -> None:
        for note in result.notes:
            self.say(f"note: {note}")
        self.say(
            f"{result.ending if result.converged else 'stopped'} after {result.outer_iterations} "
            f"steps and {result.seconds:.2f} s, objective {result.objective:.10g}"
        )


class StepCounter(ExitStack):
    """The progress line of a simulation in time, on rank 0's stderr. A terminal gets one line that
    is overwritten, and a log file a new one now and then."""

    def __init__(
        self, comm: MPI.Comm, times: Array | None, verbose: bool | None, experiments: int = 1
    ) -> None:
        super().__init__()
        self._experiments = experiments
        self._times = times if comm.rank == 0 and verbose is not False else None
        self._began = time.perf_counter()
        self._due = 0.0 if verbose else _QUIET_SECONDS
        self._is_shown = False

    def show(self, step: int) -> None:
        if self._times is None:
            return
        seconds, steps, is_terminal = (
            time.perf_counter() - self._began,
            (len(self._times) - 1) * self._experiments,
            sys.stderr.isatty(),
        )
        if seconds < self._due and not (step == steps and self._is_shown):
            return
        if is_terminal and not self._is_shown:
            self.callback(print, file=sys.stderr)
        t = self._times[(step - 1) % (len(self._times) - 1) + 1]
        line = f"step {step} of {steps}, t = {t:<9.4g} {seconds:.0f} s"
        print(f"\r{line}" if is_terminal else f"{line}\n", end="", file=sys.stderr, flush=True)
        self._is_shown = True
        self._due = seconds + (_TERMINAL_SECONDS if is_terminal else _QUIET_SECONDS)
