"""The quadruple saddle-point system of the state constraints, on the unit disc."""

import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager

import numpy as np

from ocp_saddle.forms import state_constraints
from ocp_saddle.geometry import Domain

from . import published
from .inner_settings import AS_PUBLISHED, InnerSettings
from .internals import Assembled, domain_of_triangles
from .rows import Row, row_of
from .stopping import solve_as_published
from .system import PRECONDITIONERS, System

ACTIVE_RADIUS = 0.5
OUTER_ALPHA = 1e-6  # the paper names none; this one fits its counts
OUTER_TOLERANCE = 1e-10


def paper_disc(level: int) -> Domain:
    """Four triangles, refined `level` times with the new boundary nodes moved onto the circle."""
    points = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    domain = domain_of_triangles(points, np.array([[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 1]]))
    for _ in range(level):
        domain = domain.refine()
        _round_off(domain)
    return domain


def _round_off(domain: Domain) -> None:
    """A boundary of n equal sides has been halved: its midpoints lie at radius cos(pi / n)."""
    x = domain.mesh.geometry.x
    sides = len(domain.facets()) // 2
    radii = np.linalg.norm(x, axis=1)
    on_boundary = radii > np.cos(np.pi / sides) - 1e-12
    x[on_boundary] /= radii[on_boundary, None]


def assemble(level: int) -> Assembled:
    return Assembled(state_constraints.build(paper_disc(level), alpha=1.0))


def quadruple_system(
    assembled: Assembled, alpha: float, lam: float, inner: InnerSettings = AS_PUBLISHED
) -> AbstractContextManager[System]:
    active = np.linalg.norm(assembled.points, axis=1) <= ACTIVE_RADIUS + 1e-12
    return assembled.paper_system(alpha, lam, inner, active=active)


def parameter_sweep(levels: Iterable[int], inner: InnerSettings = AS_PUBLISHED) -> Iterator[Row]:
    for level in levels:
        with assemble(level) as assembled:
            for column, (lam, alpha) in enumerate(published.QUADRUPLE_CASES):
                with quadruple_system(assembled, alpha, lam, inner) as system:
                    for name in PRECONDITIONERS:
                        count = published.QUADRUPLE[name][level][column]
                        case = {"level": level, "alpha": alpha, "lambda": lam, "k": 4}
                        yield case | row_of(solve_as_published(system, name), name, count)


def outer_steps(levels: Iterable[int]) -> Iterator[Row]:
    for level in levels:
        problem = state_constraints.build(paper_disc(level), alpha=OUTER_ALPHA)
        began = time.perf_counter()
        result = problem.solve(lifted=True, preconditioner="direct", rtol=OUTER_TOLERANCE)
        yield {
            "level": level,
            "alpha": OUTER_ALPHA,
            "lambda": result.history[0].lam,
            "k": 4,
            "iterations": result.outer_iterations,
            "published": published.OUTER[level],
            "objective": result.objective,
            "seconds": time.perf_counter() - began,
        }
