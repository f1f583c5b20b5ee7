"""PDE-constrained optimal control on FEniCSx: write the objective and the PDE, get the optimum."""

import contextlib
import importlib
from typing import TYPE_CHECKING, Any

from ._base.errors import (
    ConvergenceError,
    Error,
    InfeasibleError,
    InputError,
    InterruptError,
    UnboundedError,
)
from ._base.version import __version__ as __version__

# The DOLFINx wheel finds libmpi only once mpi4py has loaded it.
with contextlib.suppress(ImportError, RuntimeError):
    importlib.import_module("mpi4py.MPI")

if TYPE_CHECKING:
    from ._api.forward import solve_linear
    from ._api.helpers import constant, dirichlet, function
    from ._api.problem import ControlProblem
    from ._api.refinement import solve_refined
    from ._api.result import Result
    from ._api.simulation import simulate
    from ._discrete.forms.terms.integral import IntegralMisfit
    from ._discrete.forms.terms.readings import PointMisfit
    from ._discrete.forms.terms.sparsity import L1
    from ._discrete.forms.terms.squared import SquaredNorm
    from ._discrete.input.constraints import Constraint
    from ._discrete.input.experiments import Experiments
    from ._discrete.input.sources import PointSource
    from ._discrete.input.time import Time

__all__ = [
    "L1",
    "Constraint",
    "ControlProblem",
    "ConvergenceError",
    "Error",
    "Experiments",
    "InfeasibleError",
    "InputError",
    "IntegralMisfit",
    "InterruptError",
    "PointMisfit",
    "PointSource",
    "Result",
    "SquaredNorm",
    "Time",
    "UnboundedError",
    "constant",
    "dirichlet",
    "function",
    "simulate",
    "solve_linear",
    "solve_refined",
]

# Loaded on first use: linalg must work without DOLFINx, and the command line must start PETSc.
_LAZY = {
    "Constraint": "._discrete.input.constraints",
    "ControlProblem": "._api.problem",
    "Experiments": "._discrete.input.experiments",
    "IntegralMisfit": "._discrete.forms.terms.integral",
    "L1": "._discrete.forms.terms.sparsity",
    "PointMisfit": "._discrete.forms.terms.readings",
    "PointSource": "._discrete.input.sources",
    "Result": "._api.result",
    "SquaredNorm": "._discrete.forms.terms.squared",
    "Time": "._discrete.input.time",
    "constant": "._api.helpers",
    "dirichlet": "._api.helpers",
    "function": "._api.helpers",
    "simulate": "._api.simulation",
    "solve_linear": "._api.forward",
    "solve_refined": "._api.refinement",
}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        # First, because it refuses an unsupported DOLFINx.
        importlib.import_module("._discrete.compat", __name__)
        return getattr(importlib.import_module(_LAZY[name], __name__), name)
    if name in ("forms", "geometry", "linalg"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
