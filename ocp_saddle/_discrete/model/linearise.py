"""Assembles the PDE's derivatives and the Hessian of the Lagrangian at one point after another."""

from copy import copy
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import Array, Scope, is_symmetric
from ..._base.fields import Fields, Nodes
from ..._base.tiles import Tiling
from ..._problem.curvature import Curvature
from ..._problem.derivatives import Hessian, Jacobians, Linearisation
from ..analysis.added_unknowns import Structure
from ..forms.assembly import Assembler, Block
from ..forms.initial import at_start
from ..forms.optimality import OptimalityForms
from ..input.unknowns import Slot
from .arrangement import CONTROL, STATE, Arrangement
from .composition import Tiles, composed
from .equations import Equations


class Lineariser(Scope):
    """Owns the last linearisation. `laplace` models the curvature of a nonlinear diffusion."""

    def __init__(
        self,
        forms: OptimalityForms,
        at: Assembler,
        structure: Structure,
        arrangement: Arrangement,
        equations: Equations,
        nodes: tuple[Nodes, Nodes],
        laplace: PETSc.Mat | None,
        extent: float,
    ) -> None:
        super().__init__()
        self._forms, self._at, self._constraints = forms, at, structure.constraints
        self._arrangement, self._equations, self._nodes = arrangement, equations, nodes
        self._laplace, self._extent = laplace, extent
        self._scope = self.own(Scope())
        self.last: Linearisation | None = None
        slots, (control, state) = forms.unknowns.controls, nodes
        # Otherwise B A_f^-1 B^T is no mass matrix on the state's nodes.
        self._same_element = (
            [part.steps for part in control.layout.parts] == [state.steps]
            and forms.like_state(slots[0])
            and equations.diagonal is None
            and not any(slot and slot.control is not None and slot.lag for slot in forms.slots)
            and arrangement.links(slots[0], 1) != arrangement.links(forms.unknowns.slots[-1], 1)
        )

    def assemble(self, point: Fields) -> Linearisation:
        """The derivatives there. They replace, and destroy, the last ones."""
        forms, at, scope, last = self._forms, self._at, self._scope, self.last
        scope.close()
        at.latest.close()
        at.remembered.clear()
        of_pde, of_objective, of_rest = (self._tiles(scope) for _ in range(3))
        gradients = [self._arrangement.zeros() for _ in self._constraints]
        multipliers = self._equations.constraint_weights(point)
        for _ in self._arrangement.visit(point):
            self._add_jacobians(of_pde, gradients, None)
            self._add_objective(of_objective)
            self._add_rest(of_rest, multipliers, point)
        K, B = (self._equations.jacobian(scope, x, of_pde, gradients) for x in (STATE, CONTROL))
        if last is not None and forms.linear_pde:
            diagonal, symmetric = last.K_diagonal, last.symmetric
        else:
            diagonal, symmetric = self._equations.K_diagonal(K), is_symmetric(K)
        cross = of_objective.of[CONTROL, STATE] + of_rest.of[CONTROL, STATE]
        layouts = (self._arrangement.control, self._arrangement.state)
        self.last = Linearisation(
            scope,
            *self._nodes,
            K,
            B,
            self._curvature(scope, CONTROL, of_objective, of_rest, None),
            self._curvature(scope, STATE, of_objective, of_rest, self._laplace),
            composed(scope, at.comm, layouts, [Tiling(tuple(cross))]) if cross else None,
            diagonal,
            symmetric,
            self._same_element,
            forms.linear_quadratic,
            self._extent,
        )
        return self.last

    def jacobians(self, point: Fields, scope: Scope) -> Jacobians:
        """For `scope` to own. They overwrite those of any other point."""
        tiles, operators = self._tiles(scope), []
        gradients = [self._arrangement.zeros() for _ in self._constraints]
        for _ in self._arrangement.visit(point):
            operators.append(self._add_jacobians(tiles, gradients, None))
        K, B = (self._equations.jacobian(scope, x, tiles, gradients) for x in (STATE, CONTROL))
        return Jacobians(K, B, self._equations.diagonal, operators)

    def objective_hessian(self, point: Fields, scope: Scope) -> tuple[Hessian, Curvature]:
        """And its block of the controls, with a convex model. Likewise."""
        tiles, none = self._tiles(scope), self._tiles(scope)
        self._at.latest.close()
        self._at.remembered.clear()
        for _ in self._arrangement.visit(point):
            self._add_objective(tiles)
        return self._hessian(tiles, scope), self._curvature(scope, CONTROL, tiles, none, None)

    def pde_hessian(self, point: Fields, scope: Scope) -> Hessian:
        """Of the PDE and the constraints, weighted by the adjoint. Likewise."""
        tiles, multipliers = self._tiles(scope), self._equations.constraint_weights(point)
        for _ in self._arrangement.visit(point):
            self._add_rest(tiles, multipliers, point)
        return self._hessian(tiles, scope)

    def _tiles(self, scope: Scope) -> Tiles:
        return Tiles(self._arrangement, self._at, scope)

    def _hessian(self, tiles: Tiles, scope: Scope) -> Hessian:
        def block(rows: int, columns: int) -> PETSc.Mat | None:
            layouts = (self._arrangement.layouts[rows], self._arrangement.layouts[columns])
            own = tuple(tiles.of[rows, columns])
            if not own:
                return None
            # A reference of its own: the next linearisation frees the matrix of a term.
            return scope.own(copy(composed(scope, self._at.comm, layouts, [Tiling(own)])))

        return Hessian(block(CONTROL, CONTROL), block(CONTROL, STATE), block(STATE, STATE))

    def _add_objective(self, tiles: Tiles) -> None:
        for weight, term in self._forms.objective.weighted(self._at):
            for block in term.hessian(self._at):
                tiles.add(block, self._at.clock.step, weight, mirror=True)

    def _add_rest(self, tiles: Tiles, multipliers: Array, point: Fields) -> None:
        at = self._at
        formulas = self._equations.curvature(point, tiles.scope)
        for block in formulas + self._of_initial_value(multipliers, tiles.scope):
            tiles.add(block, at.clock.step, 1.0, mirror=True)
        for weight, term in self._forms.objective.weighted(at):
            for block in term.bends(at, tiles.scope) if term.bent else ():
                tiles.add(block, at.clock.step, weight, mirror=True)
        for derivative in self._forms.of_pde.second:
            tiles.add(at.block(derivative), at.clock.step, at.clock.weight(), mirror=True)
        for constraint, multiplier in zip(self._constraints, multipliers, strict=True):
            for weight, term in constraint.functional.weighted(at):
                for block in term.hessian(at):
                    tiles.add(block, at.clock.step, weight * multiplier, mirror=True)

    def _of_initial_value(self, multipliers: Array, scope: Scope) -> list[Block]:
        """Its formulas' second derivatives, times the Lagrangian's derivative by that value."""
        at, arrangement, earlier = self._at, self._arrangement, self._forms.unknowns.slots[-1]
        if (formulas := arrangement.formulas_of(earlier)) is None or formulas.affine:
            return []
        load = np.zeros(len(formulas.held))

        def add(_: Any, slot: Slot | None, values: Array, weight: float) -> None:
            load[:] += weight * values if slot is earlier else 0.0

        self._forms.objective.add_gradient(at, add, (), 1.0)
        for constraint, multiplier in zip(self._constraints, multipliers, strict=True):
            constraint.functional.add_gradient(at, add, (), multiplier)
        for part in self._forms.of_pde.first:
            add((), part.rows, at.vector(part), at.clock.weight())
        with at_start(at.clock):
            return formulas.hessian(at, load / arrangement.state_unit, scope)

    def state_operator(self, point: Fields, scope: Scope) -> PETSc.Mat:
        """K, for `scope` to own. The last linearisation stays as it is."""
        tiles, gradients = (
            self._tiles(scope),
            [self._arrangement.zeros() for _ in self._constraints],
        )
        for _ in self._arrangement.visit(point):
            self._add_jacobians(tiles, gradients, scope)
        return self._equations.jacobian(scope, STATE, tiles, gradients)

    def _add_jacobians(
        self, tiles: Tiles, gradients: list[Fields], scope: Scope | None
    ) -> PETSc.Mat:
        """Returns the one by this step's state. With a `scope`, only those by states are added,
        in new matrices."""
        at = self._at
        for operator in self._forms.operators:
            if scope is None or (operator.columns and operator.columns.control is None):
                tiles.add(block := at.block(operator, scope), at.clock.step, at.clock.weight())
                if operator.columns is at.unknowns.state:
                    own = block.matrix
        if scope is None:
            self._equations.add_formula_tiles(tiles)
        for constraint, gradient in zip(self._constraints, gradients, strict=True):
            constraint.functional.add_gradient(at, self._arrangement.add, gradient, 1.0)
        return own

    def _curvature(
        self,
        scope: Scope,
        block: int,
        of_objective: Tiles,
        of_rest: Tiles,
        laplace: PETSc.Mat | None,
    ) -> Curvature:
        """With the whole diagonal in its sparsity pattern, since the steps add to that."""
        nodes, place = self._nodes[block], (block, block)

        def summed(*collections: Tiles) -> PETSc.Mat:
            tiles = tuple(tile for tiles in collections for tile in tiles.of[place])
            return composed(
                scope,
                nodes.comm,
                (nodes.layout, nodes.layout),
                [Tiling(tiles)],
                store_diagonal=place not in of_objective.with_diagonal,
            )

        own = summed(of_objective)
        exact = summed(of_objective, of_rest) if of_rest.of[place] else own
        return Curvature(scope, nodes, exact, own, place not in of_objective.varying, laplace)
