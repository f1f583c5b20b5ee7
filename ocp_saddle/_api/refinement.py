"""Solves from coarse to fine."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from dolfinx import fem

from .._base.algebra import Array, log_stage
from .._base.errors import InputError
from .._base.parallel import on_any_rank
from .._discrete.spaces.values import owned, write
from .._io import checkpoint as _checkpoint
from ..geometry._domain import Domain, prolong
from ..geometry._refining.refinement import check_refinement
from .problem import ControlProblem
from .result import Result
from .running.restart import Restart
from .settings import Settings

# A coarse solution differs from the next by far more than this, so a tighter value would only
# cost coarse steps. A looser one would hand on active sets that have not settled.
_COARSE_RTOL = 1e-3


def solve_refined(
    build: Callable[..., ControlProblem],
    domain: Any,
    refinements: int,
    *,
    parameters: Mapping[str, Any] | None = None,
    **settings: Any,
) -> Result:
    """Solve `build(domain, **parameters)`, and again on each of `refinements` finer meshes.

    Each solve starts from the state, control, adjoint and active sets of the one before. The other
    keywords are those of `ControlProblem.solve`. The result is that of the finest mesh, except that
    `seconds` counts all solves.
    """
    chosen = Settings.of(settings)
    if not isinstance(domain, Domain):
        raise InputError("solve_refined needs a geometry.Domain: wrap a mesh as Domain(mesh)")
    check_refinement(domain.mesh, refinements)
    first = _checkpoint_level(chosen, domain, refinements)
    coarse, seconds, unread = None, 0.0, []
    for level in range(refinements + 1):
        domain = domain.refine() if level else domain
        if level < first:
            continue
        problem = build(domain, **(parameters or {}))
        if not isinstance(problem, ControlProblem):
            raise InputError(f"build must return a ControlProblem, not {type(problem).__name__}")
        rtol = chosen.rtol if level == refinements else max(chosen.rtol, _COARSE_RTOL)
        here = replace(chosen, rtol=rtol, resume=chosen.resume and level == first)
        start: Restart | None = coarse and _prolonged(coarse, problem, domain)
        coarse = outcome = None  # over many steps, their fields are large
        outcome = problem.runner.run(here, start, level, level < refinements)
        seconds += outcome.result.seconds
        unread.append(outcome.unread_options)
        if outcome.interrupted:
            break
        coarse = problem.runner.restart
    assert outcome is not None
    result, never_read = replace(outcome.result, seconds=seconds), frozenset.intersection(*unread)
    return replace(outcome, result=result, unread_options=never_read).result_or_raise()


def _checkpoint_level(settings: Settings, domain: Any, refinements: int) -> int:
    if not settings.resume or settings.checkpoint is None:
        return 0
    level = int(_checkpoint.read_scalars(settings.checkpoint, domain.mesh.comm).get("level", 0))
    if level > refinements:
        raise InputError(
            f"cannot resume from {settings.checkpoint}: it is from another mesh "
            f"(refined {level} times, not {refinements})"
        )
    return level


def _prolonged(coarse: Restart, problem: ControlProblem, domain: Any) -> Restart:
    fine = replace(
        Restart.empty(problem.runner.statement),
        lam=coarse.lam,
        refined=True,
        interior=coarse.interior,
        by_homotopy=coarse.by_homotopy,
        first_objective=coarse.first_objective,
    )
    if fine.fields.keys() != coarse.fields.keys() or (fine.times is None) != (coarse.times is None):
        raise InputError("build must give the same unknowns and constraints on every mesh")
    if fine.experiments != coarse.experiments:
        raise InputError("build must give the same number of experiments on every mesh")
    with log_stage("transfer"):
        for name, (space, values) in fine.fields.items():
            source, varies = coarse.fields[name].space, fine.by_experiment(name).shape[1] > 1
            rows = np.vstack(
                [
                    _at_times(own, coarse.times, fine.times) if varies else own[-1:]
                    for own in coarse.by_experiment(name)
                ]
            )
            if space is None:
                values[:] = rows
                continue
            if not on_any_rank(space.mesh.comm, rows.any()):  # as without bounds on the state
                continue
            before, after = fem.Function(source), fem.Function(space)
            for row, result in zip(rows, values, strict=True):
                prolong(domain, write(before, row), after)
                result[:] = owned(after)
    return fine


def _at_times(rows: Array, old: Any, new: Any) -> Array:
    """Interpolated linearly, from the steps of one grid to those of another."""
    places = np.interp(new[1:], old[-len(rows) :], np.arange(len(rows)))
    below = np.floor(places).astype(int)
    share = (places - below)[:, None]
    return (1 - share) * rows[below] + share * rows[np.minimum(below + 1, len(rows) - 1)]
