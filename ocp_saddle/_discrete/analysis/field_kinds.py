"""Finds the anatomy of the PDE from its operator at the first guess: which fields act as
constraints on others, and the signs and rough units that make its blocks fit together."""

from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..._base.algebra import (
    Array,
    Scope,
    diagonal_of,
    dot,
    map_entries,
    ratio,
    summed,
    times,
    total,
)
from ..._base.anatomy import DISPLACEMENT, PRESSURE, SCALAR, VECTOR, VELOCITY, Anatomy
from ..._base.errors import InputError
from ..compat.fem import reference_element
from ..spaces.pieces import components, fields, jacobi_interval, owned_size
from ..spaces.values import coordinates

# A field's own block, over its Schur complement on the finest waves, up to which it is a pressure:
# if it is tied to a vector by first derivatives, so that the block is a stabilisation; and if not.
_STABILISED, _NEGLIGIBLE = 100.0, 1e-3
_CANCELS = 0.3  # of a block's terms is left on constants, at most, if it holds derivatives
_COUPLES = 0.01  # the least share of a vector's block that ties a solid's components together
_ABSENT = 1e-14  # the same for a block that counts as zero


def power_of_two(value: Any) -> Any:
    """Near to it. Scaling by such a unit is exact, so bounds are met exactly."""
    return 2.0 ** np.round(np.log2(value))


