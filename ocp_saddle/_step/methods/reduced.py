"""Conjugate gradients on the control alone. Each iteration solves with K and with K^T.

The reduced Hessian is the cost plus a compact part. Under a smooth prior, or with few controls,
that part has a low rank, whatever the mesh. Neither an indefinite Hessian nor a jump in the
observation then matters, whereas P_k knows only crude models of these.
"""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import Array, dot, ratio, times, total
from ..._base.fields import Fields
from ..._pde.failures import CurvesDownwards, InnerFailure, Interrupted
from ..._pde.on_arrays import applied
from ..._pde.solver import PdeSolver
from ..._plan.choose import BlockOrder
from ..._plan.limits import factorises_system, most_vectors
from ..._plan.routes import Budget, Inverses
from ..blocks import Damping
from ..schur.definite import Effort
from ..schur.diagonals import Diagonals
from ..schur.parts import control_inverse
from ..system import StepSystem
from .method import StepMethod
from .recycling import Recycling

# Each iteration keeps two vectors, against which the later ones are made conjugate. Without that,
# rounding brings the large eigenvalues back again and again.
_MOST_ITERATIONS = 600
_PDE_RTOL = 1e-10  # of the solves with K, whose errors the misfit's weight amplifies
_DOWNWARDS = -1e-8  # of the cost's curvature: beyond the doubt of rounding
# Before they meet a downward curvature, the iterates shoot off along a flat one. The last that
# keeps this share of the cost's curvature stands in. Less gives longer steps, and more are cut.
_FIRM = 0.3
_NOISE = 1e-13  # of the first defect: less is rounding


class _Length:
    """The squared length of the iterates in the preconditioner's norm, by Steihaug's recurrence."""

    def __init__(self) -> None:
        self._xx = self._xd = self._dd = 0.0
        self._left = np.inf

    def after(self, left: float, step: float) -> float:
        beta, self._left = left / self._left, left
        self._xd, self._dd = beta * self._xd, left + beta**2 * self._dd
        self._xx += step * (2 * self._xd + step * self._dd)
        self._xd += step * self._dd
        return self._xx


class Reduced(StepMethod):
    @staticmethod
    def damping(damping: Damping, order: BlockOrder) -> Damping:
        """None for the adjoint, so the steps meet the linearised PDE."""
        return replace(damping, p=np.zeros_like(damping.p))

    def __init__(self, system: StepSystem) -> None:
        super().__init__(system)
        self._blocks = blocks = system.order.blocks
        self._earlier: Recycling = system.context.kept.setdefault(Reduced, Recycling())
        self._stop_requested = system.context.stop_requested
        derivatives, state = blocks.derivatives, blocks.derivatives.state
        self._comm, self._control = state.comm, derivatives.control
        is_cheap = system.route.inverses is Inverses.STEPS
        factorise = is_cheap or factorises_system(state)
        self._pde = self.own(PdeSolver(blocks.K, state, factorise))
        if derivatives.H_ff.without_pde.stiff:  # beside such a cost, the PDE's curvature is compact
            derivatives = replace(derivatives, H_ff=derivatives.H_ff.without_pde, H_fu=None)
        effort = Effort(factorise_root=is_cheap)
        cost = replace(blocks, derivatives=derivatives)
        self._inverse = self.own(control_inverse(cost, Diagonals(cost, False), effort))
        self._inverse.set_up("control_")
        self._unknowns = int(total(self._comm, blocks.movable))
        self._most = min(_MOST_ITERATIONS, most_vectors(3 * self._control.layout.sizes[1]))
        self._pairs = 0

    def solve(self, loads: Fields, rtol: float, budget: Budget) -> Fields:
        loads = self._blocks.restrict(loads)
        self.iterations.append(0)
        directions, images = np.empty((2, self._most, len(loads.f)))
        self._pairs, rtol = 0, PETSc.Options().getReal("ksp_rtol", rtol)
        try:
            x = self._iterate(loads, rtol, directions, images)
        except CurvesDownwards:
            self._earlier.forget()
            raise
        # Active sets and barriers change the matrix too much from one step to the next.
        if not (self._control.bounded or self._blocks.derivatives.state.bounded):
            size = self._control.layout.sizes[1]
            self._earlier.remember(directions[: self._pairs], images[: self._pairs], size)
        return x

    def _by_cost(self, load: Array) -> Array:
        return applied(self._inverse, load, self._control.mass) * self._blocks.movable

    def _iterate(self, loads: Fields, rtol: float, directions: Array, images: Array) -> Fields:
        u = self._pde.solve_directly(loads.p, _PDE_RTOL)
        x, defect = self._completed(np.zeros_like(loads.f), u, loads.u)
        defect = loads.f - defect
        gained, first, firm, length = 0.0, None, x, _Length()
        for k in range(min(self._most, self._unknowns)):
            if signal := self._stop_requested():
                raise Interrupted(signal)
            direction = self._earlier.apply(self._by_cost, defect, self._comm)
            if not np.isfinite(left := dot(self._comm, direction, defect)):
                raise InnerFailure("the PDE's operator is singular")
            first = first or left
            is_small = left <= rtol**2 * gained and self._row_error(x, loads, defect) ** 2 <= rtol
            # Hardly an eigenvalue is below the cost's, which thus bounds the energy left to gain.
            if is_small and self._earlier:
                is_small = dot(self._comm, self._by_cost(defect), defect) <= rtol**2 * gained
            if is_small or left <= _NOISE**2 * first:
                return x
            for _ in range(2):
                direction -= self._comm.allreduce(images[:k] @ direction) @ directions[:k]
            change, image = self._along(direction)
            curvature, self.iterations[-1] = dot(self._comm, direction, image), k + 1
            slope = dot(self._comm, direction, defect)
            if curvature < _DOWNWARDS * left:
                raise CurvesDownwards(
                    firm if k else x.plus(change, slope / max(-curvature, left)), change
                )
            if curvature <= 0:
                return x
            x, defect = x.plus(change, slope / curvature), defect - slope / curvature * image
            gained += slope**2 / curvature
            if gained >= _FIRM * length.after(left, slope / curvature) or not k:
                firm = x
            directions[k], images[k] = direction / curvature**0.5, image / curvature**0.5
            self._pairs = k + 1
        if self._most < self._unknowns:
            raise InnerFailure(f"conjugate gradients stopped after {self._most} iterations")
        return x

    def _row_error(self, x: Fields, loads: Fields, defect: Array) -> float:
        """A penalty's energy can hide all else."""
        rows, sizes = self._blocks.derivatives.rows, Fields(*map(np.abs, x))
        terms = rows.terms(sizes).f + np.abs(loads.f) + self._blocks.damping.f * sizes.f
        return self._control.worst_typical(ratio(defect, terms + np.abs(defect)))

    def _along(self, f: Array) -> tuple[Fields, Array]:
        u = -self._pde.solve_directly(times(self._blocks.B, f), _PDE_RTOL)
        return self._completed(f, u, np.zeros_like(u))

    def _completed(self, f: Array, u: Array, load_u: Array) -> tuple[Fields, Array]:
        """With the adjoint that meets the state's rows; and what the control's rows then give."""
        blocks, damping = self._blocks, self._blocks.damping
        by_f, by_u = blocks.derivatives.hessian_times(f, u)
        rest = load_u - by_u - (damping.u + damping.penalty) * u
        p = self._pde.solve_directly(rest, _PDE_RTOL, transpose=True)
        image = by_f + damping.f * f + times(blocks.B, p, transpose=True)
        return Fields(f, u, p), image * blocks.movable
