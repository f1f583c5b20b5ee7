"""Meshes, fields and results for testing files and pictures without a solve."""

import traceback

from mpi4py import MPI  # first, for the DOLFINx wheel

# isort: split
import basix
import dolfinx
import numpy as np
import ufl

from ocp_saddle._api.result import Result
from ocp_saddle._base.records import Step
from ocp_saddle._discrete.compat.fem import system_space
from ocp_saddle._discrete.compat.io import lagrange_space
from ocp_saddle._discrete.compat.jit import safe_compilation
from ocp_saddle._discrete.compat.mesh import create_mesh

SHAPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


def box(shape, n=3, comm=MPI.COMM_WORLD):
    cell = getattr(dolfinx.mesh.CellType, shape)
    if shape in SHAPES[:2]:
        return dolfinx.mesh.create_unit_square(comm, n, n, cell)
    return dolfinx.mesh.create_unit_cube(comm, n, n, n, cell)


def curved_triangles():
    """Two second-order cells of the unit square, whose lower edge sags by 0.1."""
    corners = [[0, 0], [1, 0], [0, 1], [1, 1]]
    points = np.array([*corners, [0.5, 0.5], [0, 0.5], [0.5, -0.1], [0.5, 1], [1, 0.5]])
    cells = np.array([[0, 1, 2, 4, 5, 6], [1, 3, 2, 7, 4, 8]])
    with safe_compilation():
        return create_mesh(MPI.COMM_SELF, "triangle", 2, points, cells)


def space(mesh, element):
    """`element` is P1, P2, DG0 or DG1."""
    return lagrange_space(mesh, int(element[-1]), continuous=element.startswith("P"))


def field(V, formula=None):
    function = dolfinx.fem.Function(V)
    if formula is not None:
        function.x.array[:] = formula(V.tabulate_dof_coordinates().T)
    return function


def linear(x):
    return 1 + x[0] + 2 * x[1] + 4 * x[2]


def quadratic(x):
    return linear(x) + x[0] * x[1] - x[1] ** 2 + x[0] * x[2]


def nested_space(mesh):
    """((a quadratic vector, a linear scalar), a linear vector of four components)."""
    inner, last = (system_space(mesh, parts) for parts in ([(2, 2), (1, 0)], [(1, 4)]))
    mixed = getattr(ufl, "MixedElement", None) or basix.ufl.mixed_element
    create = getattr(dolfinx.fem, "functionspace", None) or dolfinx.fem.FunctionSpace
    with safe_compilation():
        return create(mesh, mixed([inner.ufl_element(), last.ufl_element()]))


def leaves(function):
    """The scalar components, in the order of UFL's indices."""
    parts = range(function.function_space.num_sub_spaces)
    return [leaf for i in parts for leaf in leaves(function.sub(i))] or [function]


def system_field(V, formula=linear, factor=1.0):
    """Component k is (k + 1) times `factor` times the formula. Only DOLFINx takes V apart here."""
    function = dolfinx.fem.Function(V)
    with safe_compilation():
        for k, leaf in enumerate(leaves(function), start=1):
            leaf.interpolate(lambda x, k=k: k * factor * formula(x))
    function.x.scatter_forward()
    return function


def result(mesh, state="P1", control="P1", control_formula=linear, **changes):
    U, F = space(mesh, state), space(mesh, control)
    formula = quadratic if state == "P2" else linear
    values = {
        "converged": True,
        "objective": 0.25,
        "residual": 1e-9,
        "message": "converged",
        "preconditioner": "pk",
        "amg": "gamg",
        "seconds": 1.0,
        "state": field(U, formula),
        "control": field(F, control_formula),
        "adjoint": field(U, lambda x: -formula(x)),
        "state_multiplier": field(U),
        "control_multiplier": field(F),
        "state_active": field(U, lambda x: np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.3),
        "control_active": field(F, lambda x: -1.0 * (x[0] < 0.3) * (control_formula(x) != 0)),
        "history": [Step(0.1**i, 1e-3**i, 0.25, 1, 2, (9 + i,), 0.1, i != 2) for i in (1, 2, 3)],
    }
    return Result(**values | changes)


def system_snapshot(W, spaces_or_shapes, factor=1.0):
    """The keywords of a Snapshot, with a control for each space, and a Constant for each shape."""

    def controls(scale, formula=linear):
        return [
            dolfinx.fem.Constant(W.mesh, np.full(V, scale))
            if isinstance(V, tuple)
            else system_field(V, formula, scale)
            for V in spaces_or_shapes
        ]

    def active(V):
        function = dolfinx.fem.Function(V)
        function.x.array[:] = system_field(V, lambda x: 1.0 * (x[0] < 0.4)).x.array > 0.5
        return function

    return {
        "state": system_field(W, linear, factor),
        "adjoint": system_field(W, linear, -factor),
        "state_multiplier": system_field(W, linear, 3 * factor),
        "state_active": active(W),
        "control": controls(5 * factor),
        "control_multiplier": controls(7 * factor),
        "control_active": controls(0.0),
    }


def run_or_abort(function, *args):
    """A failed assertion on one rank must not leave the others waiting."""
    try:
        function(*args)
    except BaseException:
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)
