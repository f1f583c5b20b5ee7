"""All steps of a composed problem as Ipopt takes them."""

import numpy as np
from scipy import sparse

from ..assembly import row_weights
from ..case import Pattern
from .program import Program


class ScaledProgram:
    """The program with each term of an L1 norm split as x = above - below, and with scaled rows.

    y is (x, above, below). The rows are the PDE's, the constraints, and the splittings.
    """

    def __init__(self, program: Program, start: np.ndarray, size: float) -> None:
        self._program, self._split = program, np.flatnonzero(program.sparsity)
        self.weight = program.states / size  # so that the barrier's share of J is about mu
        self._prices = np.tile(program.sparsity[self._split], 2)
        limits, count = program.sketch.limits, len(self._split)
        self._functionals = range(1, len(limits) + 1)
        self._scales = np.concatenate(
            [
                row_weights(program.jacobian(start), np.arange(program.states)),
                np.full(len(limits), 100.0),
                np.ones(count),
            ]
        )
        parts = np.maximum(0, np.append(start[self._split], -start[self._split]))
        self.start = np.append(start, parts)
        self.bounds = [
            np.append(np.where(program.moves, bound, start), np.full(2 * count, far))
            for bound, far in zip(program.bounds(), (0, np.inf), strict=True)
        ]
        self.row_bounds = [
            self._scales * np.concatenate([np.zeros(program.states), side, np.zeros(count)])
            for side in ([c.lower for c in limits], [c.upper for c in limits])
        ]
        chosen = sparse.eye(program.size, format="csr")[self._split]
        self._splitting = sparse.csr_matrix(
            sparse.hstack([chosen, -sparse.eye(count), sparse.eye(count)])
        )

    def point(self, y: np.ndarray) -> np.ndarray:
        return y[: self._program.size]

    def objective(self, y: np.ndarray) -> float:
        x, parts = np.split(y, [self._program.size])
        return self.weight * (self._program.value(x, 0) + self._prices @ parts)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        smooth = self._program.gradient(y[: self._program.size], 0)
        return self.weight * np.append(smooth, self._prices)

    def rows(self, y: np.ndarray) -> np.ndarray:
        program, x = self._program, y[: self._program.size]
        values = [program.residual(x), program.constraints(x), self._splitting @ y]
        return self._scales * np.concatenate(values)

    def jacobian(self, y: np.ndarray) -> sparse.csr_matrix:
        program, x = self._program, y[: self._program.size]
        gradients = [sparse.csr_matrix(program.gradient(x, k)) for k in self._functionals]
        upper = sparse.vstack([program.jacobian(x), *gradients], format="csr")
        upper.resize(upper.shape[0], len(y))
        return sparse.diags(self._scales) @ sparse.vstack([upper, self._splitting], format="csr")

    def hessian(self, y: np.ndarray, multipliers: np.ndarray, factor: float) -> sparse.csr_matrix:
        program = self._program
        adjoint, rest = np.split(self._scales * multipliers, [program.states])
        mix = np.append(factor * self.weight, rest[: len(self._functionals)])
        return sparse.tril(program.hessian(y[: program.size], mix, adjoint), format="csr")

    def patterns(self) -> tuple[Pattern, Pattern]:
        """What vanishes at a random point vanishes everywhere, since all forms are analytic."""
        rng = np.random.default_rng(0)
        y = self.start + 1e-3 * rng.random(len(self.start))
        multipliers = rng.random(len(self.row_bounds[0]))
        return self.jacobian(y).nonzero(), self.hessian(y, multipliers, 1.0).nonzero()
