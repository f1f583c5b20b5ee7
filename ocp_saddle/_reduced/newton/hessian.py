"""The reduced Hessian at one point, with its damping and its preconditioner."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._base.algebra import Array, broadcast, summed
from ..function import Slope
from .prior import DenseBlock, Operator, Prior


class ReducedHessian:
    """H + damping P. H is Gauss and Newton's, or with the `prices` of the constraints Newton's.

    On a few Constants, P is the diagonal of H in the damping, as with Levenberg and Marquardt.
    """

    def __init__(
        self, slope: Slope, prices: Array | None, prior_for: Callable[[Operator], Prior]
    ) -> None:
        problem = slope.function.problem
        self.control, self.damping, self.rows = problem.control, 0.0, slope.rows
        self.is_exact = prices is not None or problem.linear_pde
        self.hessians = slope.hessians(prices)
        self.slope = slope  # any point with the same Hessian may take its place
        self.dense = DenseBlock(self.control, self._product, slope.value.x.f)
        self._prior = prior_for(self._product)

    def _product(self, df: Array) -> Array:
        return self.slope.product(self.hessians, df)

    def times(self, df: Array) -> Array:
        dense = self.dense
        if dense.is_all:
            image = np.zeros(len(df))
            image[dense.entries] = dense.matrix @ df[dense.entries]
        else:
            image = self._product(df)
        image[dense.entries] += dense.floor * df[dense.entries]
        return image + self.damping * self.metric_times(df) if self.damping else image

    def metric_times(self, df: Array) -> Array:
        """P df."""
        image = self._prior.times(df)
        image[self.dense.entries] = self.dense.diagonal * df[self.dense.entries]
        return image

    @cached_property
    def diagonal(self) -> Array:
        """Of P."""
        if not self.dense.count:
            return self._prior.diagonal
        diagonal = self._prior.diagonal.copy()
        diagonal[self.dense.entries] = self.dense.diagonal
        return diagonal

    def inverse(self, free: Array, shift: Array) -> Operator:
        """The preconditioner for this matrix plus diag(shift), on the `free` entries.

        It eliminates the dense entries, so the prior stands for the fields' Schur complement. A
        block diagonal one would hide the directions in which a Constant makes up for a field.
        """
        entries, factor = self.dense.entries, 1 + self.damping
        of_fields = self._prior.inverse(free, shift / factor)
        dense = self.dense.inverse(
            free[entries], shift[entries] + self.damping * self.dense.diagonal
        )
        if self.dense.count == 0:
            return lambda load: of_fields(load) / factor
        comm, C = self.control.comm, self.dense.couplings * free

        def apply(load: Array) -> Array:
            image = of_fields(load - broadcast(comm, dense @ load[entries], len(C)) @ C) / factor
            image[entries] = dense @ (load[entries] - summed(comm, C @ image)[: len(dense)])
            return image

        return apply
