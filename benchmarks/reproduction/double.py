"""The double saddle-point system of the boundary observation, on the unit square."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

import numpy as np

from ocp_saddle import linalg
from ocp_saddle.forms import boundary_observation
from ocp_saddle.geometry import unit_square

from . import published
from .inner_settings import AS_PUBLISHED, SWEEPS, InnerSettings
from .internals import Assembled, PaperBlocks
from .rows import Row, row_of
from .stopping import solve_as_published
from .system import PRECONDITIONERS, System


def assemble(level: int) -> Assembled:
    return Assembled(boundary_observation.build(unit_square(2.0**-level), alpha=1.0))


def double_system(
    assembled: Assembled, alpha: float, inner: InnerSettings = AS_PUBLISHED
) -> AbstractContextManager[System]:
    def last_inverse(blocks: PaperBlocks) -> linalg.Inverse:
        """Of alpha L M^-1 L, which leaves the boundary mass matrix out of S_2."""
        L_inverse = linalg.AMG(blocks.K, inner.cycles, SWEEPS)
        return linalg.Scaled(1 / alpha, linalg.Sandwich(L_inverse, blocks.mass))

    return assembled.paper_system(alpha, 0.0, inner, replacements={"state": last_inverse})


def alpha_sweep(levels: Iterable[int], inner: InnerSettings = AS_PUBLISHED) -> Iterator[Row]:
    for level in levels:
        with assemble(level) as assembled:
            for column, alpha in enumerate(published.DOUBLE_ALPHAS):
                with double_system(assembled, alpha, inner) as system:
                    solutions = {name: solve_as_published(system, name) for name in PRECONDITIONERS}
                    reference = refined(system, solutions["pk"].x)
                    for name, solution in solutions.items():
                        yield {
                            "level": level,
                            "alpha": alpha,
                            "k": 2,
                            **row_of(solution, name, published.DOUBLE[name][level][column]),
                            "control_error": control_error(system, solution.x, reference),
                        }


def chebyshev_sweep(levels: Iterable[int], inner: InnerSettings = AS_PUBLISHED) -> Iterator[Row]:
    alpha = published.CHEBYSHEV_ALPHA
    for level in levels:
        with assemble(level) as assembled:
            for column, steps in enumerate(published.CHEBYSHEV_STEPS):
                with double_system(
                    assembled, alpha, replace(inner, chebyshev_steps=steps)
                ) as system:
                    for name in PRECONDITIONERS:
                        count = published.CHEBYSHEV[name][level][column]
                        case = {"level": level, "alpha": alpha, "k": 2, "chebyshev_steps": steps}
                        yield case | row_of(solve_as_published(system, name), name, count)


def refined(system: System, x: np.ndarray) -> np.ndarray:
    """A solution whose residual is a further 1e-5 below that of x."""
    correction, _ = system.solve(system.rhs - system.times(x), rtol=1e-5)
    return x + correction


def control_error(system: System, x: np.ndarray, reference: np.ndarray) -> float:
    """Relative, in L2: the first diagonal block is a multiple of the mass matrix."""
    is_control = np.arange(len(x)) < system.block_sizes[0]
    error, size = (
        f @ system.times(f) for f in ((x - reference) * is_control, reference * is_control)
    )
    return float(np.sqrt(error / size))