class Dissection(Scope):
    """`K` is the derivative by the state at one step, without Dirichlet conditions."""

    def __init__(self, state: Any, K: PETSc.Mat, inner: Array) -> None:
        super().__init__()
        self.K, self.inner, self.comm = K, inner, state.function_space.mesh.comm
        self._state, self._dimension = state, state.function_space.mesh.geometry.dim
        self._fields = fields(state.function_space)
        self.field, self.component = _labels(state.function_space)
        self.widths = tuple(max(ufl.TestFunction(f.space).ufl_shape or (1,)) for f in self._fields)
        self.magnitudes = self.own(map_entries(lambda x: np.abs(np.nan_to_num(x)), K))
        count = len(self._fields)
        by_column = [self._means(times(self.magnitudes, self.field == j)) for j in range(count)]
        self._sizes = np.array(by_column).T  # the mean sum of a row of each block
        self.partners = tuple(self._partner(j) for j in range(count))
        self.kinds = tuple(self._kind(j) for j in range(count))
        self.degrees = tuple(self._degree(part.space) for part in self._fields)
        self._check_stability()

    def _means(self, values: Array) -> Array:
        sums, counts = (
            summed(self.comm, np.bincount(self.field, x, len(self._fields))) for x in (values, None)
        )
        return ratio(sums, counts)

    @staticmethod
    def _degree(space: Any) -> int:
        return int(reference_element(components(space)[0].space).degree)

    def first_component(self, field: int) -> int:
        return sum(self.widths[:field])

    def _holds_derivatives(self, rows: Array, component: int) -> bool:
        columns = self.component == component
        left, terms = (total(self.comm, np.abs(times(A, columns))[rows]) for A in self._both)
        return left < _CANCELS * terms

    @property
    def _both(self) -> tuple[PETSc.Mat, PETSc.Mat]:
        return self.K, self.magnitudes

    def _partner(self, j: int) -> int | None:
        """The field on which this one is a constraint, if any."""
        sizes = self._sizes
        schur = ratio(sizes[j] * sizes[:, j], np.diag(sizes)) * (np.arange(len(sizes)) != j)
        i = int(np.argmax(schur))
        if not schur[i] > 0:
            return None
        may_be_flow = self.widths[i] == self._dimension > 1 and self.widths[j] == 1
        if may_be_flow and self._holds_derivatives(self.field == j, self.first_component(i)):
            return i if sizes[j, j] < _STABILISED * schur[i] else None
        is_smaller = self.widths[j] < self.widths[i] or sizes[j, j] == 0
        return i if is_smaller and sizes[j, j] < _NEGLIGIBLE * schur[i] else None

    def _kind(self, j: int) -> str:
        if self.partners[j] is not None:
            return PRESSURE
        if self.widths[j] == 1:
            return SCALAR
        if self.widths[j] != self._dimension:
            return VECTOR
        if j in self.partners:
            return VELOCITY
        first = self.first_component(j)
        rows = self.component == first + 1
        across, within = (
            total(self.comm, times(self.magnitudes, self.component == c)[rows])
            for c in (first, first + 1)
        )
        is_solid = across > _COUPLES * within and self._holds_derivatives(rows, first)
        return DISPLACEMENT if is_solid else VECTOR

    def _check_stability(self) -> None:
        sizes = self._sizes
        for j, i in enumerate(self.partners):
            if i is None or self.kinds[i] != VELOCITY or self.degrees[j] < self.degrees[i]:
                continue
            if sizes[j, j] * sizes[i, i] <= _ABSENT * sizes[j, i] * sizes[i, j]:
                raise InputError(
                    f"the pair P{self.degrees[i]}-P{self.degrees[j]} of velocity and pressure is "
                    "unstable (it fails the inf-sup condition): use Taylor-Hood elements, such as "
                    "P2-P1, or add a stabilisation of the pressure"
                )

    def units(self) -> tuple[Array, Array]:
        """Of each field, and of its equation, such that `Anatomy` holds."""
        signs = self._means(np.sign(np.nan_to_num(diagonal_of(self.K))) * self.inner)
        of_state, of_equation = np.ones(len(signs)), np.where(signs < 0, -1.0, 1.0)
        rng = np.random.default_rng(self.comm.rank)
        for j, i in enumerate(self.partners):
            if i is not None:
                x = rng.standard_normal(len(self.field)) * (self.field == j) * self.inner
                image = np.nan_to_num(times(self.K, x)) * (self.field == i) * self.inner
                there, back = dot(self.comm, image, image), dot(self.comm, x, times(self.K, image))
                of_state[j] = power_of_two(self._sizes[i, i] / self._sizes[i, j])
                of_equation[j] = of_equation[i] * of_state[j] * (there / back if back else 1.0)
        return of_state, np.nan_to_num(of_equation, nan=1.0)

    def modes(self, field: int) -> Array:
        """Rows: a constant in each of its components, and a vector's rotations of size one."""
        first, width = self.first_component(field), self.widths[field]
        modes = [1.0 * (self.component == first + c) for c in range(width)]
        if width == self._dimension > 1:
            x = coordinates(self._state)
            x -= summed(self.comm, x.sum(axis=0)) / summed(self.comm, len(x))
            x /= np.sqrt(total(self.comm, x**2) / summed(self.comm, len(x)))
            pairs = [(a, b) for a in range(width) for b in range(a)]
            modes += [modes[a] * x[:, b] - modes[b] * x[:, a] for a, b in pairs]
        return np.array(modes)

    def anatomy(self, lumped: Array, tied: Array, pinned: Array) -> Anatomy:
        moving = [j for j, kind in enumerate(self.kinds) if kind != PRESSURE]
        return Anatomy(
            kinds=self.kinds,
            partners=self.partners,
            widths=self.widths,
            degrees=self.degrees,
            jacobi_intervals=tuple(jacobi_interval(part.space) for part in self._fields),
            field=self.field,
            component=self.component,
            lumped=lumped,
            modes=np.vstack([self.modes(j) for j in moving]),
            tied=tied,
            pinned=pinned,
            any_tied=total(self.comm, tied) > 0,
        )


def _labels(space: Any) -> tuple[Array, Array]:
    """The field and the component of each of this rank's own entries."""
    labels = np.zeros((2, owned_size(space)), dtype=np.int16)
    for row, parts in zip(labels, (fields(space), components(space)), strict=True):
        for index, part in enumerate(parts):
            row[part.own] = index
    return labels[0], labels[1]
