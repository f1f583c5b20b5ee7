"""A diagonal block of the Hessian, with a convex model of it for the preconditioner."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from .._base.algebra import (
    TINY,
    Array,
    Scope,
    add,
    diagonal_of,
    magnitudes,
    map_entries,
    ratio,
    scale,
    times,
    total,
)
from .._base.explicit import is_exact
from .._base.fields import Nodes
from .spectrum import extreme_eigenvalues

# Of its diagonal, added to a model that is singular at a node, as one of (u_0 + u_1)^2 or of a
# point's value is. More hides what is not observed; less takes more Chebyshev steps.
_BOOST = 0.15
_NEGATIVE = -1e-9  # an eigenvalue, over the row's terms, that rounding cannot explain


def diagonal_dominates(nodes: Nodes, diagonal: Array, sums: Array) -> Array:
    """For each field. Derivatives cancel in the row sums; a mass matrix's exceed its diagonal."""
    return nodes.by_field(np.abs(diagonal)) > 1.5 * nodes.by_field(np.abs(sums))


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
            trusted = objective_is_quadratic or self._stiff_fields(of_objective).any()
            kept = of_objective if trusted else None
        self.convex = kept is exact
        self.model = exact if self.convex else self._convex_model(scope, kept, laplace)
        self.diagonal = self.exact_diagonal if kept is exact else diagonal_of(self.model)
        self._is_stiff = self._stiff_fields(self.model)
        self.stiff = bool(self._is_stiff.any())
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
            (0.0, 0.0) if kept is None else (diagonal_of(kept), nodes.row_sums(kept))
        )
        rest = (self.exact_diagonal - kept_diagonal, nodes.row_sums(self.exact) - kept_sums)
        rest_is_stiff = diagonal_dominates(nodes, *rest).any()
        if laplace is not None and rest_is_stiff:
            excess = np.maximum(np.abs(self.exact_diagonal) - kept_diagonal, 0.0)
            model = scope.own(laplace.copy())
            weights = ratio(nodes.by_field(excess), nodes.by_field(diagonal_of(laplace)))
            if nodes.field is None:
                model.scale(weights[0])
            else:
                scale(model, nodes.spread(weights), None)
        else:
            excess = self.exact if kept is None else add(scope.own(self.exact.copy()), -1.0, kept)
            # By whole rows: P_k suffers from too small a model, and diagonals can cancel.
            squares = times(scope.own(map_entries(np.square, excess)), 1 / nodes.mass_diagonal)
            root = (squares / (nodes.mass_diagonal * nodes.overlap)) ** 0.25
            model = scale(scope.own(nodes.mass.copy()), root, root)
            self.convex = not rest_is_stiff and self._is_nonnegative(self.exact)
        return model if kept is None else add(model, 1.0, kept)

    def _is_nonnegative(self, matrix: PETSc.Mat) -> bool:
        """Whether neither single nodes nor, for a stiffness matrix, constants show otherwise.

        Where entries may be coupled in any way, Lanczos's method must find nothing either.
        """
        nodes, diagonal = self._nodes, diagonal_of(matrix)
        rounding = 1e-13 * total(nodes.comm, np.abs(diagonal)) / matrix.getSize()[0]
        if nodes.coupled or not is_exact(matrix):  # a squared norm has row sums of either sign
            if total(nodes.comm, diagonal < -rounding):
                return False
            with Scope() as scope:
                sizes = times(scope.own(magnitudes(matrix)), np.ones_like(diagonal))
            ends = extreme_eigenvalues(matrix, self._weights(sizes))
            if ends is not None and ends[0] < _NEGATIVE:
                return False
            return self._on_constants(matrix) >= -TINY
        if self._stiff_fields(matrix).any():
            diagonal = np.minimum(diagonal, nodes.row_sums(matrix) + TINY * diagonal)
        return total(nodes.comm, diagonal < -rounding) == 0

    def _on_constants(self, matrix: PETSc.Mat) -> float:
        """The least curvature of a field's constant, over its diagonal."""
        nodes = self._nodes
        sums, diagonal = (nodes.by_field(x) for x in (nodes.row_sums(matrix), diagonal_of(matrix)))
        return float(np.min(ratio(sums, diagonal)))

    def _weights(self, sizes: Array) -> Array:
        """One over the root, and zero where there is nothing but rounding."""
        nodes = self._nodes
        means = nodes.by_field(sizes) / np.maximum(nodes.by_field(sizes > 0), 1)
        return np.sqrt(ratio(sizes > TINY * nodes.spread(means), sizes))

    def _stiff_fields(self, matrix: PETSc.Mat) -> Array:
        return diagonal_dominates(self._nodes, diagonal_of(matrix), self._nodes.row_sums(matrix))

    @cached_property
    def _unlike_mass(self) -> float | None:
        """The largest eigenvalue of diag(model)^-1 model, if its mass-like fields have some outside
        the mass matrix's interval."""
        nodes = self._nodes
        if not nodes.coupled:
            return None
        weights = self._weights(self.diagonal) * nodes.spread(~self._is_stiff)
        for index, part in enumerate(nodes.layout.parts):
            if part.numbers or part.twin_of is not None:
                nodes.layout.by_step(weights, index)[:] = 0.0
        (low, high), ends = nodes.jacobi_interval, extreme_eigenvalues(self.model, weights)
        return None if ends is None or (ends[0] > low / 2 and ends[1] < 1.02 * high) else ends[1]

    @cached_property
    def boost(self) -> Array | float:
        """What the preconditioner adds to the model's diagonal, so Jacobi's method suits it."""
        if self._unlike_mass is None:
            return 0.0
        return _BOOST * self.diagonal * self._nodes.spread(~self._is_stiff)

    def interval(self, of_mass: tuple[float, float]) -> tuple[float, float]:
        """For Chebyshev steps on the model with its boost."""
        if self._unlike_mass is None:
            return of_mass
        return min(of_mass[0], _BOOST / (1 + _BOOST)), max(of_mass[1], self._unlike_mass)

    def size(self, k_squared: float) -> float:
        """On waves exp(i k x), as a mean multiple of the mass matrix."""
        return self._nodes.mean(self.at_wave_number(k_squared) / self._nodes.mass_diagonal)

    def field_sizes(self, k_squared: float) -> Array:
        """The same for each field."""
        nodes = self._nodes
        mass = nodes.lumped * nodes.free
        density = self.at_wave_number(k_squared) / nodes.mass_diagonal
        return ratio(nodes.by_field(density * mass), nodes.by_field(mass))

    def at_wave_number(self, k_squared: float) -> Array:
        """The diagonal of the mass-like matrix that acts as the model does on waves exp(i k x)."""
        if not self.stiff:
            return self.diagonal
        share = np.minimum(self._nodes.spacing_squared * k_squared, 1.0)
        if is_exact(self.model):
            return self.mass_part + (self.diagonal - self.mass_part) * share
        low, high = np.sqrt(self.mass_part), np.sqrt(self.diagonal)  # a squared norm
        return (low + (high - low) * share) ** 2

    @cached_property
    def mass_part(self) -> Array:
        nodes, diagonal = self._nodes, np.maximum(self.diagonal, 0.0)
        sums, support = (nodes.row_sums(self.model), nodes.lumped * (diagonal > 0))
        weight = nodes.spread(ratio(nodes.by_field(sums), nodes.by_field(support)))
        of_stiff = np.clip(weight * nodes.mass_diagonal, 0.0, diagonal)
        return np.where(nodes.spread(self._is_stiff), of_stiff, diagonal)
