"""Draws a well-posed, feasible problem from a seed, without calling the solver."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import ocp_saddle as ocp

from ..choices import RANGES, SOURCE, Range
from ..grids import Grid
from .discrete import Discrete, Statement
from .forms import LEFT, RIGHT, SIDES, UNITS, Forms
from .kinds import COEFFICIENTS, Kind, choose

# isort: split
from dolfinx import fem


@dataclass
class Drawn:
    """Points are (state, control), as for `Discrete`. x = origin + unit * pure number."""

    kind: Kind
    discrete: Discrete
    guess: np.ndarray
    feasible: np.ndarray
    origin: np.ndarray
    unit: np.ndarray


def draw(seed: int) -> Drawn:
    kind, rng = choose(seed), np.random.default_rng([seed, 1])
    structure, units = kind.structure, UNITS[kind.units]
    grid = draw_grid(structure.cells, structure.degree, kind.grid, units.length, rng)
    forms, span = Forms(kind, grid, rng), RANGES.get(structure.control, SOURCE)
    statement = Statement(None, forms.pde(), forms.state, forms.control, walls(forms))
    discrete = Discrete(statement)
    n, m = discrete.states, discrete.controls
    origin = np.repeat([units.origin, 0.0], [n, m])
    unit = np.repeat([units.state, units.control], [n, m])

    def point(control: Any) -> np.ndarray:
        return origin + unit * np.append(np.zeros(n), np.broadcast_to(control, m))

    def pure_state(x: np.ndarray) -> np.ndarray:
        return ((x - origin) / unit)[:n]

    control = span.middle + span.swing * wave(forms, structure.control_degree, 3)
    feasible = discrete.with_solved_state(point(control))
    state, resting = (
        pure_state(feasible),
        pure_state(discrete.with_solved_state(point(span.middle))),
    )
    reach = max(np.abs(state - resting).max(), 1e-2 * np.abs(state).max())

    target = fem.Function(forms.state.function_space)
    if structure.misfit == "compliance":
        statement.objective = forms.objective(target, resting.max(), span.middle)
    else:
        # Data for an inversion are nearly attainable; other targets are not, so bounds bind.
        noise, miss = 0.05, 0.2 if structure.control in COEFFICIENTS else 1.5
        errors = miss * wave(forms, structure.degree, 5) + noise * wave(forms, structure.degree, 40)
        target.x.array[:] = state + reach * errors
        statement.objective = forms.objective(target, reach, span.middle)

    if kind.bounds in ("control", "both"):
        statement.control_bounds = control_bounds(forms, span)
    if kind.bounds in ("state", "both"):
        statement.state_bounds = state_bounds(forms, feasible[:n], units.state * reach)

    guess = point(span.poor if kind.poor_guess else span.middle)
    if kind.start == "solved":
        guess = discrete.with_solved_state(guess)
    else:
        guess[:n] = 0.0 if kind.start == "zero" else units.origin + 0.2 * units.state
    discrete.write(guess)
    return Drawn(kind, discrete, guess, feasible, origin, unit)


def draw_grid(cells: str, degree: int, shape: str, length: float, rng: np.random.Generator) -> Grid:
    if cells in ("tetrahedron", "hexahedron"):
        counts = (4, 4, 6) if degree == 1 else (4, 2, 2)
    elif cells == "curved":
        counts = (6, 6)
    else:
        counts = (2 * int(rng.integers(5, 10) if degree == 1 else rng.integers(3, 5)),) * 2
    grading = 1.0
    if shape == "graded":
        grading = 1.3 if cells == "curved" else rng.uniform(2, 3)  # more folds a curved cell
    return Grid(
        cells,
        counts,
        length,
        bulge=0.06 * (shape == "warped" or cells == "curved"),
        grading=grading,
        aspect=10 ** -rng.uniform(1, 3) if shape == "stretched" else 1.0,
        last_group=SIDES,
    )


def wave(forms: Forms, degree: int, frequency: float) -> np.ndarray:
    """Random, but a function of x, so that it does not depend on the numbering of the nodes."""
    k, phase = frequency * forms.rng.uniform(0.7, 1.3, 3), forms.rng.uniform(0, 2 * np.pi, 2)
    if forms.kind.grid == "stretched":
        k[1] /= 5
    values = forms.grid.field(
        degree,
        lambda x: np.sin(k[0] * x[0] + phase[0]) * np.cos(k[1] * x[1] + k[2] * x[2] / 2 + phase[1]),
    ).x.array
    return values / np.abs(values).max()


def walls(forms: Forms) -> list[Any]:
    if forms.kind.walls == "none" or "penalty" in forms.structure.terms:
        return []
    pure = forms.grid.field(forms.structure.degree, forms.wall_values).x.array
    values = like(forms.state, forms.units.origin + forms.units.state * pure)
    groups = {"left": (LEFT,), "ends": (LEFT, RIGHT), "all": ()}[forms.kind.walls]
    return [ocp.dirichlet(forms.state, values, forms.grid.domain, *groups)]


def like(function: fem.Function, values: np.ndarray) -> fem.Function:
    result = fem.Function(function.function_space)
    result.x.array[:] = values
    return result


def control_bounds(forms: Forms, span: Range) -> tuple[Any, Any]:
    unit = forms.units.control
    if not forms.kind.varying_bounds:
        return unit * span.lower, unit * span.upper
    room = span.upper - span.middle - span.swing
    upper = span.upper - 0.45 * room * (1 + wave(forms, forms.structure.control_degree, 4))
    return unit * span.lower, like(forms.control, unit * upper)


def state_bounds(forms: Forms, feasible: np.ndarray, reach: float) -> tuple[Any, Any]:
    """Close around a state that an admissible control attains, with room inside."""
    margin = reach * forms.rng.uniform(0.02, 0.2)
    if forms.kind.varying_bounds:
        lower, upper = like(forms.state, feasible - margin), like(forms.state, feasible + margin)
    else:
        lower, upper = float(feasible.min() - margin), float(feasible.max() + margin)
    return [(lower, upper), (lower, upper), (None, upper), (lower, None)][forms.rng.integers(4)]
