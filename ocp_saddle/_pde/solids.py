"""One cycle of smoothed aggregation for a displacement, whose coarse levels hold rigid motions."""

import numpy as np
from petsc4py import PETSc

from .. import linalg
from .._base.algebra import Array, Scope, as_vec, is_symmetric, summed, to_csr
from .on_arrays import Owning

_SWEEPS = 2  # of the smoother. More save sweeps of the polynomial, at about their own cost


class _Aggregation(linalg.AMG):
    """GAMG on every stack, as PETSc's BoomerAMG takes no rotations without much tuning."""

    def _defaults(self) -> dict[str, object]:
        return (
            self._iteration
            | self._zero_pivot("mg_coarse_", "mg_coarse_sub_")
            | {
                "pc_type": "gamg",
                "pc_gamg_aggressive_coarsening": 1,  # without, 3D takes twice as long
                "pc_gamg_threshold": 0.0,
                "mg_levels_ksp_type": "chebyshev",
                "mg_levels_ksp_max_it": self._sweeps,
                "mg_levels_pc_type": "jacobi",
            }
        )


def solid_cycle(block: PETSc.Mat, modes: Array, width: int) -> linalg.Inverse:
    """`block` is copied, with a full block for each pair of nodes."""
    scope, comm, sizes = Scope(), block.comm, block.getSizes()
    rows = to_csr(block).tobsr((width, width)).tocsr()
    rows.sort_indices()
    csr = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data)
    matrix = scope.own(PETSc.Mat().createAIJ(sizes, bsize=width, csr=csr, comm=comm))
    gram = summed(comm.tompi4py(), modes @ modes.T)
    orthonormal = np.linalg.solve(np.linalg.cholesky(gram), modes)
    vectors = [scope.enter_context(as_vec(mode, sizes[0], comm)) for mode in orthonormal]
    matrix.setNearNullSpace(scope.own(PETSc.NullSpace().create(vectors=vectors, comm=comm)))
    return Owning(_Aggregation(matrix, 1, _SWEEPS, symmetric=is_symmetric(matrix)), scope)
