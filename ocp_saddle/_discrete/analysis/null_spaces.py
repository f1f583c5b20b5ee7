"""Operators that leave something free: the pressure's level in an enclosed flow, and the rigid
motions of a solid that nothing holds."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..._base.algebra import Array, dot, largest, times, total
from ..._base.anatomy import DISPLACEMENT, PRESSURE
from ..._base.errors import InputError
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..spaces.values import coordinates
from .data import Data
from .field_kinds import Dissection

_NULL = 1e-12  # of a product's terms: what rounding may leave of zero
_NET = 1e-8  # of the sum of a load's terms: more than this is a net load
_SOMEWHERE = np.array([0.4142, 0.5772, 0.4669])  # in the mesh's box, with no two nodes as near


class Enclosure(NamedTuple):
    """A pressure that is fixed only up to a constant. The solver pins it at one node."""

    component: int
    nodes: Array
    pinned: Array
    binds: bool  # a control changes the net inflow, so that must be held at zero
    level_matters: bool  # to the objective, a constraint or a bound, so the mean must be zero


def find_enclosures(
    statement: Statement, at: Assembler, data: Data, found: Dissection
) -> list[Enclosure]:
    """The assembler is at the first guess of the last step."""
    enclosures = []
    for field in (j for j, kind in enumerate(found.kinds) if kind == PRESSURE):
        nodes, component = found.field == field, found.first_component(field)
        if found.widths[field] > 1 or total(at.comm, nodes & ~found.inner):
            continue
        if _is_null(found, nodes, transpose=False) and _is_null(found, nodes, transpose=True):
            effects = _effects(statement, at, data, found, 1.0 * nodes)
            binds = any(total(at.comm, effect != 0) for _, effect in effects)
            matters = _level_matters(statement, at, data, nodes)
            enclosures.append(
                Enclosure(component, nodes, _one_of(statement, nodes), binds, matters)
            )
    return enclosures


def _is_null(found: Dissection, mode: Array, transpose: bool) -> bool:
    image = np.abs(times(found.K, mode, transpose=transpose)) * found.inner
    terms = times(found.magnitudes, np.abs(mode), transpose=transpose) * found.inner
    return total(found.comm, image) <= _NULL * total(found.comm, terms)


def _effects(
    statement: Statement, at: Assembler, data: Data, found: Dissection, weights: Array
) -> list[tuple[int, Array]]:
    """How each control changes a weighted sum of the equations. Rounding counts as zero."""
    touched = at.comm.allreduce(np.bincount(found.field, weights != 0, len(found.kinds))) > 0
    rough = _signs(largest(at.comm, np.abs(weights)) * touched[found.field])
    effects = []
    for operator in statement.forms.operators:
        if operator.columns is not None and operator.columns.control is not None:
            B = at.matrix(operator)
            effect = times(B, weights, transpose=True)
            noise = _NULL * largest(at.comm, np.abs(times(B, rough, transpose=True)))
            effects.append((operator.columns.control, effect * (np.abs(effect) > noise)))
    on_nodes = times(found.K, weights, transpose=True)
    terms = times(found.magnitudes, np.abs(weights), transpose=True)
    on_nodes *= np.abs(on_nodes) > _NULL * largest(at.comm, terms)  # a node's own may be rounding
    effects += [(index, abs(T).T @ np.abs(on_nodes)) for index, T in data.ties.transfers.items()]
    return effects


def _signs(weights: Array) -> Array:
    """The weights with random signs, under which nothing cancels for a reason."""
    return weights * np.random.default_rng(len(weights)).choice([-1.0, 1.0], len(weights))


def _level_matters(statement: Statement, at: Assembler, data: Data, nodes: Array) -> bool:
    if total(at.comm, [np.isfinite(side[:, nodes]).any() for side in data.state_bounds]):
        return True
    forms, slots = statement.forms, [s for s in statement.unknowns.slots if s.control is None]
    values = data.state + (1 + np.abs(data.state)) * (1 + _signs(1.0 * nodes) / 2) * nodes
    for slot in slots:
        at.write(slot, values)
    terms = [term for g in (forms.objective, *forms.constraints) for term, _ in g.terms]
    loads = [load for term in terms for slot, load in term.gradient(at) if slot in slots]
    sums = [(total(at.comm, load[nodes]), total(at.comm, np.abs(load[nodes]))) for load in loads]
    return any(not abs(net) <= _NET * whole for net, whole in sums)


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


def refuse_floating_solid(
    statement: Statement, at: Assembler, data: Data, found: Dissection
) -> None:
    """Unless the load is balanced, or the controls can balance it within their bounds."""
    comm, residual = at.comm, at.vector(statement.forms.residual)
    for field in (j for j, kind in enumerate(found.kinds) if kind == DISPLACEMENT):
        free = _free_motions(found, found.modes(field))
        if not free:
            continue
        effects = [_effects(statement, at, data, found, mode) for mode in free]
        flat = np.array([np.concatenate([np.zeros(0), *(e for _, e in one)]) for one in effects])
        mixtures = np.linalg.eigh(comm.allreduce(flat @ flat.T))[1].T @ np.array(free)
        for mode in (*free, *mixtures):
            low = high = dot(comm, mode, residual)
            for index, effect in _effects(statement, at, data, found, mode):
                lower, upper = (
                    side[-1] - data.controls[index] for side in data.control_bounds[index]
                )
                with np.errstate(invalid="ignore"):
                    ends = np.where(effect != 0, np.array([lower, upper]) * effect, 0.0)
                if not statement.forms.linear_pde:
                    ends = np.where(effect != 0, [[-np.inf], [np.inf]], 0.0)
                low, high = (
                    low + total(comm, ends.min(axis=0)),
                    high + total(comm, ends.max(axis=0)),
                )
            if max(low, -high) > _NET * dot(comm, np.abs(mode), np.abs(residual)) > 0:
                raise InputError(
                    "the solid is floating under a net load: no Dirichlet condition holds its "
                    "rigid-body motions, and no control can balance the net force or moment"
                )


def _free_motions(found: Dissection, modes: Array) -> list[Array]:
    """The combinations of rigid motions that neither a condition nor the operator resists."""
    comm, held = found.comm, ~found.inner
    size = largest(comm, times(found.magnitudes, np.abs(modes[0]), transpose=True)) or 1.0
    images = np.array([np.where(held, m, times(found.K, m, transpose=True) / size) for m in modes])
    if total(comm, ~np.isfinite(images)):
        return []
    candidates = np.linalg.eigh(comm.allreduce(images @ images.T))[1].T @ modes
    return [
        mode
        for mode in candidates
        if largest(comm, np.abs(mode[held])) < _NET and _is_null(found, mode, transpose=True)
    ]
