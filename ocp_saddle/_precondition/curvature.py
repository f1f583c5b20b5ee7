"""A diagonal block of the Hessian, with a convex model of it for the preconditioner."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .._base.algebra import (
    Array,
    Scope,
    add,
    diagonal_of,
    map_entries,
    row_sums,
    scale,
    times,
    total,
)
from .._base.fields import Nodes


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
