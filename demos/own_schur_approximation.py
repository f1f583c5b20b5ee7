"""Replaces one Schur approximation by your own, here by an exact solve with the paper's choice.

For boundary observation the last Schur complement is S_2 = Q + alpha K M^-1 K. Pearson and Potschka
drop the boundary mass matrix Q, which leaves the inverse K^-1 M K^-1 / alpha.
"""

from typing import Any

from ocp_saddle import linalg
from ocp_saddle.forms import boundary_observation
from ocp_saddle.geometry import unit_square

ALPHA = 1e-2


def without_observation(blocks: Any) -> linalg.Inverse:
    """Called for each new matrix. It must give a fixed symmetric positive definite operator."""
    return linalg.Scaled(1 / ALPHA, linalg.Sandwich(linalg.Cholesky(blocks.K), blocks.mass))


problem = boundary_observation.build(unit_square(1 / 32), alpha=ALPHA)

# explain() gives each block a name. The blocks that you do not name keep their approximations.
schur = {"state": without_observation}
problem.explain(schur=schur)
result = problem.solve(schur=schur, verbose=True)
