"""A term that is a UFL functional."""

from collections.abc import Sequence

import ufl
from dolfinx import fem

from ..._base.algebra import Array
from ..assembly import Assembler
from ..derivatives import Unknowns, differentiate, is_smooth, ufl_errors
from ..integrals import with_fixed_measures
from ..jit import compile_form
from .term import Hessian, Weight


class FormTerm:
    def __init__(self, functional: ufl.Form, unknowns: Unknowns) -> None:
        with ufl_errors("objective"):
            J = with_fixed_measures(functional, "objective")
            self._J = compile_form(J)
            self._dJ = dJ = differentiate(J, unknowns, with_gradient=True)
        self._second = (dJ.ff, dJ.uu, dJ.fu)
        self.smooth = is_smooth(J, unknowns)
        self.quadratic = self.smooth and all(part.constant for part in self._second if part)
        self.integrals: Sequence[ufl.Integral] = J.integrals()

    def value(self, at: Assembler) -> float:
        return at.scalar(self._J)

    def gradient(self, at: Assembler, by: fem.Function) -> Array:
        return at.gradient(self._dJ.f if by is at.unknowns.control else self._dJ.u, by)

    def hessian(self, at: Assembler) -> Hessian:
        return Hessian(*map(at.block, self._second))

    def weight(self, at: Assembler, hessian: Hessian) -> Weight:
        """The Hessian of an integral couples neighbouring nodes only, so it stands for itself."""
        return Weight(hessian.ff, hessian.uu)
