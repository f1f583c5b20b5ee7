"""Block tridiagonal matrices, and vectors split into their blocks."""

from collections.abc import Sequence
from itertools import accumulate, pairwise

from petsc4py import PETSc

from .._base.errors import InputError


def block_tridiagonal(
    diagonal: Sequence[PETSc.Mat | None], lower: Sequence[PETSc.Mat | None]
) -> PETSc.Mat:
    """The symmetric MatNest with k + 1 `diagonal` blocks and the k blocks B_j below them.

        [ A_0   B_1^T        ]
        [ B_1  -A_1    B_2^T ]
        [       B_2    A_2   ]

    Blocks enter as given, so the odd diagonal ones carry their minus sign. None is a zero block.
    Nothing is copied. The caller destroys the result.
    """
    if len(lower) < 1 or len(diagonal) != len(lower) + 1:
        raise InputError(
            "a block tridiagonal matrix needs k + 1 diagonal blocks and k >= 1 below them, "
            f"not {len(diagonal)} and {len(lower)}"
        )
    _check_sizes(diagonal, lower)
    rows: list[list[PETSc.Mat | None]] = [[None] * len(diagonal) for _ in diagonal]
    transposes = []
    for j, block in enumerate(diagonal):
        rows[j][j] = block
    for j, block in enumerate(lower, start=1):
        if block is not None:
            transposes.append(PETSc.Mat().createTranspose(block))
            rows[j][j - 1], rows[j - 1][j] = block, transposes[-1]
    comm = next(block for block in (*diagonal, *lower) if block is not None).comm
    nest = PETSc.Mat().createNest(rows, comm=comm)
    nest.assemble()
    for transpose in transposes:
        transpose.destroy()
    return nest


def _check_sizes(diagonal: Sequence[PETSc.Mat | None], lower: Sequence[PETSc.Mat | None]) -> None:
    couplings = [None, *lower, None]
    for j, block in enumerate(diagonal):
        left, below = couplings[j], couplings[j + 1]
        sizes = set() if block is None else set(block.getSize())
        if left is not None:
            sizes.add(left.getSize()[0])
        if below is not None:
            sizes.add(below.getSize()[1])
        if len(sizes) != 1:
            found = " and ".join(map(str, sorted(sizes))) or "none"
            raise InputError(f"block row {j} must have one size, but its blocks give {found}")


class BlockVector:
    """Work vectors, one a block, that copy from and to a whole vector without allocating."""

    def __init__(self, blocks: Sequence[PETSc.Vec]) -> None:
        self.blocks = list(blocks)
        ends = accumulate((block.getLocalSize() for block in blocks), initial=0)
        self._slices = [slice(*pair) for pair in pairwise(ends)]

    @classmethod
    def for_nest(cls, nest: PETSc.Mat) -> "BlockVector":
        return cls(
            [
                PETSc.Vec().createMPI(rows.getSizes(), comm=nest.comm)
                for rows in nest.getNestISs()[0]
            ]
        )

    def __getitem__(self, j: int) -> PETSc.Vec:
        return self.blocks[j]

    def read(self, whole: PETSc.Vec) -> None:
        if whole.getType() == PETSc.Vec.Type.NEST:
            for block, part in zip(self.blocks, whole.getNestSubVecs(), strict=True):
                block.array_w[:] = part.array_r
        else:
            values = whole.array_r
            for block, rows in zip(self.blocks, self._slices, strict=True):
                block.array_w[:] = values[rows]

    def write(self, whole: PETSc.Vec) -> None:
        if whole.getType() == PETSc.Vec.Type.NEST:
            for block, part in zip(self.blocks, whole.getNestSubVecs(), strict=True):
                part.array_w[:] = block.array_r
        else:
            values = whole.array_w
            for block, rows in zip(self.blocks, self._slices, strict=True):
                values[rows] = block.array_r

    def destroy(self) -> None:
        for block in self.blocks:
            block.destroy()
