"""Inverses of the definite blocks: those that act like a mass matrix, and those of an H1 term."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from ... import linalg
from ..._base.fields import Nodes
from ..._pde.factors import Factors, quick_packages

# Half the least width of Chebyshev's interval, which for a diagonal mass matrix is one point.
_LEAST_WIDTH = 1e-3
# Cycles, and sweeps in each, for an H1 term. P_k loses more from a poor early block than they cost.
_STIFF_CYCLES, _STIFF_SWEEPS = 2, 2


@dataclass(frozen=True)
class Effort:
    """How accurately the blocks are inverted."""

    chebyshev_error: float = 0.01  # less costs products with the mass matrix, more costs iterations
    cycles: int = 1
    sweeps: int = 1
    factorise_operator: bool = False
    factorise_schur: bool = False
    factorise_root: bool = False  # the operator inside a squared norm


def chebyshev_steps(
    interval: tuple[float, float], effort: Effort
) -> tuple[int, tuple[float, float]]:
    """An odd number, which is definite even outside the interval; and the interval to use."""
    low, high = min(interval[0], 1 - _LEAST_WIDTH), max(interval[1], 1 + _LEAST_WIDTH)
    rate = np.arccosh((high + low) / (high - low))
    return int(np.ceil(np.arccosh(1 / effort.chebyshev_error) / rate)) | 1, (low, high)


def mass_inverse(
    matrix: PETSc.Mat, nodes: Nodes, effort: Effort, interval: tuple[float, float] | None = None
) -> linalg.Inverse:
    """Chebyshev-Jacobi steps, on the mass matrix's interval unless another is given."""
    return linalg.Chebyshev(matrix, *chebyshev_steps(interval or nodes.jacobi_interval, effort))


def stiff_inverse(matrix: PETSc.Mat, nodes: Nodes, effort: Effort) -> linalg.Inverse:
    if effort.factorise_operator:
        return Factors(matrix, True, quick_packages(nodes.dimension, matrix.getSize()[0]))
    return linalg.AMG(matrix, _STIFF_CYCLES, _STIFF_SWEEPS, dimension=nodes.dimension)
