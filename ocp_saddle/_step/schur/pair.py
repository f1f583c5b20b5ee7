"""One multigrid cycle on state and adjoint together, for the matrix [[W, K^T], [K, -C]].

W and C are given lumped, and may jump by any factor, because the smoother solves the 2 x 2 block of
each node. The interpolation comes from K alone, so a new step needs no new coarsening.
"""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..._base.algebra import (
    Array,
    Scope,
    add_diagonal,
    fetched,
    from_csr,
    image_of,
    to_csr,
    transposed,
)
from ..._base.fields import Nodes
from ..._pde.spatial import coarsening_of
from ..._problem.derivatives import Linearisation
from ...linalg._levels import MOST_FACTORISED, Transfer
from ...linalg._options import on_each_rank, options

PREFIX = "coupled_"


def _doubled(matrix: PETSc.Mat) -> list[tuple[int, int]]:
    """Its sizes, with two unknowns for each node."""
    return [(2 * own, 2 * everywhere) for own, everywhere in matrix.getSizes()]


class _Transfer(Transfer):
    def __init__(self, P: PETSc.Mat, constant: Array) -> None:
        super().__init__(P, constant)
        both = sparse.kron(to_csr(P), sparse.identity(2), "csr")
        self.of_pairs = self.own(from_csr(both, _doubled(P), P.comm))


class _Level:
    """The entries of K and K^T on one level, in one pattern that holds the diagonal.

    The finest level has the state's `nodes`, and so knows the mass matrix in that pattern.
    """

    def __init__(self, K: PETSc.Mat, symmetric: bool, nodes: Nodes | None = None) -> None:
        rows, first = to_csr(K), K.getOwnershipRange()[0]
        own = np.arange(rows.shape[0], dtype=PETSc.IntType)
        # SciPy's sum drops zeros, so a tiny number holds the place of each diagonal entry.
        diagonal = (np.full(len(own), np.finfo(float).tiny), own + first, np.arange(len(own) + 1))
        rows = rows + sparse.csr_matrix(diagonal, rows.shape)
        self._of_K = self._of_transpose = rows.data
        if not symmetric:
            with Scope() as scope:
                # K is the real part and K^T the imaginary one, so the sum joins their patterns.
                rows = rows + 1j * to_csr(scope.own(transposed(K)))
            self._of_K, self._of_transpose = rows.data.real, rows.data.imag
        self._pattern = [x.astype(PETSc.IntType, copy=False) for x in (rows.indptr, rows.indices)]
        self._sizes, self._comm = _doubled(K), K.comm
        self._rows, self._nodes = np.repeat(own, np.diff(rows.indptr)), nodes
        self._diagonal = np.flatnonzero(rows.indices == self._rows + first)
        self._mass = np.zeros(0)
        if nodes is not None and len(own):
            self._mass = np.ravel(to_csr(nodes.mass)[self._rows, rows.indices])

    def _unlumped(self, C: Array, nodes: Nodes) -> Array:
        """The entries of a weighted mass matrix with the row sums C.

        Each pair of nodes takes the smaller of its two weights, which keeps the matrix definite.
        """
        weights = C / nodes.lumped
        of_columns = fetched(weights, self._pattern[1], nodes.comm)
        entries = np.minimum(weights[self._rows], of_columns) * self._mass
        missing = C - np.bincount(self._rows, entries, len(C))
        entries[self._diagonal] += np.maximum(missing, 0.0)
        return entries

    def paired(self, W: Array, C: Array) -> PETSc.Mat:
        """[[W, K^T], [K, -C]] node by node, in blocks of two.

        A new matrix, as PETSc 3.25's SOR keeps a block matrix's old diagonal after a change.
        """
        blocks = np.zeros((len(self._of_K), 2, 2))
        blocks[:, 1, 0], blocks[:, 0, 1] = self._of_K, self._of_transpose
        blocks[self._diagonal, 0, 0], blocks[self._diagonal, 1, 1] = W, -C
        if self._nodes is not None:
            blocks[:, 1, 1] = -self._unlumped(C, self._nodes)
        csr = (*self._pattern, blocks.ravel())
        return PETSc.Mat().createBAIJ(self._sizes, 2, csr=csr, comm=self._comm)


