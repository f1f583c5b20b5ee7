"""Which kind of problem each seed stands for.

A structure fixes the forms, and so costs a compilation. All other choices only change data.
"""

from dataclasses import dataclass

import numpy as np

from ..choices import picker

CONSTANT = -1  # the degree of a control that is a fem.Constant
COEFFICIENTS = ("reaction", "modulus")
NONLINEAR = ("cubic", "species", "species-vector", "hyperelastic", "navier-stokes")
FLOWS = ("stokes", "brinkman", "navier-stokes")
SOLIDS = ("elastic", "hyperelastic", "thermoelastic")


@dataclass(frozen=True)
class Lever:
    """A control.

    role: a `load`; three `heaters`; Dirichlet data, as a `wall` or as its first component, a
        `slide`; a `reaction` or log-`modulus` coefficient; the `initial` value; or an `offset` of
        the data, which only the objective sees.
    cost: `none`, or some of `L2`, `H1`, `change`, `L1`, `prior` and `cubic-prior`, joined by +.
    """

    role: str
    place: str = "domain"
    degree: int = 1
    cost: str = "L2"
    steady: bool = False

    def __str__(self) -> str:
        space = "Constant" if self.degree == CONSTANT else f"P{self.degree}"
        return f"{'steady-' * self.steady}{self.role}@{self.place}-{space}({self.cost})"

    @property
    def costs(self) -> list[str]:
        return self.cost.split("+")


@dataclass(frozen=True)
class Structure:
    physics: str
    levers: tuple[Lever, ...]
    observed: tuple[str, ...] = ("domain",)  # places, `final`, `sensors`, `slope` or `all-fields`
    scheme: str = "steady"  # or `euler` or `crank-nicolson`
    constraints: tuple[str, ...] = ()
    cells: str = "triangle"
    degree: int = 1  # of the state; a flow's is always Taylor-Hood
    walls: tuple[str, ...] = ()  # those to choose from, if not all that the physics has

    @property
    def is_convex(self) -> bool:
        return not (
            self.physics in NONLINEAR
            or "variance" in self.constraints
            or any(c.role in COEFFICIENTS or "cubic-prior" in c.costs for c in self.levers)
        )


LOAD, HEATERS = Lever("load"), Lever("heaters", degree=CONSTANT)
FORCE, TRACTION = Lever("load", degree=2), Lever("load", "right")
FILM = Lever("reaction", "sides", CONSTANT)
INFLOW = Lever("wall", "left", 2, "L2+H1")
OPEN, ENCLOSED, LEFT = ("open",), ("enclosed",), ("left",)
EULER, MIDPOINT = "euler", "crank-nicolson"

SYSTEMS = (
    Structure("stokes", (FORCE,)),
    Structure("elastic", (Lever("load", "top"),)),
    Structure("heat", (Lever("wall", "right"),), walls=("left", "sides")),
    Structure("heat", (HEATERS, FILM), walls=LEFT),
    Structure("species", (LOAD,)),
    Structure("navier-stokes", (FORCE,)),
    Structure("stokes", (INFLOW,), ("far", "all-fields"), walls=OPEN),
    Structure("thermoelastic", (LOAD,)),
    Structure("hyperelastic", (TRACTION,)),
    Structure(
        "convection",
        (Lever("load", "near", 0), TRACTION, Lever("offset", degree=CONSTANT, cost="none")),
        cells="quadrilateral",
        walls=LEFT,
    ),
    Structure("cubic", (Lever("wall", "right", 2, "L2+H1"),), degree=2, walls=("left", "sides")),
    Structure("brinkman", (Lever("reaction", degree=0),)),
    Structure("navier-stokes", (Lever("slide", "top", 2),), ("domain", "slope"), walls=ENCLOSED),
    Structure("elastic", (LOAD,), cells="tetrahedron"),
    Structure(
        "elastic",
        (Lever("wall", "right", 2), Lever("load", "top", CONSTANT)),
        cells="quadrilateral",
        degree=2,
    ),
    Structure("species-vector", (LOAD, Lever("reaction", degree=CONSTANT)), ("far",)),
    Structure("navier-stokes", (Lever("load", "right", 2),), walls=OPEN),
    Structure("elastic", (Lever("modulus", cost="L2+H1"),), ("boundary",)),
    Structure("stokes", (LOAD,), cells="tetrahedron", walls=OPEN),
    Structure("heat", (Lever("wall", "right"), Lever("load", "near")), cells="hexahedron"),
)

