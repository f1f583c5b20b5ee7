"""The PDE of one step, with the earlier steps and all controls as data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import Array, Scope, scale
from ..._base.fields import Fields, Nodes
from ..._base.layout import Layout
from ..._pde.solver import PdeSolver
from ..forms.assembly import Assembler, Identity
from ..forms.optimality import OptimalityForms
from .equations import Equations


class Stage:
    """For whichever step the assembler is at."""

    linear_pde = False

    def __init__(
        self, forms: OptimalityForms, at: Assembler, equations: Equations, whole: Nodes
    ) -> None:
        self._forms, self._at, self._equations = forms, at, equations
        slot = forms.unknowns.state
        self._operator = next(op for op in forms.operators if op.columns is slot)
        self.affine = forms.smooth and slot not in at.reads(self._operator)
        first, anatomy = whole.layout.entries(0), whole.anatomy
        self.state = replace(
            whole,
            layout=Layout((whole.layout.parts[0]._replace(steps=1),)),
            mass=at.mass,
            free=equations.inner[first],
            field=None,
            anatomy=anatomy and replace(anatomy, tied=np.zeros_like(anatomy.tied), any_tied=False),
            **{
                x: getattr(whole, x)[first]
                for x in ("mass_diagonal", "lumped", "lower", "upper", "wave")
            },
        )

    @property
    def is_first(self) -> bool:
        return self._at.clock.n == 1

    def residual(self, point: Fields) -> Array:
        self._at.write(self._forms.unknowns.state, point.u)
        return np.where(self.state.free, self._equations.of_pde(), 0.0)

    def identity(self) -> Identity:
        return self._at.identity(self._operator)

    def operator(self, point: Fields) -> PETSc.Mat:
        self._at.write(self._forms.unknowns.state, point.u)
        return self._at.matrix(self._operator)

    def pde_solver(self, point: Fields, factorise: bool) -> PdeSolver:
        self._at.write(self._forms.unknowns.state, point.u)
        with Scope() as scope:
            K = scope.own(self._at.block(self._operator, scope).matrix.copy())
            return PdeSolver(scale(K, self.state.free, self.state.free), self.state, factorise)

    def stages(self, point: Fields) -> Iterator[tuple["Stage", Fields]]:
        return iter(())
