"""The control nodes that matter: at a random point, the problem changes with them."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._base.algebra import TINY, Array, largest, times, total
from ..._base.fields import MASSLESS, Fields
from ..analysis.added_unknowns import Structure
from ..analysis.data import Data
from ..forms.assembly import Assembler
from ..forms.statement import Statement
from ..spaces.pieces import global_entries
from .arrangement import ADJOINT, Arrangement

# The range of the random step, relative to a size, from the first guess to a point where no
# derivative vanishes by chance. Longer steps may leave the range in which the forms are defined.
_PROBE_STEP = (0.01, 0.1)
# The sizes of a control x. The later ones serve where 1 is so large in the user's units that a
# function such as exp(-rate t) underflows.
_SIZES: tuple[Callable[[Array], Array], ...] = (
    lambda x: 1 + np.abs(x),
    lambda x: np.abs(x) + (x == 0),
    np.abs,
)


def touched(
    statement: Statement,
    at: Assembler,
    data: Data,
    structure: Structure,
    arrangement: Arrangement,
    masses: list[Array],
) -> Array:
    """`masses` has the diagonal of each part's mass matrix. Twins are left out."""
    layout, comm = arrangement.control, at.comm
    result, has_mass = np.zeros((2, layout.sizes[0]), dtype=bool)
    controls = range(len(arrangement.units.controls))
    for index in controls:
        own, heavy = layout.by_step(result, index), layout.by_step(has_mass, index)
        heavy[:] = masses[index] > MASSLESS * largest(comm, masses[index])
        # With a kink, a derivative that is zero at a probe need not be zero elsewhere.
        own |= heavy & (not statement.forms.smooth)
        own |= data.prices[index] > 0 if index in data.prices else False
        if index in structure.transfers:
            read = np.concatenate(comm.allgather(np.unique(structure.transfers[index].indices)))
            numbers = np.arange(own.shape[1])
            if not layout.parts[index].numbers:
                numbers = global_entries(statement.unknowns.controls[index].space)[: own.shape[1]]
            own |= np.isin(numbers, read)
    for size in _SIZES:
        for gradient in _gradients(statement, at, data, structure, arrangement, size):
            for index in controls:
                own, heavy, slope = (layout.by_step(x, index) for x in (result, has_mass, gradient))
                # A node without mass matters if a facet integral takes the control's gradient.
                # Without such an integral, its derivative is rounding and need not be exactly zero.
                noise = TINY * largest(comm, np.nan_to_num(np.abs(slope)))
                own |= ~(np.abs(slope) <= np.where(heavy, 0.0, noise))
            if total(comm, ~result) == 0:
                return result
        if total(comm, has_mass & ~result) == 0:
            break
    return result


def _gradients(
    statement: Statement,
    at: Assembler,
    data: Data,
    structure: Structure,
    arrangement: Arrangement,
    size: Callable[[Array], Array],
) -> Iterator[Array]:
    """By the controls: of the PDE, whose matrices are needed anyway, then of each functional."""
    rng, forms = np.random.default_rng(at.comm.rank), statement.forms
    guess = (
        arrangement.joined_controls(data.controls),
        arrangement.joined_state(data.state),
        arrangement.joined_state(data.adjoint, ADJOINT),
    )
    sizes = size(guess[0]), *map(_SIZES[0], guess[1:])
    probe = Fields(
        *(x + s * rng.uniform(*_PROBE_STEP, x.shape) for x, s in zip(guess, sizes, strict=True))
    )
    of_pde = arrangement.zeros()
    for step in arrangement.visit(probe):
        weights = probe.p[arrangement.state.entries(step - 1)]
        if (formulas := statement.dirichlet_formulas) is not None:
            for slot, effect in formulas.gradient(at, weights):
                arrangement.add(of_pde, slot, effect, 1.0)
        for operator in forms.operators:
            if operator.columns and (operator.columns.lag or operator.columns.control is not None):
                effect = times(at.matrix(operator), weights, transpose=True)
                arrangement.add(of_pde, operator.columns, effect, 1.0)
    yield of_pde.f
    functionals = [forms.objective, *(c.functional for c in structure.constraints)]
    gradients = [arrangement.zeros() for _ in functionals]
    for _ in arrangement.visit(probe):
        for functional, gradient in zip(functionals, gradients, strict=True):
            functional.add_gradient(at, arrangement.add, gradient, 1.0)
    yield from (gradient.f for gradient in gradients)
