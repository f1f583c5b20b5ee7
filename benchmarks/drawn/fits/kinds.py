"""Which kind of fit each seed stands for.

A structure fixes the forms, and so costs a compilation. All other choices only change data.
"""

from dataclasses import dataclass

import numpy as np

from ..choices import picker

AMPLITUDES = ("lift", "wall", "source", "flux", "current", "shift", "pull", "press")
MODULI = ("near", "far", "capacity", "film", "E")  # positive, and known only by their order


@dataclass(frozen=True)
class Structure:
    """physics: `conduction` through two layers, whose conductivities are `near` and `far`; a
        `solid` in plane strain; or a `floating` potential for each pattern of currents.
    constants: the parameters to fit. Each entry is a Constant: a name, or a tuple for a vector.
    given: amplitudes that are known. An amplitude that is neither known nor fitted is zero.
    constraints: the heat's `inflow` on the left, its `loss` on the right or the `final-loss`; the
        `force` on the right; the `power` of the first pattern; the `level` of each potential.
    """

    physics: str
    constants: tuple[str | tuple[str, ...], ...]
    constraints: tuple[str, ...] = ()
    given: tuple[str, ...] = ()
    misfit: str = "points"  # or `field`
    cells: str = "triangle"
    nonlinear: bool = False
    transient: bool = False
    patterns: int = 1
    has_prior: bool = False

    @property
    def fitted(self) -> list[str]:
        return [name for group in self.constants for name in names(group)]

    @property
    def has_wall(self) -> bool:
        """Whether a conductor's left end has a prescribed temperature, in place of a flux."""
        return self.physics == "conduction" and "flux" not in (*self.fitted, *self.given)


def names(group: str | tuple[str, ...]) -> tuple[str, ...]:
    return (group,) if isinstance(group, str) else group


STRUCTURES = (
    Structure("conduction", ("near", "lift"), cells="interval"),
    Structure("solid", ("E", "nu"), ("force",), ("shift",), nonlinear=True),
    Structure("floating", ("far", "current"), ("level",), misfit="field"),
    Structure("conduction", (("near", "far"), "source"), ("inflow",)),
    Structure(
        "conduction",
        ("near", "capacity", "film"),
        given=("flux",),
        cells="interval",
        transient=True,
    ),
    Structure("solid", ("E", "shift", ("pull", "press")), ("force",)),
    Structure("floating", (("near", "far"),), ("power",), ("current",), patterns=2),
    Structure("conduction", ("near", "slope", "wall"), ("loss",), misfit="field", nonlinear=True),
    Structure(
        "conduction",
        (("far", "source"), "lift"),
        ("loss",),
        misfit="field",
        nonlinear=True,
        transient=True,
        has_prior=True,
    ),
    Structure("floating", ("near", "current"), ("level", "power"), patterns=2, has_prior=True),
    Structure(
        "conduction", ("far", "flux", "film"), ("final-loss",), cells="interval", transient=True
    ),
)


@dataclass(frozen=True)
class Material:
    """Ordinary sizes in SI units. The state is `origin` plus some multiple of `swing`."""

    length: float
    modulus: float
    swing: float
    origin: float = 0.0
    capacity: float = 1.0


CONDUCTORS = {
    "steel": Material(0.05, 15.0, 40.0, 293.15, 3.9e6),
    "silicon": Material(1e-3, 150.0, 2.0, 300.0, 1.6e6),
    "aquifer": Material(3e3, 1e-5, 2.0, 120.0, 1e-4),
    "gel": Material(1e-3, 2e-9, 1e-3),
}
ELECTRIC = {"tissue": Material(0.3, 0.2, 1e-2), "copper": Material(0.1, 6e7, 1e-4)}
STIFF = {"girder": Material(2.0, 2e11, 1e-3), "cantilever": Material(1e-4, 1.7e11, 1e-8)}
SOFT = {"rubber": Material(0.02, 1e6, 4e-3), "liver": Material(0.05, 3e3, 1e-2)}
MATERIALS = CONDUCTORS | ELECTRIC | STIFF | SOFT


@dataclass(frozen=True)
class Kind:
    structure: Structure
    material: str
    grid: str
    bounds: str  # `positive` and `wide` ones hold the true values, and `tight` ones cut one off
    sides: str  # of the constraints on a measured quantity
    noise: float  # of the readings, as a share of the state's swing
    weighted: bool  # whether the misfit is divided by the readings' variance, or left in SI units
    zero_amplitudes: bool  # in the first guess
    guess_factor: float  # between a modulus and its first guess
    start: str  # of the state

    def words(self) -> list[str]:
        s = self.structure
        return [
            "nonlinear-" * s.nonlinear + s.physics + f"x{s.patterns}" * (s.patterns > 1),
            s.cells,
            *["transient"] * s.transient,
            "fit=" + ",".join("+".join(names(group)) for group in s.constants),
            f"misfit={s.misfit}" + "-weighted" * self.weighted,
            *["prior"] * s.has_prior,
            *[f"constraint={c}" + f"-{self.sides}" * (c != "level") for c in s.constraints],
            self.grid,
            f"bounds={self.bounds}",
            f"noise={self.noise:g}",
            f"units={self.material}",
            f"start={self.start}",
            f"guess=x{self.guess_factor:g}",
            *["zero-amplitudes"] * self.zero_amplitudes,
        ]


def choose(seed: int) -> Kind:
    pick = picker(np.random.default_rng([seed, 0]))
    structure = STRUCTURES[seed % 1000 % len(STRUCTURES)]
    materials = {
        "conduction": CONDUCTORS,
        "floating": CONDUCTORS | ELECTRIC,
        "solid": SOFT if structure.nonlinear else STIFF | SOFT,
    }[structure.physics]
    return Kind(
        structure,
        material=pick(*materials),
        grid="uniform" if structure.cells == "interval" else pick("uniform", "graded", "warped"),
        bounds=pick("none", "none", "positive", "wide", "tight"),
        sides=pick("equal", "equal", "between", "above", "below"),
        noise=pick(0.0, 1e-3, 1e-2),
        weighted=pick(False, True),
        zero_amplitudes=pick(True, True, False),
        guess_factor=pick(1.5, 3.0, 3.0, 10.0),
        start=pick("zero", "origin"),
    )
