"""An expression in the unknowns at fixed points, with its first and second derivatives."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ..._base.algebra import Array, Scope, from_csr
from ..._base.errors import InputError
from ..compat.fem import add_ghosts_to_owners
from ..input.unknowns import Slot, Unknowns, all_values, stand_in_for
from ..sampling.expressions import Component, evaluate, lowered
from ..sampling.probes import Probes
from ..spaces.describe import appears_in, terminals
from ..spaces.pieces import global_entries, global_size, owned_size
from ..spaces.values import owned
from .assembly import Assembler, Block
from .derivatives import has_kink


class _Input(NamedTuple):
    """One component of an unknown, or a derivative of that component in space."""

    component: Component
    axes: Component


class Pointwise:
    """The slots hold the point. Arrays have a row for each of this rank's `probes`, and a column
    for each component of the expression. Making it is collective, and errors call it `name`."""

    def __init__(self, expression: Any, probes: Probes, unknowns: Unknowns, name: str) -> None:
        constants = {slot.given: stand_in_for(slot) for slot in unknowns.slots if slot.is_constant}
        self._expression = e = lowered(ufl.replace(lowered(expression), constants))
        self._probes, self.width = probes, int(np.prod(e.ufl_shape))
        self.count = len(probes.indices)
        self.slots = [slot for slot in unknowns.slots if appears_in(e, slot.function)]
        self.data, self.smooth = terminals(e), not has_kink(e, unknowns)
        # Derivatives are taken along these, which stand for one unit input at a time.
        self._along = [{s: ufl.Coefficient(s.space) for s in self.slots} for _ in range(2)]
        self._first = {slot: self._derivative(e, slot, 0) for slot in self.slots}
        self._second = {
            (a, b): self._derivative(self._first[a], b, 1)
            for a, b in combinations_with_replacement(self.slots, 2)
            if appears_in(self._first[a], b.function)
        }
        self.affine = not self._second
        self._inputs: dict[Slot, list[_Input]] = {slot: [] for slot in self.slots}
        self._work = {s: fem.Function(s.space) for s in self.slots if not s.is_constant}
        try:
            evaluate(e, self._note_input, self.count)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None

    def _derivative(self, expression: Any, slot: Slot, order: int) -> Any:
        return lowered(ufl.derivative(expression, slot.function, self._along[order][slot]))

    def _note_input(self, terminal: Any, component: Component, axes: Component) -> Any:
        for slot in (slot for slot in self.slots if terminal is slot.function):
            if _Input(component, axes) not in self._inputs[slot]:
                self._inputs[slot].append(_Input(component, axes))
        return self._read(terminal, component, axes)

    def _read(self, terminal: Any, component: Component, axes: Component) -> Any:
        if isinstance(terminal, ufl.SpatialCoordinate):
            return self._probes.points[:, component[0]]
        if isinstance(terminal, fem.Constant):
            return float(terminal.value[component])
        return self._probes.of(terminal, all_values(terminal), component, axes)

    def _evaluated(self, expression: Any, *units: tuple[Slot, _Input]) -> Array:
        def read(terminal: Any, component: Component, axes: Component) -> Any:
            for along, (slot, chosen) in zip(self._along, units, strict=False):
                if terminal is along[slot]:
                    return float((component, axes) == chosen)
            return self._read(terminal, component, axes)

        return evaluate(expression, read, self.count).reshape(self.count, self.width)

    def values(self) -> Array:
        return self._evaluated(self._expression)

    def _stencil(self, slot: Slot, chosen: _Input) -> tuple[Array, Array]:
        """By point: the input's weights, and the slot's entries that these apply to."""
        if slot.is_constant:
            return np.ones((self.count, 1)), np.full((self.count, 1), sum(chosen.component))
        return self._probes.stencil(slot.function, *chosen)

    def _slopes(self, slot: Slot) -> Iterator[tuple[Array, Array, Array]]:
        """For each input: the derivative by it, and its stencil."""
        for chosen in self._inputs[slot]:
            yield self._evaluated(self._first[slot], (slot, chosen)), *self._stencil(slot, chosen)

    def gradient(self, at: Assembler, slot: Slot, factors: Array) -> Array:
        """Of the sum of `factors` times the values, as `Assembler.vector` gives one."""
        loads = np.zeros(len(all_values(slot.given)))
        for slopes, weights, entries in self._slopes(slot):
            np.add.at(loads, entries, _summed(factors, slopes)[:, None] * weights)
        if not slot.is_constant:
            self._work[slot].x.array[:] = loads
            add_ghosts_to_owners(self._work[slot])
            loads = owned(self._work[slot]).copy()
        return at.loads_on(slot, loads)

    def jacobian(self, slot: Slot) -> sparse.csr_matrix:
        """With a row for each entry of the flattened values, and global columns."""
        result = _rows(slot, *np.zeros((2, self.count * self.width, 0), dtype=int))
        for slopes, weights, entries in self._slopes(slot):
            weights, entries = (np.repeat(x, self.width, axis=0) for x in (weights, entries))
            result += _rows(slot, slopes.reshape(-1, 1) * weights, entries)
        return result

    def hessian(self, at: Assembler, factors: Array, scope: Scope) -> Iterator[Block]:
        """Of the sum of `factors` times the values, for `scope` to own."""
        for (a, b), second in self._second.items():
            left, right = [], []
            for one in self._inputs[a]:
                for other in self._inputs[b]:
                    curvatures = _summed(factors, self._evaluated(second, (a, one), (b, other)))
                    weights, entries = self._stencil(b, other)
                    left.append(_rows(a, *self._stencil(a, one)))
                    right.append(_rows(b, curvatures[:, None] * weights, entries))
            matrix = transposed_product(at, a, sparse.vstack(left), b, sparse.vstack(right))
            yield Block(a, b, at.owned_by(scope, matrix, a, b), False, False)


def sizes_of(slot: Slot) -> tuple[int, int]:
    """Of its entries: on this rank, and on all. Those of a Constant lie on rank 0."""
    if slot.is_constant:
        return slot.given.value.size * (slot.space.mesh.comm.rank == 0), slot.given.value.size
    return owned_size(slot.space), global_size(slot.space)


def transposed_product(
    at: Assembler, rows: Slot, left: Any, columns: Slot, right: Any
) -> PETSc.Mat:
    """left^T right as a new matrix, from this rank's rows of the two sparse factors."""
    count = (left.shape[0], at.comm.allreduce(left.shape[0]))
    with Scope() as scope:
        L, R = (
            scope.own(from_csr(sparse.csr_matrix(factor), (count, sizes_of(slot)), at.comm))
            for slot, factor in ((rows, left), (columns, right))
        )
        return scope.own(L.transposeMatMult(R)).copy()  # a product would keep its factors


def _summed(factors: Array, derivatives: Array) -> Array:
    """Over the components. A value with the factor zero does not count, even if it is NaN."""
    return (factors * np.where(factors != 0, derivatives, 0.0)).sum(axis=1)


def _rows(slot: Slot, weights: Array, entries: Array) -> sparse.csr_matrix:
    columns = entries if slot.is_constant else global_entries(slot.space)[entries]
    csr = (weights.flatten(), columns.flatten(), np.arange(len(weights) + 1) * weights.shape[1])
    return sparse.csr_matrix(csr, shape=(len(weights), sizes_of(slot)[1]), dtype=float)
