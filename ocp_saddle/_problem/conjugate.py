"""Conjugate gradients on the free controls, along a few constraints:

    [ H + D   A^T ] [d]   [ load   ]
    [ A       -C  ] [y] = [ target ]

D and C are diagonal. The preconditioner is this matrix with P in the place of H, so every iterate
meets the second row. PETSc's CG would not serve, as each direction is made conjugate to all earlier
ones: without that, rounding brings the data's large eigenvalues back again and again. The kept
directions also start a further solve with the same matrix.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base.algebra import EPSILON, Array, dot, ratio, summed
from .._base.fields import Nodes
from .._pde.failures import InnerFailure
from .._plan.limits import most_vectors

_BUDGET = 1000  # iterations, after which the step stays inexact. More makes fewer, dearer steps
_FLAT = 1e3 * EPSILON  # of the preconditioner's curvature, or of the first residual: rounding
_RANK = 1e-11  # the least squared sine between constraints that count as independent


class ControlHessian(Protocol):
    """H and A, and the metric P in which curvature is measured."""

    control: Nodes
    rows: Array

    def times(self, df: Array) -> Array: ...

    def metric_times(self, df: Array) -> Array: ...


class Tolerance(NamedTuple):
    """On r . P^-1 r, which bounds the energy that is left to gain wherever H is at least P."""

    rtol: float  # of its root, relative to that of the load
    negligible: float = 0.0  # it is enough to be below this, once the solution's size is known:
    measured: float = 0.1  # to this relative error in energy


class Solution(NamedTuple):
    d: Array
    image: Array  # H d, also in the rows that are held
    y: Array
    complete: bool = True  # the tolerance was met


class NotConvex(Exception):
    """H + D curves downwards along `direction`, or not at all. `curvature` is over that of P."""

    def __init__(self, direction: Array, curvature: float) -> None:
        self.direction, self.curvature = direction, curvature
        self.partial = np.zeros(len(direction))  # the iterate at which it was found


class System:
    """`softness` is C. It is zero for an equation, and infinite for a constraint that is idle.

    `invert` is the preconditioner for H + D on the `free` entries.
    """

    def __init__(
        self,
        hessian: ControlHessian,
        invert: Callable[[Array], Array],
        free: Array,
        shift: Array,
        softness: Array,
        on_iteration: Callable[[], None],
    ) -> None:
        self._hessian, self._free, self._shift = hessian, free, shift
        self._comm, self._on_iteration = hessian.control.comm, on_iteration
        self._used = np.isfinite(softness)
        self._A, self._C = hessian.rows[self._used], softness[self._used]
        self._invert = invert
        self._Z = np.array([self._invert(row) for row in self._A]).reshape(self._A.shape)
        schur = self._sum(self._A @ self._Z.T) + np.diag(self._C)
        units = np.sqrt(ratio(1.0, np.diag(schur)))
        scaled = units * (schur + schur.T) / 2 * units[:, None]
        self._schur_inverse = units * _pseudo_inverse(scaled) * units[:, None]
        most = int(np.clip(most_vectors(hessian.control.layout.sizes[1]) / 2, 2, _BUDGET))
        self._directions, self._images = np.empty((2, most, len(free)))
        self._prices, self._kept = np.empty((most, len(self._C))), 0

    def _sum(self, values: Array) -> Array:
        return summed(self._comm, values) if self._comm.size > 1 and values.size else values

    def solve(self, load: Array, target: Array, start: Solution, tolerance: Tolerance) -> Solution:
        """The entries that are held keep the values of `start`."""
        A, C, is_equation = self._A, self._C, self._C == 0
        d, image, y = start.d.copy(), start.image.copy(), start.y[self._used].copy()
        defect = target[self._used] - self._sum(A @ d) + C * y
        if (v := self._schur_inverse @ defect).any():
            d += (change := v @ self._Z)
            image += self._hessian.times(change)
            y -= v
        first = self._projected((load - start.y[self._used] @ A) * self._free)[2]
        reference, gained, complete = max(first, abs(v @ defect)), 0.0, False
        for iteration in range(_BUDGET + 1):
            r = (load - image - self._shift * d - y @ A) * self._free
            if iteration == 0 and (k := self._kept):
                shares = self._sum(self._directions[:k] @ r)
                d += shares @ self._directions[:k]
                image += shares @ self._images[:k]
                y += shares @ self._prices[:k]
                gained = float(shares @ shares)
                continue
            z, w, left = self._projected(r)
            y += w * is_equation
            r -= (w * is_equation) @ A * self._free
            reference = reference or left
            known = left <= tolerance.measured**2 * gained and left <= tolerance.negligible
            if complete := known or left <= max(tolerance.rtol, _FLAT) ** 2 * reference:
                break
            z, w = self._conjugated(z, w * ~is_equation)
            if complete := (slope := dot(self._comm, z, r)) < left / 2:
                break  # rounding has used up the Krylov space
            try:
                z, by_z, w, root = self._keep(z, w, left)
            except NotConvex as found:
                found.partial = d
                raise
            d += slope / root * z
            image += slope / root * by_z
            y += slope / root * w
            gained += (slope / root) ** 2
        prices = np.zeros(len(self._used))
        prices[self._used] = y
        return Solution(d, image, prices, complete)

    def _projected(self, r: Array) -> tuple[Array, Array, float]:
        """The preconditioned residual, for d and for y, and its product with the residual."""
        z = self._invert(r)
        w = self._schur_inverse @ self._sum(self._A @ z)
        z -= w @ self._Z
        left = dot(self._comm, z, r - w @ self._A) + float(w @ (self._C * w))
        if not np.isfinite(left):
            raise InnerFailure("the reduced Hessian is not finite")
        return z, w, max(left, 0.0)

    def _conjugated(self, z: Array, w: Array) -> tuple[Array, Array]:
        k = self._kept
        directions, images, prices = self._directions[:k], self._images[:k], self._prices[:k]
        for _ in range(2 if k else 0):
            overlaps = images @ z + (directions @ (self._shift * z) if self._shift.any() else 0.0)
            shares = self._sum(overlaps) + prices @ (self._C * w)
            z, w = z - shares @ directions, w - shares @ prices
        return z, w

    def _keep(self, z: Array, w: Array, left: float) -> tuple[Array, Array, Array, float]:
        """The direction, its image and its prices at the length one, and the length that it had."""
        self._on_iteration()
        image = self._hessian.times(z)
        curvature = dot(self._comm, z, image + self._shift * z) + float(w @ (self._C * w))
        if curvature <= _FLAT * left:
            metric = dot(self._comm, z, self._hessian.metric_times(z))
            raise NotConvex(z, curvature / (metric or left))
        if not np.isfinite(root := np.sqrt(curvature)):
            raise InnerFailure("the reduced Hessian is not finite")
        k = min(self._kept, len(self._directions) - 1)  # once full, the last place is reused
        self._directions[k], self._images[k], self._prices[k] = z / root, image / root, w / root
        self._kept = k + 1
        return self._directions[k], self._images[k], self._prices[k], root

    def nearest(self, target: Array) -> Array:
        """The shortest d in the norm of P that has A d = target in the rows that are not idle."""
        return self._schur_inverse @ target[self._used] @ self._Z


def _pseudo_inverse(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * ratio(values > _RANK, values)) @ vectors.T
