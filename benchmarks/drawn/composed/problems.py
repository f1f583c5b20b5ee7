"""Draws a well-posed, feasible problem from a seed, without calling the solver."""

from dataclasses import dataclass

import numpy as np

from ..choices import RANGES, SOURCE, Numbers, Range
from ..grids import VOLUMES, Grid
from . import physics
from .kinds import COEFFICIENTS, CONSTANT, FLOWS, Kind, Lever, choose
from .program import Program
from .sketch import Control, Field, Limit, Profile, Sensors, Sketch, Table

Generator = np.random.Generator
SPANS = {"reaction": RANGES["reaction"], "modulus": RANGES["log-conductivity"]}
SPAN = Range(SOURCE.lower, SOURCE.upper, SOURCE.middle, SOURCE.swing, poor=1.5)
END = 0.5


@dataclass
class Drawn:
    seed: int
    sketch: Sketch
    program: Program
    feasible: np.ndarray


def draw(seed: int) -> Drawn:
    """Data and bounds are set around the state that an admissible control attains."""
    rng = np.random.default_rng([seed, 1])
    sketch = outline(choose(seed), rng)
    program, kind = Program(sketch), sketch.kind
    resting, feasible = program.first_guess(), program.first_guess()
    for control in sketch.controls:
        span, places = span_of(control.lever), program.index[control.name][1:]
        resting[places] = span.middle
        swing = wave(sketch, control, 3, rng)[1:]
        feasible[places] = span.middle + span.swing * swing / np.abs(swing).max()
        if control.is_constant:
            feasible[np.unique(places)] = span.middle + span.swing * rng.uniform(
                -1, 1, len(np.unique(places))
            )
        # Without these a coefficient could turn negative, or a cheap control grow without end.
        needs = control.lever.role == "reaction" or control.lever.cost == "L1"
        if needs or (
            kind.bounds in ("control", "both") and (control.name == "f" or rng.integers(3))
        ):
            bound_control(sketch, control, rng)
    resting, feasible = program.with_solved_state(resting), program.with_solved_state(feasible)

    def reach(part: Field) -> float:
        places = program.index[part.name][1:]
        return max(np.abs(feasible - resting)[places].max(), np.abs(feasible[places]).max() / 100)

    # Data for an inversion are nearly attainable; other targets are not, so bounds bind.
    miss = 0.2 if sketch.controls[0].lever.role in (*COEFFICIENTS, "initial") else 1.0
    wanted = feasible.copy()
    for part in sketch.observed:
        places = program.index[part.name]
        errors = miss * wave(sketch, part, 5, rng) + 0.05 * wave(sketch, part, 40, rng)
        sketch.targets[part.name] = feasible[places] + reach(part) * errors
        sketch.number[f"per {part.name} reach"] = 1 / reach(part)
        wanted[places] = sketch.targets[part.name]
    if sensors := sketch.sensors:
        shape = sensors.readings.shape
        noise = 0.05 * reach(sensors.field) * rng.normal(size=shape)
        sensors.readings = program.readings(wanted).reshape(shape) + noise
        sensors.readings[rng.random(shape) < rng.choice([0, 0.2])] = np.nan
        sensors.weight = 1 / (len(sensors.points) * reach(sensors.field) ** 2)
    if kind.bounds in ("state", "both"):
        part = rng.choice([sketch.observed[0], *(p for p in sketch.fields if not p.floats)])
        bound_state(sketch, part, feasible[program.index[part.name]], reach(part), rng)
    for k, name in enumerate(kind.structure.constraints):
        value, other = (program.value(x, k + 1) for x in (feasible, resting))
        sketch.limits.append(limit(kind, name, value, abs(value - other), rng))
    return Drawn(seed, sketch, program, feasible)


def outline(kind: Kind, rng: Generator) -> Sketch:
    """All that does not depend on the PDE's solution."""
    structure, scales = kind.structure, physics.scales(kind)
    times = np.array([0.0, 1.0])
    if structure.scheme != "steady":
        times = END * np.linspace(0, 1, rng.integers(4, 9)) ** (1.8 if kind.graded_steps else 1)
    grid = Grid.shaped(structure.cells, cell_counts(kind, rng), kind.grid, scales.length)
    number, fields = Numbers(grid.mesh, 64), physics.fields(kind, grid.dim)
    physics.draw_coefficients(kind, number, rng)
    driven = fields[-1] if structure.physics == "thermoelastic" else fields[0]
    controls = [
        control(kind, name, lever, driven, grid, number, rng)
        for name, lever in zip("fgh", structure.levers, strict=False)
    ]
    observed = fields if "all-fields" in structure.observed else fields[:1]
    if structure.scheme != "steady" and structure.physics not in FLOWS:
        for part in fields:
            level = np.full(part.width, 0.4 * part.evolves)
            part.initial = Profile(level, level * kind.varying)
    sketch = Sketch(
        kind,
        grid,
        number,
        times,
        fields,
        controls,
        physics.walls(kind, fields, controls, rng),
        driven,
        observed,
        targets={
            p.name: np.zeros((len(times), len(grid.nodes(p.degree).T), p.width)) for p in observed
        },
        supply=rng.uniform(0.5, 1.5, len(times)),
        duration=scales.duration if structure.scheme != "steady" else 1.0,
        worth=scales.worth,
    )
    if "sensors" in structure.observed:
        sketch.sensors = place_sensors(sketch, rng)
    return sketch