TIME = (
    Structure("heat", (LOAD,), scheme=EULER),
    Structure("heat", (Lever("load", "boundary"),), ("final",), EULER, walls=("none",)),
    Structure("convection", (Lever("load", "near"),), ("domain", "final"), MIDPOINT),
    Structure("heat", (Lever("initial", cost="L2+H1"),), ("final",), EULER),
    Structure("cubic", (Lever("heaters", degree=CONSTANT, cost="L2+change"),), scheme=EULER),
    Structure("heat", (Lever("wall", "right"),), scheme=EULER, walls=("left", "sides")),
    Structure("heat", (Lever("modulus", cost="L2+H1", steady=True),), scheme=MIDPOINT),
    Structure("stokes", (LOAD,), scheme=EULER),
    Structure("species", (Lever("load", degree=0),), ("far", "final"), MIDPOINT),
    Structure(
        "cubic",
        (Lever("load", "right", cost="L2+change"), Lever("initial")),
        scheme=MIDPOINT,
        cells="quadrilateral",
        walls=("none", "left"),
    ),
    Structure("navier-stokes", (INFLOW,), scheme=EULER, walls=OPEN),
    Structure("thermoelastic", (TRACTION,), scheme=EULER),
    Structure(
        "heat",
        (Lever("load", "near", steady=True), FILM),
        scheme=EULER,
        cells="tetrahedron",
        walls=LEFT,
    ),
)

TERMS = (
    Structure("heat", (LOAD,), ("sensors",)),
    Structure("heat", (LOAD,), constraints=("budget", "mean")),
    Structure("heat", (Lever("load", degree=0, cost="L2+L1"),)),
    Structure("heat", (Lever("modulus", cost="prior"),), ("sensors",)),
    Structure("cubic", (Lever("load", cost="L2+L1"),), constraints=("energy", "variance")),
    Structure("convection", (Lever("load", "near", cost="L1"),), cells="quadrilateral"),
    Structure("stokes", (LOAD,), ("sensors",), constraints=("mean",)),
    Structure("heat", (Lever("load", cost="L2+L1"),), ("sensors",), EULER, ("budget",)),
    Structure("elastic", (Lever("load", "top", cost="L2+L1"),), constraints=("energy",)),
    Structure("convection", (Lever("initial", cost="prior"),), ("sensors",), EULER),
    Structure("brinkman", (Lever("reaction"),), ("domain", "slope"), constraints=("budget",)),
    Structure(
        "heat",
        (Lever("load", degree=2, cost="cubic-prior"), Lever("load", "right", 2, "L2+L1")),
        degree=2,
        walls=LEFT,
    ),
    Structure("species", (HEATERS,), scheme=MIDPOINT, constraints=("final-mean", "energy")),
    Structure(
        "heat",
        (Lever("load", cost="prior"),),
        ("sensors", "far"),
        constraints=("budget",),
        cells="hexahedron",
    ),
)

FAMILIES = {1000: SYSTEMS, 2000: TIME, 3000: TERMS}  # by their first seeds


@dataclass(frozen=True)
class Kind:
    structure: Structure
    grid: str
    walls: str
    bounds: str
    varying: bool  # whether bounds and Dirichlet values depend on place and time
    graded_steps: bool
    alpha: float
    units: str
    start: str  # of the state
    poor_guess: bool  # of the controls

    def words(self) -> list[str]:
        s = self.structure
        return [
            s.physics,
            f"{s.cells}-P{2 if s.physics in FLOWS else s.degree}",
            *[s.scheme + "-graded" * self.graded_steps] * (s.scheme != "steady"),
            *map(str, s.levers),
            f"misfit@{'+'.join(s.observed)}",
            *[f"constraint={name}" for name in s.constraints],
            self.grid,
            f"walls={self.walls}",
            f"bounds={self.bounds}",
            *["varying"] * self.varying,
            f"alpha={self.alpha:.0e}",
            f"units={self.units}",
            f"start={self.start}",
            *["poor-guess"] * self.poor_guess,
        ]


def choose(seed: int) -> Kind:
    pick = picker(np.random.default_rng([seed, 0]))
    family = FAMILIES[seed // 1000 * 1000]
    structure = family[seed % 1000 % len(family)]
    if structure.physics in FLOWS:
        walls = ("enclosed", "open")
    elif structure.physics in SOLIDS:
        walls = ("clamped", "rollers", "pinned")[: 3 if structure.cells != "tetrahedron" else 2]
    else:
        walls = ("none", "left", "ends", "boundary")
    return Kind(
        structure,
        grid=pick("uniform", "uniform", "graded", "warped"),
        walls=pick(*(structure.walls or walls)),
        bounds=pick("none", "control", "control", "state", "both"),
        varying=pick(False, True),
        graded_steps=pick(False, True),
        alpha=pick(1e-1, 1e-2, 1e-3, 1e-4, 1e-6),
        units=pick("one", "one", "SI"),
        start=pick("zero", "flat"),
        poor_guess=pick(False, False, True),
    )
