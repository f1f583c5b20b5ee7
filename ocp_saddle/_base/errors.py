"""The exceptions. Each is raised on every rank."""

from typing import Any


class Error(Exception):
    """Base class of everything that ocp-saddle raises."""


class InputError(Error, ValueError):
    """A problem, mesh, file or setting is ill-formed or out of scope."""


class ConvergenceError(Error):
    """The iteration stopped short of the optimum. `result` holds the last iterate."""

    def __init__(self, message: str, result: Any) -> None:
        super().__init__(message)
        self.result = result


class InterruptError(ConvergenceError):
    """A signal stopped the iteration. `signal` is its name: "SIGINT" or "SIGTERM"."""

    def __init__(self, message: str, result: Any, signal: str) -> None:
        super().__init__(message, result)
        self.signal = signal


class InfeasibleError(ConvergenceError):
    """No control within its bounds gives a state that solves the PDE within the state bounds."""


class UnboundedError(ConvergenceError):
    """The objective decreases without limit."""
