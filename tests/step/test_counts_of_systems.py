"""Iterations per solve, to 1e-6, stay low and flat for systems, for time and for the terms."""

from functools import partial

import numpy as np
import pytest

from benchmarks.comparison import counted
from ocp_saddle.geometry import unit_square

KINDS = {
    "stokes": partial(counted.flow, bounded=False),
    "elasticity": partial(counted.elasticity, bounded=False),
    "heat from the boundary": partial(counted.heat, steps=10, on_boundary=True, final=False),
    "a constraint": partial(counted.poisson, term="Constraint"),
}


@pytest.mark.parametrize("kind", KINDS)
def test_counts(kind):
    for alpha in (1e-2, 1e-6):
        problems = (KINDS[kind](unit_square(1 / cells), alpha) for cells in (8, 24))
        results = [problem.solve(petsc_options={"ksp_rtol": 1e-6}) for problem in problems]
        coarse, fine = (np.mean(result.inner_iterations) for result in results)
        assert fine <= min(40, 1.5 * coarse + 3), alpha
