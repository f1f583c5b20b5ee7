"""Solves the PDE alone at given controls, step by step, with the matrices of one step."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from ..._base.algebra import NOISE, Array, Scope, largest, scale, summed, times, total
from ..._base.errors import Error, InputError
from ..._base.fields import Fields
from ..._pde.newton import Simulator
from ..._pde.solver import PdeSolver
from ..._plan.limits import Size
from ..analysis.null_spaces import NullSpace
from ..compat.fem import assemble_matrix
from .first_guess import first_point
from .marching import Stage
from .model import Model

_ACCURACY = 1e-9  # the last change of each field, relative to its own size
_ATTEMPTS = 4  # at a state of several fields. More only delay the error where there is no solution
# The share of the sources that pinned nodes may take up. More would hide a small net source, and
# less refuse the error of a quadrature.
_IMBALANCE = 1e-6
_LEVELS = 10.0 ** np.arange(-3, 10)  # tried for a floating field, at two residuals each
_NOTHING = np.zeros(0)


class _Step(Stage):
    """A Stage that assembles K into one matrix for all steps, and may pin further nodes."""

    def __init__(self, model: Model, scope: Scope, pinned: Array) -> None:
        super().__init__(model.forms, model.at, model.equations, model.state)
        self.state = replace(self.state, free=self.state.free & ~pinned, floating=None)
        self._model, self._scope = model, scope
        self._K: PETSc.Mat | None = None

    def rows(self, u: Array) -> Array:
        """The residual, also in the rows of fixed nodes."""
        self._at.write(self._forms.unknowns.state, u)
        return self._equations.of_pde()

    def pde_solver(self, point: Fields, factorise: bool) -> PdeSolver:
        if self._operator.constant and self._at.clock.steps == 1:  # the assembler keeps this K
            return super().pde_solver(point, factorise)
        slot, free, units = self._forms.unknowns.state, self.state.free, self._model.arrangement
        self._at.write(slot, point.u)
        form = next(op for op in self._forms.operators if op.columns is slot).form
        if self._K is None:
            self._K = self._scope.own(assemble_matrix(form))
        else:
            assemble_matrix(form, self._K)
        K = scale(self._K, free * units.equation_unit, free * units.state_unit)
        return PdeSolver(K, self.state, factorise)


class _StepSolver(Scope):
    def __init__(self, model: Model, pinned: Array) -> None:
        super().__init__()
        self.step, self._comm = _Step(model, self, pinned), model.comm
        self._simulator = self.own(Simulator(self.step))
        size, anatomy = Size.of(self.step.state), model.structure.anatomy
        if size.factorises_simulation:
            self._simulator.distrust_multigrid()
        count = len(anatomy.kinds) if anatomy else 1
        self._fields = [anatomy.field == j for j in range(count)] if anatomy and count > 1 else []

    def solve(self, guess: Array) -> Array | None:
        """The Simulator judges all fields by the largest. So a field that is left unsolved gets a
        unit of its own size, and another attempt."""
        x = Fields(_NOTHING, guess, _NOTHING)
        for _ in range(_ATTEMPTS):
            solved = self._simulator.solve(x)
            if not self._fields:
                return None if solved is None else solved.u
            if solved is None:
                self._simulator.solver_at(x)
            x = solved or x
            defect = self.step.residual(x)
            change = self._simulator.state_change(x, defect)
            sizes, errors = self._sizes(x.u), self._sizes(change)
            is_open = errors > _ACCURACY * sizes
            if is_open.any():  # a field that should be zero holds nothing but rounding errors
                rounding = NOISE * self._sizes(self.terms(x.u) * self.step.state.free)
                is_open &= ~(self._sizes(defect) <= rounding)
            if solved is not None and not is_open.any():
                return x.u + change
            sizes = np.fmax(sizes, errors)
            self._simulator.units = np.where(is_open, sizes, sizes.max() or 1.0) @ self._fields
        return None

    def _sizes(self, values: Array) -> Array:
        return np.array([largest(self._comm, np.abs(values[own])) for own in self._fields])

    def terms(self, u: Array) -> Array:
        """About |K| |u|, from the residual's change under a small random change of u."""
        signs, share = np.random.default_rng(self._comm.rank).choice([-1, 1], len(u)), 1e-6
        return np.abs(self.step.rows(u * (1 + share * signs)) - self.step.rows(u)) / share


