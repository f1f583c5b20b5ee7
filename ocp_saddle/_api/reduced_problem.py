"""The objective as a function of the controls alone, for the user's own optimiser."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from .._base.algebra import Array, Scope, dot, total
from .._base.errors import Error, InputError
from .._base.fields import ActiveSet
from .._base.parallel import collective_errors, on_any_rank
from .._discrete.analysis.data import own_values
from .._discrete.input.unknowns import all_values
from .._discrete.model.model import Model
from .._discrete.spaces.values import owned, write
from .._pde.failures import InnerFailure, numerical_failures
from .._plan.reduced import reduced_plan
from .._problem.facts import facts_of
from .._reduced.eliminated import Eliminated
from .._reduced.function import ReducedFunction
from .data_snapshot import data_snapshot
from .running.reduced import reduced_start
from .running.restart import Restart
from .running.runner import Runner
from .simulation import simulation_of


class ReducedProblem:
    """J(f), with the PDE solved. State bounds and constraints are no part of it.

    Arrays are flat, and hold this rank's own unknowns: control after control, each step after step.
    A Constant's entries lie on rank 0. Every member is collective. `close`, or the end of a `with`
    block, frees the matrices and factors.
    """

    def __init__(self, runner: Runner) -> None:
        self._runner, self._statement = runner, runner.statement
        self._comm = runner.statement.unknowns.mesh.comm
        self._scope = Scope()
        self._data: list[Any] | None = None  # as the model has read them
        with self._working():
            pass

    def __enter__(self) -> "ReducedProblem":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """A later call sets all up again."""
        with self._statement.unknowns.kept():
            self._scope.close()
        self._data = None

    @contextmanager
    def _working(self) -> Iterator[None]:
        """With a model of the data as they are now."""
        with self._runner.present_controls():
            data = data_snapshot(self._statement)
            if on_any_rank(self._comm, data != self._data):
                self.close()
            try:
                with numerical_failures():
                    if self._data is None:
                        self._set_up()
                        self._data = data
                    yield
            except InnerFailure as failure:
                raise Error(f"the reduced problem cannot be evaluated: {failure}") from None

    def _regular_model(self) -> Model:
        """One whose PDE has a solution for every control.

        A term such as u^3 or u^4 holds a field at any level but zero. So a nonlinear PDE is tried
        again at its solution, and then beside that.
        """
        statement, state = self._statement, self._statement.state
        for attempt in range(1 if statement.forms.linear_pde else 3):
            with Scope() as scope:
                model = scope.own(Model(statement, pin_floating=True))
                structure = model.structure
                if not (structure.floating or structure.net_loads):
                    self._scope.enter_context(scope.pop_all())
                    return model
            if attempt == 0 and not statement.forms.linear_pde:
                with suppress(Error):
                    write(state, owned(simulation_of(statement, {}, verbose=False).state))
            else:
                spaces = (x for x in (*structure.pinned, *structure.floating) if x.binds)
                write(state, sum((mode for x in spaces for mode in x.levels), owned(state)))
        raise InputError(
            "reduced() needs a PDE that has a solution for every control, but here the net source "
            "of a floating field, or the net inflow of an enclosed flow, need not vanish: add a "
            "Dirichlet or Robin condition, or an open boundary"
        )

    def _set_up(self) -> None:
        self._model = model = self._regular_model()
        structure, layout = model.structure, model.control.layout
        self._added = len(structure.constraints) - len(self._statement.constraints)
        count = model.arrangement.control_count
        self._size = layout.offsets[layout.segments(count - 1).stop]
        self._levels = np.zeros(layout.sizes[0], dtype=bool)
        for index in range(count, count + len(structure.levels)):
            layout.by_step(self._levels, index)[:] = True
        self._prices = np.zeros(self._size)  # of |f|
        for index, prices in model.data.prices.items():
            self._rows(self._prices, index)[:] = prices
        self._function = self._scope.own(
            ReducedFunction(model, reduced_plan(facts_of(model)).factorise)
        )
        self._start = reduced_start(model).x
        self._point: Eliminated | None = None

    def _rows(self, x: Array, index: int) -> Array:
        """The user's controls come first in the solver's arrays, and here in the user's units."""
        return self._model.control.layout.by_step(x, index)

    @property
    def x(self) -> Array:
        """The present controls. One that varies in time has all steps of the last solve or
        `assign`, unless it has been changed since."""
        x = np.zeros(self._size)
        with self._runner.present_controls() as steps:
            for index, slot in enumerate(self._statement.unknowns.controls):
                self._rows(x, index)[:] = steps.get(index, own_values(slot))
        return x

    @property
    def bounds(self) -> tuple[Array, Array]:
        """Lower and upper. They are infinite where there is no bound."""
        with self._working():
            sides = np.zeros((2, self._size))
            for index in range(len(self._statement.controls)):
                for side, rows in zip(sides, self._model.maker.given_bounds(index), strict=True):
                    self._rows(side, index)[:] = rows
        return sides[0], sides[1]

    def assign(self, x: Any) -> None:
        """Write x into the controls. One that varies in time shows its last step, and `solve` and
        `simulate` know the others."""
        x, restart = self._checked(x, "x"), None
        if not all(self._statement.steady):
            with self._working():
                point, none = self._at(x).value.x, np.zeros(len(self._model.state.free))
                restart = Restart.of(self._model, point, none, ActiveSet(0 * point.f, none), None)
        with self._runner.assigning(restart):
            for index, slot in enumerate(self._statement.unknowns.controls):
                if slot.is_constant:
                    all_values(slot.given)[:] = self._comm.bcast(self._rows(x, index)[-1])
                else:
                    write(slot.function, self._rows(x, index)[-1])

    def value(self, x: Any) -> float:
        """The objective, which is the same on all ranks."""
        with self._working():
            value = self._at(x := self._checked(x, "x")).value
            # The solver's L1 terms are linear, and so hold only within the bounds.
            prices = self._model.prices
            linear = 0.0 if prices is None else dot(self._comm, prices, value.x.f)
            return value.objective - linear + dot(self._comm, self._prices, np.abs(x))

    def gradient(self, x: Any) -> Array:
        """The derivatives of `value` by the entries of x. That of |f| counts as zero at f = 0."""
        with self._working():
            gradient, prices = self._at(x := self._checked(x, "x")).gradient, self._model.prices
            smooth = gradient if prices is None else gradient - prices
            return smooth[: self._size] + self._prices * np.sign(x)

    def hessian_times(self, x: Any, d: Any) -> Array:
        """The derivative of `gradient` in the direction d."""
        with self._working():
            df = np.zeros(len(self._levels))
            df[: self._size] = self._checked(d, "d")
            return self._at(self._checked(x, "x")).hessian_times(df)[: self._size]

    def _checked(self, given: Any, name: str) -> Array:
        """A PETSc Vec gives its own entries."""
        with collective_errors(self._comm, name):
            values = np.array(getattr(given, "array_r", given), dtype=float)
            if values.shape != (self._size,):
                raise InputError(f"{name} must have the shape ({self._size},), not {values.shape}")
            if not np.isfinite(values).all():
                raise InputError(f"{name} holds NaN or infinity")
        return values

    def _at(self, x: Array) -> Eliminated:
        last = self._point
        if last is not None and total(self._comm, last.value.x.f[: self._size] != x) == 0:
            return last
        f, self._point = np.zeros(len(self._levels)), None
        f[: self._size] = x
        starts = [(self._start, self._model.state.steps == 1)]
        for start, is_warm in [(last.value.x, True), *starts] if last else starts:
            guess = start._replace(f=f)
            self._point = Eliminated.at(self._function, guess, self._levels, self._added, is_warm)
            if self._point is not None:
                return self._point
        raise InnerFailure("no solution of the PDE was found at this x, or J is not finite there")
