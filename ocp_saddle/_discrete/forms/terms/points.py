"""The misfit at points, as a term: weight / 2 |P u - readings|^2, where P evaluates."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ...._base.algebra import Array, Scope, dot, from_csr, scale, times
from ...._base.errors import InputError
from ...compat.fem import basis_at
from ...compat.mesh import cell_dofs
from ...input.unknowns import Slot, Unknowns
from ...spaces.pieces import (
    component_paths,
    entries_of,
    field_names,
    field_paths,
    global_entries,
    global_size,
    piece,
    read_components,
)
from ...spaces.values import owned
from ..assembly import Assembler, Block
from .locate import locate
from .readings import PointMisfit, points_of, readings_of
from .weights import weight_of


class _Readings(NamedTuple):
    """Those of one solve."""

    own: Array  # by step, and by this rank's rows of the evaluation matrix
    pattern: Array  # by step: equal for steps that miss the same readings, and so share a Hessian


class PointTerm:
    name, smooth, quadratic = "misfit at points", True, True
    integrals: Sequence[ufl.Integral] = ()

    def __init__(self, misfit: PointMisfit, unknowns: Unknowns, steps: int | None) -> None:
        """`steps` is None for one set of readings."""
        mesh, self._given = unknowns.mesh, misfit
        self._slot, chosen = _observed(misfit.u, unknowns)
        self.slots: Sequence[Slot] = [self._slot]
        self.observed = _name(self._slot.function, chosen)
        self.points = points_of(misfit.points, "PointMisfit", mesh.geometry.dim, mesh.comm)
        found = locate(mesh, np.pad(self.points, [(0, 0), (0, 3 - mesh.geometry.dim)]))
        self._own_points, self._shape = found.indices, (steps, len(self.points), len(chosen))
        self._experiments = None if unknowns.experiments is None else unknowns.experiments.count
        readings_of(misfit, *self._shape, mesh.comm, self._experiments)  # refuses a wrong shape
        self._readings_by_solve: WeakKeyDictionary[Assembler, _Readings] = WeakKeyDictionary()
        space, blocks = self._slot.space, []
        for part in (piece(space, component_paths(space)[index]) for index in chosen):
            weights = basis_at(part.space, found.reference)
            columns = global_entries(space)[entries_of(part, cell_dofs(part.space)[found.cells])]
            csr = (weights.ravel(), columns.ravel(), np.arange(len(weights) + 1) * weights.shape[1])
            blocks.append(sparse.csr_matrix(csr, shape=(len(weights), global_size(space))))
        self._rows = sparse.vstack(blocks, format="csr")
        self._sizes = (
            (self._rows.shape[0], len(self.points) * len(chosen)),
            (len(owned(self._slot.function)), global_size(space)),
        )

    def _evaluation(self, at: Assembler) -> PETSc.Mat:
        return at.kept(self, None, None, lambda: from_csr(self._rows.copy(), self._sizes, at.comm))

    def _readings(self, at: Assembler) -> tuple[Array, int]:
        """This rank's readings at the current step, and the number of their pattern of gaps."""
        if at not in self._readings_by_solve:
            values = readings_of(self._given, *self._shape, at.comm, self._experiments)
            own = values[:, self._own_points].transpose(0, 2, 1).reshape(len(values), -1)
            gaps = np.isnan(values).reshape(len(values), -1)
            pattern = np.unique(gaps, axis=0, return_inverse=True)[1].ravel()
            self._readings_by_solve[at] = _Readings(own, pattern)
        own, pattern = self._readings_by_solve[at]
        row = at.clock.experiment if self._shape[0] is None else at.clock.step - 1
        return own[row], int(pattern[row])

    def _misfit(self, at: Assembler) -> Array:
        readings = self._readings(at)[0]
        computed = times(self._evaluation(at), owned(self._slot.function))
        return np.where(np.isnan(readings), 0.0, computed - readings)

    def measured_and_fitted(self, at: Assembler, rows: Array) -> tuple[Array, Array]:
        """By step, point and component, and the same on all ranks.

        `rows` has this rank's entries of the observed unknown, by experiment and step. One step
        may stand for all.
        """
        measured = readings_of(self._given, *self._shape, at.comm, self._experiments)
        steps = len(measured) // len(rows)
        own = np.array([[times(self._evaluation(at), u) for u in run[-steps:]] for run in rows])
        own = np.repeat(own, steps // own.shape[1], axis=1).reshape(len(measured), own.shape[2])
        fitted = np.zeros_like(measured)
        by_component = own.reshape(len(own), measured.shape[2], len(self._own_points))
        fitted[:, self._own_points] = by_component.transpose(0, 2, 1)
        return measured, at.comm.allreduce(fitted)

    def value(self, at: Assembler) -> float:
        misfit = self._misfit(at)
        return weight_of(self._given) / 2 * dot(at.comm, misfit, misfit)

    def gradient(self, at: Assembler) -> Iterable[tuple[Slot, Array]]:
        misfit = weight_of(self._given) * self._misfit(at)
        loads = times(self._evaluation(at), misfit, transpose=True)
        return [(self._slot, at.loads_on(self._slot, loads))]

    def hessian(self, at: Assembler) -> Iterable[Block]:
        slot, weight = self._slot, weight_of(self._given)
        readings, pattern = self._readings(at)

        def make() -> PETSc.Mat:
            with Scope() as scope:
                P, present = self._evaluation(at), ~np.isnan(readings)
                return P.transposeMatMult(scale(scope.own(P.copy()), weight * present, None))

        matrix = at.kept((self, pattern, weight), slot, slot, make)
        return [Block(slot, slot, matrix, constant=True, has_diagonal=False)]


def _name(function: fem.Function, chosen: list[int]) -> str:
    """The names of the fields of `function` that hold the chosen components."""
    space = function.function_space
    paths = [component_paths(space)[index] for index in chosen]
    fields = zip(field_names(function), field_paths(space), strict=True)
    return ", ".join(name for name, field in fields if any(p[: len(field)] == field for p in paths))


def _observed(u: Any, unknowns: Unknowns) -> tuple[Slot, list[int]]:
    """The unknown that is observed, and which of its components."""
    for slot in (unknowns.state, *unknowns.controls):
        if slot.is_constant:
            continue
        if (chosen := read_components(u, slot.function)) is not None:
            return slot, chosen
    kind = "this Function" if isinstance(u, fem.Function) else "this expression"
    raise InputError(f"PointMisfit needs the state, or fields or components of it: {kind} is none")
