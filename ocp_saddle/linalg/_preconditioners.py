"""P_k and P_D of Pearson and Potschka, as contexts for PETSc's shell PC (type `python`)."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from petsc4py import PETSc

from .._base.errors import InputError
from ._blocks import BlockVector
from ._compose import Inverse, view_children


class SchurPreconditioner(ABC):
    """Set-up shared by both: `inverses[j]` approximates S_j^-1, where S_0 = A_0 and

    S_j = A_j + B_j S_{j-1}^-1 B_j^T.
    """

    def __init__(self, inverses: Sequence[Inverse]) -> None:
        self.inverses = list(inverses)
        self.first_product: float | None = None  # r . P^-1 r of the first r since this was None
        self._work: list[BlockVector] = []
        self._B: dict[int, PETSc.Mat] = {}

    def check(self, nest: PETSc.Mat) -> None:
        if nest.getType() != PETSc.Mat.Type.NEST:
            raise InputError(f"the matrix must be a MatNest, not {nest.getType()}")
        if nest.getNestSize()[0] != len(self.inverses):
            raise InputError(
                f"{nest.getNestSize()[0]} blocks need as many inverses, not {len(self.inverses)}"
            )

    def setUp(self, pc: PETSc.PC) -> None:
        nest = pc.getOperators()[1]
        self.check(nest)
        self._release()
        self._work = [BlockVector.for_nest(nest) for _ in range(3)]
        self._B = {j: nest.getNestSubMatrix(j, j - 1) for j in range(1, len(self.inverses))}
        for j, inverse in enumerate(self.inverses):
            inverse.set_up(f"{pc.getOptionsPrefix() or ''}block{j}_")

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._apply(rhs, solution)
        if self.first_product is None:
            self.first_product = rhs.dot(solution)

    @abstractmethod
    def _apply(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None: ...

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            view_children(viewer, {f"S_{j}^-1": S for j, S in enumerate(self.inverses)})

    def destroy(self, pc: PETSc.PC) -> None:
        """Free the work vectors. The inverses are the caller's, who may use them again."""
        self._release()

    def _release(self) -> None:
        for held in (*self._work, *self._B.values()):
            held.destroy()
        self._work, self._B = [], {}


class DiagonalPreconditioner(SchurPreconditioner):
    """P_D = diag(S_0, ..., S_k)."""

    def _apply(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        b, x, _ = self._work
        b.read(rhs)
        for j, inverse in enumerate(self.inverses):
            inverse.apply(b[j], x[j])
        x.write(solution)


class PkPreconditioner(SchurPreconditioner):
    """P_k = P_L P_D^-1 P_L^T, where P_L has (-1)^j S_j on its diagonal and B_j below it.

    With y_j = (-1)^j (P_L^-1 b)_j the two substitutions are

        y_j = S_j^-1 (b_j + (-1)^j B_j y_{j-1})                     j = 0, ..., k
        x_j = y_j - (-1)^j S_j^-1 B_{j+1}^T x_{j+1},   x_k = y_k    j = k - 1, ..., 0
    """

    def _apply(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        b, x, t = self._work
        k = len(self.inverses) - 1
        b.read(rhs)
        for j in range(k + 1):
            if self._B.get(j):
                self._B[j].mult(x[j - 1], t[j])
                b[j].axpy((-1) ** j, t[j])
            self.inverses[j].apply(b[j], x[j])
        for j in reversed(range(k)):
            if self._B[j + 1]:
                self._B[j + 1].multTranspose(x[j + 1], b[j])
                self.inverses[j].apply(b[j], t[j])
                x[j].axpy(-((-1) ** j), t[j])
        x.write(solution)
