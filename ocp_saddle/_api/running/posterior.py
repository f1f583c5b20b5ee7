"""How well a result's controls are known, if its objective is a negative log-density."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..._base.algebra import EPSILON, Array, Scope, dot, summed, total
from ..._base.errors import Error, InputError
from ..._discrete.forms.statement import Statement
from ..._discrete.input.unknowns import all_values
from ..._discrete.model.model import Model
from ..._io.solution import Snapshot, Solution
from ..._pde.failures import InnerFailure, numerical_failures
from ..._plan.reduced import reduced_plan
from ..._problem.facts import facts_of
from ..._reduced.function import ReducedFunction, Slope
from ..._reduced.posterior.laplace import Laplace, Undetermined
from .fields import control_names, like_slot
from .restart import Restart

_NAMED_SHARE = 0.01  # of an undetermined direction, from which a control is named as a part of it
_SAME_OBJECTIVE = 1e-6  # of the terms of J, beyond the result's own error: more means other data


class Posterior:
    """Laplace's approximation, with Gauss and Newton's Hessian. Controls on a bound are fixed.

    `variance` mirrors the control. `covariance` is that of all entries of the Constants, control
    after control. `eigenvalues` are those of the data's Hessian over the prior's, falling. `close`,
    or the end of a `with` block, frees the prior's factors, which only `sample` needs.
    """

    def __init__(
        self, statement: Statement, restart: Restart, result: Solution, rank: int | None
    ) -> None:
        if not (rank is None or (isinstance(rank, Integral) and rank >= 1)):
            raise InputError(f"rank must be None or 1, 2, 3, ..., not {rank!r}")
        if not result.converged:
            raise InputError("the posterior is taken at an optimum, but this run has not converged")
        self._statement, self._scope = statement, Scope()
        self._history = result.history  # `result.of(i)` shares this list, and no other solve does
        self._comm, self._is_open = statement.unknowns.mesh.comm, True
        try:
            with self._working(), Scope() as solves:
                self._laplace = self._scope.own(self._make(result, restart, rank, solves))
                self.eigenvalues = self._laplace.eigenvalues
                self._variance = self._laplace.variance()
                self.variance = self._mirrored(self._variance, "variance")
                self.covariance = self._covariance()
        except BaseException:
            self.close()
            raise
        if not self._laplace.is_complete:
            warnings.warn(
                f"the data determine over {len(self.eigenvalues)} directions, so the posterior's "
                "variance is too large in the others",
                stacklevel=3,
            )

    @contextmanager
    def _working(self) -> Iterator[None]:
        try:
            with self._statement.unknowns.kept(), numerical_failures():
                yield
        except InnerFailure as failure:
            raise Error(f"the posterior cannot be computed: {failure}") from None
        except Undetermined as found:
            raise InputError(
                f"neither the data nor the prior determine {self._named(found.shares)}: "
                "add a prior or other readings, or fix a value"
            ) from None

    def _make(self, result: Solution, restart: Restart, rank: int | None, solves: Scope) -> Laplace:
        statement = self._statement
        if result.times is not None:  # the run has overwritten step 0 of the controls
            first = result.at(0).control
            for given, values in zip(
                statement.controls, first if statement.listed else [first], strict=True
            ):
                all_values(given)[:] = all_values(values)
        self._model = model = self._scope.own(Model(statement, pin_floating=True))
        if any(total(self._comm, prices > 0) for prices in model.data.prices.values()):
            raise InputError("the posterior cannot take an L1 term, which has no curvature")
        if total(self._comm, restart.fields["state_active"].values != 0):
            raise InputError("the posterior cannot take an active state bound")
        plan = reduced_plan(facts_of(model))
        function = self._scope.own(ReducedFunction(model, plan.factorise))
        solves.callback(function.tape.close)
        value = function.value(restart.point(model))
        if value is None or (slope := function.slope(value)) is None:
            raise InnerFailure("the state does not follow from the controls")
        _refuse_other_data(result, slope)
        self._mean, control = value.x.f, model.control
        free = control.free & (control.lower < self._mean) & (self._mean < control.upper)
        is_active = function.lower == function.upper
        is_active[: len(result.constraint_multipliers)] |= result.constraint_multipliers != 0
        return Laplace(slope, free, is_active, rank, plan.factorise_prior)

    def _mirrored(self, f: Array, name: str) -> Any:
        """A control that varies in time gives its last step, as in the result."""
        layout, slots = self._model.control.layout, self._statement.unknowns.controls
        parts = [like_slot(slot, layout.by_step(f, i)[-1], name) for i, slot in enumerate(slots)]
        return parts if self._statement.listed else parts[0]

    def _constants(self) -> list[int]:
        return [i for i, slot in enumerate(self._statement.unknowns.controls) if slot.is_constant]

    def _covariance(self) -> Array:
        layout, size = self._model.control.layout, len(self._mean)
        own = [layout.by_step(np.arange(size), index).ravel() for index in self._constants()]
        places = np.concatenate([np.zeros(0, dtype=int), *own])
        columns = [
            self._laplace.times(1.0 * np.isin(np.arange(size), places[k : k + 1]))[places]
            for k in range(self._comm.bcast(len(places)))
        ]
        covariance = self._comm.bcast(np.reshape(columns, (len(columns), len(places))))
        return (covariance + covariance.T) / 2

    def _named(self, shares: Array) -> str:
        layout, names = self._model.control.layout, []
        least = _NAMED_SHARE * total(self._comm, shares)
        for index, name in enumerate(control_names(self._statement)):
            rows = layout.by_step(shares, index)
            if index in self._constants() and layout.parts[index].sizes[1] > 1:
                entries = np.flatnonzero(self._comm.bcast(rows.sum(axis=0)) > least)
                names += [f"{name}[{entry}]" for entry in entries]
            elif summed(self._comm, [rows.sum()])[0] > least:
                names.append(name if index in self._constants() else f"a change of {name}")
        if len(names) > 1:
            return f"a combination of {', '.join(names[:-1])} and {names[-1]}"
        return names[0] if names else "the level of the state"

    def sample(self, rng: Any = None) -> Any:
        """A draw of the controls, which it mirrors. `rng` is NumPy's Generator or a seed, and that
        of rank 0 counts. A draw may lie beyond a bound. Collective."""
        if not self._is_open:
            raise InputError("this posterior has been closed")
        seed = self._comm.bcast(int(np.random.default_rng(rng).integers(2**63)))
        with self._working():
            return self._mirrored(self._mean + self._laplace.deviation(seed), "sample")

    def added_to(self, result: Solution) -> Solution:
        """With the standard deviations, for files and pictures. No part of the public API."""
        if result.history is not self._history:
            raise InputError("this posterior is that of another result")
        members_in = result.members_in
        return replace(
            result,
            covariance=self.covariance,
            members_in=members_in and (lambda i: self._with_deviations(members_in(i))),
            **self._with_deviations({"snapshots": result.snapshots}),
        )

    def _with_deviations(self, members: dict[str, Any]) -> dict[str, Any]:
        """The `members` of a result, by name."""
        at = members["snapshots"] and partial(self._snapshot, members["snapshots"])
        return members | {"snapshots": at, "deviations": self._deviations(self._statement.period)}

    def _snapshot(self, at: Callable[[int], Snapshot], n: int) -> Snapshot:
        return replace(at(n), deviations=self._deviations(n))

    def _deviations(self, n: int) -> list[Any]:
        """At t_n. Step 0 of a control that varies is no unknown, and gets zeros."""
        statement, found = self._statement, []
        for index, slot in enumerate(statement.unknowns.controls):
            rows = self._model.control.layout.by_step(self._variance, index)
            variance = rows[0] if statement.steady[index] else rows[n - 1] * (n > 0)
            found.append(like_slot(slot, np.sqrt(variance), "std"))
        return found

    def close(self) -> None:
        with self._statement.unknowns.kept():
            self._scope.close()
        self._is_open = False

    def __enter__(self) -> "Posterior":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _refuse_other_data(result: Solution, slope: Slope) -> None:
    allowed = (_SAME_OBJECTIVE + 10 * result.residual) * slope.terms
    # At an exact fit those terms vanish, and J is of second order in the error.
    (f, u, _), comm = slope.value.x, slope.function.comm
    by_f, by_u = np.zeros(len(f)), np.zeros(len(u))
    slope.hessians(None)[0].add_product(f, u, by_f, by_u)
    energy = abs(dot(comm, f, by_f) + dot(comm, u, by_u))
    allowed += (EPSILON + (10 * result.residual) ** 2) * energy
    if abs(slope.value.objective - result.objective) > allowed:
        raise InputError(
            "the problem's data have changed since this result, whose objective was "
            f"{result.objective:.6g} and is now {slope.value.objective:.6g}: solve again"
        )
