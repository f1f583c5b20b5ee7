"""The derivatives of the problem at one point."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from .._base.algebra import (
    TINY,
    Array,
    Scope,
    add,
    add_diagonal,
    dot,
    fetched,
    filtered,
    map_entries,
    ratio,
    row_sums,
    scale,
    structure_of,
    times,
    total,
    transposed,
)
from .._base.fields import Fields, Nodes
from .._base.stacked import tiles_of
from .curvature import Curvature
from .rows import RowSizes

_CANCELLING = 0.4  # of a row's terms that is left on a long wave: a mass matrix leaves more


class Jacobians(NamedTuple):
    """The PDE's derivatives by state and control, as in `Linearisation`."""

    K: PETSc.Mat
    B: PETSc.Mat
    diagonal: Array | None  # of K, in the rows of constraints and of Dirichlet controls
    operators: list[PETSc.Mat]  # of each step by its own state, unweighted and with all rows


class Hessian(NamedTuple):
    """Second derivatives by control and state. None is a block of zeros."""

    ff: PETSc.Mat | None
    fu: PETSc.Mat | None
    uu: PETSc.Mat | None

    def add_product(self, df: Array, du: Array, by_f: Array, by_u: Array) -> None:
        if self.ff is not None:
            by_f += times(self.ff, df)
        if self.uu is not None:
            by_u += times(self.uu, du)
        if self.fu is not None:
            by_f += times(self.fu, du)
            by_u += times(self.fu, df, transpose=True)


