"""What the PDE of one step leaves free: the level of a field that nothing holds, the pressure's
level in an enclosed flow, and the rigid motions of a solid.

A mode z may be null as a change of the state (K z = 0), and as weights of the equations
(z^T K = 0). In the second case the PDE has a solution only if its net load, z . r, vanishes.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.algebra import (
    EPSILON,
    TINY,
    Array,
    Scope,
    diagonal_of,
    largest,
    magnitudes,
    summed,
    times,
    total,
)
from ..._base.anatomy import DISPLACEMENT, PRESSURE, VELOCITY
from ..._base.errors import InputError
from ..forms.assembly import Assembler
from ..forms.derivatives import is_smooth
from ..forms.statement import Statement
from ..spaces.values import coordinates
from .combinations import Sieve
from .data import Data
from .field_kinds import Dissection

# Shares of a product's terms that rounding may leave of zero. Larger ones would take a weak
# reaction or Robin term for none.
_SINGULAR = 1e-12  # of K z, for K to count as singular
_NULL = 100 * EPSILON  # of K z, for the mode to be left out of the problem
_NULL_ENERGY = 4 * EPSILON  # of z . K z, likewise: rounding cancels in that sum
_NET = 1e-8  # of the sum of a load's terms: more is a net load on a solid, or a pressure's effect
_IMBALANCE = 1e-6  # the same for a field's sources. Less is taken for an error of quadrature
_STEP = 0.1  # to a probe, relative to the first guess. More may leave the domain of the forms
_FAR = 1e6  # times that: a level at which a term such as u^4 shows, however small its factor
_FIRM = 0.3  # of the stiffest node: a field would float about a pin that is weakly attached
_SOMEWHERE = np.array([0.4142, 0.5772, 0.4669])  # in the mesh's box, with no two nodes as near


class NullSpace(NamedTuple):
    """The modes of one field, as rows in two bases: `levels` with `idle`, and `loaded` with
    `balanced`. `pinned` marks a node for each mode; without these nodes K is regular."""

    field: int
    pinned: Array
    levels: Array  # changes of the state that the PDE, a functional or a bound may feel
    idle: Array  # and those that nothing feels
    loaded: Array  # weights of the equations whose net load the unknowns may change
    balanced: Array  # and those whose net load is a matter of the data alone
    still: Array  # changes that the PDE itself does not feel
    is_pressure: bool = False
    solvable: bool = True  # the net loads of `balanced` vanish

    @property
    def binds(self) -> bool:
        return len(self.loaded) > 0

    def amounts(self, comm: MPI.Comm, rows: Array, modes: Array) -> Array:
        """For each of the `rows`, the factors of the `modes` that match it at the pinned nodes."""
        of_modes, of_rows = (np.hstack(comm.allgather(x[:, self.pinned])) for x in (modes, rows))
        return np.asarray(np.linalg.solve(of_modes.T, of_rows.T).T)


class NullSpaceFinder:
    """`found` is the dissection of K at the last step, with `guess` as the state."""

    def __init__(
        self, statement: Statement, at: Assembler, data: Data, found: Dissection, guess: Array
    ) -> None:
        self._statement, self._at, self._data, self._found = statement, at, data, found
        self._comm, self._guess = at.comm, guess
        self._row_sizes = times(found.magnitudes, np.ones_like(guess))

    def null_spaces(self) -> list[NullSpace]:
        """It overwrites the unknowns, and the values of K unless the PDE is linear."""
        found, spaces = self._found, []
        fields = [(j, kind, *self._null_modes(j)) for j, kind in enumerate(found.kinds)]
        for _, kind, _, left in fields:
            if kind == DISPLACEMENT and len(left):
                self._refuse_net_load(left)
        loads = np.abs(times(found.K, self._guess))
        rounding = _SINGULAR * times(found.magnitudes, np.abs(self._guess))
        for field, kind, right, left in fields:
            modes, is_pressure = max(right, left, key=len), kind == PRESSURE
            is_enclosed = len(right) == len(left) == found.widths[field] == 1
            if not len(modes) or (is_pressure and not is_enclosed):
                continue
            pinned, bases = self._pins(modes, is_pressure), self._sort(field, modes, is_pressure)
            space = NullSpace(field, pinned, *bases, is_pressure)
            if not is_pressure:  # a flow's net inflow has its own check
                space = space._replace(solvable=self._is_balanced(space.balanced, loads, rounding))
            spaces.append(space)
        return spaces

    def _null_modes(self, field: int) -> tuple[Array, Array]:
        """Those with K z = 0, and those with z^T K = 0. Both vanish at Dirichlet nodes."""
        found, inner = self._found, self._found.inner
        unheld = Sieve(self._comm, found.modes(field))
        unheld.add(unheld.modes[:, ~inner], _NET)
        modes, sides = unheld.split()[1] * inner, []
        for transpose in (False, True):
            sieve = Sieve(self._comm, modes)
            if len(modes):
                terms = times(found.magnitudes, found.field == field, transpose=transpose)
                if found.kinds[field] == PRESSURE:  # a row at a P2 vertex can be all rounding
                    terms = self._with_mean(terms)
                sieve.add(_images(found.K, modes, transpose) * inner, _SINGULAR * terms * inner)
            sides.append(sieve.split()[1])
        return sides[0], sides[1]

    def _sort(
        self, field: int, modes: Array, is_pressure: bool
    ) -> tuple[Array, Array, Array, Array, Array]:
        """The bases of a `NullSpace`.

        A derivative can vanish at the first guess by chance, so random points decide.
        """
        forms, nodes = self._statement.forms, self._found.field == field
        changes, by_pde, weights = (Sieve(self._comm, modes) for _ in range(3))
        if total(self._comm, [np.isfinite(b[:, nodes]).any() for b in self._data.state_bounds]):
            changes.feel_all()
        # With a kink, a derivative that vanishes at some points need not vanish at others.
        if not (is_pressure or forms.smooth):
            changes.feel_all()
            for sieve in () if is_smooth(forms.pde, forms.unknowns) else (by_pde, weights):
                sieve.feel_all()
        for _ in self._probes(field, modes, is_pressure):
            self._add_functionals(changes, nodes, _NET if is_pressure else TINY)
            self._add_operators((changes, by_pde), weights, nodes, is_pressure)
            if changes.all_felt and weights.all_felt:
                by_pde.feel_all()  # it is unproven, and serves only beside a balanced mode
                break
        return *changes.split(), *weights.split(), by_pde.split()[1]

    def _probes(self, field: int, modes: Array, is_pressure: bool) -> Iterator[None]:
        """Sets the unknowns to one random point for each mode, at one step after another."""
        at, found, rng = self._at, self._found, np.random.default_rng(self._comm.rank)
        residual = self._statement.forms.residual
        scales = np.array([self._probe_size(j) for j in range(len(found.kinds))])
        goes_far = not (is_pressure or found.widths[field] > 1 or self._statement.forms.linear_pde)
        for distance in [1.0] * len(modes) + [_FAR] * goes_far:
            shift = self._comm.bcast(rng.uniform(0.5, 1.0, len(modes))) @ modes
            noise = rng.uniform(size=len(shift))
            state = self._data.state + scales[found.field] * (noise + distance * shift)
            controls = [self._moved_control(i, rng) for i in range(len(self._data.controls))]
            stride = at.clock.period if is_pressure else 1
            for step in range(stride, at.clock.steps + 1, stride):
                go_to(self._statement, at, state, controls, step)
                if distance == 1 or not total(self._comm, ~np.isfinite(at.vector(residual))):
                    yield

    def _probe_size(self, field: int) -> float:
        """A displacement, which a pressure makes look like a velocity, must invert no cell."""
        found = self._found
        if found.kinds[field] not in (DISPLACEMENT, VELOCITY):
            return _STEP * (largest(self._comm, np.abs(self._guess[found.field == field])) or 1.0)
        least = 1 / largest(self._comm, 1 / diagonal_of(self._at.mass))
        return float(_STEP**2 * least ** (1 / found.widths[field]))

    def _moved_control(self, index: int, rng: np.random.Generator) -> Array:
        f = clipped_control(self._data, index)
        lower, upper = (side[-1] for side in self._data.control_bounds[index])
        size = np.where(f != 0, np.abs(f), largest(self._comm, np.abs(f)) or 1.0)
        room = np.fmin(np.where(f < upper, upper - f, f - lower), size)
        return f + np.where(f < upper, room, -room) * rng.uniform(_STEP / 10, _STEP, f.shape)

    def _add_functionals(self, changes: Sieve, nodes: Array, share: float) -> None:
        forms, at = self._statement.forms, self._at
        for functional in () if changes.all_felt else (forms.objective, *forms.constraints):
            for _, term in functional.weighted(at):
                for load in (load for slot, load in term.gradient(at) if slot.control is None):
                    slopes = summed(self._comm, changes.modes @ load)
                    changes.add(slopes[:, None], share * total(self._comm, np.abs(load[nodes])))

    def _add_operators(
        self, changes: tuple[Sieve, ...], weights: Sieve, nodes: Array, loose: bool
    ) -> None:
        """`loose` takes K as null on both sides, as it was found at the first guess."""
        found, modes, ties = self._found, weights.modes, self._data.ties
        for operator in self._statement.forms.operators:
            assert operator.columns is not None
            A = self._at.matrix(operator)
            with Scope() as scope:
                absolute = scope.own(magnitudes(A))
                images = _images(A, modes, transpose=True)
                terms = times(absolute, nodes, transpose=True)
                if operator.columns.control is not None:
                    weights.add(images, TINY * self._with_mean(terms))
                    continue
                weights.add(images[:, ties.tied], TINY * self._with_mean(terms)[ties.tied])
                if loose:
                    continue
                weights.add(images * found.inner, _NULL * terms * found.inner)
                images, terms = _images(A, modes, transpose=False), times(absolute, nodes)
            energies = summed(self._comm, images @ modes.T)
            rounding = _NULL_ENERGY * total(self._comm, terms[nodes])
            weights.add(energies.T, rounding)
            for sieve in changes:
                sieve.add(images * found.inner, _NULL * terms * found.inner)
                sieve.add(energies, rounding)

    def _with_mean(self, terms: Array) -> Array:
        """A column's own terms may be nothing but rounding."""
        return terms + total(self._comm, terms) / (total(self._comm, terms > 0) or 1.0)

    def _is_balanced(self, modes: Array, loads: Array, rounding: Array) -> bool:
        """`loads` stand for those that the first guess already carries, as a solution does."""
        at, data = self._at, self._data
        controls = [clipped_control(data, index) for index in range(len(data.controls))]
        for step in range(1, at.clock.steps + 1) if len(modes) else ():
            go_to(self._statement, at, self._guess, controls, step)
            residual = at.vector(self._statement.forms.residual)
            allowed = np.abs(modes) @ (_IMBALANCE * (np.abs(residual) + loads) + rounding)
            net, allowed = summed(self._comm, [modes @ residual, allowed])
            if not np.all(np.abs(net) <= allowed):
                return False
        return True

    def _pins(self, modes: Array, is_pressure: bool) -> Array:
        """By elimination with pivoting, so that no combination of the modes vanishes at them."""
        pinned, modes = np.zeros(modes.shape[1], dtype=bool), modes.copy()
        for index, mode in enumerate(modes):
            firmness = np.abs(mode) * (1.0 if is_pressure else self._row_sizes)
            candidates = (firmness >= _FIRM * largest(self._comm, firmness)) & (mode != 0)
            node = _one_of(self._statement, candidates)
            values = summed(self._comm, modes[index:, node].sum(axis=1))
            modes[index + 1 :] -= np.outer(values[1:] / values[0], mode)
            pinned |= node
        return pinned

    def _refuse_net_load(self, modes: Array) -> None:
        """Of a solid: unless it is balanced, or the controls can balance it within their bounds."""
        comm, found, forms = self._comm, self._found, self._statement.forms
        residual, effects = self._at.vector(forms.residual), self._control_effects(modes)
        loads = np.abs(residual) + np.abs(times(found.K, self._guess))
        allowed = _NET * loads + _SINGULAR * times(found.magnitudes, np.abs(self._guess))
        flat = np.hstack([modes[:, :0], *(effect for _, effect, _ in effects)])
        if total(comm, ~np.isfinite(flat)):
            return
        for mixture in (*np.eye(len(modes)), *np.linalg.eigh(summed(comm, flat @ flat.T))[1].T):
            mode = mixture @ modes
            reach = np.full(2, total(comm, mode * residual))
            for index, effect, noise in effects:
                slope = (mixture @ effect) * (np.abs(mixture @ effect) > noise)
                moves = np.array([[-np.inf], [np.inf]]) * np.ones_like(slope)
                if forms.linear_pde and index is not None:
                    bounds = [side[-1] for side in self._data.control_bounds[index]]
                    moves = np.array(bounds) - clipped_control(self._data, index)
                ends = moves[:, slope != 0] * slope[slope != 0]
                reach += summed(comm, np.sort(ends, axis=0).sum(axis=1))
            if max(reach[0], -reach[1]) > total(comm, np.abs(mode) * allowed) > 0:
                raise InputError(
                    "the solid is floating under a net load: no Dirichlet condition holds its "
                    "rigid-body motions, and no control can balance the net force or moment"
                )

    def _control_effects(self, modes: Array) -> list[tuple[int | None, Array, float]]:
        """On each mode's net load: by which control, how much, and what counts as rounding.

        None stands for the Dirichlet nodes whose value is a control.
        """
        rows, tied = np.any(modes != 0, axis=0), self._data.ties.tied
        matrices = [(None, self._found.K)] + [
            (op.columns.control, self._at.matrix(op))
            for op in self._statement.forms.operators
            if op.columns is not None and op.columns.control is not None
        ]
        effects = []
        for index, A in matrices:
            with Scope() as scope:
                terms = times(scope.own(magnitudes(A)), rows, transpose=True)
            images = _images(A, modes, transpose=True)[:, tied if index is None else slice(None)]
            effects.append((index, images, TINY * largest(self._comm, terms)))
        return effects


