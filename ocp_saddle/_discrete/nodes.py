"""Describes the nodes of state and control to the solver: masses, bounds, and which are free."""

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from petsc4py import PETSc

from .._base.algebra import Array, Scope, diagonal_of, largest, times, total
from .._base.errors import InputError
from .._base.fields import MASSLESS, Fields, Nodes
from .assembly import Assembler, matrix_sum
from .compat.fem import assemble_matrix, element_mass_matrix
from .forms import OptimalityForms
from .nodal import coordinates
from .statement import Statement

# The probing wave's constant, and its amplitude along each axis. They differ, so that no symmetry
# of a problem cancels the wave.
_WAVE_MEAN, _WAVE_AMPLITUDES = 0.7, np.array([1.0, 0.8, 0.6])
# The range of the random step, relative to 1 + |x|, from the first guess to a point where no
# derivative vanishes by chance. Longer steps may leave the range in which the forms are defined.
_PROBE_STEP = (0.01, 0.1)
# A derivative below this share of the largest is rounding. A larger value would freeze control
# nodes that have little effect; a smaller one would free some that have none.
_ROUNDING = 1e-12


class Box:
    """The bounding box of a mesh."""

    def __init__(self, mesh: Mesh) -> None:
        x = mesh.geometry.x
        box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        mesh.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        self._corner, self._sides = -box[0], box.sum(axis=0)
        self.extent = float(self._sides.max())

    def wave(self, function: fem.Function) -> Array:
        """A constant plus half a cosine along each axis, to excite all the smoothest modes."""
        x = coordinates(function)
        waves = np.cos(np.pi * (x - self._corner) / np.where(self._sides > 0, self._sides, 1.0))
        return _WAVE_MEAN + waves @ (_WAVE_AMPLITUDES * (self._sides > 0))


def state_nodes(
    statement: Statement, at: Assembler, box: Box, dirichlet_values: Array, fixed: Array
) -> Nodes:
    state = statement.forms.state
    lower, upper = statement.state_bounds.evaluate(np.ones_like(fixed))
    statement.state_bounds.check_dirichlet(lower, upper, dirichlet_values, fixed)
    lower[fixed], upper[fixed] = -np.inf, np.inf
    if total(at.comm, ~fixed) == 0:
        raise InputError("the Dirichlet conditions fix every state node: refine the mesh")
    return Nodes(
        mass=at.mass,
        scope=at.own(Scope()),
        comm=at.comm,
        dimension=state.function_space.mesh.topology.dim,
        jacobi_interval=_jacobi_interval(state),
        free=~fixed,
        lower=lower,
        upper=upper,
        wave=box.wave(state),
    )


def control_nodes(
    statement: Statement, at: Assembler, box: Box, state: Nodes, guess: Fields
) -> Nodes:
    forms, mass = statement.forms, state.mass
    if forms.control_mass:
        parts = [at.own(assemble_matrix(form)) for form in forms.control_mass]
        mass = matrix_sum(at, parts, add_diagonal=not forms.control_everywhere)
    touched = _touched(forms, at, mass, guess)
    if total(at.comm, touched) == 0:
        raise InputError("the control appears nowhere: its integrals are over empty sets or zero")
    lower, upper = statement.control_bounds.evaluate(touched)
    return Nodes(
        mass=mass,
        scope=at.own(Scope()),
        comm=at.comm,
        dimension=forms.control_dimension,
        jacobi_interval=_jacobi_interval(forms.control),
        free=touched,
        lower=lower,
        upper=upper,
        wave=state.wave if forms.same_element else box.wave(forms.control),
    )


def _touched(forms: OptimalityForms, at: Assembler, mass: PETSc.Mat, guess: Fields) -> Array:
    """The control nodes that matter: at a random point, objective or PDE change with them."""
    rng = np.random.default_rng(at.comm.rank)
    probe = Fields(*(x + (1 + np.abs(x)) * rng.uniform(*_PROBE_STEP, x.shape) for x in guess))
    at.move_to(probe)
    by_objective = forms.objective.gradient(at, forms.control)
    by_pde = times(at.matrix(forms.control_operator), probe.p, transpose=True)
    weights = diagonal_of(mass)
    has_mass = weights > MASSLESS * largest(at.comm, weights)
    # With a kink, a derivative that is zero here need not be zero elsewhere.
    touched = has_mass & (not forms.smooth)
    for gradient in (np.abs(by_objective), np.abs(by_pde)):
        # A node without mass matters if a facet integral takes the control's gradient. Without
        # such an integral, its derivative is rounding and need not be exactly zero.
        noise = np.where(has_mass, 0.0, _ROUNDING * largest(at.comm, np.nan_to_num(gradient)))
        touched |= ~(gradient <= noise)
    return touched


def _jacobi_interval(function: fem.Function) -> tuple[float, float]:
    """Wathen's bound: the element's eigenvalues enclose those of the assembled mass matrix."""
    mass = element_mass_matrix(function.function_space)
    root = np.sqrt(np.diag(mass))
    eigenvalues = np.linalg.eigvalsh(mass / np.outer(root, root))
    return float(eigenvalues[0]), float(eigenvalues[-1])
