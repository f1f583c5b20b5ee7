"""What the discrete problem needs to know of one term of the objective or of a constraint."""

from collections.abc import Iterable, Sequence
from typing import Protocol

import ufl

from ...._base.algebra import Array, Scope
from ...input.unknowns import Slot
from ..assembly import Assembler, Block


class Term(Protocol):
    """Compiled once for a problem. All methods are collective, and are for the current step.

    The slots hold the point, and `at` owns the PETSc objects that last for one solve.
    """

    name: str
    slots: Sequence[Slot]  # the unknowns that the term depends on
    smooth: bool  # has no kink
    quadratic: bool  # is smooth, and its Hessian is the same at every point
    bent: bool  # has `bends`
    integrals: Sequence[ufl.Integral]  # a control's L2 product covers those that use it

    def value(self, at: Assembler) -> float: ...

    def gradient(self, at: Assembler) -> Iterable[tuple[Slot, Array]]:
        """The derivative by each slot, assembled on this rank's own entries."""

    def hessian(self, at: Assembler) -> Iterable[Block]:
        """The second derivatives. A block's transpose is left out."""

    def bends(self, at: Assembler, scope: Scope) -> Iterable[Block]:
        """What `hessian` leaves out of a misfit's Hessian, as Gauss and Newton do: the misfit
        times the second derivative of what is measured. `scope` owns the new matrices."""
