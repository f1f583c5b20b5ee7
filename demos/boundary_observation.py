"""The paper's inverse problem: find a source from what its state looks like on the boundary.

From J. W. Pearson and A. Potschka, "On Symmetric Positive Definite Preconditioners for Multiple
Saddle-Point Systems", section 4.1. The mathematics is in forms/boundary_observation.py.
"""

from ocp_saddle.forms import boundary_observation
from ocp_saddle.geometry import unit_square

domain = unit_square(1 / 32)

# The optimality system is a double saddle-point system in (control, adjoint, state). P_k uses the
# same three approximations as the block diagonal P_D, and needs about half as many iterations.
# A direct solver gives the cross-check.
results = {
    name: boundary_observation.build(domain, alpha=1e-2).solve(preconditioner=name, verbose=True)
    for name in ("pk", "diagonal", "direct")
}

# Many sources give the same boundary values. The cost picks the smallest, not the "true" one.
result = results["pk"]
result.plot("boundary_observation.png")
