"""Lower and upper bounds at the nodes."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from mpi4py import MPI

from ..._base.algebra import Array, largest, total
from ..._base.errors import InputError
from ..._base.user_arrays import by_position, is_array
from ..spaces.describe import describe, terminals
from ..spaces.pieces import Path, components, owned_size, piece
from ..spaces.values import SpaceData
from .checks import check_point_values
from .clock import Clock
from .experiments import refuse_foreign_experiments
from .time import Time, refuse_foreign_time
from .unknowns import Slot, Unknowns

# Expressions that agree on paper, such as sin(pi x) and 0 at x = 1, differ by this much.
_ROUNDING = 1e-14


def pairs_by_control(given: Any, count: int, listed: bool) -> list[Any]:
    """One pair for all controls, or a pair or None for each."""
    if not (listed and is_array(given)):
        return [given] * count
    if not isinstance(given, list | tuple):  # a table has a row for each control
        given = [by_position(row) if is_array(row) else row for row in by_position(given)]
    if not any(isinstance(entry, list | tuple) for entry in given) and len(given) == 2:
        return [given] * count
    if len(given) != count:
        raise InputError(
            f"control_bounds must have a pair or None for each of the {count} controls, "
            f"but it has {len(given)} entries"
        )
    return list(given)


class Bounds:
    """The bounds that a user gave for one unknown. They are evaluated anew for every solve."""

    def __init__(
        self, given: Any, slot: Slot, role: str, unknowns: Unknowns, time: Time | None
    ) -> None:
        self._role, self._slot, self._comm = role, slot, unknowns.mesh.comm
        self._sides: list[tuple[Any, int, SpaceData]] = []
        by_path = isinstance(given, Mapping) and slot.control is None
        for key, pair in given.items() if by_path else [((), given)]:
            part = piece(slot.space, self._path(key))
            for source, name, side in zip(
                self._pair(pair), ("lower", "upper"), (1, -1), strict=True
            ):
                name = f"the {name} {role} bound"
                if any(map(unknowns.holds, terminals(source))):
                    raise InputError(
                        f"{name} depends on the state or control, which is not supported"
                    )
                refuse_foreign_time(source, time, name)
                refuse_foreign_experiments(source, unknowns.experiments, name)
                if source is None or (isinstance(source, Real) and source == -side * np.inf):
                    continue
                for component in components(part.space):
                    check_point_values(component.space, name)
                if slot.is_constant and is_array(source):
                    source = _flat(source)
                self._sides.append((part.own, side, SpaceData(source, part.space, name, side)))

    @property
    def sources(self) -> list[Any]:
        return [side.sources for _, _, side in self._sides]

    def _pair(self, pair: Any) -> Any:
        # Not a table: either its rows or its columns could be the two sides.
        if not isinstance(pair, tuple | list) and is_array(pair) and np.ndim(pair) == 1:
            pair = by_position(pair)
        if not isinstance(pair, tuple | list | None) or (pair is not None and len(pair) != 2):
            raise InputError(
                f"{self._role}_bounds must be a pair (lower, upper), with None for no bound, "
                f"not {describe(pair)}"
            )
        return pair or (None, None)

    def _path(self, key: Any) -> Path:
        path, space = key if isinstance(key, tuple) else (key,), self._slot.space
        for index in path:
            if not (isinstance(index, Integral) and 0 <= int(index) < space.num_sub_spaces):
                raise InputError(
                    f"state_bounds has the key {key!r}, which is no subspace of the state: "
                    f"there are {space.num_sub_spaces}, counted from 0"
                )
            space = space.sub(index)
        return tuple(map(int, path))

    def at_steps(self, clock: Clock, steady: bool) -> tuple[Array, Array]:
        """A row for each step. A control has the tightest bounds of all experiments, and a steady
        one those of all steps."""
        data = terminals(self.sources)
        known, rows = {}, []
        for step in range(1, clock.steps + 1):
            clock.set(step)
            if (key := clock.key(data)) not in known:
                known[key] = self._now()
            rows.append(known[key])
        both = np.array(rows[:1] if len(known) == 1 else rows).swapaxes(0, 1)
        lower, upper = np.broadcast_to(both, (2, len(rows), both.shape[2]))
        if steady:
            return lower.max(axis=0, keepdims=True), upper.min(axis=0, keepdims=True)
        if self._slot.control is not None and clock.experiments > 1:
            return clock.by_experiment(lower).max(axis=0), clock.by_experiment(upper).min(axis=0)
        return lower, upper

    def _now(self) -> Array:
        tightest = np.full((2, owned_size(self._slot.space)), -np.inf)
        for entries, side, data in self._sides:
            row = tightest[int(side < 0)]
            row[entries] = np.maximum(row[entries], side * data.values())
        if self._slot.is_constant:
            by_cell = tightest.reshape(2, -1, self._slot.given.value.size)
            faults = self._comm.allreduce(np.isnan(by_cell).sum(axis=1))
            tightest = np.ascontiguousarray(by_cell.max(axis=1, initial=-np.inf))
            self._comm.Allreduce(MPI.IN_PLACE, tightest, op=MPI.MAX)
            tightest = np.where(faults, np.nan, tightest)[:, : None if self._comm.rank == 0 else 0]
        return tightest * np.array([[1.0], [-1.0]])

    def checked(self, lower: Array, upper: Array, used: Array) -> tuple[Array, Array]:
        """The bounds at the `used` nodes; elsewhere there are none."""
        lower, upper = np.where(used, lower, -np.inf), np.where(used, upper, np.inf)
        for name, values, side in (("lower", lower, 1), ("upper", upper, -1)):
            bound = f"the {name} {self._role} bound"
            self._refuse(np.isnan(values), f"{bound} is NaN or missing")
            self._refuse(side * values == np.inf, f"{bound} is {side * np.inf}")
        self._refuse(
            lower > upper + self._slack(lower, upper),
            f"the lower {self._role} bound is above the upper one",
        )
        return np.minimum(lower, upper), upper

    def check_dirichlet(self, lower: Array, upper: Array, values: Array, fixed: Array) -> None:
        slack = self._slack(lower, upper, values)
        self._refuse(~np.isfinite(values), "the Dirichlet data are NaN or infinite")
        self._refuse(
            fixed & ((values < lower - slack) | (values > upper + slack)),
            "the Dirichlet data lie outside the state bounds",
        )

    def _slack(self, *arrays: Array) -> float:
        """How far bounds may cross by rounding, from the median of the arrays' largest values.

        Their maximum could be a 1e30 that stands for "no bound".
        """
        sizes = [np.abs(values[np.isfinite(values)]) for values in arrays]
        peaks = sorted(peak for size in sizes if (peak := largest(self._comm, size)) > 0)
        return _ROUNDING * peaks[(len(peaks) - 1) // 2] if peaks else 0.0

    def _refuse(self, faulty: Array, message: str) -> None:
        if count := int(total(self._comm, faulty)):
            raise InputError(f"{message} at {count} node{'s' * (count > 1)}")


def _flat(source: Any) -> list[Any]:
    """The entries of a bound on a Constant of any shape, which is a vector to the solver."""
    return [x for row in by_position(source) for x in _flat(row)] if is_array(source) else [source]