class Marcher(Scope):
    """A field that nothing holds is pinned at first. If the pins then take up a net load, a
    nonlinear PDE may still have a solution at another level, and is solved again without them."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._model, self._comm, structure = model, model.comm, model.structure
        self._spaces = [*structure.pinned, *structure.floating]
        nowhere = np.zeros_like(structure.inner)
        pins = np.any([nowhere, *(space.pinned for space in structure.floating)], axis=0)
        self._pinned = self.own(_StepSolver(model, pins))
        self._unpinned = self.own(_StepSolver(model, nowhere)) if structure.floating else None

    def march(self, f: Array, done: Callable[[int], None]) -> Fields:
        """With the state of the controls `f`. `done` hears of each step."""
        model, (_, u, p) = self._model, self._model.guess
        x = first_point(model, f, u, 0 * p)._replace(f=f)  # the controls may be out of their bounds
        for n, (guess, row) in enumerate(self._guesses(x), start=1):
            row[:] = self._solved(guess)
            done(n)
        return x

    def _guesses(self, x: Fields) -> Iterator[tuple[Array, Array]]:
        """Each step's first guess, and its place in x."""
        for _, guess in self._model.stages(x):
            yield guess.u.copy(), guess.u

    def _solved(self, guess: Array) -> Array:
        step, name = self._pinned.step, self._name()
        if total(self._comm, ~np.isfinite(step.rows(guess)[step.state.free])):
            raise InputError(
                f"NaN or infinity in {name}: check its data, and that its form is defined at the "
                "first guess of the state"
            )
        u = self._pinned.solve(guess)
        if self._unpinned and not self._model.linear_pde and (u is None or self._loaded(u)):
            start = guess if u is None else u
            if (unpinned := self._unpinned.solve(start)) is None:
                unpinned = self._unpinned.solve(self._past_balance(start))
            u = u if unpinned is None else unpinned
        elif u is None and not self._model.linear_pde and self._levels:
            u = self._pinned.solve(self._past_balance(guess))
        if u is None:
            raise Error(
                f"no solution of {name} was found. It may have none, or be singular: look for a "
                "missing boundary condition. If it is nonlinear, try another first guess in the "
                "state, or shorter time steps"
            )
        if loaded := self._loaded(u):
            cause = "Nothing fixes the level of a field, so its sources must cancel"
            if loaded[0].is_pressure:
                cause = "The flow is enclosed, so its net inflow must vanish"
            raise Error(f"{name} has no solution. {cause}: balance the data, or add a condition")
        for space in self._spaces:
            u = self._centred(space, u)
        return u

    @cached_property
    def _levels(self) -> list[Array]:
        """Those of the floating fields. If none floats, a constant for each component that has no
        Dirichlet node, as a weak term may be all that holds it."""
        structure = self._model.structure
        if structure.floating:
            return [mode for space in structure.floating for mode in space.levels]
        inner, anatomy = structure.inner, structure.anatomy
        labels = np.zeros(len(inner)) if anatomy is None else anatomy.component
        components = (labels == c for c in range(int(largest(self._comm, labels)) + 1))
        return [1.0 * own for own in components if total(self._comm, own & ~inner) == 0]

    def _past_balance(self, u: Array) -> Array:
        """At the nearest levels where the net loads have changed sign. Near zero, a weak term such
        as u^4 is too flat for Newton's method."""
        rows = self._pinned.step.rows
        for mode in self._levels:
            net = total(self._comm, mode * rows(u))
            trials = (u + sign * level * mode for level in _LEVELS for sign in (1, -1))
            u = next((x for x in trials if net * total(self._comm, mode * rows(x)) < 0), u)
        return u

    def _name(self) -> str:
        clock, name = self._model.at.clock, "the PDE"
        if self._model.statement.experiments is not None:
            name += f" in experiment {clock.experiment}"
        if clock.times is None:
            return name
        return f"{name} at step {clock.n} of {clock.period} (t = {clock.times[clock.n]:g})"

    def _loaded(self, u: Array) -> list[NullSpace]:
        """Those with a net load that neither quadrature nor rounding accounts for."""
        step, loaded = self._pinned.step, []
        for space in self._spaces:
            modes = _modes(space)
            # Without the field itself, or without all but Dirichlet data, the residual is a load.
            kept = (~modes.any(axis=0), ~(step.state.free | space.pinned))
            loads = np.abs([step.rows(u * mask) for mask in kept])
            allowed = _IMBALANCE * np.nan_to_num(loads, posinf=0.0).sum(axis=0)
            allowed += NOISE * self._pinned.terms(u)
            net, most = summed(self._comm, [modes @ step.rows(u), np.abs(modes) @ allowed])
            loaded += [space] * (not np.all(np.abs(net) <= most))
        return loaded

    def _centred(self, space: NullSpace, u: Array) -> Array:
        """With the mean zero along the modes, if that solves the PDE just as well."""
        modes, solver = _modes(space), self._pinned
        masses = np.array([times(self._model.at.mass, mode) for mode in modes])
        gram, sums = (summed(self._comm, masses @ x.T) for x in (modes, u))
        centred = u - np.linalg.solve(gram, sums) @ modes
        change = np.abs(solver.step.rows(centred) - solver.step.rows(u))[solver.step.state.free]
        rounding = NOISE * total(self._comm, solver.terms(u) + solver.terms(centred))
        return centred if total(self._comm, change) <= rounding else u


def _modes(space: NullSpace) -> Array:
    return np.vstack([space.levels, space.idle])
