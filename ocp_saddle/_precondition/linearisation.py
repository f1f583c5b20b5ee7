"""The derivatives of the problem at one point, and convex models of its Hessian."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .._base.algebra import (
    Array,
    Scope,
    add,
    add_diagonal,
    diagonal_of,
    dot,
    map_entries,
    ratio,
    row_sums,
    scale,
    times,
    total,
)
from .._base.fields import Fields, Nodes
from .rows import RowSizes

_ROUNDING = 1e-12  # relative, between two assemblies of one form. More would alter the system

_CANCELLING = 0.4  # of a row's terms that is left on a long wave: a mass matrix leaves more


class Curvature:
    """A diagonal block of the Hessian, `exact`, and a positive semi-definite `model` of it.

    The model keeps the objective's part where that is trustworthy. The rest enters as a weighted
    mass matrix of its size, or as a stiffness matrix if it acts like one.
    """

    def __init__(
        self,
        scope: Scope,
        nodes: Nodes,
        exact: PETSc.Mat,
        of_objective: PETSc.Mat,
        objective_is_quadratic: bool,
        laplace: PETSc.Mat | None = None,
    ) -> None:
        self._nodes, self.exact = nodes, exact
        self._quadratic, self._laplace = objective_is_quadratic, laplace
        self.exact_diagonal = diagonal_of(exact)
        kept = None
        if self._is_nonnegative(of_objective):
            kept = of_objective if objective_is_quadratic or self._is_stiff(of_objective) else None
        self.convex = kept is exact
        self.model = exact if self.convex else self._convex_model(scope, kept, laplace)
        self.diagonal = diagonal_of(self.model)
        self.stiff = self._is_stiff(self.model)
        self._without_pde = None
        if of_objective is not exact:
            self._without_pde = Curvature(
                scope, nodes, of_objective, of_objective, objective_is_quadratic, laplace
            )

    def blended(self, scope: Scope, share: float, convex: PETSc.Mat) -> "Curvature":
        """With `share` of the exact matrix replaced by `convex`."""
        if share == 1:
            return Curvature(scope, self._nodes, convex, convex, True)
        blend = scope.own(convex.copy())
        blend.scale(share)
        add(blend, 1 - share, self.exact)
        return Curvature(
            scope, self._nodes, blend, self.without_pde.exact, self._quadratic, self._laplace
        )

    @property
    def without_pde(self) -> "Curvature":
        return self._without_pde or self

    def _convex_model(
        self, scope: Scope, kept: PETSc.Mat | None, laplace: PETSc.Mat | None
    ) -> PETSc.Mat:
        nodes = self._nodes
        kept_diagonal, kept_sums = (
            (0.0, 0.0) if kept is None else (diagonal_of(kept), row_sums(kept))
        )
        rest = (self.exact_diagonal - kept_diagonal, row_sums(self.exact) - kept_sums)
        if laplace is not None and self._diagonal_dominates(*rest):
            excess = np.maximum(np.abs(self.exact_diagonal) - kept_diagonal, 0.0)
            model = scope.own(laplace.copy())
            model.scale(total(nodes.comm, excess) / total(nodes.comm, diagonal_of(laplace)))
        else:
            excess = self.exact if kept is None else add(scope.own(self.exact.copy()), -1.0, kept)
            # By whole rows: P_k suffers from too small a model, and diagonals can cancel.
            squares = times(scope.own(map_entries(np.square, excess)), 1 / nodes.mass_diagonal)
            root = (squares / (nodes.mass_diagonal * nodes.overlap)) ** 0.25
            model = scale(scope.own(nodes.mass.copy()), root, root)
            self.convex = not self._diagonal_dominates(*rest) and self._is_nonnegative(self.exact)
        return model if kept is None else add(model, 1.0, kept)

    def _is_nonnegative(self, matrix: PETSc.Mat) -> bool:
        """Whether neither single nodes nor, for a stiffness matrix, constants show otherwise."""
        comm, diagonal = self._nodes.comm, diagonal_of(matrix)
        rounding = 1e-13 * total(comm, np.abs(diagonal)) / matrix.getSize()[0]
        if self._is_stiff(matrix):
            diagonal = np.minimum(diagonal, row_sums(matrix) + 1e-12 * diagonal)
        return total(comm, diagonal < -rounding) == 0

    def _is_stiff(self, matrix: PETSc.Mat) -> bool:
        return self._diagonal_dominates(diagonal_of(matrix), row_sums(matrix))

    def _diagonal_dominates(self, diagonal: Array, sums: Array) -> bool:
        """Derivatives cancel in the row sums. Those of a mass matrix exceed its diagonal."""
        comm = self._nodes.comm
        return total(comm, np.abs(diagonal)) > 1.5 * total(comm, np.abs(sums))

    def size(self, k_squared: float) -> float:
        """On waves exp(i k x), as a mean multiple of the mass matrix."""
        return self._nodes.mean(self.at_wave_number(k_squared) / self._nodes.mass_diagonal)

    def at_wave_number(self, k_squared: float) -> Array:
        """The diagonal of the mass-like matrix that acts as the model does on waves exp(i k x)."""
        if not self.stiff:
            return self.diagonal
        share = np.minimum(self._nodes.spacing_squared * k_squared, 1.0)
        return self.mass_part + (self.diagonal - self.mass_part) * share

    @cached_property
    def mass_part(self) -> Array:
        nodes, support = self._nodes, self.diagonal > 0
        weight = total(nodes.comm, row_sums(self.model)) / total(nodes.comm, nodes.lumped[support])
        return np.clip(weight * nodes.mass_diagonal, 0.0, np.maximum(self.diagonal, 0.0))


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
    K_diagonal: Array  # with the Dirichlet rows
    K_reaction: Array  # the size of K on constants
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
        by_f, by_u = times(self.H_ff.exact, df), times(self.H_uu.exact, du)
        if self.H_fu is not None:
            by_f += times(self.H_fu, du)
            by_u += times(self.H_fu, df, transpose=True)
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
        rounding = _ROUNDING * (np.abs(by_B) + abs(gamma) * self.H_ff.diagonal)
        return None if total(comm, np.abs(by_B - gamma * by_H) > rounding) else gamma or None

    @cached_property
    def K_sign(self) -> float:
        """That of most of its diagonal: the PDE may be stated with either."""
        return float(np.copysign(1.0, total(self.state.comm, np.sign(self.K_diagonal))))

    @cached_property
    def K_diffusion(self) -> PETSc.Mat:
        """The graph Laplacian of the negative entries in K's symmetric part."""
        with Scope() as scope:
            K, factor = self.K, self.K_sign
            if not self.symmetric:
                K, factor = add(scope.own(K.transpose(PETSc.Mat())), 1.0, K), factor / 2
            L = self.scope.own(map_entries(lambda entries: np.minimum(factor * entries, 0.0), K))
        return add_diagonal(L, -row_sums(L))

    @cached_property
    def K_density(self) -> Array:
        """The size of K at the shortest waves, as a multiple of the mass matrix."""
        return ratio(np.abs(self.K_diagonal), self.state.mass_diagonal)
