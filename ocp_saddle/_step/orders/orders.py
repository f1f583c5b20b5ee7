"""The step's matrix in block tridiagonal order, with an inverse for each Schur complement."""

from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import Array, structure_of, transposed
from ..._base.errors import InputError
from ..._base.explicit import explicit, is_exact
from ..._base.fields import Fields
from ..blocks import StepBlocks
from ..schur.approximations import SchurApproximations
from ..schur.definite import Effort
from ..schur.matching import LastMatch

Replacements = Mapping[str, Callable[[StepBlocks], linalg.Inverse]]


def negated(blocks: StepBlocks, matrix: PETSc.Mat) -> PETSc.Mat:
    result = blocks.scope.own(matrix.copy())
    result.scale(-1.0)
    return result


class Order:
    """The order ((f, u), p), which needs the state observed everywhere or a floor where not."""

    names: ClassVar[tuple[str, ...]] = ("control", "state", "adjoint")
    state_last = False

    def __init__(self, blocks: StepBlocks) -> None:
        self.blocks = blocks

    def pack(self, loads: Fields) -> Array:
        return np.concatenate(loads)

    def unpack(self, solution: Array) -> Fields:
        n_f, n_u = self._sizes()
        return Fields(*np.split(solution, [n_f, n_f + n_u]))

    def unpack_loads(self, loads: Array) -> Fields:
        return self.unpack(loads)

    def completed(self, solution: Fields, loads: Fields, rtol: float) -> Fields:
        """With the part that an eliminated unknown takes from its own load."""
        return solution

    def _sizes(self) -> tuple[int, int]:
        n_u, n_f = self.blocks.B.getLocalSize()
        return n_f, n_u

    def matrix(self) -> PETSc.Mat:
        blocks = self.blocks
        self._primal = self._nest(self._primal_rows())
        constraint = self._nest([[blocks.B, blocks.K]])
        diagonal = [self._primal, negated(blocks, blocks.adjoint_block)]
        return blocks.scope.own(linalg.block_tridiagonal(diagonal, [constraint]))

    def sparse_matrix(self) -> PETSc.Mat:
        """The step's matrix in AIJ format, for a direct solver."""
        blocks = self.blocks
        first, second = self._primal_rows()
        rows = [
            [*first, self._transposed(blocks.B)],
            [*second, self._transposed(blocks.K)],
            [blocks.B, blocks.K, negated(blocks, blocks.adjoint_block)],
        ]
        rows = [[self._sparse(block) for block in row] for row in rows]
        return blocks.scope.own(self._nest(rows).convert("aij", PETSc.Mat()))

    def _sparse(self, block: PETSc.Mat | None) -> PETSc.Mat | None:
        if block is None or structure_of(block) is None:
            return block
        return self.blocks.scope.own(explicit(block))

    @property
    def sparse_is_exact(self) -> bool:
        blocks = self.blocks
        matrices = (blocks.control_block, blocks.state_block, blocks.cross, blocks.K, blocks.B)
        return all(is_exact(matrix) for matrix in matrices if matrix is not None)

    def _primal_rows(self) -> list[list[PETSc.Mat | None]]:
        blocks, cross = self.blocks, self.blocks.cross
        below = None if cross is None else self._transposed(cross)
        return [[blocks.control_block, cross], [below, blocks.state_block]]

    def _transposed(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return self.blocks.scope.own(transposed(matrix))

    def _nest(self, rows: list[list[PETSc.Mat | None]]) -> PETSc.Mat:
        nest = PETSc.Mat().createNest(rows, comm=self.blocks.K.comm)
        nest.assemble()
        return self.blocks.scope.own(nest)

    def inverses(
        self, effort: Effort, replacements: Replacements, last: LastMatch
    ) -> list[linalg.Inverse]:
        if unknown := sorted(set(replacements) - set(self.names)):
            raise InputError(f"schur has no block {unknown[0]!r}: use {', '.join(self.names)}")
        schur = SchurApproximations(self.blocks, self.state_last, effort, last)
        chosen = []
        for name, default in zip(self.names, self._defaults(schur), strict=True):
            inverse = replacements[name](self.blocks) if name in replacements else default()
            if not isinstance(inverse, linalg.Inverse):
                raise InputError(
                    f"schur[{name!r}] must return a linalg.Inverse, not {type(inverse).__name__}"
                )
            chosen.append(self.blocks.scope.own(inverse))
            inverse.set_up(f"{name}_")
        return self._grouped(chosen)

    def _defaults(self, schur: SchurApproximations) -> list[Callable[[], linalg.Inverse]]:
        return [schur.control_inverse, schur.weight_inverse, schur.last_inverse]

    def _grouped(self, inverses: list[linalg.Inverse]) -> list[linalg.Inverse]:
        first = linalg.BlockDiagonal(self._primal, inverses[:2])
        return [self.blocks.scope.own(first), inverses[2]]


class StateLast(Order):
    """The paper's order (f, p, u), which needs a control that reaches every node."""

    names: ClassVar[tuple[str, ...]] = ("control", "adjoint", "state")
    state_last = True

    def pack(self, loads: Fields) -> Array:
        return np.concatenate([loads.f, loads.p, loads.u])

    def unpack(self, solution: Array) -> Fields:
        n_f, n_u = self._sizes()
        f, p, u = np.split(solution[: n_f + 2 * n_u], [n_f, n_f + n_u])
        return Fields(f, u, p)

    def _tridiagonal(self) -> tuple[list[PETSc.Mat], list[PETSc.Mat]]:
        blocks = self.blocks
        diagonal = [blocks.control_block, negated(blocks, blocks.adjoint_block), blocks.state_block]
        return diagonal, [blocks.B, self._K_T()]

    def _K_T(self) -> PETSc.Mat:
        K = self.blocks.K
        return K if self.blocks.derivatives.symmetric else self._transposed(K)

    def matrix(self) -> PETSc.Mat:
        return self.blocks.scope.own(linalg.block_tridiagonal(*self._tridiagonal()))

    def sparse_matrix(self) -> PETSc.Mat:
        own = self.blocks.scope.own
        diagonal, lower = ([self._sparse(block) for block in row] for row in self._tridiagonal())
        return own(own(linalg.block_tridiagonal(diagonal, lower)).convert("aij", PETSc.Mat()))

    def _grouped(self, inverses: list[linalg.Inverse]) -> list[linalg.Inverse]:
        return inverses
