"""Nodal values of the state that are formulas in the controls: initial and Dirichlet values."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse
from ufl.corealg.traversal import unique_pre_traversal

from ..._base.algebra import Array, Scope, from_csr
from ..._base.errors import InputError
from ..compat.fem import is_continuous, reference_element
from ..compat.mesh import cell_dofs
from ..input.checks import check_point_values
from ..input.dirichlet import Formula
from ..input.unknowns import Slot, Unknowns
from ..sampling.expressions import lowered
from ..sampling.locate import Located
from ..sampling.probes import Probes
from ..spaces.describe import terminals
from ..spaces.pieces import components, entries_of, piece
from ..spaces.values import coordinates
from .assembly import Assembler, Block
from .pointwise import Pointwise, sizes_of


class NodalMap:
    """The slots hold the controls. Arrays have this rank's entries of the state at one step, in the
    user's units. Making it is collective, and errors call it `name`."""

    def __init__(self, formulas: Sequence[Formula], unknowns: Unknowns, name: str) -> None:
        self._state, self._parts = unknowns.state, []
        for path, expression, held in formulas:
            _check(expression, unknowns, name)
            part = piece(self._state.space, path)
            check_point_values(part.space, name)
            in_cells = entries_of(part, cell_dofs(part.space))
            rows, first = np.unique(in_cells, return_index=True)
            kept = np.isin(rows, np.flatnonzero(held))
            cells, nodes = np.divmod(first[kept], in_cells.shape[1])
            found = Located(rows[kept], cells, reference_element(part.space).points[nodes])
            probes = Probes(unknowns.mesh, found, coordinates(self._state.function)[rows[kept]])
            self._parts.append((rows[kept], Pointwise(expression, probes, unknowns, name)))
        self.slots = [s for s in unknowns.slots if any(s in x.slots for _, x in self._parts)]
        self.held = np.zeros(sizes_of(self._state)[0], dtype=bool)  # where a formula holds
        self.held[np.concatenate([rows for rows, _ in self._parts])] = True
        self.smooth = all(formula.smooth for _, formula in self._parts)
        self.affine = self.smooth and all(formula.affine for _, formula in self._parts)

    def values(self) -> Array:
        """Zero where no formula holds."""
        values = np.zeros(sizes_of(self._state)[0])
        for rows, formula in self._parts:
            values[rows] = formula.values()[:, 0]
        return values

    def gradient(self, at: Assembler, factors: Array) -> list[tuple[Slot, Array]]:
        """Of factors . values. A slot may occur several times."""
        return [
            (slot, formula.gradient(at, slot, factors[rows, None]))
            for rows, formula in self._parts
            for slot in formula.slots
        ]

    def jacobian(self, at: Assembler, slot: Slot, factors: Any, scope: Scope) -> PETSc.Mat:
        """Of factors * values, for `scope` to own."""
        sizes = (sizes_of(self._state), sizes_of(slot))
        whole = sparse.csr_matrix((sizes[0][0], sizes[1][1]))
        for rows, formula in (part for part in self._parts if slot in part[1].slots):
            own = formula.jacobian(slot).tocoo()
            entries = own.data * np.broadcast_to(factors, whole.shape[0])[rows[own.row]]
            whole += sparse.csr_matrix((entries, (rows[own.row], own.col)), shape=whole.shape)
        return at.owned_by(scope, from_csr(whole, sizes, at.comm), None, slot)

    def hessian(self, at: Assembler, factors: Array, scope: Scope) -> list[Block]:
        """Of factors . values, for `scope` to own."""
        return [x for rows, one in self._parts for x in one.hessian(at, factors[rows, None], scope)]


def _check(expression: Any, unknowns: Unknowns, name: str) -> None:
    """What jumps between cells has no one value at a node."""
    if expression.ufl_shape or ufl.algorithms.extract_arguments(expression):
        raise InputError(f"{name} must be scalar, with no test or trial function")
    if any(x != unknowns.mesh.ufl_domain() for x in ufl.domain.extract_domains(expression)):
        raise InputError(f"{name} is defined on another mesh")
    has_gradient = any(
        isinstance(node, ufl.classes.Grad) for node in unique_pre_traversal(lowered(expression))
    )
    if has_gradient or not all(map(is_continuous, _spaces(expression))):
        raise InputError(
            f"{name} holds a control, so its Functions must be continuous, and without gradients"
        )


def _spaces(expression: Any) -> Iterator[Any]:
    for function in (x for x in terminals(expression) if isinstance(x, ufl.Coefficient)):
        yield from (part.space for part in components(function.function_space))
