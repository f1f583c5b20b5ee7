"""The squared dual norm of a residual."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any
from weakref import WeakKeyDictionary

import ufl
from dolfinx import fem
from petsc4py import PETSc

from .... import linalg
from ...._base.algebra import EPSILON, Array, Scope, diagonal_of, dot, row_sums, scale, times, total
from ...._base.errors import InputError
from ...._pde.factors import Factors, quick_packages
from ...._pde.on_arrays import applied
from ...._plan.limits import factorises_mass
from ...._step.schur.squared import Squared
from ....linalg._solvers import steps_for_error
from ...compat.fem import is_lagrange
from ...compat.jit import compile_form
from ...input.unknowns import Slot, Unknowns
from ...spaces.describe import appears_in, describe
from ...spaces.pieces import components, jacobi_interval
from ...spaces.values import write
from ..assembly import Assembler, Block, Identity
from ..derivatives import (
    Compiled,
    compiled,
    differentiate,
    is_smooth,
    jacobians,
    prepared,
    ufl_errors,
)
from .weights import Weighted, weight_of


class SquaredNorm(Weighted):
    """weight / 2 times r . M^-1 r, as a term of the objective.

    r is the assembled `residual`, a form with one test function, and M the mass matrix of that
    function's space. With an elliptic operator on the control, this is the bi-Laplacian prior.
    """

    residual: ufl.Form

    def __init__(self, residual: ufl.Form, weight: Any = 1.0) -> None:
        if not isinstance(residual, ufl.Form):
            raise InputError(f"SquaredNorm needs a UFL form, not {describe(residual)}")
        if [a.number() for a in ufl.algorithms.extract_arguments(residual)] != [0]:
            raise InputError("the form of SquaredNorm must have one test and no trial function")
        super().__init__(weight)
        vars(self).update(residual=residual)


class SquaredTerm:
    name, bent = "squared norm", False

    def __init__(self, norm: SquaredNorm, unknowns: Unknowns) -> None:
        self._given = norm
        with ufl_errors("squared norm"):
            R = prepared(norm.residual, "squared norm", unknowns)
            test = R.arguments()[0]
            self._space = space = test.ufl_function_space()
            if not all(is_lagrange(part.space) for part in components(space)):
                raise InputError("the test function of SquaredNorm must use Lagrange elements")
            self._residual = compiled(R, None, unknowns)
            self._mass = compile_form(ufl.inner(ufl.TrialFunction(space), test) * ufl.dx)
            self._roots = jacobians(R, None, unknowns)
            self._density = fem.Function(space)  # weight M^-1 r
            pairing = ufl.replace(R, {test: self._density})
            self._bends = differentiate(pairing, unknowns, with_gradient=False).second
        self.slots: Sequence[Slot] = [s for s in unknowns.slots if appears_in(R, s.function)]
        self.smooth = is_smooth(R, unknowns)
        self.quadratic = self.smooth and not self._bends
        self.integrals: Sequence[ufl.Integral] = R.integrals()
        self._solvers: WeakKeyDictionary[Assembler, Callable[[Array], Array]] = WeakKeyDictionary()
        self._last: WeakKeyDictionary[Assembler, tuple[Identity, Array, Array]] = (
            WeakKeyDictionary()
        )

    def _M(self, at: Assembler) -> PETSc.Mat:
        return at.kept(self, None, None, lambda: at.mass_of(self._mass))

    def _solve_mass(self, at: Assembler) -> Callable[[Array], Array]:
        """M^-1 to rounding. Factors or a fixed polynomial keep the term exactly quadratic in r."""
        if at not in self._solvers:
            M = self._M(at)
            dimension, size = self._space.mesh.topology.dim, M.getSize()[0]
            inverse: linalg.Inverse
            if factorises_mass(dimension, size, at.comm.size):
                inverse = Factors(M, True, quick_packages(dimension, size, is_swept=True))
            else:
                steps = steps_for_error(jacobi_interval(self._space), EPSILON)
                inverse = linalg.Chebyshev(M, *steps)
            at.own(inverse).set_up("norm_")
            self._solvers[at] = lambda load: applied(inverse, load, M)
        return self._solvers[at]

    def _residual_and_density(self, at: Assembler) -> tuple[Array, Array]:
        """A prior on a steady control is the same at all steps, and is evaluated once."""
        identity, last = at.identity(self._residual), self._last.get(at)
        if identity.version is None or last is None or last[0] != identity:
            r = at.vector(self._residual)
            self._last[at] = last = identity, r, self._solve_mass(at)(r)
        return last[1], weight_of(self._given) * last[2]

    def value(self, at: Assembler) -> float:
        return dot(at.comm, *self._residual_and_density(at)) / 2

    def gradient(self, at: Assembler) -> Iterable[tuple[Slot, Array]]:
        density = self._residual_and_density(at)[1]
        return [
            (root.columns, times(at.matrix(root), density, transpose=True))
            for root in self._roots
            if root.columns is not None
        ]

    def hessian(self, at: Assembler) -> Iterable[Block]:
        pairs = combinations_with_replacement(self._roots, 2)
        blocks = [self._product(at, left, right) for left, right in pairs]
        if self._bends:
            write(self._density, self._residual_and_density(at)[1])
            blocks += [at.block(replace(bend, constant=False), at.latest) for bend in self._bends]
        return blocks

    def bends(self, at: Assembler, scope: Scope) -> Iterable[Block]:
        return ()

    def _product(self, at: Assembler, left: Compiled, right: Compiled) -> Block:
        """weight A^T M^-1 B as a shell. The lumped mass gives a sparse stand-in."""
        assert left.columns is not None and right.columns is not None
        A, B, M = at.matrix(left), at.matrix(right), self._M(at)
        weight, scope = weight_of(self._given), at.latest
        constant, shells = left.constant and right.constant, at.remembered
        if (key := (A.handle, B.handle, weight)) not in shells or not constant:
            diagonal = diagonal_of(M)
            lumped = diagonal * (total(at.comm, row_sums(M)) / total(at.comm, diagonal))
            with Scope() as work:
                stand_in = A.transposeMatMult(scale(work.own(B.copy()), weight / lumped, None))
            space = right.columns.space
            is_square = left is right and space.ufl_element() == self._space.ufl_element()
            context = Squared(A, B, M, self._solve_mass(at), weight, is_square)
            shell = PETSc.Mat().createPython(stand_in.getSizes(), context, comm=at.comm)
            shell.setUp()
            matrices = (scope.own(shell), constant, False, scope.own(stand_in))
            shells[key] = Block(left.columns, right.columns, *matrices)
        return shells[key]