def cell_counts(kind: Kind, rng: Generator) -> tuple[int, ...]:
    structure = kind.structure
    is_quadratic = structure.degree == 2 or structure.physics in FLOWS
    in_time = structure.scheme != "steady"
    if structure.cells in ("tetrahedron", "hexahedron"):
        return (2, 2, 2) if is_quadratic else (4, 3, 3 if in_time else 4)
    if is_quadratic:
        return (4, 3) if in_time else (2 * int(rng.integers(2, 5)), int(rng.integers(4, 8)))
    return (6, 6) if in_time else (2 * int(rng.integers(4, 8)), int(rng.integers(8, 15)))


def span_of(lever: Lever) -> Range:
    return SPANS.get(lever.role, SPAN)


def control(
    kind: Kind, name: str, lever: Lever, driven: Field, grid: Grid, number: Numbers, rng: Generator
) -> Control:
    span, role = span_of(lever), lever.role
    like_the_field = role in ("load", "wall", "initial")
    components = driven.components if like_the_field else 3 * (role == "heaters")
    found = Control(name, lever.degree, components, lever=lever)
    if role in ("wall", "slide", "initial", "offset"):
        found.unit, found.origin = driven.unit, driven.origin * (role != "offset")
    elif role != "modulus":
        found.unit = driven.flux / (grid.length if lever.place in VOLUMES else 1)
        found.unit /= driven.unit if role == "reaction" else 1
    found.guess = span.poor if kind.poor_guess else span.middle
    alpha = kind.alpha * (1 if name == "f" else 10 ** rng.uniform(-1, 1))
    number[f"{name} alpha"], number[f"{name} middle"] = alpha, span.middle
    if "L1" in lever.costs:
        found.sparsity = 10 ** rng.uniform(-2.5, -1)
    if "prior" in lever.cost:
        found.prior = alpha
    return found


def wave(sketch: Sketch, unknown: Field | Control, frequency: float, rng: Generator) -> np.ndarray:
    """Random, but a function of place and time, so that the nodes' numbering does not matter."""
    x, t = sketch.grid.nodes(max(unknown.degree, 0)), sketch.times[:, None]
    components = []
    for _ in range(unknown.width):
        k, phase = frequency * rng.uniform(0.7, 1.3, 3), rng.uniform(0, 2 * np.pi, 2)
        along = np.sin(k[0] * x[0] + phase[0] + 4 * t)
        components.append(along * np.cos(k[1] * x[1] + k[2] * x[2] / 2 + phase[1]))
    return np.stack(components, axis=-1)


def bound_control(sketch: Sketch, control: Control, rng: Generator) -> None:
    span, ones = span_of(control.lever), np.ones(control.width)
    room = span.upper - span.middle - span.swing
    control.lower, control.upper = Profile(span.lower * ones), Profile(span.upper * ones)
    if rng.integers(2):
        control.upper.base -= 0.3 * room * rng.random(control.width)
    if sketch.kind.varying:
        control.upper.bulge = -0.3 * room * (control.degree != CONSTANT)
        control.upper.rate = -0.3 * room / END * (sketch.in_time and not control.is_steady)


def bound_state(
    sketch: Sketch, part: Field, values: np.ndarray, reach: float, rng: Generator
) -> None:
    """Close around the feasible values, with room inside. A vector may be free but for one part."""
    varying, margin = sketch.kind.varying, np.full(part.width, reach * rng.uniform(0.02, 0.2))
    if part.components and not varying and rng.integers(2):
        margin[np.arange(part.width) != rng.integers(part.width)] = np.inf
    if np.isfinite(margin).all() and rng.integers(3) <= varying:
        lower, upper = (Table(sketch.times, values + side * margin) for side in (-1, 1))
    else:
        bulge, rate = 0.2 * reach * varying, 0.3 * reach * varying * sketch.in_time
        trend, x = Profile(np.zeros(part.width), bulge, rate), sketch.grid.nodes(part.degree)
        rest = np.concatenate([values[n] - trend.at(x, sketch.times[n]) for n in sketch.steps])
        lower = Profile(rest.min(axis=0) - margin, bulge, rate)
        upper = Profile(rest.max(axis=0) + margin, bulge, rate)
    sides = [(lower, upper), (lower, upper), (None, upper), (lower, None)]
    part.lower, part.upper = sides[rng.integers(4)]


def place_sensors(sketch: Sketch, rng: Generator) -> Sensors:
    """The first lies on a vertex, and the second on an edge."""
    grid, part, count = sketch.grid, sketch.observed[0], int(rng.integers(6, 40))
    vertices, dofmap = grid.nodes(1).T * grid.length, grid.space(1).dofmap
    corners = np.array([vertices[dofmap.cell_dofs(cell)] for cell in grid.cells])
    wanted = rng.random((count, 3)) * grid.length * (np.arange(3) < grid.dim)
    cells = np.linalg.norm(corners.mean(axis=1) - wanted[:, None], axis=2).argmin(axis=1)
    shares = rng.dirichlet(np.ones(corners.shape[1]), count)
    shares[:2] = 0.0
    shares[0, 0], shares[1, :2] = 1.0, 0.5
    points = np.einsum("pc,pcx->px", shares, corners[cells])
    readings = np.zeros((len(sketch.steps), count, part.width))
    return Sensors(part, points, cells.astype(np.int32), readings, weight=1.0)


def limit(kind: Kind, name: str, value: float, reach: float, rng: Generator) -> Limit:
    margin = reach * rng.uniform(0.02, 0.2)
    lower, upper = value - margin, value + margin
    choices = [(value, value), (lower, upper), (lower, np.inf), (-np.inf, upper)]
    # Only an upper bound on the energy is convex.
    sides = choices[-1 if name == "energy" else rng.integers(4)]
    return Limit(*sides, unit=10.0 ** rng.integers(-6, 7) if kind.units == "SI" else 1.0)
