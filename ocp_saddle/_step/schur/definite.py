"""Inverses of the definite blocks: those that act like a mass matrix, and those of an H1 term."""

from dataclasses import dataclass

from petsc4py import PETSc

from ... import linalg
from ..._base.fields import Nodes
from ..._pde.factors import Factors, quick_packages
from ...linalg._solvers import steps_for_error

# Cycles, and sweeps in each, for an H1 term. P_k loses more from a poor early block than they cost.
STIFF_CYCLES, STIFF_SWEEPS = 2, 2


@dataclass(frozen=True)
class Effort:
    """How accurately the blocks are inverted."""

    chebyshev_error: float = 0.01  # less costs products with the mass matrix, more costs iterations
    cycles: int = 1
    sweeps: int = 1
    factorise_operator: bool = False
    factorise_schur: bool = False
    factorise_root: bool = False  # the operator inside a squared norm


def mass_inverse(
    matrix: PETSc.Mat, nodes: Nodes, effort: Effort, interval: tuple[float, float] | None = None
) -> linalg.Inverse:
    """Chebyshev-Jacobi steps, on the mass matrix's interval unless another is given."""
    interval = interval or nodes.jacobi_interval
    return linalg.Chebyshev(matrix, *steps_for_error(interval, effort.chebyshev_error))


def stiff_inverse(matrix: PETSc.Mat, nodes: Nodes, effort: Effort) -> linalg.Inverse:
    if effort.factorise_operator:
        return Factors(matrix, True, quick_packages(nodes.dimension, matrix.getSize()[0]))
    return linalg.AMG(matrix, STIFF_CYCLES, STIFF_SWEEPS, dimension=nodes.dimension)
