"""Simulates step by step, and keeps each step's solver for the sweeps with K and with K^T."""

from collections.abc import Hashable

import numpy as np
from petsc4py import PETSc

from .._base.algebra import Array, Scope, largest, ratio, scale, structure_of, times, total
from .._base.fields import Fields
from .._base.stacked import tiles_of
from .._base.tiles import Product
from .._pde.failures import InnerFailure
from .._pde.newton import Simulator
from .._pde.solver import PdeSolver
from .._problem.derivatives import Jacobians
from .protocol import Reducible, StepEquation

EXACT = 1e-11  # the tolerance of solves by multigrid, whose errors a misfit's weight amplifies
_CHORD_STEPS = 25  # with kept solvers. After that many, damped Newton steps take over
_KEEPS = 0.1  # the contraction up to which a solver is kept. More saves set-ups, and costs solves
_SOLVED = 1e-14  # the error left in a state, relative to each field
_ROUNDING = 1e-9  # of the state: a change below this that no longer contracts is rounding


class Tape(Scope):
    """Steps with one operator share one solver. `rtol` is for the solves by multigrid."""

    def __init__(self, problem: Reducible, factorise: bool) -> None:
        super().__init__()
        self._problem, self._state, self._factorise = problem, problem.state, factorise
        self._solvers: dict[Hashable, PdeSolver] = {}
        self._versions: dict[Hashable, Hashable | None] = {}
        self._places: list[Hashable] = []  # of each step's solver
        self._scope = self.own(Scope())
        self._jacobians: Jacobians | None = None
        self.rtol = EXACT

    @property
    def is_affine(self) -> bool:
        """Whether one solve gives the state of each step."""
        return self._stage.affine

    @property
    def is_exact(self) -> bool:
        """Whether `rtol` has no effect."""
        return self.is_affine and all(solver.factorised for solver in self._solvers.values())

    def simulate(self, x: Fields, keep_guess: bool) -> Fields | None:
        """x with the state of its control, or None if none is found.

        Each step starts from the state in x with `keep_guess`, and else from the step before.
        """
        x, places = x._replace(u=x.u.copy()), []
        before = None
        for stage, guess in self._problem.stages(x, keep_guess):
            self._stage, (place, _) = stage, stage.identity()
            places.append(place)
            u = self._solve_step(stage, guess)
            if u is None and not stage.affine:
                u = self._damped(stage, guess, None if stage.is_first else before)
            if u is None:
                return None
            guess.u[:] = before = u
        self._places = places
        return x

    def _solve_step(self, stage: StepEquation, guess: Fields) -> Array | None:
        if total(self._state.comm, ~np.isfinite(defect := stage.residual(guess))):
            return None
        try:
            if stage.affine:
                return guess.u - self._solver_at(stage, guess).solve_directly(defect, self.rtol)
            return self._by_whole_steps(stage, guess, defect)
        except InnerFailure:
            return None

    def _by_whole_steps(self, stage: StepEquation, x: Fields, defect: Array) -> Array | None:
        """Newton's method, with the solver of an earlier state for as long as that contracts.

        One step may fail to contract, if the next all but solves. So it goes where a field that
        has an equation of its own is the coefficient of another.
        """
        comm, rtol = self._state.comm, np.sqrt(self.rtol)
        solver = self._solvers.get(stage.identity()[0])
        fresh, solver = solver is None, solver or self._solver_at(stage, x)
        du, on_trust, may_trust = -solver.solve_directly(defect, rtol), False, True
        for _ in range(_CHORD_STEPS):
            trial, size = x._replace(u=x.u + du), largest(comm, np.abs(du))
            left, contraction = stage.residual(trial), np.inf
            if total(comm, ~np.isfinite(left)) == 0:
                rest = -solver.solve_directly(left, rtol)
                contraction = largest(comm, np.abs(rest)) / size if size else 0.0
                if contraction < 1 and self._is_solved(trial.u, contraction * rest):
                    return trial.u + rest
            if contraction > 0.5 and size <= _ROUNDING * largest(comm, np.abs(x.u)):
                return trial.u
            if on_trust and contraction > _KEEPS**2:
                return None
            if on_trust := may_trust and fresh and 1 <= contraction < np.inf:
                may_trust = False
            if contraction < 1 or on_trust:
                x, defect, du, fresh = trial, left, rest, False
            elif fresh:
                return None
            if contraction > _KEEPS:
                solver, fresh = self._solver_at(stage, x), True
                du = -solver.solve_directly(defect, rtol)
        return None

    def _is_solved(self, u: Array, error: Array) -> bool:
        anatomy, comm = self._state.anatomy, self._state.comm
        accuracy = _SOLVED * self.rtol / EXACT
        fields = [anatomy.field == j for j in range(len(anatomy.kinds))] if anatomy else [...]
        return all(
            largest(comm, np.abs(error[own])) <= accuracy * largest(comm, np.abs(u[own]))
            for own in fields
        )

    def _damped(self, stage: StepEquation, guess: Fields, before: Array | None) -> Array | None:
        """From the state of the step before, which is the surer start."""
        if before is not None:
            guess = guess._replace(u=np.where(stage.state.free, before, guess.u))
        with Simulator(stage) as simulator:
            solved = simulator.solve(guess)
        return None if solved is None else self._solve_step(stage, solved)

    def _solver_at(self, stage: StepEquation, x: Fields) -> PdeSolver:
        place, version = stage.identity()
        if version is None or self._versions.get(place) != version:
            self._versions[place] = None  # until the set-up has succeeded
            self._set_up(place, stage.operator(x))
            self._versions[place] = version
        return self._solvers[place]

    def _set_up(self, place: Hashable, operator: PETSc.Mat) -> None:
        state = self._stage.state
        with Scope() as scope:
            K = scale(scope.own(operator.copy()), state.free, state.free)
            if place in self._solvers:
                self._solvers[place].refresh(K)
            else:
                swept = self._state.steps > 1
                self._solvers[place] = self.own(PdeSolver(K, state, self._factorise, swept))

    def linearise(self, x: Fields) -> Jacobians:
        """At the point that was simulated last. The sweeps are then with this K."""
        if self._jacobians is not None and self._problem.linear_pde:
            return self._jacobians
        self._scope.close()
        self._jacobians = jacobians = self._problem.jacobians(x, self._scope)
        if not self._stage.affine:
            for place, operator in dict(
                zip(self._places, jacobians.operators, strict=True)
            ).items():
                self._set_up(place, operator)
        self._in_turn = [self._solvers[place] for place in self._places]
        self._couplings = [self._bind(jacobians.K, transpose) for transpose in (False, True)]
        return jacobians

    def _bind(self, K: PETSc.Mat, transpose: bool) -> list[list[Product]]:
        """For each step, its rows' products with the state of the step before."""
        couplings: list[list[Product]] = [[] for _ in self._places]
        for term in tiles_of(K).terms if structure_of(K) else ():
            for tile in term.tiles:
                if tile.column < tile.row < len(couplings):
                    couplings[tile.row].append(tiles_of(K).products.bound(term, [tile], transpose))
        return couplings

    def solve(self, load: Array, rtol: float | None = None, border: bool = False) -> Array:
        """K^-1 load. The entries of the constraints stay zero, unless `border` asks for them."""
        assert self._jacobians is not None
        K, _, diagonal, _ = self._jacobians
        state, x = self._state, np.zeros(len(load))
        if diagonal is not None and state.anatomy is not None and state.anatomy.any_tied:
            x = _divided(load * ~state.border, diagonal)
            load = load - times(K, x)
        x += self._sweep(load, rtol or self.rtol, transpose=False)
        if border and diagonal is not None:
            # The rows of the constraints have seen the Dirichlet controls already.
            x += _divided((load - times(K, x * (diagonal == 0))) * state.border, diagonal)
        return x

    def solve_transpose(self, load: Array, rtol: float | None = None) -> Array:
        """K^-T load."""
        assert self._jacobians is not None
        K, _, diagonal, _ = self._jacobians
        state, p = self._state, np.zeros(len(load))
        if diagonal is not None and total(state.comm, load[state.border] != 0):
            p = _divided(load * state.border, diagonal)
            load = load - times(K, p, transpose=True)
        inner = self._sweep(load, rtol or self.rtol, transpose=True)
        if diagonal is not None and state.anatomy is not None and state.anatomy.any_tied:
            p += _divided((load - times(K, inner, transpose=True)) * ~state.border, diagonal)
        return p + inner

    def _sweep(self, load: Array, rtol: float, transpose: bool) -> Array:
        """Through the rows and columns of the PDE itself."""
        layout, x, weights = self._state.layout, np.zeros(len(load)), self._problem.step_weights
        loads, steps = layout.by_step(load, 0), layout.by_step(x, 0)
        couplings, count = self._couplings[transpose], len(steps)
        for n in reversed(range(count)) if transpose else range(count):
            defect, other = -loads[n], n + 1 if transpose else n - 1
            for product in couplings[max(n, other)] if 0 <= other < count else ():
                product.add(steps[other], defect)
            solution = self._in_turn[n].solve_directly(defect, rtol, transpose=transpose)
            np.multiply(solution, -1 / weights[n], out=steps[n])
        return x


def _divided(values: Array, diagonal: Array) -> Array:
    """Zero where the diagonal is."""
    return ratio(values * np.sign(diagonal), np.abs(diagonal))
