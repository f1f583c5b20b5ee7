"""The first iterate: the user's guess, made to satisfy the Dirichlet conditions and the bounds."""

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.algebra import (
    Array,
    Scope,
    add_diagonal,
    as_vec,
    diagonal_of,
    largest,
    scale,
    times,
    total,
)
from ..._base.errors import InputError
from ..._base.fields import Evaluation, Fields
from .model import Model

# Multigrid cycles for the extension: more would cost time, and it is only a first guess.
_EXTENSION_CYCLES = 6
# Relative to the diagonal: enough to make a part of the mesh without Dirichlet nodes regular,
# too little to bend the extension.
_EXTENSION_SHIFT = 1e-12


def first_point(model: Model, f: Array, u: Array, p: Array) -> Fields:
    for name, values in (("control", f), ("state", u)):
        if total(model.comm, ~np.isfinite(values)):
            raise InputError(f"the first guess for the {name} holds NaN or infinity")
    state, inner, arrangement = model.state, model.equations.inner, model.arrangement
    f, u = _with_levels(model, f, u)
    held = np.where(state.free, u, model.equations.dirichlet_values)
    x = model.tied_to_controls(Fields(model.control.clip(f), held, p * state.free))
    jump, is_steady = x.u - u, model.statement.period == 1
    if model.laplace is not None and is_steady and largest(model.comm, np.abs(jump)) > 0:
        u, jumps, free = u.copy(), state.layout.by_step(jump, 0), inner[state.layout.entries(0)]
        rows = state.layout.by_step(u, 0)
        rows += _harmonic_extensions(model.laplace, jumps, free, state.dimension)
    x = x._replace(u=np.where(inner, state.clip(u), x.u))
    model.equations.refuse_net_inflow(x)
    values = model.constraint_values(x) / arrangement.units.constraints
    arrangement.border(x.u)[:] = arrangement.on_first_rank(values)
    return x._replace(u=state.clip(x.u))


def _with_levels(model: Model, f: Array, u: Array) -> tuple[Array, Array]:
    """The levels that `u` has at the pinned nodes, and `u` without the modes that nothing feels."""
    arrangement, f, u = model.arrangement, f.copy(), u.copy()
    rows, index = arrangement.state.by_step(u, 0), arrangement.control_count
    for space in model.structure.pinned:
        amounts = space.amounts(model.comm, rows, np.vstack([space.levels, space.idle]))
        rows -= amounts[:, len(space.levels) :] @ space.idle
        for level in amounts[:, : len(space.levels)].T * arrangement.units.fields[space.field]:
            arrangement.control.by_step(f, index)[:] = level[:, None] / arrangement.control_unit(
                index
            )
            index += 1
    return f, u


def _harmonic_extensions(laplace: PETSc.Mat, jumps: Array, free: Array, dimension: int) -> Array:
    """Spread each row from the fixed nodes inwards: a nonlinear PDE is hard to start at a jump."""
    extensions, layout = np.zeros_like(jumps), laplace.getSizes()[0]
    with Scope() as scope:
        shift = diagonal_of(laplace) * np.where(free, _EXTENSION_SHIFT, 1.0)
        matrix = add_diagonal(scale(scope.own(laplace.copy()), free, free), shift)
        inverse = scope.own(linalg.AMG(matrix, _EXTENSION_CYCLES, dimension=dimension))
        inverse.set_up("guess_")
        for jump, extension in zip(jumps, extensions, strict=True):
            b = scope.enter_context(as_vec(-times(laplace, jump) * free, layout, laplace.comm))
            inverse.apply(b, scope.enter_context(as_vec(extension, layout, laplace.comm)))
    return extensions


def check_finite(model: Model, point: Fields) -> Evaluation:
    """Evaluate the first point, and refuse data that are NaN or infinite there."""
    values = model.evaluate(point)
    derivatives = model.linearise(point)
    of_pde = [values.gradient.p, derivatives.K_diagonal]
    of_objective = [values.objective, values.objective_by_f, values.objective_by_u]
    of_either = [*values.gradient, derivatives.H_ff.exact_diagonal, derivatives.H_uu.exact_diagonal]
    for name, parts in (("PDE", of_pde), ("objective", of_objective), ("derivatives", of_either)):
        if total(model.comm, sum(np.count_nonzero(~np.isfinite(part)) for part in parts)):
            raise InputError(
                f"NaN or infinity in the {name} at the first guess: check the data, and that the "
                "forms are defined and twice differentiable there"
            )
    return values
