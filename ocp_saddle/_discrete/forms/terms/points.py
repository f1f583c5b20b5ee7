"""The misfit at points, as a term: the sum of weight / 2 (expression - reading)^2."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse

from ...._base.algebra import Array, Scope, total
from ...._base.errors import InputError
from ...input.time import Time
from ...input.unknowns import Slot, Unknowns
from ...sampling.points import points_of
from ...sampling.probes import probes_at
from ...spaces.describe import terminals
from ...spaces.pieces import component_paths, field_names, field_paths, is_view_of, read_components
from ..assembly import Assembler, Block
from ..pointwise import Pointwise, transposed_product
from .readings import PointMisfit, Readings, Schedule, readings_of
from .weights import weight_of

_Side = tuple[Pointwise, Array]  # the expression at one end of a step, and its share in each row


class PointTerm:
    name = "misfit at points"
    integrals: Sequence[ufl.Integral] = ()

    def __init__(
        self, misfit: PointMisfit, unknowns: Unknowns, time: Time | None, final: bool
    ) -> None:
        mesh, self._given = unknowns.mesh, misfit
        self.points = points_of(misfit.points, "PointMisfit", mesh.geometry.dim, mesh.comm)
        self._schedule = Schedule(misfit, unknowns, time, final)
        functions = [slot.function for slot in unknowns.slots]
        expressions = observed(misfit, functions, time)
        if any(x != mesh.ufl_domain() for x in ufl.domain.extract_domains(expressions[0])):
            raise InputError("the expression of PointMisfit is defined on another mesh")
        probes = probes_at(mesh, self.points)
        self._ends = [Pointwise(e, probes, unknowns, "PointMisfit") for e in expressions]
        self.slots: Sequence[Slot] = [slot for end in self._ends for slot in end.slots]
        if not self.slots:
            raise InputError(
                "PointMisfit needs the state, or an expression in it: this one holds no unknown"
            )
        self.smooth, self.bent = self._ends[0].smooth, not self._ends[0].affine
        self.quadratic = self.smooth and not self.bent
        self._own_points, self._shape = probes.indices, (len(self.points), *misfit.u.ufl_shape)
        self.observed, self.times = _name(misfit.u, unknowns), self._schedule.times
        # Refuses a wrong shape before any solve.
        self.count = self._read(mesh.comm).values[..., 0].size  # of the readings
        self._readings_by_solve: WeakKeyDictionary[Assembler, Readings] = WeakKeyDictionary()

    def _read(self, comm: Any) -> Readings:
        given = self._given
        return readings_of(given.values, given.weight, self._schedule, self._shape, comm)

    def _at_step(self, at: Assembler) -> tuple[list[_Side], Array, Array]:
        """The sides, readings and weights of the current step, by row, point and component."""
        if at not in self._readings_by_solve:
            self._readings_by_solve[at] = self._read(at.comm)
        values, weights = (x[at.clock.experiment] for x in self._readings_by_solve[at])
        rows, shares, factor = self._schedule.at(at.clock)
        sides = zip(self._ends, (shares, 1 - shares), strict=False)
        weights = weights[rows] * (factor * weight_of(self._given))
        return [side for side in sides if side[1].any()], values[rows], weights

    def _misfits(self, at: Assembler) -> tuple[list[_Side], Array, Array]:
        """The same with the misfits, at this rank's points."""
        sides, values, weights = self._at_step(at)
        values, weights = values[:, self._own_points], weights[:, self._own_points]
        return sides, np.where(weights > 0, _interpolated(sides) - values, 0.0), weights

    def _factors(self, at: Assembler) -> Iterator[tuple[Pointwise, Array]]:
        """The term's derivative by the values at each end of the step."""
        sides, misfits, weights = self._misfits(at)
        return ((end, _over_rows(shares, weights * misfits)) for end, shares in sides)

    def measured_and_fitted(self, at: Assembler, steps: Iterable[int]) -> tuple[Array, Array]:
        """By row, point and component, one experiment after another, and the same on all ranks.

        `steps` puts the unknowns of each step in place.
        """
        measured = self._read(at.comm).values
        fitted = np.zeros(measured.shape)
        for _ in steps:
            own = np.ix_(self._schedule.at(at.clock)[0], self._own_points)
            fitted[at.clock.experiment][own] = _interpolated(self._at_step(at)[0])
        return np.concatenate(measured), np.concatenate(at.comm.allreduce(fitted))

    def value(self, at: Assembler) -> float:
        _, misfits, weights = self._misfits(at)
        return total(at.comm, (weights * misfits**2).ravel()) / 2

    def gradient(self, at: Assembler) -> Iterable[tuple[Slot, Array]]:
        return [(s, end.gradient(at, s, x)) for end, x in self._factors(at) for s in end.slots]

    def hessian(self, at: Assembler) -> Iterable[Block]:
        sides, _, weights = self._at_step(at)
        ends = [(end, slot, shares) for end, shares in sides for slot in end.slots]
        for (left, a, of_a), (right, b, of_b) in combinations_with_replacement(ends, 2):
            summed = _over_rows(of_a * of_b, weights)
            make = partial(self._product, at, (left, a), summed, (right, b))
            if self.bent:
                matrix = at.owned_by(at.latest, make(), a, b)
            else:  # steps with equal weights and data share the matrix
                data = [*left.data, *right.data]
                matrix = at.kept((self, a, b, summed.tobytes(), at.clock.key(data)), a, b, make)
            yield Block(a, b, matrix, constant=not self.bent, has_diagonal=False)

    def _product(
        self,
        at: Assembler,
        left: tuple[Pointwise, Slot],
        weights: Array,
        right: tuple[Pointwise, Slot],
    ) -> PETSc.Mat:
        weights = weights[self._own_points].ravel()
        A, B = (end.jacobian(slot)[weights > 0] for end, slot in (left, right))
        weighted = sparse.csr_matrix(B.multiply(weights[weights > 0, None])) if B.nnz else B
        return transposed_product(at, left[1], A, right[1], weighted)

    def bends(self, at: Assembler, scope: Scope) -> Iterable[Block]:
        return [block for end, x in self._factors(at) for block in end.hessian(at, x, scope)]


def _over_rows(shares: Array, values: Array) -> Array:
    return np.einsum("r,rpc->pc", shares, values)


def _interpolated(sides: list[_Side]) -> Any:
    return sum(shares[:, None, None] * end.values() for end, shares in sides)


def _name(u: Any, unknowns: Unknowns) -> str:
    """For pictures: the fields whose components `u` lists."""
    for slot in (slot for slot in unknowns.slots if not slot.is_constant):
        if chosen := read_components(u, slot.function):
            paths = [component_paths(slot.space)[index] for index in chosen]
            fields = zip(field_names(slot.function), field_paths(slot.space), strict=True)
            return ", ".join(name for name, f in fields if any(p[: len(f)] == f for p in paths))
    return "readings"


def observed(misfit: PointMisfit, functions: Sequence[Any], time: Time | None) -> list[Any]:
    """Its expression, and on a logger's own clock also that of the step before.

    UFL would take a `sub()` of one of the `functions` for data, so components replace it.
    """
    views = {}
    for view, whole in ((x, f) for x in terminals(misfit.u) for f in functions):
        if is_view_of(view, whole):
            parts = [whole[i] for i in read_components(view, whole) or ()]
            views[view] = ufl.as_vector(parts) if view.ufl_shape else parts[0]
    u = ufl.replace(misfit.u, views) if views else misfit.u
    return [u] if misfit.times is None or time is None else [u, time.previous(u)]
