"""An expression in the user's state, controls and data, at points and at all times of a result."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._base.algebra import Array, Scope, summed
from .._base.errors import InputError
from .._discrete.forms.statement import Statement
from .._discrete.input.clock import Clock
from .._discrete.input.experiments import refuse_foreign_experiments
from .._discrete.input.time import refuse_foreign_time
from .._discrete.input.unknowns import all_values
from .._discrete.sampling.expressions import Component, evaluate, lowered
from .._discrete.sampling.points import points_of
from .._discrete.sampling.probes import Probes, probes_at
from .._discrete.spaces.describe import describe, terminals
from .._discrete.spaces.pieces import is_view_of
from .._io.solution import Snapshot, Solution


def sample(result: Solution, statement: Statement, expression: Any, points: Any) -> Array:
    mesh, time = statement.unknowns.mesh, statement.time
    expression = lowered(_checked(expression, statement))
    points = points_of(points, "sample", mesh.geometry.dim, mesh.comm)
    probes = probes_at(mesh, points)
    places = _places(result, statement, terminals(expression))
    separate, times = result.separate_experiments, 1 if time is None else len(time.grid)
    values = np.zeros((len(separate) or 1, times, len(points), *expression.ufl_shape))
    with Scope() as scope:
        clock = Clock(time, statement.unknowns)
        scope.callback(clock.set, clock.steps)
        for i, rows in enumerate(values):
            chosen = result.of(i) if separate else result
            now: list[Any] = []
            for n, row in enumerate(rows):
                clock.set_at(chosen.experiment or 0, n)
                before, now = now, _unknowns(chosen if time is None else chosen.at(n), statement)
                reader = _reader(probes, places, (now, before or now))
                row[probes.indices] = evaluate(expression, reader, len(probes.indices))
    values = values[:, 0] if time is None else values
    return summed(mesh.comm, values if separate else values[0])


def _checked(expression: Any, statement: Statement) -> Any:
    try:
        expression = (
            ufl.as_tensor(expression) if isinstance(expression, list | tuple) else expression
        )
    except Exception as error:
        raise InputError("sample needs expressions of one shape in a list") from error
    if not isinstance(expression, ufl.core.expr.Expr) or isinstance(
        expression, ufl.classes.Condition
    ):
        raise InputError(f"sample needs a UFL expression, not {describe(expression)}")
    if expression.ufl_free_indices or ufl.algorithms.extract_arguments(expression):
        raise InputError("sample needs an expression with no test function and no free index")
    refuse_foreign_time(expression, statement.time, "the sampled expression")
    refuse_foreign_experiments(expression, statement.experiments, "the sampled expression")
    for function in (x for x in terminals(expression) if isinstance(x, fem.Function)):
        if function.function_space.mesh is not statement.unknowns.mesh:
            raise InputError(
                f"{function.name!r} lives on another mesh than this result: "
                "write the expression in result.state and result.control"
            )
    return expression


def _unknowns(snapshot: Snapshot, statement: Statement) -> list[Any]:
    return [snapshot.state, *(snapshot.control if statement.listed else [snapshot.control])]


def _places(result: Solution, statement: Statement, used: list[Any]) -> dict[int, tuple[int, int]]:
    """For each terminal that stands for an unknown, by its id: the steps by which it lags, and its
    place among `_unknowns`. It may be the user's object, the result's, or a `sub()` of either."""
    twins = {} if statement.time is None else statement.time.twins
    places = {}
    for unknowns in ([statement.state, *statement.controls], _unknowns(result, statement)):
        for place, unknown in enumerate(unknowns):
            for terminal in used:
                is_view = isinstance(unknown, fem.Function) and is_view_of(terminal, unknown)
                if is_view or terminal is unknown or terminal is twins.get(unknown):
                    places[id(terminal)] = (int(terminal is twins.get(unknown)), place)
    return places


def _reader(
    probes: Probes, places: dict[int, tuple[int, int]], by_lag: tuple[list[Any], list[Any]]
) -> Callable[[Any, Component, Component], Any]:
    def read(terminal: Any, component: Component, axes: Component) -> Any:
        if isinstance(terminal, ufl.SpatialCoordinate):
            return probes.points[:, component[0]]
        source = terminal
        if id(terminal) in places:
            lag, place = places[id(terminal)]
            source = by_lag[lag][place]
        if isinstance(terminal, fem.Constant):
            return float(source.value[component])
        return probes.of(terminal, all_values(source), component, axes)

    return read
