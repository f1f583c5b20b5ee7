"""GMRES with the factors of P_k and their true signs, for a Hessian with the PDE's curvature.

That curvature holds derivatives, so on short waves it is indefinite and outweighs the objective's.
The PDE hardly lets such waves move, but no definite preconditioner knows that. The signed product

    [ A   K^T            ]
    [ K   K A^-1 K^T - S ]

has the PDE's own rows on those waves, and so it is near to the matrix however wrong A is there.
"""

import numpy as np

from ... import linalg
from ..._base.algebra import Array
from ..._pde.on_arrays import applied
from .gmres import Gmres


class Signed(Gmres):
    prefix = "signed_"

    def _set_up(self) -> None:
        first, last = self.system.inverses()
        # The factor sqrt 2 of P_k's last inverse centres eigenvalues that do not occur here.
        signed = [first, linalg.Scaled(-np.sqrt(0.5), last)]
        self._pc = self.own(linalg.minres(self._matrix, signed)).getPC()

    def _inverse(self, load: Array) -> Array:
        return applied(self._pc, load, self._matrix)

    def _view(self) -> None:
        self._pc.view()
