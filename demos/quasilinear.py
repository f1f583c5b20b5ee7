"""Makes the PDE nonlinear: -div((10^-p + 10^p u^2) grad u) = f, from forms/quasilinear.py.

A step that outruns its linearisation is shortened, or brought back to the PDE, until it lowers the
objective. No first guess is needed.
"""

import ocp_saddle as ocp
from ocp_saddle.forms import quasilinear

problem = quasilinear.build(ocp.geometry.unit_square(1 / 32), p=1)

# A solve that stops short raises an error, which carries what was reached.
try:
    problem.solve(max_outer=5, verbose=True)
except ocp.ConvergenceError as error:
    early = error.result

# Solving again goes on from there.
result = problem.solve(verbose=True)
result.plot("quasilinear.png")
