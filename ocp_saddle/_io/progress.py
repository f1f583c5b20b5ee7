"""The table that a verbose solve prints, on rank 0."""

from mpi4py import MPI

from .._base.records import Step
from .solution import Solution

_ROW = "{:>5} {:>9} {:>9} {:>16} {:>9} {:>9} {:>9} {:>8} {}"


class Progress:
    def __init__(self, comm: MPI.Comm, verbose: bool) -> None:
        self._prints = verbose and comm.rank == 0
        self._ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
        self._solver = ""

    def say(self, text: str) -> None:
        if self._prints:
            print(text.rstrip(), flush=True)

    def header(self, state_nodes: int, steps: int, solver: str, details: str) -> None:
        """`solver` is what the first step is expected to name, and `details` begins with it."""
        self._solver = solver
        in_time = f" at each of {steps} steps" * (steps > 1)
        self.say(f"{state_nodes} state nodes{in_time}, {self._ranks}, {details}")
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
            f"{'converged' if result.converged else 'stopped'} after {result.outer_iterations} "
            f"steps and {result.seconds:.2f} s, objective {result.objective:.10g}"
        )