@dataclass
class Linearisation:
    """The PDE's derivatives K and B by state and control, and the Hessian of the Lagrangian.

    Dirichlet rows of B, and rows and columns of K, are zero.
    """

    scope: Scope
    control: Nodes
    state: Nodes
    K: PETSc.Mat
    B: PETSc.Mat
    H_ff: Curvature
    H_uu: Curvature
    H_fu: PETSc.Mat | None
    K_diagonal: Array  # zero on pressures
    symmetric: bool  # whether K is
    same_element: bool  # whether state and control have the same nodes
    linear_quadratic: bool
    extent: float  # of the mesh
    cautious: bool = False  # a bound stands in for H_fu, so steps are likely too short

    @property
    def evidently_convex(self) -> bool:
        return self.H_ff.convex and self.H_uu.convex and self.H_fu is None

    def convexified(self, scope: Scope, share: float) -> "Linearisation":
        """A Hessian that is `share` of the way to a convex one: Gauss and Newton's, with the local
        part of what that leaves out added to the control's block."""
        if share == 0 or self.evidently_convex:
            return self
        by_f = add_diagonal(scope.own(self.H_ff.model.copy()), self.local_coupling)
        H_fu = None
        if self.H_fu is not None and share < 1:
            H_fu = scope.own(self.H_fu.copy())
            H_fu.scale(1 - share)
        return replace(
            self,
            scope=scope,
            H_ff=self.H_ff.blended(scope, share, by_f),
            H_uu=self.H_uu.blended(scope, share, self.H_uu.without_pde.model),
            H_fu=H_fu,
            cautious=self.H_fu is not None,
        )

    @cached_property
    def B_on_long_waves(self) -> float:
        """As a share of its size on the shortest. One, unless derivatives cancel in its rows."""
        if self.linear_quadratic:
            return 1.0
        comm, wave = self.state.comm, self.control.wave
        smooth = total(comm, np.abs(times(self.B, wave)))
        rough = total(comm, self.rows.pf) * self.control.mean(np.abs(wave))
        return smooth / rough if 0 < smooth < _CANCELLING * rough else 1.0

    @cached_property
    def local_coupling(self) -> Array:
        """A bound on the diagonal of H_fu K^-1 B, the local effect of H_fu along the PDE."""
        if self.H_fu is None:
            return np.zeros_like(self.control.lumped)
        weights = ratio(self.state.free, np.abs(self.K_diagonal))
        with Scope() as scope:
            of_cross = times(scope.own(map_entries(np.square, self.H_fu)), weights)
        return np.sqrt(of_cross * times(self._B_squared, weights, transpose=True))

    def hessian_times(self, df: Array, du: Array) -> tuple[Array, Array]:
        by_f, by_u = np.zeros(len(df)), np.zeros(len(du))
        Hessian(self.H_ff.exact, self.H_fu, self.H_uu.exact).add_product(df, du, by_f, by_u)
        return by_f, by_u

    def gradient_change(self, df: Array, du: Array) -> Fields:
        """How the gradient of the Lagrangian changes with control and state, to first order."""
        return Fields(*self.hessian_times(df, du), times(self.K, du) + times(self.B, df))

    def full_change(self, dx: Fields) -> Fields:
        """The same, if the adjoint changes too."""
        by_f, by_u, of_pde = self.gradient_change(dx.f, dx.u)
        by_f += times(self.B, dx.p, transpose=True)
        return Fields(by_f, by_u + times(self.K, dx.p, transpose=True), of_pde)

    def model_times(self, df: Array, du: Array) -> tuple[Array, Array]:
        """The convex model of the Hessian, applied to a change of control and state."""
        return times(self.H_ff.model, df), times(self.H_uu.model, du)

    @cached_property
    def rows(self) -> RowSizes:
        hessian = (self.H_ff.exact, self.H_uu.exact, self.H_fu)
        return RowSizes.of(self.control, self.state, self.K, self.B, *hessian)

    def reach(self, control_diagonal: Array, movable: Array) -> Array:
        """About the diagonal of B A^-1 B^T, if A is mass-like and kept to the `movable` nodes."""
        estimate = times(self._B_squared, ratio(movable, control_diagonal))
        return estimate / self.state.overlap if self.same_element else estimate

    @cached_property
    def _B_squared(self) -> PETSc.Mat:
        return self.scope.own(map_entries(np.square, self.B))

    @cached_property
    def B_over_H_ff(self) -> float | None:
        """The gamma with B = gamma H_ff in all free rows, if one random vector finds one."""
        comm, free = self.state.comm, self.state.free
        if total(comm, len(free) != len(self.control.free)):
            return None
        x = np.random.default_rng(comm.rank).uniform(1.0, 2.0, len(free))
        by_B, by_H = times(self.B, x), times(self.H_ff.exact, x) * free
        gamma = dot(comm, by_B, by_H) / (dot(comm, by_H, by_H) or 1.0)
        rounding = TINY * (np.abs(by_B) + abs(gamma) * self.H_ff.diagonal)
        return None if total(comm, np.abs(by_B - gamma * by_H) > rounding) else gamma or None

    @cached_property
    def K_sign(self) -> float:
        """That of most of its diagonal: the PDE may be stated with either."""
        return float(np.copysign(1.0, total(self.state.comm, np.sign(self.K_diagonal))))

    @cached_property
    def K_diffusion(self) -> PETSc.Mat:
        """The graph Laplacian of the negative entries in K's symmetric part, within each step and
        each component."""
        state = self.state
        if structure_of(self.K) is None:
            L = self.scope.own(self._attractions(self.K))
        else:
            with Scope() as scope:
                K = scope.own(tiles_of(self.K).kept(lambda t: t.row == t.column < state.steps))
                terms = tiles_of(K).mapped(scope, self._attractions)
                L = self.scope.own(tiles_of(K).with_terms(terms, None))
        if state.anatomy is not None:
            diffusing = self.inner & ~state.at_each_step(state.anatomy.pressure)
            scale(L, diffusing, diffusing)
        return add_diagonal(L, -row_sums(L))

    def _attractions(self, K: PETSc.Mat) -> PETSc.Mat:
        anatomy, factor = self.state.anatomy, self.K_sign
        with Scope() as scope:
            if anatomy is not None and not anatomy.is_scalar:
                labels, comm, first = anatomy.component, self.state.comm, K.getOwnershipRange()[0]
                K = scope.own(
                    filtered(K, lambda i, j, _: labels[i - first] == fetched(labels, j, comm))
                )
            if not self.symmetric:
                K, factor = add(scope.own(transposed(K)), 1.0, K), factor / 2
            return map_entries(lambda x: np.minimum(np.multiply(x, factor, out=x), 0.0, out=x), K)

    @cached_property
    def tied(self) -> Array | None:
        """The Dirichlet nodes whose value is a control, if there are any."""
        anatomy = self.state.anatomy
        return self.state.at_each_step(anatomy.tied) if anatomy and anatomy.any_tied else None

    @cached_property
    def inner(self) -> Array:
        """The nodes at which the PDE itself holds."""
        state = self.state
        if state.anatomy is None:
            return state.free
        return state.free & state.at_each_step(~state.anatomy.tied)

    @cached_property
    def K_core(self) -> PETSc.Mat:
        """K without the rows of constraints."""
        if len(self.state.layout.parts) == 1:
            return self.K
        return scale(self.scope.own(self.K.copy()), ~self.state.border, None)

    @cached_property
    def K_density(self) -> Array:
        """The size of K at the shortest waves, as a multiple of the mass matrix."""
        return ratio(np.abs(self.K_diagonal), self.state.mass_diagonal)
