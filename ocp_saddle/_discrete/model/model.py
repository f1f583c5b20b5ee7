"""The discrete problem during one solve: the loop's `Problem`."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.algebra import Array, Scope, dot, log_stage, times
from ..._base.fields import Evaluation, Fields
from ..._base.tiles import Tile, Tiling
from ..._pde.solver import PdeSolver
from ..._problem.curvature import Curvature
from ..._problem.derivatives import Hessian, Jacobians, Linearisation
from ..._problem.scales import Response
from ..analysis.added_unknowns import Structure
from ..analysis.data import Data
from ..analysis.form_facts import form_facts
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..input.clock import Clock
from .arrangement import ADJOINT, Arrangement, Units
from .composition import composed
from .equations import Equations
from .linearise import Lineariser
from .marching import Stage
from .nodes import Box, NodeMaker
from .taylor import Series


class Model(Scope):
    """Reads the user's Constants and Functions as they are now.

    Closing it frees its matrices, and puts the first guess back into the state and the controls.
    """

    def __init__(
        self, statement: Statement, pin_floating: bool = False, simulates: bool = False
    ) -> None:
        """With `pin_floating`, K is regular unless `structure.floating` lists something. A model
        that only `simulates` takes all control nodes for free, which spares a matrix a step."""
        super().__init__()
        self.statement, self.forms = statement, statement.forms
        self.comm: MPI.Comm = statement.unknowns.mesh.comm
        self.linear_quadratic, self.linear_pde = self.forms.linear_quadratic, self.forms.linear_pde
        self.quadratic_objective = self.forms.quadratic_objective
        self.form_facts = form_facts(statement)
        self.response: Response | None = None  # if it has been measured already
        clock = Clock(statement.time, statement.unknowns)
        self.callback(clock.set, clock.steps)
        self.at = self.own(Assembler(statement.unknowns, clock, self.forms.mass, statement.steady))
        try:
            with log_stage("assembly"):
                self._set_up(pin_floating, simulates)
        except BaseException:
            self.close()
            raise

    def _set_up(self, pin_floating: bool, simulates: bool) -> None:
        statement, at, box = self.statement, self.at, Box(self.statement.unknowns.mesh)
        self.extent, self.data = box.extent, Data(statement, at)
        self.structure = Structure(statement, at, self.data, pin_floating)
        self.arrangement = Arrangement(statement, at, self.data, self.structure)
        self.maker = NodeMaker(
            statement, at, self.data, self.structure, self.arrangement, box, simulates
        )
        self.laplace = self.forms.laplace and self.own(at.mass_of(self.forms.laplace))
        self._in_units = self.own(Scope())
        self.use(self.arrangement.units)

    def use(self, units: Units) -> None:
        """From now on, all arrays are in these units."""
        self._in_units.close()
        own, arrangement = self._in_units.own, self.arrangement
        arrangement.use(units)
        self.control, self.state = nodes = self.maker.in_units()
        self.prices = self.maker.prices()
        parts = (self.at, self.data, self.structure, arrangement)
        self.equations = own(Equations(self.statement, *parts))
        self._series: Series | None = None
        self._stage: Stage | None = None
        self._lineariser = own(
            Lineariser(
                self.forms,
                self.at,
                self.structure,
                arrangement,
                self.equations,
                nodes,
                self._laplace_at_all_steps(),
                self.extent,
            )
        )

    def _laplace_at_all_steps(self) -> PETSc.Mat | None:
        if self.laplace is None:
            return None
        tiles = tuple(Tile(n, n, self.laplace, w) for n, w in enumerate(self.at.clock.weights))
        return composed(self._in_units, self.comm, (self.state.layout,) * 2, [Tiling(tiles)])

    @property
    def guess(self) -> Fields:
        """The user's, at every step."""
        arrangement, data = self.arrangement, self.data
        return Fields(
            arrangement.joined_controls(data.controls),
            arrangement.joined_state(np.repeat(data.starts, self.statement.period, axis=0)),
            arrangement.joined_state(data.adjoint, ADJOINT),
        )

    def objective(self, point: Fields) -> float:
        """Straight from the user's terms."""
        steps = self.arrangement.visit(point)
        return sum(self.forms.objective.value(self.at) for _ in steps) + self._priced(point)

    def _priced(self, point: Fields) -> float:
        return 0.0 if self.prices is None else dot(self.comm, self.prices, point.f)

    def constraint_values(self, point: Fields) -> Array:
        steps = self.arrangement.visit(point) if self.structure.constraints else ()
        return sum(
            (self.equations.functionals() for _ in steps), np.zeros(len(self.structure.constraints))
        )

    def residual(self, point: Fields) -> Array:
        """Of the PDE alone, straight from the user's form."""
        rows, functionals = np.zeros(len(point.u)), np.zeros(len(self.structure.constraints))
        with log_stage("assembly"):
            for _ in self.arrangement.visit(point):
                self._add_rows(rows, functionals)
        return self.equations.completed(point, rows, functionals)

    def _add_rows(self, rows: Array, functionals: Array) -> None:
        clock = self.at.clock
        rows[self.state.layout.entries(clock.step - 1)] = clock.weight() * self.equations.of_pde()
        functionals += self.equations.functionals()

    def evaluate(self, point: Fields) -> Evaluation:
        with log_stage("assembly"):
            return self._expand(point) if self.linear_quadratic else self._assemble(point)

    def evaluate_afresh(self, point: Fields) -> Evaluation:
        """As `evaluate`, with objective and PDE straight from the user's forms.

        These lose fewer digits than a series does, so the point becomes the series' new centre.
        """
        series, values = self._series, self.evaluate(point)
        if self._series is series is not None:  # else the point has just become the centre
            gradient = values.gradient._replace(p=self.residual(point))
            values = values._replace(objective=self.objective(point), gradient=gradient)
            self._series = Series(point, values)
        return values

    def linearise(self, point: Fields) -> Linearisation:
        """The derivatives at `point`. They replace, and destroy, those returned before."""
        if self.linear_quadratic and self._lineariser.last is not None:
            return self._lineariser.last
        with log_stage("assembly"):
            return self._lineariser.assemble(point)

    def pde_solver(self, point: Fields, factorise: bool) -> PdeSolver:
        """For K at `point`. It leaves the linearisation alone, and the caller destroys it."""
        with Scope() as scope, log_stage("assembly"):
            last = self._lineariser.last
            is_known = self.linear_pde and last is not None
            K = last.K if is_known and last else self._lineariser.state_operator(point, scope)
            return PdeSolver(K, self.state, factorise)

    def jacobians(self, point: Fields, scope: Scope) -> Jacobians:
        with log_stage("assembly"):
            return self._lineariser.jacobians(point, scope)

    def objective_hessian(self, point: Fields, scope: Scope) -> tuple[Hessian, Curvature]:
        with log_stage("assembly"):
            return self._lineariser.objective_hessian(point, scope)

    def pde_hessian(self, point: Fields, scope: Scope) -> Hessian:
        with log_stage("assembly"):
            return self._lineariser.pde_hessian(point, scope)

    def objective_gradient(self, point: Fields) -> Fields:
        """With an adjoint's part of zeros."""
        gradient = self.arrangement.zeros()
        for _ in self.arrangement.visit(point):
            self.forms.objective.add_gradient(self.at, self.arrangement.add, gradient, 1.0)
        if self.prices is not None:
            gradient.f[:] += self.prices
        return gradient

    def scaled_constraints(self, point: Fields) -> Array:
        """The functionals, in the units of their entries in the state."""
        return self.constraint_values(point) / self.arrangement.units.constraints

    @cached_property
    def coefficients(self) -> Array:
        layout, entries = self.control.layout, np.zeros(len(self.control.free), dtype=bool)
        by_state = (op for op in self.forms.operators if op.columns and op.columns.control is None)
        for slot in (slot for operator in by_state for slot in self.at.reads(operator)):
            if slot.is_constant and slot.control is not None:
                layout.by_step(entries, slot.control)[:] = True
        return entries & self.control.free

    @cached_property
    def operators(self) -> int:
        clock, places = self.at.clock, set()
        own = next(op for op in self.forms.operators if op.columns is self.forms.unknowns.state)
        for step in range(1, clock.steps + 1):
            clock.set(step)
            places.add(self.at.identity(own).place)
        return len(places)

    @cached_property
    def free_levels(self) -> list[int]:
        spaces = [space for space in self.structure.pinned for _ in space.levels]
        parts = enumerate(spaces, start=self.arrangement.control_count)
        return [part for part, space in parts if not (space.is_pressure or space.binds)]

    @property
    def step_weights(self) -> Array:
        return self.at.clock.weights

    def stages(self, point: Fields, keep_guess: bool = False) -> Iterator[tuple[Stage, Fields]]:
        """Each step's first guess is the state of the step before. With `keep_guess`, or in a
        steady problem, it is that of `point`."""
        self._stage = stage = self._stage or Stage(self.forms, self.at, self.equations, self.state)
        point.u[:], nothing = self.tied_to_controls(point).u, np.zeros(0)
        rows, clock = self.state.layout.by_step(point.u, 0), self.at.clock
        for step, u in enumerate(rows, start=1):
            if not keep_guess and clock.times is not None:
                experiment, n = clock.place(step)
                start = self.data.starts[experiment] / self.arrangement.state_unit
                u[:] = np.where(stage.state.free, start if n == 1 else rows[step - 2], u)
            self.arrangement.go_to(point, step)
            yield stage, Fields(nothing, u, nothing)

    def tied_to_controls(self, point: Fields) -> Fields:
        """With the state that the controls give at their Dirichlet nodes."""
        equations = self.equations
        if equations.ties is None or equations.diagonal is None:
            return point
        tied, u = self.state.at_each_step(self.structure.tied), point.u.copy()
        u[tied] = equations.prescribed(point)[tied]
        u[tied] -= times(equations.ties, point.f)[tied] / equations.diagonal[tied]
        return point._replace(u=u)

    def _assemble(self, point: Fields) -> Evaluation:
        forms, at, arrangement, equations = self.forms, self.at, self.arrangement, self.equations
        objective, own, rest = self._priced(point), arrangement.zeros(), arrangement.zeros()
        functionals, weights = (
            np.zeros(len(self.structure.constraints)),
            equations.constraint_weights(point),
        )
        for _ in arrangement.visit(point):
            objective += forms.objective.value(at)
            forms.objective.add_gradient(at, arrangement.add, own, 1.0)
            for part in (part for part in forms.of_pde.first if part.rows is not None):
                assert part.rows is not None
                arrangement.add(rest, part.rows, at.vector(part), at.clock.weight())
            for constraint, weight in zip(self.structure.constraints, weights, strict=True):
                constraint.functional.add_gradient(at, arrangement.add, rest, weight)
            self._add_rows(rest.p, functionals)
        if self.prices is not None:
            own.f[:] += self.prices
        equations.add_transposes(point, rest)
        gradient = Fields(
            own.f + rest.f, own.u + rest.u, equations.completed(point, rest.p, functionals)
        )
        return self._on_free_nodes(Evaluation(objective, gradient, own.f, own.u))

    def _expand(self, point: Fields) -> Evaluation:
        values = self._series.at(point, self.linearise(point)) if self._series else None
        if values is None:
            self._series = Series(point, self._assemble(point))
            return self._expand(point)
        return self._on_free_nodes(values)

    def _on_free_nodes(self, values: Evaluation) -> Evaluation:
        masks = (self.control.free, self.state.free, self.state.free)
        parts = (np.where(free, x, 0.0) for free, x in zip(masks, values.gradient, strict=True))
        return values._replace(gradient=Fields(*parts))
