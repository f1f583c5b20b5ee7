"""The rows that the solver holds at zero: the PDE at each step, weighted by that step's length;
u = T f + g, or u = a formula in f, at controlled Dirichlet nodes; and value = functional for each
constraint."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..._base.algebra import Array, Scope, broadcast, diagonal_of, from_csr, times, total
from ..._base.errors import InputError
from ..._base.fields import Fields
from ..._base.modes import Modes
from ..._base.stacked import stacked
from ..._base.tiles import Tile, Tiling
from ..analysis.added_unknowns import Structure
from ..analysis.data import Data
from ..forms.assembly import Assembler, Block
from ..forms.statement import Statement
from .arrangement import ADJOINT, CONTROL, STATE, Arrangement
from .composition import Tiles, composed

# Of all flow through the walls: a net inflow up to this is taken for an error of interpolation.
_LEAK = 0.02


class Equations(Scope):
    """For one choice of units."""

    def __init__(
        self,
        statement: Statement,
        at: Assembler,
        data: Data,
        structure: Structure,
        arrangement: Arrangement,
    ) -> None:
        super().__init__()
        self._forms, self._at = statement.forms, at
        self._structure, self._arrangement = structure, arrangement
        self._formulas = statement.dirichlet_formulas
        balanced = [space.balanced for space in structure.null_spaces]
        self._balanced = Modes(at.comm, balanced, structure.lumped)
        self.dirichlet_values = arrangement.joined_state(data.dirichlet)
        self.inner, self.free = (self._at_all_steps(x) for x in (structure.inner, ~structure.fixed))
        arrangement.border(self.free)[:] = True
        if not (structure.transfers or structure.constraints):
            self.inner = self.free
        self.diagonal: Array | None = None  # of K, in the rows that are not the PDE's
        self._ties: list[Tile] = []
        self.ties: PETSc.Mat | None = None  # their part of B
        if self.inner is not self.free:
            self._set_up_other_rows()

    def _at_all_steps(self, mask: Array) -> Array:
        values = np.zeros(self._arrangement.state.sizes[0], dtype=bool)
        self._arrangement.state.by_step(values, 0)[:] = mask
        return values

    def _set_up_other_rows(self) -> None:
        structure, arrangement, weights = self._structure, self._arrangement, self._at.clock.weights
        layout, comm = arrangement.state, self._at.comm
        sizes = structure.tie_sizes * np.abs(arrangement.equation_unit) * structure.tied
        self.diagonal = np.zeros(layout.sizes[0])
        layout.by_step(self.diagonal, 0)[:] = np.outer(weights, sizes * arrangement.state_unit)
        arrangement.border(self.diagonal)[:] = arrangement.units.constraint_row
        for index, T in structure.transfers.items():
            shape = (layout.parts[0].sizes, arrangement.control.parts[index].sizes)
            if index in arrangement.units.entries:
                T = T @ sparse.diags(arrangement.units.entries[index])
            matrix = self.own(from_csr((sparse.diags(-sizes) @ T).tocsr(), shape, comm))
            self._ties += [
                Tile(step, link.segment, matrix, weight * link.factor)
                for step, weight in enumerate(weights)
                for link in arrangement.control_links(index, step + 1)
            ]
        if self._ties:
            terms = [Tiling(tuple(self._ties))]
            self.ties = self.own(stacked(comm, layout, arrangement.control, terms))

    def of_pde(self) -> Array:
        """At the current step, in all rows, without that step's weight.

        A net load that no unknown changes is spread evenly, so a pinned row follows from the rest.
        """
        residual = self._at.vector(self._forms.residual)
        return self._balanced.from_loads(residual)

    def prescribed(self, point: Fields) -> Array:
        """The Dirichlet values with those of the formulas, and without T f."""
        if self._formulas is None:
            return self.dirichlet_values
        rows = [self._formulas.values() for _ in self._arrangement.visit(point)]
        return self.dirichlet_values + self._arrangement.joined_state(np.array(rows))

    def _formula_factors(self, point: Fields | None) -> Array:
        """Of the current step's formulas in their rows, or with a `point` in the Lagrangian."""
        assert self.diagonal is not None
        entries = self._arrangement.state.entries(self._at.clock.step - 1)
        factors = -self.diagonal[entries] / self._arrangement.state_unit
        return factors if point is None else factors * point.p[entries]

    def add_formula_tiles(self, tiles: Tiles) -> None:
        """Their part of B at the current step."""
        if (formulas := self._formulas) is None:
            return
        step = self._at.clock.step
        for slot in formulas.slots:
            matrix = formulas.jacobian(self._at, slot, self._formula_factors(None), tiles.scope)
            links = self._arrangement.links(slot, step)
            tiles.ties += [Tile(step - 1, link.segment, matrix, link.factor) for link in links]

    def curvature(self, point: Fields, scope: Scope) -> list[Block]:
        """The formulas' part of the Lagrangian's Hessian at the current step."""
        if self._formulas is None:
            return []
        return self._formulas.hessian(self._at, self._formula_factors(point), scope)

    def completed(self, point: Fields, rows: Array, functionals: Array) -> Array:
        """The PDE's `rows`, with the others in their places."""
        rows = np.where(self.inner, rows, 0.0)
        if self.diagonal is not None:
            rows += self.diagonal * (point.u - self.prescribed(point))
            self._arrangement.border(rows)[:] += self._arrangement.on_first_rank(
                self.constraint_factors * functionals
            )
        return rows if self.ties is None else rows + times(self.ties, point.f)

    @property
    def constraint_factors(self) -> Array:
        """Of each functional in its row."""
        return -self._arrangement.units.constraint_row / self._arrangement.units.constraints

    def constraint_weights(self, point: Fields) -> Array:
        """Of each functional in the Lagrangian: its multiplier, in the user's units."""
        if not self._structure.constraints:
            return np.zeros(0)
        factors, own = self.constraint_factors, self._arrangement.border(point.p)
        return factors * broadcast(self._at.comm, own, len(factors))

    def functionals(self) -> Array:
        """The current step's share of each constraint."""
        return np.array([c.functional.value(self._at) for c in self._structure.constraints])

    def add_transposes(self, point: Fields, gradient: Fields) -> None:
        """What the other rows add to the Lagrangian's gradient, beside the functionals' own."""
        if self.diagonal is not None:
            gradient.u[:] += self.diagonal * point.p
        if self.ties is not None:
            gradient.f[:] += times(self.ties, point.p, transpose=True)
        if (formulas := self._formulas) is not None:
            for _ in self._arrangement.visit(point):
                for slot, values in formulas.gradient(self._at, self._formula_factors(point)):
                    self._arrangement.add(gradient, slot, values, 1.0)

    def refuse_net_inflow(self, point: Fields) -> None:
        """Where no control can mend it. The flow through the walls is that of the data alone."""
        leaky = [e for e in self._structure.enclosures if not e.binds]
        walls = point._replace(u=np.where(self.inner, 0.0, point.u))
        for _ in self._arrangement.visit(walls) if leaky else ():
            residual = self._at.vector(self._forms.residual)
            for rows in (residual * enclosure.balanced[0] for enclosure in leaky):
                net, terms = total(self._at.comm, rows), total(self._at.comm, np.abs(rows))
                if abs(net) > _LEAK * terms:
                    raise InputError(
                        "the flow is enclosed, but its Dirichlet data or sources have a net inflow "
                        "or outflow: balance them, or leave a part of the boundary open"
                    )

    def jacobian(
        self, scope: Scope, block: int, tiles: Tiles, gradients: list[Fields]
    ) -> PETSc.Mat:
        """K or B, from the PDE's tiles and the gradient of each constraint."""
        right, diagonal = (self.free, self.diagonal) if block == STATE else (None, None)
        terms = [Tiling(tuple(tiles.of[ADJOINT, block]), self.inner, right)]
        if block == CONTROL:
            terms.append(Tiling((*self._ties, *tiles.ties)))
        if gradients:
            terms.append(Tiling(self._border(scope, block, gradients), None, right))
        layouts = (self._arrangement.state, self._arrangement.layouts[block])
        return composed(scope, self._at.comm, layouts, terms, diagonal)

    def _border(self, scope: Scope, block: int, gradients: list[Fields]) -> tuple[Tile, ...]:
        """Stored as columns, which are spread over the ranks."""
        layout, state, comm = (
            self._arrangement.layouts[block],
            self._arrangement.state,
            self._at.comm,
        )
        tiles = []
        for segment, sizes in enumerate(layout.segment_sizes):
            columns = np.array([g[block][layout.entries(segment)] for g in gradients]).T
            if total(comm, columns != 0):
                rows = sparse.csr_matrix(columns * self.constraint_factors)
                matrix = scope.own(from_csr(rows, (sizes, state.parts[1].sizes), comm))
                tiles.append(Tile(state.segments(1)[0], segment, matrix, transposed=True))
        return tuple(tiles)

    def K_diagonal(self, K: PETSc.Mat) -> Array:
        """Zero on pressures, where it says nothing of the size of K."""
        diagonal, anatomy = diagonal_of(K), self._structure.anatomy
        if anatomy is not None:
            diagonal[self._at_all_steps(anatomy.pressure & ~anatomy.tied)] = 0.0
        return diagonal
