"""Adds convection. The operator is no longer symmetric, which changes nothing for the user.

The mathematics is in forms/convection.py. A copy of such a file, with your own forms in its
`build`, runs with `ocp-saddle solve FILE.py`.
"""

from ocp_saddle.forms import convection
from ocp_saddle.geometry import unit_square

problem = convection.build(unit_square(1 / 32), alpha=1e-2, diffusion=0.02)

# The adjoint equation, with the flow reversed, is derived. So is the preconditioner: see which.
problem.explain()
result = problem.solve(verbose=True)

# The best source lies upstream of the spot.
result.plot("convection.png")
