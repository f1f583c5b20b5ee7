"""Estimates the memory of a solve, and refuses one over many steps that cannot fit."""

from .._base.errors import InputError
from .._discrete.compat.fem import reference_element
from .._discrete.forms.statement import Statement
from .._discrete.spaces.pieces import components, global_size
from ..geometry._memory import available_memory

# Measured peaks, in bytes. Larger figures would refuse runs that fit, and smaller ones let some be
# killed. The first two are for each entry at each step; the third for each entry of the matrix K.
_STATE_ENTRY, _CONTROL_ENTRY, _MATRIX_ENTRY = 900.0, 400.0, 350.0
_VARYING_MATRIX_ENTRY = 80.0  # the same at each step, where the steps cannot share their matrices
_IDLE = 1.5e8  # of each rank
_NEIGHBOURS = {1: (3, 4), 2: (7, 12), 3: (15, 29)}  # of a node, by dimension, for degree 1 and 2


def estimate_bytes(statement: Statement) -> float:
    space, mesh = statement.state.function_space, statement.unknowns.mesh
    parts, states = components(space), global_size(space)
    degree = max(reference_element(part.space).degree for part in parts)
    entries = states * len(parts) * _NEIGHBOURS[mesh.topology.dim][degree > 1]
    controls = sum(
        (slot.given.value.size if slot.is_constant else global_size(slot.space))
        * (1 if steady else statement.steps)
        for slot, steady in zip(statement.unknowns.controls, statement.steady, strict=True)
    )
    varying = _VARYING_MATRIX_ENTRY * (not statement.forms.linear_pde)
    per_step = _STATE_ENTRY * states + varying * entries
    fixed = _IDLE * mesh.comm.size + _MATRIX_ENTRY * entries
    return float(fixed + statement.steps * per_step + _CONTROL_ENTRY * controls)


def refuse_too_many_steps(statement: Statement) -> None:
    if statement.time is None:
        return
    needed, available = estimate_bytes(statement), available_memory(statement.unknowns.mesh.comm)
    if needed > available:
        raise InputError(
            f"{statement.steps} steps of {global_size(statement.state.function_space)} unknowns "
            f"need about {needed / 1e9:.3g} GB of memory, and there are {available / 1e9:.3g} GB: "
            "take fewer steps or a coarser mesh, or run on more machines"
        )
