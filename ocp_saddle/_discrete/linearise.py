"""Assembles the PDE's derivatives and the Hessian of the Lagrangian at one point after another."""

import numpy as np
from petsc4py import PETSc

from .._base.algebra import (
    Scope,
    diagonal_matrix,
    diagonal_of,
    is_symmetric,
    row_sums,
    scale,
    times,
)
from .._base.fields import Nodes
from .._precondition.curvature import Curvature
from .._precondition.linearisation import Linearisation
from .assembly import Assembler, Block, matrix_sum
from .derivatives import Compiled
from .forms import OptimalityForms
from .terms.objective import Summands


class Lineariser(Scope):
    """Owns the last linearisation. `laplace` models the curvature of a nonlinear diffusion."""

    def __init__(
        self,
        forms: OptimalityForms,
        control: Nodes,
        state: Nodes,
        laplace: PETSc.Mat | None,
        extent: float,
    ) -> None:
        super().__init__()
        self._forms, self._control, self._state = forms, control, state
        self._laplace, self._extent = laplace, extent
        self._scope = self.own(Scope())
        self.last: Linearisation | None = None

    def assemble(self, at: Assembler) -> Linearisation:
        """The derivatives at the assembler's point. They replace, and destroy, the last ones."""
        self._scope.close()
        forms, free, last = self._forms, self._state.free, self.last
        K, B = at.matrix(forms.state_operator), at.matrix(forms.control_operator)
        if last is not None and forms.state_operator.constant:
            diagonal, reaction, symmetric = last.K_diagonal, last.K_reaction, last.symmetric
        else:
            # Convection has zero row sums or zero column sums, by how it is written. So the smaller
            # of the two measures the reaction alone.
            by_columns = times(K, np.ones(len(free)), transpose=True)
            diagonal, reaction = diagonal_of(K), np.minimum(np.abs(row_sums(K)), np.abs(by_columns))
            symmetric = is_symmetric(scale(K, free, free))
        ff, uu, fu = forms.objective.second_derivatives(at)
        cross = [block.matrix for block in (*fu, at.block(forms.of_pde.fu)) if block is not None]
        self.last = Linearisation(
            self._scope,
            self._control,
            self._state,
            K,
            scale(B, free, None),
            self._curvature(at, self._control, ff, forms.of_pde.ff, None),
            self._curvature(at, self._state, uu, forms.of_pde.uu, self._laplace),
            matrix_sum(self._scope, cross, add_diagonal=False) if cross else None,
            diagonal,
            reaction,
            symmetric,
            forms.same_element,
            forms.linear_quadratic,
            self._extent,
        )
        return self.last

    def _curvature(
        self,
        at: Assembler,
        nodes: Nodes,
        of_objective: Summands,
        of_pde: Compiled | None,
        laplace: PETSc.Mat | None,
    ) -> Curvature:
        exact = weight = self._sum(nodes, of_objective.hessian)
        if of_objective.weight != of_objective.hessian:
            weight = self._sum(nodes, of_objective.weight)
        if of_pde is not None:
            exact = matrix_sum(self._scope, [exact, at.matrix(of_pde)], add_diagonal=False)
        constant = all(block.constant for block in of_objective.weight)
        return Curvature(self._scope, nodes, exact, weight, constant, laplace)

    def _sum(self, nodes: Nodes, blocks: list[Block]) -> PETSc.Mat:
        """With the whole diagonal in its sparsity pattern, since the steps add to that."""
        if not blocks:
            return self._scope.own(diagonal_matrix(np.zeros(len(nodes.free)), nodes.mass))
        parts = [block.matrix for block in blocks]
        return matrix_sum(self._scope, parts, add_diagonal=not blocks[0].has_diagonal)
