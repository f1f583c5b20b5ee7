"""The keywords of a solve, checked before any work is done."""

import difflib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from os import PathLike
from typing import Any

from petsc4py import PETSc

from .._base.errors import InputError
from .._plan.choose import METHODS
from .._plan.facts import Choices
from ..linalg._solvers import pivoting_package


@dataclass(frozen=True, kw_only=True)
class Settings(Choices):
    rtol: float = 1e-8
    acceptable: float = 1e-2
    max_outer: int | None = None  # the plan's
    petsc_options: Mapping[str, Any] | None = None
    verbose: bool = False
    checkpoint: str | PathLike[str] | None = None
    checkpoint_interval: float = 300.0
    resume: bool = False

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Settings":
        known = [field.name for field in fields(cls) if field.name != "names_preconditioner"]
        for name in keywords.keys() - known:
            close = difflib.get_close_matches(name, known, n=1) or known
            raise InputError(f"unknown setting {name!r}: use {', '.join(close)}")
        return cls(**keywords, names_preconditioner="preconditioner" in keywords)

    def __post_init__(self) -> None:
        methods = ("auto", *METHODS)
        rules = {
            "method": (self.method in methods, f"one of {', '.join(map(repr, methods))}"),
            "preconditioner": (
                self.preconditioner in ("pk", "diagonal", "direct"),
                "'pk', 'diagonal' or 'direct'",
            ),
            "rtol": (isinstance(self.rtol, Real) and 0 < self.rtol < 1, "between 0 and 1"),
            "acceptable": (
                isinstance(self.acceptable, Real) and 0 <= self.acceptable < 1,
                "at least 0 and below 1",
            ),
            "max_outer": (
                self.max_outer is None
                or (isinstance(self.max_outer, Integral) and self.max_outer >= 0),
                "0, 1, 2, ...",
            ),
            "petsc_options": (
                isinstance(self.petsc_options, Mapping | None)
                and all(isinstance(name, str) for name in self.petsc_options or {}),
                "a dict of options by name",
            ),
            "schur": (
                isinstance(self.schur, Mapping | None)
                and all(map(callable, (self.schur or {}).values())),
                "a dict of functions",
            ),
            "checkpoint": (isinstance(self.checkpoint, str | PathLike | None), "a file's path"),
            "checkpoint_interval": (
                isinstance(self.checkpoint_interval, Real) and self.checkpoint_interval >= 0,
                "a number of seconds",
            ),
            "resume": (not self.resume or self.checkpoint is not None, "given with a checkpoint"),
        }
        for name, (holds, expected) in rules.items():
            if not holds:
                raise InputError(f"{name} must be {expected}, not {getattr(self, name)!r}")
        if self.method == "reduced" and self.is_for_homotopy:
            raise InputError("preconditioner, schur and lifted are for method='homotopy'")
        if self.preconditioner == "direct":
            self._check_pivoting()

    def _check_pivoting(self) -> None:
        """A step's matrix is indefinite, so a factorisation without pivoting can be far off."""
        option = "direct_pc_factor_mat_solver_type"
        given = {name.lstrip("-") for name in self.petsc_options or {}}
        if not (pivoting_package() or option in given or PETSc.Options().hasName(option)):
            raise InputError(
                "preconditioner='direct' needs a factorisation with pivoting, but this PETSc has "
                "none of MUMPS, UMFPACK and SuperLU: use 'pk', or name another "
                f"package in the PETSc option {option}"
            )
