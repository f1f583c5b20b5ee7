"""Conjugate gradients on the control, for a smooth prior, sensors or a few Constants, of which P_k
has only crude models. They also are the first remedy where P_k fails on a system or in time."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import Array, dot, ratio, times
from ..._base.fields import Fields
from ..._pde.failures import CurvesDownwards, InnerFailure, Interrupted
from ..._pde.on_arrays import applied
from ..._pde.solver import PdeSolver
from ..._plan.limits import Size
from ..._plan.routes import Budget
from ..._problem.conjugate import NotConvex, Solution, System, Tolerance
from ..schur.definite import Effort
from ..schur.diagonals import Diagonals
from ..schur.parts import control_inverse
from ..system import StepSystem
from .method import StepMethod, believed_error

_PDE_RTOL = 1e-10  # of the solves with K, whose errors a misfit's weight amplifies


class OnControl(StepMethod):
    """The adjoint has no damping here, so the steps meet the linearised PDE."""

    def __init__(self, system: StepSystem) -> None:
        super().__init__(system)
        self._blocks = blocks = system.order.blocks
        derivatives, state = blocks.derivatives, blocks.derivatives.state
        self.control, factorise = derivatives.control, Size.of(state).has_cheap_factors
        self.rows = np.zeros((0, len(blocks.movable)))  # the constraints are rows of K
        self._pde = self.own(PdeSolver(blocks.K, state, factorise))
        if derivatives.H_ff.without_pde.stiff:  # beside such a cost, the PDE's curvature is compact
            derivatives = replace(derivatives, H_ff=derivatives.H_ff.without_pde, H_fu=None)
        cost = replace(blocks, derivatives=derivatives)
        self._diagonals = Diagonals(cost, False)
        inverse = self.own(control_inverse(cost, self._diagonals, Effort(factorise_root=factorise)))
        inverse.set_up("control_")
        self._cg = System(
            self,
            lambda load: applied(inverse, load, self.control.mass) * blocks.movable,
            blocks.movable,
            np.zeros(len(blocks.movable)),
            np.zeros(0),
            self._count,
        )

    def _count(self) -> None:
        self.iterations[-1] += 1
        if signal := self.system.context.stop_requested():
            raise Interrupted(signal)

    def times(self, df: Array) -> Array:
        return self._completed(
            df, Fields(0 * df, *np.zeros((2, self._blocks.K.getLocalSize()[0])))
        )[1]

    def metric_times(self, df: Array) -> Array:
        return self._diagonals.A_f * df

    def _completed(self, f: Array, loads: Fields) -> tuple[Fields, Array]:
        """With the state and the adjoint that meet their rows; and the control's rows then."""
        blocks, damping = self._blocks, self._blocks.damping
        u = self._pde.solve_directly(loads.p - times(blocks.B, f), _PDE_RTOL)
        by_f, by_u = blocks.derivatives.hessian_times(f, u)
        rest = loads.u - by_u - (damping.u + damping.penalty) * u
        p = self._pde.solve_directly(rest, _PDE_RTOL, transpose=True)
        image = by_f + damping.f * f + times(blocks.B, p, transpose=True)
        return Fields(f, u, p), image * blocks.movable

    def solve(self, loads: Fields, rtol: float, budget: Budget) -> Fields:
        loads, rtol = self._blocks.restrict(loads), PETSc.Options().getReal("ksp_rtol", rtol)
        self.iterations.append(0)
        zero, none = np.zeros(len(loads.f)), np.zeros(0)
        load, at = loads.f - self._completed(zero, loads)[1], Solution(zero, zero, none)
        allowed = believed_error(rtol)
        # A penalty's energy can hide all else, so the rows must bear the tolerance out.
        for tolerance in (Tolerance(0.0, np.inf, rtol * 1e-2**k) for k in range(3)):
            try:
                at = self._cg.solve(load, none, at, tolerance)
            except NotConvex as found:
                raise self._downwards(found, load, loads) from None
            if not at.complete:
                raise InnerFailure(f"conjugate gradients stopped after {self.iterations[-1]} steps")
            x = self._completed(at.d, loads)[0]
            if self._row_error(x, loads, (load - at.image) * self._blocks.movable) <= allowed:
                break
        return x

    def _downwards(self, found: NotConvex, load: Array, loads: Fields) -> CurvesDownwards:
        d, comm = found.direction, self.control.comm
        along = dot(comm, d, load) / dot(comm, d, self.metric_times(d))
        partial = found.partial if dot(comm, found.partial, load) > 0 else along * d
        return CurvesDownwards(
            self._completed(partial, loads)[0], self._completed(d, loads.scaled(0.0))[0]
        )

    def _row_error(self, x: Fields, loads: Fields, defect: Array) -> float:
        rows, sizes = self._blocks.derivatives.rows, Fields(*map(np.abs, x))
        terms = rows.terms(sizes).f + np.abs(loads.f) + self._blocks.damping.f * sizes.f
        return self.control.worst_typical(ratio(defect, terms + np.abs(defect)))
