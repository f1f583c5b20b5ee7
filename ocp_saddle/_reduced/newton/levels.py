"""Moves the levels of floating fields to their best values at a trial control.

A level is the field's value at a pinned node, and a coefficient changes the drop from there to the
sensors nonlinearly. Straight steps in coefficient and level then follow a narrow, curved valley.
The best level at each trial point removes that valley (Golub and Pereyra's variable projection).
"""

import numpy as np

from ..._base.algebra import Array, summed
from ..function import Slope, Value


class Levels:
    """Newton's step in the levels alone, with the curvature at `slope`, for each step apart."""

    def __init__(self, slope: Slope) -> None:
        self._function, self._problem = slope.function, slope.function.problem
        hessian, changes, images = slope.hessians(None)[0], [], []
        for part in self._problem.free_levels:
            df, by_u = np.zeros(len(slope.gradient)), np.zeros(len(slope.partial.u))
            self._problem.control.layout.by_step(df, part)[:] = 1.0
            hessian.add_product(df, du := slope.tangent(df), np.zeros(len(df)), by_u)
            changes.append(self._problem.state.layout.by_step(du, 0))
            images.append(by_u)
        self._changes = np.array(changes)  # of the state: by level, step and node
        blocks = np.stack([self._slopes(image) for image in images], axis=2)
        self._inverses = np.linalg.pinv(np.nan_to_num(blocks), hermitian=True)

    def _slopes(self, by_u: Array) -> Array:
        """By step and level."""
        rows = self._problem.state.layout.by_step(by_u, 0)
        return summed(self._function.comm, np.einsum("jni,ni->nj", self._changes, rows))

    def moved(self, value: Value, least_gain: float) -> Value | None:
        """None if J would fall by less than `least_gain`."""
        problem, x = self._problem, value.x
        slopes = self._slopes(problem.objective_gradient(x).u)
        moves = -np.einsum("njk,nk->nj", self._inverses, slopes)
        if not -np.sum(moves * slopes) / 2 > least_gain:
            return None
        f, u = x.f.copy(), x.u.copy()
        for part, move in zip(problem.free_levels, moves.T, strict=True):
            problem.control.layout.by_step(f, part)[:] += move[:, None]
        problem.state.layout.by_step(u, 0)[:] += np.einsum("nj,jni->ni", moves, self._changes)
        return self._function.value(x._replace(f=f, u=u))
