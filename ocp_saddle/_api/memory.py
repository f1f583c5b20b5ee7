"""Estimates the memory of a solve, and refuses a problem with more time steps than can fit."""

import numpy as np
from petsc4py import PETSc

from .._base.errors import InputError
from .._base.memory import available_memory
from .._discrete.compat.fem import reference_element
from .._discrete.compat.mesh import cell_shape
from .._discrete.forms.statement import Statement
from .._discrete.spaces.pieces import components, global_size

# Bytes, fitted to the homotopy's peaks, as any run may hand over to it. Larger figures would refuse
# runs that fit, and smaller ones would let some be killed.
_IDLE = 1.5e8  # each rank
_STATE_VECTORS, _CONTROL_VECTORS = 900.0, 400.0  # each unknown at each step
_SIMULATED_VECTORS = 150.0  # the same in a simulation
_SOLVERS = {1: 1000.0, 2: 2300.0, 3: 4000.0}  # mesh and multigrid: each state unknown, by dimension
_MATRICES = 25.0  # each nonzero of the PDE's Jacobian K
_VARYING_MATRICES = 80.0  # each nonzero of K at each step, if the PDE is nonlinear

# The mean number of nonzeros in a row of a scalar matrix, for degree 1 and 2.
_ROW_LENGTHS = {
    "interval": (3, 4),
    "triangle": (7, 12),
    "quadrilateral": (9, 16),
    "tetrahedron": (15, 29),
    "hexahedron": (27, 64),
}


def estimate_bytes(statement: Statement) -> float:
    space, mesh = statement.state.function_space, statement.unknowns.mesh
    states, lengths = global_size(space), _ROW_LENGTHS[cell_shape(mesh)]
    degrees = [reference_element(part.space).degree for part in components(space)]
    nonzeros = states * sum(lengths[degree > 1] for degree in degrees)
    once = _IDLE * mesh.comm.size + _SOLVERS[mesh.topology.dim] * states + _MATRICES * nonzeros
    varying = 0.0 if statement.forms.linear_pde else _VARYING_MATRICES * nonzeros
    each_step = _STATE_VECTORS * states + varying
    if statement.pde_alone:
        each_step = _SIMULATED_VECTORS * states
    return float(once + statement.steps * each_step + _CONTROL_VECTORS * _controls(statement))


def refuse_too_many_steps(statement: Statement) -> None:
    if statement.time is None and statement.experiments is None:
        return
    states, causes = global_size(statement.state.function_space), []
    needed, available = estimate_bytes(statement), available_memory(statement.unknowns.mesh.comm)
    if needed > available:
        causes.append(
            f"need about {needed / 1e9:.3g} GB of memory, and there are {available / 1e9:.3g} GB"
        )
    # One PETSc vector holds the controls, the state and the adjoint of all steps.
    unknowns, largest = _controls(statement) + 2 * statement.steps * states, np.iinfo(PETSc.IntType)
    if unknowns > largest.max:
        causes.append(
            f"make {unknowns:.3g} with controls and adjoint, "
            f"beyond the range of this PETSc's {largest.bits}-bit indices"
        )
    if causes:
        more = "a PETSc with 64-bit indices" if unknowns > largest.max else "more memory"
        raise InputError(
            f"{statement.describe_steps()} of {states} unknowns {'; they also '.join(causes)}: "
            f"take fewer steps or a coarser mesh, or run with {more}"
        )


def _controls(statement: Statement) -> int:
    """The number of control unknowns, over all steps."""
    return sum(
        (slot.given.value.size if slot.is_constant else global_size(slot.space))
        * statement.control_steps(index)
        for index, slot in enumerate(statement.unknowns.controls)
    )
