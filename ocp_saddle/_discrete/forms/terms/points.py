"""The misfit at points."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ...._base.algebra import Array, Scope, dot, from_csr, scale, times
from ...._base.errors import InputError
from ...._base.parallel import on_any_rank
from ...compat.fem import basis_at
from ...compat.mesh import cell_dofs
from ...input.unknowns import Slot, Unknowns
from ...spaces.describe import describe
from ...spaces.pieces import (
    component_paths,
    entries_of,
    global_entries,
    global_size,
    piece,
    read_components,
)
from ...spaces.values import owned
from ..assembly import Assembler, Block
from .locate import locate
from .weights import weight_value


class PointMisfit:
    """weight / 2 times the sum of (u(x_i) - values_i)^2, as a term of the objective.

    `u` is the state or a part of it. `points` has a row for each point, and `values` an entry, or
    for a vector a row. Under time, `values` has that for each of the steps 1, ..., N. A NaN is a
    missing reading. All ranks pass the same arrays.
    """

    def __init__(self, u: Any, points: Any, values: Any, weight: Any = 1.0) -> None:
        if not isinstance(u, ufl.core.expr.Expr):
            raise InputError(f"PointMisfit needs the state or a part of it, not {describe(u)}")
        weight_value(weight, "PointMisfit")
        self.u, self.weight = u, weight
        self.points, self.values = _numbers(points, "points"), _numbers(values, "values")
        if not np.isfinite(self.points).all() or np.isinf(self.values).any():
            raise InputError("PointMisfit needs finite points, and values that are finite or NaN")


class PointTerm:
    name, smooth, quadratic = "misfit at points", True, True
    integrals: Sequence[ufl.Integral] = ()

    def __init__(self, misfit: PointMisfit, unknowns: Unknowns, steps: int | None) -> None:
        """`steps` is None for one set of readings."""
        mesh, self._weight = unknowns.mesh, misfit.weight
        self._slot, chosen = _observed(misfit.u, unknowns)
        self.slots: Sequence[Slot] = [self._slot]
        self.points = _as_rows(misfit.points, mesh.geometry.dim)
        if on_any_rank(mesh.comm, not np.array_equal(mesh.comm.bcast(self.points), self.points)):
            raise InputError("PointMisfit needs the same points on every rank")
        found = locate(mesh, np.pad(self.points, [(0, 0), (0, 3 - mesh.geometry.dim)]))
        values = _as_readings(misfit.values, steps, len(self.points), len(chosen))
        self._values = values[:, found.indices].transpose(0, 2, 1).reshape(len(values), -1)
        # Steps that miss the same readings share their Hessian.
        patterns = np.isnan(values).reshape(len(values), -1)
        self._pattern = np.unique(patterns, axis=0, return_inverse=True)[1].ravel()
        space, blocks = self._slot.space, []
        for part in (piece(space, component_paths(space)[index]) for index in chosen):
            weights = basis_at(part.space, found.reference)
            columns = global_entries(space)[entries_of(part, cell_dofs(part.space)[found.cells])]
            csr = (weights.ravel(), columns.ravel(), np.arange(len(weights) + 1) * weights.shape[1])
            blocks.append(sparse.csr_matrix(csr, shape=(len(weights), global_size(space))))
        self._rows = sparse.vstack(blocks, format="csr")
        self._sizes = (
            (self._rows.shape[0], values[0].size),
            (len(owned(self._slot.function)), global_size(space)),
        )

    def _evaluation(self, at: Assembler) -> PETSc.Mat:
        return at.kept(self, None, None, lambda: from_csr(self._rows.copy(), self._sizes, at.comm))

    def _row(self, at: Assembler) -> int:
        return min(at.clock.step, len(self._values)) - 1

    def _misfit(self, at: Assembler) -> Array:
        readings = self._values[self._row(at)]
        computed = times(self._evaluation(at), owned(self._slot.function))
        return np.where(np.isnan(readings), 0.0, computed - readings)

    def value(self, at: Assembler) -> float:
        misfit = self._misfit(at)
        return weight_value(self._weight, "PointMisfit") / 2 * dot(at.comm, misfit, misfit)

    def gradient(self, at: Assembler) -> Iterable[tuple[Slot, Array]]:
        misfit = weight_value(self._weight, "PointMisfit") * self._misfit(at)
        loads = times(self._evaluation(at), misfit, transpose=True)
        return [(self._slot, at.loads_on(self._slot, loads))]

    def hessian(self, at: Assembler) -> Iterable[Block]:
        slot, row, weight = self._slot, self._row(at), weight_value(self._weight, "PointMisfit")

        def make() -> PETSc.Mat:
            with Scope() as scope:
                P, present = self._evaluation(at), ~np.isnan(self._values[row])
                return P.transposeMatMult(scale(scope.own(P.copy()), weight * present, None))

        matrix = at.kept((self, int(self._pattern[row]), weight), slot, slot, make)
        return [Block(slot, slot, matrix, constant=True, has_diagonal=False)]


def _numbers(given: Any, name: str) -> Array:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the {name} of PointMisfit must be an array of numbers") from None


def _observed(u: Any, unknowns: Unknowns) -> tuple[Slot, list[int]]:
    """The unknown that is observed, and which of its components."""
    for slot in (unknowns.state, *unknowns.controls):
        if slot.is_constant:
            continue
        if (chosen := read_components(u, slot.function)) is not None:
            return slot, chosen
    kind = "this Function" if isinstance(u, fem.Function) else "this expression"
    raise InputError(f"PointMisfit needs the state, or fields or components of it: {kind} is none")


def _as_rows(points: Array, dimension: int) -> Array:
    if points.ndim == 1:
        points = points.reshape((-1, 1) if dimension == 1 else (1, -1))
    if points.ndim == 2 and points.shape[1] == 3 and not points[:, dimension:].any():
        points = points[:, :dimension]
    if points.ndim != 2 or points.shape[1] != dimension or not len(points):
        raise InputError(
            f"the points of PointMisfit must have the shape (count, {dimension}), "
            f"not {points.shape}"
        )
    return points


def _as_readings(values: Array, steps: int | None, points: int, width: int) -> Array:
    """By step, point and component."""
    shape = (steps,) * (steps is not None) + (points,) + (width,) * (width > 1)
    if values.ndim == 0:
        values = np.broadcast_to(values, shape)
    if tuple(n for n in values.shape if n != 1) != tuple(n for n in shape if n != 1):
        rows = ", with a row for each of the steps 1, ..., N" * (steps is not None)
        raise InputError(
            f"the values of PointMisfit must have the shape {shape}{rows}, not {values.shape}"
        )
    return values.reshape(steps or 1, points, width)
