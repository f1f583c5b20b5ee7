"""The size of the terms in each row of the optimality system, in the solver's units.

A defect divided by the terms of its own row is a backward error, in which no large row can hide
another. These sizes steer the linear solves and the line search. The verdict has its own, which
need no units: see `_verdict/sizes.py`.
"""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .._base.algebra import Array, Scope, magnitudes, ratio, times
from .._base.fields import Fields, Nodes


@dataclass(frozen=True)
class RowSizes:
    """Row sums of the absolute values of each block, named by equation and unknown.

    The adjoint has two sizes, as p and as p times its row of K. Rescaled rows of the PDE, such as a
    penalty's, leave the second alone, and a contrast in the coefficients the first. The smaller
    of the two counts.
    """

    control: Nodes
    state: Nodes
    ff: Array
    fu: Array
    fp: tuple[Array, Array]
    uf: Array
    uu: Array
    up: tuple[Array, Array]
    pf: Array
    pu: Array

    @classmethod
    def of(
        cls,
        control: Nodes,
        state: Nodes,
        K: PETSc.Mat,
        B: PETSc.Mat,
        H_ff: PETSc.Mat,
        H_uu: PETSc.Mat,
        H_fu: PETSc.Mat | None,
    ) -> "RowSizes":
        on_f, on_u = 1.0 * control.free, 1.0 * state.free
        with Scope() as scope:

            def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
                scope.close()  # one copy at a time
                return scope.own(magnitudes(matrix))

            pu = times(block := absolute(K), on_u)
            adjoints = (on_u, ratio(on_u, pu))
            up = [times(block, p, transpose=True) for p in adjoints]
            pf = times(block := absolute(B), on_f)
            fp = [times(block, p, transpose=True) for p in adjoints]
            fu, uf = 0.0 * on_f, 0.0 * on_u
            if H_fu is not None:
                fu, uf = times(block := absolute(H_fu), on_u), times(block, on_f, transpose=True)
            ff, uu = times(absolute(H_ff), on_f), times(absolute(H_uu), on_u)
        return cls(control, state, ff, fu, (fp[0], fp[1]), uf, uu, (up[0], up[1]), pf, pu)

    def terms(self, x: Fields) -> Fields:
        """|A| |x|, with each field at its root mean square, so that no row is empty by chance."""
        f, u = self.control.typical(x.f), self.state.typical(x.u)
        p, weighted_p = self.state.typical(x.p), self.state.typical(x.p * self.pu)
        return Fields(
            self.ff * f + self.fu * u + np.minimum(self.fp[0] * p, self.fp[1] * weighted_p),
            self.uf * f + self.uu * u + np.minimum(self.up[0] * p, self.up[1] * weighted_p),
            self.pf * f + self.pu * u,
        )

    def errors(self, defect: Fields, terms: Fields) -> tuple[float, float, float]:
        """The root mean square of defect over terms, for each of the three equations."""
        nodes = (self.control, self.state, self.state)
        f, u, p = (
            n.worst_typical(ratio(d, t + np.abs(d)))
            for n, d, t in zip(nodes, defect, terms, strict=True)
        )
        return f, u, p
