"""What the discrete problem needs to know of one term of the objective."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import ufl
from dolfinx import fem

from ..._base.algebra import Array
from ..assembly import Assembler, Block


class Hessian(NamedTuple):
    """Second derivatives by control f and state u. Those that vanish are None."""

    ff: Block | None = None
    uu: Block | None = None
    fu: Block | None = None


class Weight(NamedTuple):
    """Sparse matrices on the nodes, to stand for the Hessian's ff and uu in the preconditioner."""

    ff: Block | None = None
    uu: Block | None = None


class Term(Protocol):
    """Compiled once for a problem. All methods are collective.

    `at.unknowns` hold the point, and `at` owns the PETSc objects that last for one solve.
    """

    smooth: bool  # has no kink
    quadratic: bool  # is smooth, and its Hessian is the same at every point
    integrals: Sequence[ufl.Integral]  # the control's L2 product covers those that use the control

    def value(self, at: Assembler) -> float: ...

    def gradient(self, at: Assembler, by: fem.Function) -> Array:
        """By the control or the state, assembled for this rank's own entries."""

    def hessian(self, at: Assembler) -> Hessian: ...

    def weight(self, at: Assembler, hessian: Hessian) -> Weight:
        """For the `hessian` just returned. It changes iteration counts, but not the optimum."""
