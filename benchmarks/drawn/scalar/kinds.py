"""Which kind of problem each seed stands for.

A structure fixes the forms, and so costs a compilation. All other choices only change data.
"""

from dataclasses import dataclass

import numpy as np

from ..choices import picker

CONDUCTIVITIES = ("conductivity", "log-conductivity", "power-law")
COEFFICIENTS = (*CONDUCTIVITIES, "reaction", "film")


@dataclass(frozen=True)
class Structure:
    cells: str
    degree: int
    control: str
    control_degree: int
    cost: str
    observation: str
    misfit: str
    terms: tuple[str, ...] = ()  # of the PDE, besides diffusion, reaction and source

    @property
    def is_linear(self) -> bool:
        return self.control not in COEFFICIENTS and set(self.terms) <= {"convection", "penalty"}


STRUCTURES = (
    Structure("triangle", 1, "domain", 1, "L2", "domain", "square"),
    Structure("triangle", 1, "domain", 1, "TV", "domain", "square"),
    Structure("triangle", 1, "log-conductivity", 1, "H1", "domain", "square"),
    Structure("triangle", 1, "robin", 1, "L2", "domain", "square"),
    Structure("triangle", 1, "conductivity", 0, "L2", "domain", "square"),
    Structure("triangle", 1, "domain", 0, "L2", "domain", "squared-max", ("penalty",)),
    Structure("triangle", 1, "power-law", 1, "priced", "domain", "compliance"),
    Structure("triangle", 1, "subdomain", 1, "huber", "subdomain", "square", ("convection",)),
    Structure("triangle", 1, "neumann", 1, "L2", "boundary", "square"),
    Structure("triangle", 1, "domain", 1, "quartic", "domain", "huber", ("semilinear",)),
    Structure("triangle", 1, "reaction", 1, "H1", "subdomain", "square"),
    Structure("triangle", 1, "domain", 1, "L2", "boundary", "linear-term", ("quasilinear",)),
    Structure("triangle", 1, "conductivity", 1, "TV", "domain", "square", ("penalty",)),
    Structure("triangle", 1, "film", 0, "L2", "domain", "quartic", ("radiation",)),
    Structure("triangle", 2, "domain", 2, "L2", "subdomain", "square"),
    Structure("triangle", 2, "log-conductivity", 0, "L2", "domain", "huber"),
    Structure("triangle", 2, "neumann", 1, "H1", "domain", "quartic", ("convection", "semilinear")),
    Structure("triangle", 2, "subdomain", 0, "squared-max", "boundary", "square", ("penalty",)),
    Structure("curved", 2, "robin", 2, "L2", "domain", "linear-term"),
    Structure("quadrilateral", 1, "domain", 1, "H1", "domain", "huber", ("convection",)),
    Structure("quadrilateral", 1, "subdomain", 0, "L2", "domain", "square", ("exponential",)),
    Structure("quadrilateral", 1, "conductivity", 1, "H1", "boundary", "square"),
    Structure("quadrilateral", 1, "robin", 0, "huber", "subdomain", "square", ("quasilinear",)),
    Structure("quadrilateral", 1, "power-law", 0, "L2", "domain", "square"),
    Structure("quadrilateral", 2, "domain", 0, "quartic", "domain", "squared-max"),
    Structure("tetrahedron", 1, "domain", 1, "L2", "domain", "quartic"),
    Structure("tetrahedron", 1, "log-conductivity", 1, "TV", "domain", "square"),
    Structure("tetrahedron", 2, "neumann", 0, "L2", "subdomain", "square", ("radiation",)),
    Structure("hexahedron", 1, "subdomain", 1, "H1", "domain", "square", ("convection",)),
    Structure("hexahedron", 1, "reaction", 0, "L2", "domain", "linear-term"),
)


@dataclass(frozen=True)
class Kind:
    structure: Structure
    grid: str
    operator: str
    walls: str  # where the state is prescribed
    has_source: bool
    bounds: str
    varying_bounds: bool
    alpha: float
    units: str
    start: str  # of the state
    poor_guess: bool  # of the control

    def words(self) -> list[str]:
        s = self.structure
        return [
            f"{s.cells}-P{s.degree}",
            f"control={s.control}-P{s.control_degree}",
            f"cost={s.cost}",
            f"misfit={s.misfit}@{s.observation}",
            *s.terms,
            self.grid,
            self.operator,
            f"walls={self.walls}",
            *["source-free"] * (not self.has_source),
            f"bounds={self.bounds}" + "-varying" * self.varying_bounds,
            f"alpha={self.alpha:.0e}",
            f"units={self.units}",
            f"start={self.start}",
            *["poor-guess"] * self.poor_guess,
        ]


def choose(seed: int) -> Kind:
    pick = picker(np.random.default_rng([seed, 0]))
    structure = STRUCTURES[seed % len(STRUCTURES)]
    grid = pick("uniform", "uniform", "graded", "warped", "stretched")
    operator = pick("plain", "variable", "contrast", "anisotropic", "helmholtz")
    walls = pick("none", "left", "ends", "all")
    has_source = pick(True, False)
    bounds = pick("none", "control", "state", "both")

    if operator == "helmholtz" and not structure.is_linear:
        operator = "plain"  # a nonlinear PDE must be monotone, to have one solution
    if grid == "stretched" and operator in ("contrast", "anisotropic"):
        operator = "variable"  # together they leave the discrete problem fewer than six digits
    if walls == "all" and (
        grid == "stretched" or operator == "anisotropic" or structure.observation == "boundary"
    ):
        walls = "ends"  # otherwise the control hardly reaches what is observed
    if structure.control in ("neumann", "robin", "film") and walls in ("ends", "all"):
        walls = "left"
    if walls == "none" and ("penalty" in structure.terms or structure.control in CONDUCTIVITIES):
        walls = "ends"
    if structure.control in COEFFICIENTS:
        # Only a flow from end to end shows a coefficient without a source.
        has_source = walls != "ends" or structure.misfit == "compliance"
    if structure.control in COEFFICIENTS and structure.control != "log-conductivity":
        bounds = {"none": "control", "state": "both"}.get(bounds, bounds)

    return Kind(
        structure,
        grid,
        operator,
        walls,
        has_source,
        bounds,
        varying_bounds=pick(False, True) and bounds != "none",
        alpha=pick(1e-1, 1e-2, 1e-3, 1e-4, 1e-6),
        units=pick("one", "one", "one", "chip", "aquifer", "membrane"),
        start=pick("zero", "zero", "flat", "solved"),
        poor_guess=pick(False, True),
    )