class Hierarchy(Scope):
    """What all steps on one mesh share. It keeps the interpolation of the first K."""

    def __init__(self) -> None:
        super().__init__()
        self.transfers: list[_Transfer] = []
        self.levels: list[_Level] = []  # finest first
        self._K: PETSc.Mat | None = None
        self.callback(self.levels.clear)

    def follow(self, derivatives: Linearisation) -> None:
        if (K := derivatives.K) is self._K:
            return
        if not self.levels:
            self.transfers = self._coarsened(derivatives)
        self.levels[:], coarse = [_Level(K, derivatives.symmetric, derivatives.state)], K
        with Scope() as scope:
            for transfer in self.transfers:
                coarse = scope.own(coarse.ptap(transfer.P))
                self.levels.append(_Level(coarse, derivatives.symmetric))
        self._K = K

    def _coarsened(self, derivatives: Linearisation) -> list[_Transfer]:
        state, transfers = derivatives.state, []
        with Scope() as scope:
            K = scope.own(derivatives.K.copy())
            K.scale(derivatives.K_sign)
            add_diagonal(K, ~state.free * state.typical(derivatives.K_diagonal))
            found = [self.own(P) for P in coarsening_of(state).interpolations(K)]
        constant = np.ones(len(state.free))
        for P in found:
            transfers.append(self.own(_Transfer(P, constant)))
            constant = transfers[-1].constant
        return transfers


class PairCycle:
    """The cycle of one step. W and C must be positive at the Dirichlet nodes, where K is zero."""

    def __init__(self, scope: Scope, hierarchy: Hierarchy, W: Array, C: Array) -> None:
        self._levels, transfers = [], hierarchy.transfers
        for level, transfer in zip(hierarchy.levels, [None, *transfers], strict=True):
            if transfer is not None:
                W, C = transfer.lumped(W), transfer.lumped(C)
            self._levels.append(scope.own(level.paired(W, C)))
        self._pc = pc = scope.own(PETSc.PC().create(self._levels[0].comm))
        pc.setOptionsPrefix(PREFIX)
        pc.setOperators(self._levels[0])
        pc.setType(PETSc.PC.Type.MG)
        pc.setMGLevels(len(self._levels))
        for number, matrix in enumerate(reversed(self._levels)):  # PETSc counts from the coarsest
            scope.own(pc.getMGSmoother(number)).setOperators(matrix)
            if number:
                pc.setMGInterpolation(number, transfers[-number].of_pairs)
        with options(self._defaults(), PREFIX):
            pc.setFromOptions()
            pc.setUp()

    def solve(self, on_u: Array, on_p: Array) -> tuple[Array, Array]:
        """State and adjoint, for the loads on their rows."""
        finest, loads = self._levels[0], np.column_stack([on_u, on_p]).ravel()
        both = image_of(self._pc.apply, loads, finest.getSizes(), finest.comm)
        return both[0::2], both[1::2]

    def view(self) -> None:
        self._pc.view()

    def _defaults(self) -> dict[str, object]:
        smoother: dict[str, object] = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
        last, coarsest = smoother, self._levels[-1]
        if coarsest.getSize()[0] <= 2 * MOST_FACTORISED:
            factors = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
            last = {"ksp_type": "preonly"} | on_each_rank(factors, coarsest.comm)
        # PETSc names a lone level as it does a smoother.
        named = {"mg_levels_": smoother if len(self._levels) > 1 else last, "mg_coarse_": last}
        return {start + k: v for start, entries in named.items() for k, v in entries.items()}
