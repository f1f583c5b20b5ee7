"""Reads the facts for the plan off a problem. Both functions are collective."""

import numpy as np
from petsc4py import PETSc

from .._base.algebra import total
from .._base.fields import NO_BOUND
from .._plan.facts import Facts, Linearised
from .._plan.limits import Size
from ..linalg import amg_backend
from .derivatives import Linearisation
from .protocol import Problem
from .scales import Scales


def facts_of(problem: Problem) -> Facts:
    """The facts that need no matrix of the PDE."""
    control, state = problem.control, problem.state
    has_bound = np.isfinite(state.lower) | np.isfinite(state.upper)
    has_box = control.upper - control.lower < NO_BOUND
    is_one_field = control.layout.plain and not control.layout.parts[0].numbers
    return Facts(
        size=Size.of(state),
        steps=state.steps,
        operators=problem.operators,
        controls=control.count,
        linear_pde=problem.linear_pde,
        linear_quadratic=problem.linear_quadratic,
        plain_state=state.layout.plain and state.anatomy is None,
        plain_control=is_one_field and not control.coupled,
        thin_control=all(
            part.dimension < state.dimension or part.steps < state.steps
            for part in control.layout.parts
        ),
        bounded_control=control.bounded,
        boxed_control=total(state.comm, control.free & ~has_box) == 0,
        constant_controls=all(part.numbers for part in control.layout.parts),
        forms=problem.form_facts,
        bounded_state=total(state.comm, has_bound & ~state.border) > 0,
        constraints=int(total(state.comm, state.border)),
        sensors=state.sensors,
        multigrid="BoomerAMG" if amg_backend() == "hypre" else "GAMG (this PETSc has no hypre)",
        options=PETSc.Options().getAll(),
    )


def linearised_facts(derivatives: Linearisation, scales: Scales) -> Linearised:
    H_ff, H_uu = derivatives.H_ff, derivatives.H_uu
    return Linearised(
        admits_state_last=admits_state_last(derivatives),
        same_element=derivatives.same_element,
        regular=scales.regular,
        curved=H_uu.without_pde is not H_uu or derivatives.H_fu is not None,
        stiff_control=H_ff.stiff,
        stiff_state=H_uu.stiff,
    )


def admits_state_last(derivatives: Linearisation) -> bool:
    """Whether S_1 = B A_f^-1 B^T is a weighted mass matrix at every step, and definite."""
    control, state, H_ff = derivatives.control, derivatives.state, derivatives.H_ff
    convex = derivatives.linear_quadratic and derivatives.evidently_convex
    if not convex or H_ff.stiff or control.bounded or np.ndim(H_ff.boost):
        return False
    unreached = state.free & (derivatives.reach(H_ff.diagonal, control.free) <= 0)
    costless = control.free & (H_ff.diagonal <= 0)
    return total(state.comm, [np.sum(unreached), np.sum(costless)]) == 0
