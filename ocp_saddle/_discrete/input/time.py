"""Time: the grid of steps, and the ways in which forms and data refer to it."""

from collections.abc import Sized
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._base.algebra import Array
from ..._base.errors import InputError
from ..spaces.describe import describe, terminals

_MOST_STEPS = 10**8  # beyond this the grid alone takes gigabytes
_EVEN = 1e-12  # relative difference up to which steps count as equal, and so share their matrices
_MARK = "ocp_saddle_time"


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
        self.grid = _even_grid(end, steps) if grid is None else _checked_grid(grid)
        self.grid.flags.writeable = False
        lengths = np.diff(self.grid)
        if np.ptp(lengths) <= _EVEN * np.abs(self.grid).max():
            lengths[:] = (self.grid[-1] - self.grid[0]) / len(lengths)
        # These are for the solver, and no part of the public API.
        self.mesh, self.lengths, self.token = mesh, lengths, object()
        self.twins: dict[Any, Any] = {}  # what holds the value of the step before
        self.series_of: dict[Any, Any] = {}
        self.t = self._marked(fem.Constant(mesh, float(self.grid[0])))
        self.tau = self._marked(fem.Constant(mesh, float(lengths[0])))

    def _marked(self, terminal: Any) -> Any:
        vars(terminal)[_MARK] = self.token
        return terminal

    def previous(self, expression: Any) -> Any:
        """Its value one step earlier."""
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
        """For `control=`: it is the same at all times."""
        return Steady(control)

    def series(self, data: Any, values: Any) -> Any:
        """Returns `data`, which then takes `values[n]` or `values(t_n)` at step n, from 0 on."""
        if not isinstance(data, fem.Function | fem.Constant):
            raise InputError(f"a series needs a Function or a Constant, not {describe(data)}")
        if isinstance(values, ufl.core.expr.Expr) or not (
            callable(values) or isinstance(values, Sized)
        ):
            raise InputError(
                f"a series needs a sequence of values or a callable of t, not {describe(values)}"
            )
        if not callable(values) and len(values) != len(self.grid):
            raise InputError(
                f"the series has the wrong length: {len(values)} values for the "
                f"{len(self.grid)} times t_0, ..., t_{len(self.lengths)}"
            )
        self.series_of[data] = values
        return data


def refuse_foreign_time(expression: Any, time: Time | None, name: str) -> None:
    """Such a Constant would silently keep its value."""
    for token in (vars(terminal).get(_MARK) for terminal in terminals(expression)):
        if token is not None and time is None:
            raise InputError(
                f"{name} uses time.t, time.tau or time.previous, but the problem has no time="
            )
        if token is not None and time is not None and token is not time.token:
            raise InputError(f"{name} uses another Time than the one given as time=")


def _even_grid(end: Any, steps: Any) -> Array:
    if not isinstance(steps, Integral) or (count := int(steps)) < 1:
        raise InputError(f"the number of time steps must be 1, 2, 3, ..., not {steps!r}")
    if count > _MOST_STEPS:
        raise InputError(f"{count} steps need over {count * 1e-6:.3g} GB of memory on any mesh")
    if not isinstance(end, Real) or not 0 < float(end) < np.inf:
        raise InputError(
            f"the time grid must increase from 0, so end must be positive, not {end!r}"
        )
    return np.linspace(0.0, float(end), count + 1)


def _checked_grid(given: Any) -> Array:
    try:
        grid = np.array(given, dtype=float)
    except (TypeError, ValueError):
        grid = np.zeros(0)
    if grid.ndim != 1 or len(grid) < 2 or not np.isfinite(grid).all():
        raise InputError("the time grid must be a sequence of two or more finite numbers")
    if len(falls := np.flatnonzero(np.diff(grid) <= 0)):
        n = falls[0]
        raise InputError(
            f"the time grid must increase, but t_{n + 1} = {grid[n + 1]:g} follows {grid[n]:g}"
        )
    return grid
