"""Describes the entries of state and controls to the solver: masses, bounds, and which are free."""

from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from ..._base.algebra import Array, Scope, diagonal_of, sparse_diagonal, total
from ..._base.errors import InputError
from ..._base.fields import Nodes
from ..._base.layout import Layout, Part
from ..._base.modes import Floating, Modes
from ..._base.tiles import Tile, Tiling
from ..analysis.added_unknowns import Structure
from ..analysis.data import Data
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..forms.terms.integral import IntegralTerm
from ..forms.terms.points import PointTerm
from ..spaces.masses import lumped_masses
from ..spaces.pieces import components
from ..spaces.values import coordinates
from .arrangement import CONTROL, STATE, Arrangement
from .composition import composed
from .touched import touched

# The probing wave's constant, and its amplitude along each axis. They differ, so that no symmetry
# of a problem cancels the wave.
_WAVE_MEAN, _WAVE_AMPLITUDES = 0.7, np.array([1.0, 0.8, 0.6])


class Box:
    """The bounding box of a mesh."""

    def __init__(self, mesh: Mesh) -> None:
        x = mesh.geometry.x
        box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        self._corner, self._sides = -box[0], box.sum(axis=0)
        self.extent = float(self._sides.max())

    def wave(self, function: fem.Function) -> Array:
        """A constant plus half a cosine along each axis, to excite all the smoothest modes.

        The signs change from one component to the next, so a vector has divergence and curl.
        """
        x = coordinates(function)
        waves = np.cos(np.pi * (x - self._corner) / np.where(self._sides > 0, self._sides, 1.0))
        for index, part in enumerate(components(function.function_space)):
            waves[part.own, : index % 3] *= -1.0
        return _WAVE_MEAN + waves @ (_WAVE_AMPLITUDES * (self._sides > 0))


class _Piece:
    """The mass of one part: that of one step, times a weight for each step."""

    def __init__(self, mass: PETSc.Mat, part: Part, weights: Array, *fields: Any) -> None:
        self.mass, self.weights = mass, weights
        self.diagonal, self.lumped, self.volume = lumped_masses(mass, *fields)
        d = part.dimension
        self.spacing = self.diagonal ** (2 / d) / d**2 if d else np.ones_like(self.diagonal)
        self.true_weights = weights

    def give_volume(self, volume: float) -> None:
        """All controls weigh the same, wherever they act."""
        self.weights = self.weights * (volume / (self.volume * self.weights.sum()))


