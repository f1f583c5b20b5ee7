"""An exact solve along the interfaces where the matching approximation is poor.

At the edge of an active set, a control region or an observed region, the Schur complement acts
like a clamped plate, and its matching approximation like a simply supported one. That costs a
condition number of l / h, where l is the plate's bending length. Solving exactly on a strip of
width w along the edge brings it down to l / w.
"""

from collections.abc import Mapping

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, Scope, ratio, total
from .._base.fields import Nodes
from .linearisation import Linearisation
from .matching import Matching

_JUMP = 0.7  # a smoothness below this marks an edge
_RIGID = 0.1  # N over K, above which the plate's bending length is below the mesh size
_STRONG = 10.0  # a strength below which a strip costs more iterations than it saves
_LAYERS = 8  # more save iterations, and cost a larger factorisation
_MOST_NODES = 50  # times the square root of the number of nodes


def has_strips(derivatives: Linearisation) -> bool:
    """In 3D a strip would be too costly to factorise."""
    stiff = derivatives.H_ff.stiff or derivatives.H_uu.stiff
    return derivatives.state.dimension == 2 and not stiff


def find_strip(derivatives: Linearisation, matching: Matching) -> Array | None:
    state, K_diagonal = derivatives.state, np.abs(derivatives.K_diagonal)
    if not has_strips(derivatives) or matching.strength < _STRONG:
        return None
    # Dirichlet nodes make no edge: there the true complement is simply supported too.
    density = matching.N / state.mass_diagonal
    lightness = ratio(state.smoothed(state.free / density), state.smoothed(state.free))
    edge = (density * lightness > 1 / _JUMP) & state.free
    return grow_strip(state, edge, state.free & (_RIGID * K_diagonal > matching.N) | edge)


def grow_strip(nodes: Nodes, edge: Array, allowed: Array) -> Array | None:
    """Layers of `allowed` nodes around `edge`, as long as factorising them stays cheap."""
    most = min(nodes.count / 3, _MOST_NODES * np.sqrt(nodes.count))
    strip, reached = None, edge
    for layer in range(_LAYERS):
        reached = (nodes.smoothed(reached) > 0) & (allowed | edge)
        if not 0 < total(nodes.comm, reached & allowed) <= most:
            break
        strip = reached & allowed if layer > 0 else None
    return strip


class StripCorrected(linalg.Inverse):
    """R + (I - R S) inner (I - S R), where R inverts S on the strip and is zero elsewhere.

    `columns` holds the columns of S on the strip, and `block` its rows and columns there.
    """

    def __init__(
        self, inner: linalg.Inverse, strip: Array, columns: PETSc.Mat, block: PETSc.Mat
    ) -> None:
        self._inner, self._exact = inner, linalg.Cholesky(block)
        self._rows, self._columns = np.flatnonzero(strip), columns
        self._scope = Scope()
        self._load, self._defect, self._solution = (
            self._scope.own(columns.createVecRight()) for _ in range(3)
        )
        self._rest = self._scope.own(columns.createVecLeft())

    def apply(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        np.take(b.array_r, self._rows, out=self._load.array_w)
        self._exact.apply(self._load, self._solution)
        self._solution.scale(-1.0)
        self._columns.multAdd(self._solution, b, self._rest)
        self._inner.apply(self._rest, x)
        self._columns.multTranspose(x, self._defect)
        self._defect.aypx(-1.0, self._load)
        self._exact.apply(self._defect, self._solution)
        x.array_w[self._rows] += self._solution.array_r

    def _children(self) -> Mapping[str, linalg.Inverse]:
        return {"": self._inner, "strip": self._exact}

    def destroy(self) -> None:
        super().destroy()
        self._scope.close()
