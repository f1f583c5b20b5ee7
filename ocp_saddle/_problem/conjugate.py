"""Conjugate gradients on the free controls, along a few constraints:

    [ H + D   A^T ] [d]   [ load   ]
    [ A       -C  ] [y] = [ target ]

D and C are diagonal. The preconditioner is this matrix with P in the place of H, so every iterate
meets the second row. PETSc's CG would not serve, as each direction is made conjugate to all earlier
ones: without that, rounding brings the data's large eigenvalues back again and again. The kept
directions also start a further solve with the same matrix. Only their free entries are stored.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from .._base.algebra import EPSILON, TINY, Array, dot, ratio, summed, total
from .._base.fields import Nodes
from .._pde.failures import InnerFailure
from .._plan.limits import most_vectors

_BUDGET = 1000  # iterations, after which the step stays inexact. More makes fewer, dearer steps
# Whole directions that are kept under a pace, which only a narrow spectrum can hold. More saves up
# to a quarter of the products, for two vectors each.
_FEW = 10
_FLAT = 1e3 * EPSILON  # of the preconditioner's curvature, or of the first residual: rounding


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

    def is_met(self, left: float, first: float, gained: float) -> bool:
        is_known = left <= min(self.measured**2 * gained, self.negligible)
        return is_known or left <= max(self.rtol, _FLAT) ** 2 * first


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


class TooSlow(Exception):
    """The iterations have cost more than another method would."""


class System:
    """`softness` is C. It is zero for an equation, and infinite for a constraint that is idle.

    `invert` is the preconditioner for H + D on the `free` entries. A solve raises `TooSlow` once it
    is a digit behind the `pace`, in iterations for each digit.
    """

    def __init__(
        self,
        hessian: ControlHessian,
        invert: Callable[[Array], Array],
        free: Array,
        shift: Array,
        softness: Array,
        on_iteration: Callable[[], None],
        pace: float = np.inf,
    ) -> None:
        self._hessian, self._free, self._pace = hessian, free, pace
        self._entries = slice(None) if free.all() else np.flatnonzero(free)
        self._shift = shift[self._entries]
        self._comm, self._on_iteration = hessian.control.comm, on_iteration
        self._used = np.isfinite(softness)
        self._A, self._C = hessian.rows[self._used], softness[self._used]
        self._invert, self._A_free = invert, self._A[:, self._entries]
        self._Z = np.array([self._inverted(row) for row in self._A_free])
        self._Z = self._Z.reshape(self._A_free.shape)
        schur = summed(self._comm, self._A_free @ self._Z.T) + np.diag(self._C)
        units = np.sqrt(ratio(1.0, np.diag(schur)))
        scaled = units * (schur + schur.T) / 2 * units[:, None]
        self._schur_inverse = units * _pseudo_inverse(scaled) * units[:, None]
        count = max(total(self._comm, free), 1.0)
        self._has_held, room = count < hessian.control.count, most_vectors(int(count)) / 2
        if pace < np.inf:
            room = min(room, _FEW * hessian.control.count / count)
        most = int(np.clip(room, 2, _BUDGET))
        self._directions, self._images = np.empty((2, 0, len(self._shift)))  # they grow with use
        self._prices, self._kept = np.empty((most, len(self._C))), 0

    def _whole(self, on_free: Array) -> Array:
        values = np.zeros(len(self._free))
        values[self._entries] = on_free
        return values

    def _inverted(self, r: Array) -> Array:
        return self._invert(self._whole(r))[self._entries]

    def solve(
        self,
        load: Array,
        target: Array,
        start: Solution,
        tolerance: Tolerance,
        is_over: Callable[[Solution], bool] | None = None,
    ) -> Solution:
        """The entries that are held keep the values of `start`. `is_over` may end it early."""
        A, C, is_equation, free = self._A_free, self._C, self._C == 0, self._entries
        d, image, y = start.d.copy(), start.image.copy(), start.y[self._used].copy()
        load, defect = load[free], target[self._used] - summed(self._comm, self._A @ d) + C * y

        def residual() -> Array:
            return load - image[free] - self._shift * d[free] - y @ A

        if (v := self._schur_inverse @ defect).any():
            d += (change := self._whole(v @ self._Z))
            image += self._hessian.times(change)
            y -= v
        reference = max(self._projected(load - start.y[self._used] @ A)[2], abs(v @ defect))
        gained, complete, first, least = 0.0, False, 0.0, np.inf
        if k := self._kept:
            shares = summed(self._comm, self._directions[:k] @ residual())
            d += (change := self._whole(shares @ self._directions[:k]))
            on_free, gained = image[free] + shares @ self._images[:k], float(shares @ shares)
            if self._has_held and gained > _FLAT**2 * reference:
                image += self._hessian.times(change)
            image[free] = on_free
            y += shares @ self._prices[:k]
        for iteration in range(_BUDGET):
            if iteration and is_over is not None and is_over(Solution(d, image, y)):
                break
            z, w, left = self._projected(r := residual())
            y += w * is_equation
            r -= (w * is_equation) @ A
            reference, first, least = reference or left, first or left, min(least, left)
            if complete := tolerance.is_met(left, reference, gained):
                break
            z, w = self._conjugated(z, w * ~is_equation)
            if complete := (slope := dot(self._comm, z, r)) < left / 2:
                break  # rounding has used up the Krylov space
            if iteration > self._pace * (1 + np.log10(first / least) / 2):
                raise TooSlow
            try:
                z, by_z, w, root = self._keep(z, w, left)
            except NotConvex as found:
                found.partial = d
                raise
            d[free] += slope / root * z
            image += slope / root * by_z
            y += slope / root * w
            gained += (slope / root) ** 2
        prices = np.zeros(len(self._used))
        prices[self._used] = y
        return Solution(d, image, prices, complete)

    def _projected(self, r: Array) -> tuple[Array, Array, float]:
        """The preconditioned residual, for d and for y, and its product with the residual."""
        z = self._inverted(r)
        w = self._schur_inverse @ summed(self._comm, self._A_free @ z)
        z -= w @ self._Z
        left = dot(self._comm, z, r - w @ self._A_free) + float(w @ (self._C * w))
        if not np.isfinite(left):
            raise InnerFailure("the reduced Hessian is not finite")
        return z, w, max(left, 0.0)

    def _conjugated(self, z: Array, w: Array) -> tuple[Array, Array]:
        k = self._kept
        directions, images, prices = self._directions[:k], self._images[:k], self._prices[:k]
        for _ in range(2 if k else 0):
            overlaps = images @ z + (directions @ (self._shift * z) if self._shift.any() else 0.0)
            shares = summed(self._comm, overlaps) + prices @ (self._C * w)
            z, w = z - shares @ directions, w - shares @ prices
        return z, w

    def _keep(self, z: Array, w: Array, left: float) -> tuple[Array, Array, Array, float]:
        """The direction, its whole image and its prices at the length one; and its old length."""
        self._on_iteration()
        image = self._hessian.times(direction := self._whole(z))
        on_free = image[self._entries]
        curvature = dot(self._comm, z, on_free + self._shift * z) + float(w @ (self._C * w))
        if curvature <= _FLAT * left:
            metric = dot(self._comm, direction, self._hessian.metric_times(direction))
            raise NotConvex(direction, curvature / (metric or left))
        if not np.isfinite(root := np.sqrt(curvature)):
            raise InnerFailure("the reduced Hessian is not finite")
        most = len(self._prices)
        if (k := min(self._kept, most - 1)) == len(self._directions):  # once full, k is reused
            self._directions = _lengthened(self._directions, min(2 * k + 2, most))
            self._images = _lengthened(self._images, len(self._directions))
        self._directions[k], self._images[k], self._prices[k] = z / root, on_free / root, w / root
        self._kept = k + 1
        return self._directions[k], image / root, self._prices[k], root

    def nearest(self, target: Array) -> Array:
        """The shortest d in the norm of P that has A d = target in the rows that are not idle."""
        return self._whole(self._schur_inverse @ target[self._used] @ self._Z)


def _lengthened(rows: Array, count: int) -> Array:
    longer = np.empty((count, rows.shape[1]))
    longer[: len(rows)] = rows
    return longer


def _pseudo_inverse(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * ratio(values > TINY, values)) @ vectors.T
