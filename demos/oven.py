"""Goes to 3D, with bounds on control and state (forms/oven.py), and solves from coarse to fine.

To use more cores: mpiexec -n 2 python demos/oven.py
"""

import ocp_saddle as ocp
from ocp_saddle.forms import oven

# `build` is called on each mesh, and each optimum is the first guess for the next.
coarse = ocp.geometry.unit_cube(1 / 8)
result = ocp.solve_refined(oven.build, coarse, 1, parameters={"cap": 0.8}, verbose=True)

result.save("results/oven")  # open solution.vtu in ParaView
result.plot("oven.png")  # a slice through the middle
