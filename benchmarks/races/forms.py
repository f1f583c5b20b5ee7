"""What the hand-written methods need of DOLFINx."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl.algorithms import expand_derivatives

from ocp_saddle._discrete.compat.fem import set_dirichlet_values

from ..comparison.by_hand import Assembler


def derivative(form: ufl.Form, function: fem.Function) -> ufl.Form:
    return expand_derivatives(ufl.derivative(form, function))


def assembler(form: ufl.Form) -> Assembler | None:
    """None for a form that is zero."""
    return None if form.empty() else Assembler(form)


def mass_matrix(function: fem.Function) -> sparse.csr_matrix:
    space = function.function_space
    return Assembler(ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx)()


def factorise(matrix: sparse.spmatrix) -> Any:
    """SuperLU, told that the pattern is symmetric, which halves the fill of its default."""
    return splu(
        matrix.tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.01,
        options={"SymmetricMode": True},
    )


class Walls:
    """Dirichlet conditions as arrays. `values` is zero at the free unknowns."""

    def __init__(self, state: fem.Function, conditions: list[Any]) -> None:
        values = np.full(len(state.x.array), np.nan)
        for condition in conditions:
            set_dirichlet_values(values, condition)
        self.is_free, self.values = np.isnan(values), np.nan_to_num(values)


def triangles(function: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates of a scalar Function's nodes, and each triangle's nodes, corners first."""
    space = function.function_space
    nodes, dofs = space.tabulate_dof_coordinates()[:, :2], space.dofmap.list
    return nodes, np.reshape(getattr(dofs, "array", dofs), (-1, len(space.dofmap.cell_dofs(0))))


def sampling(function: fem.Function, points: np.ndarray) -> sparse.csr_matrix:
    """The matrix that evaluates a scalar Function of degree 1 or 2 on triangles at the points."""
    nodes, cells = triangles(function)
    to_barycentric = np.linalg.inv(np.insert(nodes[cells[:, :3]], 0, 1.0, axis=2))
    matrix = sparse.lil_matrix((len(points), len(nodes)))
    for row, point in enumerate(points):
        everywhere = np.append(1.0, point) @ to_barycentric
        cell = everywhere.min(axis=1).argmax()
        basis = b = everywhere[cell]
        if cells.shape[1] == 6:  # edge i lies opposite corner i
            basis = np.append(b * (2 * b - 1), 4 * np.roll(b, 1) * np.roll(b, 2))
        matrix[row, cells[cell]] = basis
    return matrix.tocsr()
