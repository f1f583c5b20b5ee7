"""The Hessian A^T M^-1 A of a squared norm, which is dense, and its approximate inverse."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import (
    Array,
    Scope,
    add_diagonal,
    diagonal_of,
    is_symmetric,
    scale,
    times,
    total,
)
from ..._base.explicit import block_at
from ..._base.stacked import tiles_of
from ..._pde.factors import Factors, quick_packages
from ..._pde.on_arrays import Owning
from .definite import STIFF_CYCLES, STIFF_SWEEPS, Effort


class Squared:
    """The context of a shell for weight times left^T M^-1 right."""

    def __init__(
        self,
        left: PETSc.Mat,
        right: PETSc.Mat,
        mass: PETSc.Mat,
        solve_mass: Callable[[Array], Array],
        weight: float,
        root_is_square: bool,
    ) -> None:
        self.left, self.right, self.mass, self.weight = left, right, mass, weight
        self.root_is_square = root_is_square  # both factors are one matrix, from a space to itself
        self._solve_mass = solve_mass

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._through(self.right, self.left, x.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self._through(self.left, self.right, x.array_r)

    def _through(self, first: PETSc.Mat, second: PETSc.Mat, x: Array) -> Array:
        return self.weight * times(second, self._solve_mass(times(first, x)), transpose=True)


def squared_inverse(block: PETSc.Mat, dimension: int, effort: Effort) -> linalg.Inverse:
    """(A + N)^-1 M (A + N)^-T, with N matched to the rest of the block's diagonal.

    If A is not square, or multigrid has failed, the block's sparse stand-in is factorised.
    """
    whole, scope = tiles_of(block), Scope()
    shells = [(term, tile) for term in whole.terms for tile in term.tiles if tile.stand_in]
    term, tile = shells[0]
    square = tile.matrix.getPythonContext()
    if effort.factorise_operator or len(shells) > 1 or not square.root_is_square:
        return Owning(linalg.Cholesky(scope.own(block_at(whole, 0))), scope)
    A, weight = scope.own(square.right.copy()), tile.factor * square.weight
    kept = np.ones(block.getLocalSize()[0]) if term.left is None else term.left
    rest = diagonal_of(block) - tile.factor * kept * diagonal_of(tile.sparse)
    A.scale(np.copysign(np.sqrt(weight), total(whole.comm, np.sign(diagonal_of(A)))))
    masses = diagonal_of(square.mass)
    lumping = total(whole.comm, times(square.mass, np.ones_like(masses))) / total(
        whole.comm, masses
    )
    N = np.sqrt(np.maximum(rest, 0.0) * masses) * np.where(kept, np.sqrt(lumping), 1.0)
    add_diagonal(scale(A, kept, kept), N)
    M = add_diagonal(scale(scope.own(square.mass.copy()), kept, kept), masses * (kept == 0))
    root: linalg.Inverse
    if effort.factorise_root:
        root = Factors(A, is_symmetric(A), quick_packages(dimension, A.getSize()[0]))
    else:
        cycles = STIFF_CYCLES + 1  # as the root is applied twice in a row
        root = linalg.AMG(A, cycles, STIFF_SWEEPS, dimension=dimension, symmetric=is_symmetric(A))
    return Owning(linalg.Sandwich(Owning(root, Scope(), transpose=True), M), scope)
