"""The misfit of one integral, such as the total force on a load cell."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from scipy import sparse

from ...._base.algebra import Array, Scope, dot, from_csr, sparse_diagonal
from ...._base.errors import InputError
from ...._base.user_arrays import is_array
from ...compat.jit import compile_form
from ...input.time import Time
from ...input.unknowns import Slot, Unknowns
from ...spaces.describe import appears_in, describe
from ..assembly import Assembler, Block
from ..derivatives import Compiled, differentiate, is_smooth, prepared, ufl_errors
from ..pointwise import sizes_of
from .readings import Readings, Schedule, finite_or_missing, readings_of
from .weights import Weighted, weight_of


class IntegralMisfit(Weighted):
    """weight / 2 times (the integral - value)^2, as a term of the objective.

    `form` is a functional of the state and the controls. `value` is a number or a scalar Constant,
    which may be a series, or an array with the axes of a `PointMisfit`'s values but none for
    points. `value` and `weight` may be changed between solves.
    """

    _settable = ("value", "weight")
    form: ufl.Form
    value: Any

    def __init__(self, form: ufl.Form, value: Any, weight: Any = 1.0) -> None:
        if not isinstance(form, ufl.Form):
            raise InputError(f"IntegralMisfit needs a UFL functional, not {describe(form)}")
        super().__init__(weight)
        vars(self).update(form=form, value=self._checked("value", value))

    def _checked(self, name: str, value: Any) -> Any:
        if name != "value":
            return super()._checked(name, value)
        if not isinstance(value, fem.Constant):
            numbers = finite_or_missing(value, "IntegralMisfit")
            return np.ma.array(numbers) if is_array(value) else float(numbers)
        if value.ufl_shape:
            raise InputError(f"the value of IntegralMisfit must be scalar, not {value.ufl_shape}")
        return value


class IntegralTerm:
    name = "misfit of an integral"

    def __init__(
        self, misfit: IntegralMisfit, unknowns: Unknowns, time: Time | None, final: bool
    ) -> None:
        if unknowns.holds(misfit.value):
            raise InputError("the value of IntegralMisfit cannot be a control: put it in the form")
        with ufl_errors("IntegralMisfit"):
            form = prepared(misfit.form, "IntegralMisfit", unknowns)
            self._integral = compile_form(form)
            self._first, self._second = differentiate(form, unknowns, with_gradient=True)
        self.slots: Sequence[Slot] = [s for s in unknowns.slots if appears_in(form, s.function)]
        if not self.slots:
            raise InputError("the form of IntegralMisfit holds neither the state nor a control")
        self.smooth, self.bent = is_smooth(form, unknowns), bool(self._second)
        self.quadratic = self.smooth and not self.bent
        self.integrals: Sequence[ufl.Integral] = form.integrals()
        self._given, self._comm = misfit, unknowns.mesh.comm
        self._schedule = Schedule(misfit, unknowns, time, final)
        self.count = self._read().values.size  # of the readings. It refuses a wrong shape
        self._readings_by_solve: WeakKeyDictionary[Assembler, Readings] = WeakKeyDictionary()

    def _read(self) -> Readings:
        """A Constant counts as zero here, as it is read at each step."""
        value = 0.0 if isinstance(self._given.value, fem.Constant) else self._given.value
        return readings_of(value, self._given.weight, self._schedule, (), self._comm)

    def _reading(self, at: Assembler) -> tuple[float, float]:
        """And its weight, at the current step."""
        if at not in self._readings_by_solve:
            self._readings_by_solve[at] = self._read()
        place = (at.clock.experiment, self._schedule.at(at.clock)[0])
        value, weight = (x[place].item() for x in self._readings_by_solve[at])
        if isinstance(self._given.value, fem.Constant):
            value = float(self._given.value.value)
        return value, weight * weight_of(self._given)

    def _misfit(self, at: Assembler) -> tuple[float, float]:
        """And its weight."""
        value, weight = self._reading(at)
        return (at.scalar(self._integral) - value if weight else 0.0), weight

    def value(self, at: Assembler) -> float:
        misfit, weight = self._misfit(at)
        return weight / 2 * misfit * misfit

    def gradient(self, at: Assembler) -> Iterable[tuple[Slot, Array]]:
        factor = np.prod(self._misfit(at))
        return [(part.rows, factor * at.vector(part)) for part in self._first if part.rows]

    def hessian(self, at: Assembler) -> Iterable[Block]:
        weight = self._reading(at)[1]
        pairs = combinations_with_replacement(self._first, 2) if weight else ()
        return [self._product(at, left, weight, right) for left, right in pairs]

    def _product(self, at: Assembler, left: Compiled, weight: float, right: Compiled) -> Block:
        """weight a b^T as a shell, for two gradients. Its diagonal is the sparse stand-in."""
        rows, columns = left.rows, right.rows
        assert rows is not None and columns is not None
        key = (left, right, weight, at.clock.key((*left.data, *right.data)))
        if key not in at.remembered or self.bent:
            a, b, sizes = weight * at.vector(left), at.vector(right), map(sizes_of, (rows, columns))
            shell = PETSc.Mat().createPython(tuple(sizes), _Outer(a, b, at.comm), comm=at.comm)
            shell.setUp()
            if left is right:
                stand_in = sparse_diagonal(a * b, sizes_of(rows), at.comm)
            else:
                nothing = sparse.csr_matrix((len(a), sizes_of(columns)[1]))
                stand_in = from_csr(nothing, shell.getSizes(), at.comm)
            matrices = (at.latest.own(shell), not self.bent, False, at.latest.own(stand_in))
            at.remembered[key] = Block(rows, columns, *matrices)
        return at.remembered[key]

    def bends(self, at: Assembler, scope: Scope) -> Iterable[Block]:
        factor = float(np.prod(self._misfit(at)))
        blocks = [at.block(replace(part, constant=False), scope) for part in self._second]
        for block in blocks:
            block.matrix.scale(factor)
        return blocks


class _Outer:
    """The context of a shell for a b^T."""

    root_is_square = False  # as for a squared norm: so its stand-in is what is factorised

    def __init__(self, a: Array, b: Array, comm: Any) -> None:
        self._a, self._b, self._comm = a, b, comm

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = dot(self._comm, self._b, x.array_r) * self._a

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = dot(self._comm, self._a, x.array_r) * self._b