def clipped_control(data: Data, index: int) -> Array:
    """The first guess, within the bounds of the last step."""
    lower, upper = (side[-1] for side in data.control_bounds[index])
    return np.fmin(np.fmax(data.controls[index], lower), upper)


def go_to(
    statement: Statement, at: Assembler, state: Array, controls: list[Array], step: int
) -> None:
    """The values serve for the step before, too."""
    at.clock.set(step)
    for slot in statement.unknowns.slots:
        at.write(slot, state if slot.control is None else controls[slot.control])


def _images(matrix: PETSc.Mat, modes: Array, transpose: bool) -> Array:
    return np.array([times(matrix, mode, transpose=transpose) for mode in modes])


def _one_of(statement: Statement, nodes: Array) -> Array:
    """The same node on any number of ranks."""
    comm, x = statement.unknowns.mesh.comm, coordinates(statement.state)
    box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
    distances = np.linalg.norm(x + box[0] - _SOMEWHERE * box.sum(axis=0), axis=1)
    distances = np.where(nodes, distances, np.inf)
    _, owner = comm.allreduce((distances.min(initial=np.inf), comm.rank), op=MPI.MIN)
    pinned = np.zeros_like(nodes)
    if owner == comm.rank:
        pinned[np.argmin(distances)] = True
    return pinned
