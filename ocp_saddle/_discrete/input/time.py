"""Time: the grid of steps, and the ways in which forms and data refer to it."""

import warnings
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..._base.user_arrays import as_number, as_numbers, first_date
from ..spaces.describe import describe, terminals
from .series import Series

_MOST_STEPS = 10**8  # beyond this the grid alone takes gigabytes
# Steps count as equal, and so share their matrices, if they differ by this share of the whole span,
# or by this many roundings of the largest time.
_EVEN, _ROUNDINGS = 1e-12, 4
_MARK, _SERIES_MARK = "ocp_saddle_time", "ocp_saddle_series"  # attributes of a UFL terminal


class Final(NamedTuple):
    """A term that counts at the last time alone."""

    term: Any


class Steady(NamedTuple):
    """A control that is the same at all times."""

    control: Any


class Time:
    """`steps` equal steps from 0 to `end`, or those of `grid`, on a Domain or mesh.

    `t` and `tau` are Constants that hold t_n and t_n - t_(n-1) at step n.
    """

    def __init__(
        self, domain: Any, end: float | None = None, steps: int | None = None, *, grid: Any = None
    ) -> None:
        mesh = getattr(domain, "mesh", domain)
        if not isinstance(mesh, Mesh):
            raise InputError(f"Time needs a Domain or a mesh first, not {describe(domain)}")
        if (grid is None) == (end is None and steps is None):
            raise InputError("Time needs either end= and steps=, or grid=")
        self._grid = _even_grid(end, steps) if grid is None else _checked_grid(grid)
        self.grid.flags.writeable = False
        lengths = np.diff(self.grid)
        rounding = _ROUNDINGS * np.spacing(np.abs(self.grid).max())
        if np.ptp(lengths) <= _EVEN * np.ptp(self.grid) + rounding:
            lengths[:] = (self.grid[-1] - self.grid[0]) / len(lengths)
        # These are for the solver, and no part of the public API.
        self.mesh, self.lengths, self.token = mesh, lengths, object()
        self.twins: dict[Any, Any] = {}  # for each terminal, the one that holds its previous value
        self.first_date = None if grid is None else first_date(grid)
        self.series_of: dict[Any, Series] = {}
        self.t = self._marked(fem.Constant(mesh, float(self.grid[0])))
        self.tau = self._marked(fem.Constant(mesh, float(lengths[0])))

    @property
    def grid(self) -> Array:
        """t_0, ..., t_N. Durations are in seconds, and dates in seconds since the first."""
        return self._grid

    def _marked(self, terminal: Any) -> Any:
        vars(terminal)[_MARK] = self.token
        return terminal

    def previous(self, expression: Any) -> Any:
        """The value of `expression` one step earlier."""
        if isinstance(expression, Real):
            return expression
        if not isinstance(expression, ufl.core.expr.Expr | ufl.Form):
            raise InputError(f"previous needs a UFL expression, not {describe(expression)}")
        return ufl.replace(expression, {x: self._twin(x) for x in terminals(expression)})

    def _twin(self, terminal: Any) -> Any:
        if any(terminal is twin for twin in self.twins.values()):
            raise InputError("previous cannot be nested: only one-step schemes are supported")
        if terminal not in self.twins:
            if isinstance(terminal, fem.Constant):
                twin = fem.Constant(self.mesh, np.array(terminal.value, dtype=float))
            elif len(terminal.function_space.component()):
                raise InputError(f"use ufl.split in place of sub() for {terminal.name!r} in forms")
            else:
                twin = fem.Function(terminal.function_space, name=f"previous_{terminal.name}")
            self.twins[terminal] = self._marked(twin)
        return self.twins[terminal]

    def derivative(self, expression: Any) -> Any:
        """(e_n - e_(n-1)) / tau_n."""
        if isinstance(expression, ufl.Form):
            return (1 / self.tau) * (expression - self.previous(expression))
        return (expression - self.previous(expression)) / self.tau

    def final(self, term: Any) -> Final:
        """A term of the objective, or a constraint's functional, at the last time alone."""
        return Final(term)

    def steady(self, control: Any) -> Steady:
        """For `control=`: this control is the same at all times."""
        return Steady(control)

    def series(self, data: Any, values: Any) -> Any:
        """Returns `data`, which then takes `values[n]` or `values(t_n)` at step n, from 0 on."""
        series = Series(data, values, self.grid, self.mesh)
        if isinstance(data, fem.Constant) and not callable(values):
            series.table()  # refuses a gap on the user's own line
        self.series_of[data] = series
        vars(data).setdefault(_SERIES_MARK, {})[self.token] = series.name
        return data

    def varying(self) -> list[Any]:
        """The Functions and Constants that change from step to step. For the solver."""
        return [self.t, self.tau, *self.series_of, *self.twins.values()]


def refuse_foreign_time(
    expression: Any, time: Time | None, name: str, lack: str = "the problem has no time="
) -> None:
    """What belongs to another Time would silently keep one value. `lack` says why time is None."""
    for terminal in terminals(expression):
        token, series = vars(terminal).get(_MARK), vars(terminal).get(_SERIES_MARK, {})
        if token is not None and time is None:
            raise InputError(
                f"{name} uses time.t, time.tau, time.previous or time.derivative, but {lack}"
            )
        if token is not None and time is not None and token is not time.token:
            raise InputError(f"{name} uses another Time than the one given as time=")
        # No error, since the Function or Constant is the user's own, who may set it by hand.
        if series and (time is None or time.token not in series):
            cause = lack if time is None else "it belongs to another Time"
            warnings.warn(
                f"{name} holds {next(iter(series.values()))}, but {cause}: "
                "only the present value counts",
                stacklevel=2,
            )


def _even_grid(end: Any, steps: Any) -> Array:
    if not isinstance(steps, Integral) or (count := int(steps)) < 1:
        raise InputError(f"the number of time steps must be 1, 2, 3, ..., not {steps!r}")
    if count > _MOST_STEPS:
        raise InputError(f"{count} steps need over {count * 1e-6:.3g} GB of memory on any mesh")
    if not 0 < (seconds := as_number(end, "end", "a number or a duration")) < np.inf:
        raise InputError(
            f"the time grid must increase from 0, so end must be positive, not {end!r}"
        )
    return np.linspace(0.0, seconds, count + 1)


def _checked_grid(given: Any) -> Array:
    grid = as_numbers(given, "the time grid", dates=True)
    if grid.shape[1:] == (1,):  # a table with one column
        grid = grid[:, 0]
    if grid.ndim != 1 or len(grid) < 2 or np.isinf(grid).any():
        raise InputError("the time grid must be a sequence of two or more finite numbers")
    if len(gaps := np.flatnonzero(np.isnan(grid))):
        raise InputError(f"the time grid must hold finite numbers, but t_{gaps[0]} is missing")
    if len(falls := np.flatnonzero(np.diff(grid) <= 0)):
        n = falls[0]
        raise InputError(
            f"the time grid must increase, but t_{n + 1} = {grid[n + 1]:g} follows {grid[n]:g}"
        )
    return grid