class NodeMaker:
    """`control` and `state` have the user's bounds in the user's units."""

    def __init__(
        self,
        statement: Statement,
        at: Assembler,
        data: Data,
        structure: Structure,
        arrangement: Arrangement,
        box: Box,
        all_free: bool,
    ) -> None:
        self._statement, self._at, self._data, self._box = statement, at, data, box
        self._structure, self._arrangement = structure, arrangement
        self._measured = [
            s for t in statement.forms.objective.of_kind(PointTerm | IntegralTerm) for s in t.slots
        ]
        self.state = self._state_nodes()
        self._controls = [self._control_piece(i) for i in range(len(arrangement.control.parts))]
        self.control = self._control_nodes(all_free)

    def in_units(self) -> tuple[Nodes, Nodes]:
        """Of control and state, with the bounds in the solver's units."""
        scaled = []
        for block, nodes in ((CONTROL, self.control), (STATE, self.state)):
            units = self._arrangement.unit_of_entries(block)
            lower, upper = (_compact(side / units) for side in (nodes.lower, nodes.upper))
            scaled.append(replace(nodes, lower=lower, upper=upper))
        return scaled[0], scaled[1]

    def true_mass(self, index: int) -> Array:
        """A control's lumped mass, with a row for each step."""
        return np.outer(self._controls[index].true_weights, self._controls[index].lumped)

    def given_bounds(self, index: int) -> list[Array]:
        """A control's bounds in the user's units, with a row for each step."""
        layout, nodes = self._arrangement.control, self.control
        lower, upper = (layout.by_step(side, index) for side in (nodes.lower, nodes.upper))
        if (twin := self._arrangement.twin_of.get(index)) is not None:
            split = layout.by_step(nodes.free, twin)
            lower = np.where(split, -layout.by_step(nodes.upper, twin), lower)
        return [lower, upper]

    def _numbers(self, part: Part, weights: Array) -> _Piece:
        ones = sparse_diagonal(np.ones(part.sizes[0]), part.sizes, self._at.comm)
        return _Piece(self._at.own(ones), part, weights)

    def _nodes(self, layout: Layout, pieces: list[_Piece], **rest: Any) -> Nodes:
        for piece in pieces[1:]:
            piece.give_volume(pieces[0].volume * pieces[0].weights.sum())
        tiles = []
        for index, (part, piece) in enumerate(zip(layout.parts, pieces, strict=True)):
            for step, (own, weight) in enumerate(
                zip(layout.segments(index), piece.weights, strict=True)
            ):
                tiles.append(Tile(own, own, piece.mass, weight))
                if part.twin_of is not None:
                    other = layout.segments(part.twin_of)[step]
                    tiles += [
                        Tile(own, other, piece.mass, -weight),
                        Tile(other, own, piece.mass, -weight),
                    ]
        return Nodes(
            scope=self._at.own(Scope()),
            comm=self._at.comm,
            layout=layout,
            mass=composed(self._at, self._at.comm, (layout, layout), [Tiling(tuple(tiles))]),
            mass_diagonal=_flat([np.outer(piece.weights, piece.diagonal) for piece in pieces]),
            lumped=_flat([np.outer(piece.weights, piece.lumped) for piece in pieces]),
            volume=float(sum(piece.volume * piece.weights.sum() for piece in pieces)),
            spacings=tuple(piece.spacing for piece in pieces),
            **rest,
        )

    def _state_nodes(self) -> Nodes:
        statement, structure, arrangement = self._statement, self._structure, self._arrangement
        layout, anatomy, steps = arrangement.state, structure.anatomy, statement.steps
        bounds, fixed = statement.state_bounds, self._data.ties.fixed
        lower, upper = bounds.checked(*self._data.state_bounds, np.ones_like(fixed))
        bounds.check_dirichlet(lower, upper, self._data.dirichlet, fixed)
        lower[:, structure.fixed], upper[:, structure.fixed] = -np.inf, np.inf
        if total(self._at.comm, structure.inner) == 0:
            raise InputError("the Dirichlet conditions fix every state node: refine the mesh")
        count, wave = len(anatomy.kinds) if anatomy else 1, self._box.wave(statement.state)
        field = np.zeros(len(fixed), dtype=np.int8) if anatomy is None else anatomy.field
        pieces = [_Piece(self._at.mass, layout.parts[0], self._at.clock.weights, field, count)]
        pieces += [self._numbers(part, np.ones(1)) for part in layout.parts[1:]]
        sides = [arrangement.on_first_rank([c[i] for c in structure.constraints]) for i in (1, 2)]
        border = np.ones(len(sides[0]), dtype=bool)
        labels = _flat([np.tile(field, steps), count * border]).astype(np.int16)
        several = steps > 1 or (anatomy is not None and not anatomy.is_scalar)
        return self._nodes(
            layout,
            pieces,
            free=_flat([np.tile(~structure.fixed, steps), border]),
            lower=_compact(_flat([lower, sides[0]])),
            upper=_compact(_flat([upper, sides[1]])),
            wave=_flat(
                [np.tile(wave * ~anatomy.pressure if anatomy else wave, steps), 0.0 * border]
            ),
            field=labels if count > 1 or structure.constraints else None,
            coupled=several or statement.unknowns.state in self._measured,
            sensors=statement.unknowns.state in self._measured,
            anatomy=anatomy,
            floating=self._floating(),
        )

    def _floating(self) -> Floating | None:
        if not (spaces := self._structure.floating):
            return None
        solvable = [space for space in spaces if space.solvable]
        groups = (
            [modes for space in spaces for modes in (space.levels, space.idle)],
            [space.balanced for space in solvable],
            [space.still for space in solvable if not space.binds],
            [space.idle for space in solvable],
        )
        return Floating(*(Modes(self._at.comm, rows, self._structure.lumped) for rows in groups))

    def _control_piece(self, index: int) -> _Piece:
        at, part = self._at, self._arrangement.control.parts[index]
        index = index if part.twin_of is None else part.twin_of
        weights = at.clock.weights.reshape(-1, part.steps).sum(axis=0)  # of the steps that read it
        true_weights = weights / at.clock.experiments
        if part.numbers:
            piece = self._numbers(part, weights)
            piece.true_weights = true_weights if part.steps > 1 else np.ones(1)
            return piece
        given, mass = self._statement.forms.control_masses[index], at.mass
        if given.forms:
            tiles = [Tile(0, 0, at.own(at.mass_of(form))) for form in given.forms]
            alone = Layout((part._replace(steps=1, twin_of=None),))
            terms = [Tiling(tuple(tiles))]
            mass = composed(at, at.comm, (alone, alone), terms, store_diagonal=not given.everywhere)
        if total(at.comm, diagonal_of(mass) > 0) == 0:
            raise InputError("the control appears nowhere: its integrals are over empty sets")
        piece = _Piece(mass, part, weights)
        piece.true_weights = true_weights
        return piece

    def _control_nodes(self, all_free: bool) -> Nodes:
        statement, arrangement, layout = (
            self._statement,
            self._arrangement,
            self._arrangement.control,
        )
        masses = [diagonal_of(piece.mass) for piece in self._controls]
        free = np.ones(layout.sizes[0], dtype=bool)
        if not all_free:
            free = touched(statement, self._at, self._data, self._structure, arrangement, masses)
        lower, upper = np.full(len(free), -np.inf), np.full(len(free), np.inf)
        wave, labels = np.zeros(len(free)), np.zeros(len(free), dtype=np.int16)
        for index, part in enumerate(layout.parts):
            layout.by_step(labels, index)[:] = index if part.twin_of is None else part.twin_of
            if part.numbers and part.twin_of is None:
                layout.by_step(wave, index)[:] = _WAVE_MEAN + np.cos(np.arange(part.sizes[0])) / 2
        for index, slot in enumerate(statement.unknowns.controls):
            used, low, high = (layout.by_step(x, index) for x in (free, lower, upper))
            if total(self._at.comm, used) == 0:
                name = f"control[{index}]" if statement.listed else "the control"
                raise InputError(
                    f"{name} appears nowhere: its integrals are over empty sets or zero"
                )
            bounds = statement.control_bounds[index]
            low[:], high[:] = bounds.checked(*self._data.control_bounds[index], used)
            if not slot.is_constant:
                layout.by_step(wave, index)[:] = self._box.wave(slot.function)
            if (twin := arrangement.twin_of.get(index)) is not None:
                split = layout.by_step(free, twin)[:] = arrangement.is_split(index) & used
                layout.by_step(lower, twin)[split], layout.by_step(upper, twin)[split] = (
                    0,
                    -low[split],
                )
                low[split] = 0.0
        slots = statement.unknowns.controls
        several = len(layout.segment_sizes) > 1 or any(s.function.ufl_shape for s in slots)
        return self._nodes(
            layout,
            self._controls,
            free=free,
            lower=_compact(lower),
            upper=_compact(upper),
            wave=wave,
            field=labels if len(arrangement.units.controls) > 1 else None,
            coupled=several or any(slot in self._measured for slot in slots),
        )

    def prices(self) -> Array | None:
        """The gradient of the L1 terms, in the solver's units. With signs apart they are linear."""
        if not self._data.prices:
            return None
        layout, prices = self._arrangement.control, np.zeros(len(self.control.free))
        for index, price in self._data.prices.items():
            price = price * self._arrangement.control_unit(index)
            never_negative = layout.by_step(self.control.lower, index) >= 0
            layout.by_step(prices, index)[:] = np.where(never_negative, price, -price)
            if (twin := self._arrangement.twin_of.get(index)) is not None:
                layout.by_step(prices, twin)[:] = price
        return prices * self.control.free


def _flat(parts: list[Array]) -> Array:
    return np.concatenate([np.ravel(part) for part in parts] or [np.zeros(0)])


def _compact(values: Array) -> Array:
    """Equal entries take no memory."""
    return (
        np.broadcast_to(values[0].item(), len(values))
        if len(values) and (values == values[0]).all()
        else values
    )
