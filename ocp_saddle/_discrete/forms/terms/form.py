"""A term that is a UFL functional."""

from collections.abc import Iterable, Sequence

import ufl

from ...._base.algebra import Array, Scope
from ...compat.jit import compile_form
from ...input.unknowns import Slot, Unknowns
from ...spaces.describe import appears_in
from ..assembly import Assembler, Block
from ..derivatives import differentiate, is_smooth, prepared, ufl_errors


class FormTerm:
    name, bent = "integral", False

    def __init__(self, functional: ufl.Form, unknowns: Unknowns, role: str) -> None:
        with ufl_errors(role):
            J = prepared(functional, role, unknowns)
            self._J = compile_form(J)
            self._dJ = differentiate(J, unknowns, with_gradient=True)
        self.slots: Sequence[Slot] = [s for s in unknowns.slots if appears_in(J, s.function)]
        self.smooth = is_smooth(J, unknowns)
        self.quadratic = self.smooth and all(part.constant for part in self._dJ.second)
        self.linear = self.smooth and not self._dJ.second
        self.integrals: Sequence[ufl.Integral] = J.integrals()

    def is_curved_in(self, slots: Sequence[Slot]) -> bool:
        return any(part.rows in slots and part.columns in slots for part in self._dJ.second)

    def value(self, at: Assembler) -> float:
        return at.scalar(self._J)

    def gradient(self, at: Assembler) -> Iterable[tuple[Slot, Array]]:
        return [(part.rows, at.vector(part)) for part in self._dJ.first if part.rows is not None]

    def hessian(self, at: Assembler) -> Iterable[Block]:
        return map(at.block, self._dJ.second)

    def bends(self, at: Assembler, scope: Scope) -> Iterable[Block]:
        return ()
