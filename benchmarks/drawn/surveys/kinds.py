"""Which kind of survey each seed stands for. A structure fixes the forms, as it does for a fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..choices import picker
from ..fits.kinds import CONDUCTORS, ELECTRIC, SOFT, STIFF

FIELDS = ("log-k", "source", "stored")  # each has a value at every node, and a prior
MODULI = ("k", "film")


@dataclass(frozen=True)
class Structure:
    """physics: `diffusion`; an `exchange` between a mobile and a stored field; or a `solid`.
    fitted: the modulus `k`, or the field `log-k` that varies it; the `film` on the right; a
        `source` field; the wells' `rates`, or their `schedule` in time; the `lift` and `decay` of
        the Dirichlet value; the initial value's `height` and `centre`, or its `stored` field.
    readings: `sensors` of the state, `gauges` of its derivative, and the `total` flux on the left.
    constraints: the `loss` on the right, or the `final-loss`.
    """

    physics: str
    fitted: tuple[str, ...]
    readings: tuple[str, ...]
    constraints: tuple[str, ...] = ()
    experiments: int = 1
    cells: str = "triangle"
    transient: bool = False
    has_logger: bool = False  # points are read on a clock of their own
    nonlinear: bool = False
    films_differ: bool = False  # so that experiments cannot share an operator

    @property
    def has_prior(self) -> bool:
        return any(name in (*FIELDS, "schedule") for name in self.fitted)


SENSORS, GAUGES, TOTAL = ("sensors",), ("gauges",), ("total",)
ROD: dict[str, Any] = {"cells": "interval", "transient": True}
STRUCTURES = (
    Structure("diffusion", ("k", "film", "lift"), SENSORS + TOTAL, experiments=3),
    Structure("diffusion", ("k", "rates"), SENSORS, ("loss",), has_logger=True, **ROD),
    Structure("solid", ("k", "rates"), GAUGES + TOTAL, ("loss",), experiments=2),
    Structure(
        "diffusion",
        ("lift", "decay", "height", "centre"),
        SENSORS + GAUGES,
        experiments=2,
        has_logger=True,
        nonlinear=True,
        **ROD,
    ),
    Structure("diffusion", ("log-k",), SENSORS + TOTAL, ("loss",), experiments=3),
    Structure("exchange", ("stored",), SENSORS, ("final-loss",), has_logger=True, **ROD),
    Structure(
        "diffusion", ("source", "lift", "decay"), SENSORS + GAUGES, experiments=2, films_differ=True
    ),
    Structure(
        "exchange",
        ("k", "height", "rates"),
        SENSORS + TOTAL,
        ("loss",),
        experiments=2,
        transient=True,
    ),
    Structure("diffusion", ("schedule", "film"), SENSORS + GAUGES, experiments=2, **ROD),
    Structure(
        "exchange",
        ("log-k", "stored", "decay"),
        SENSORS + TOTAL,
        experiments=2,
        has_logger=True,
        **ROD,
    ),
)


@dataclass(frozen=True)
class Kind:
    structure: Structure
    material: str
    grid: str
    bounds: str  # `wide` ones hold the true values, and `tight` ones cut some off
    sides: str  # of the constraints
    noise: float  # of the readings, in pure numbers
    weighted: bool  # whether the misfit is divided by the readings' variance, or left in SI units
    zero_amplitudes: bool  # in the first guess
    guess_factor: float  # between a modulus and its first guess

    def words(self) -> list[str]:
        s = self.structure
        return [
            "nonlinear-" * s.nonlinear + s.physics,
            s.cells,
            *["transient"] * s.transient,
            f"experiments={s.experiments}" + "-films" * s.films_differ,
            "fit=" + ",".join(s.fitted),
            "read=" + ",".join(s.readings) + "-weighted" * self.weighted,
            *["logger"] * s.has_logger,
            *[f"constraint={name}-{self.sides}" for name in s.constraints],
            self.grid,
            f"bounds={self.bounds}",
            f"noise={self.noise:g}",
            f"units={self.material}",
            f"guess=x{self.guess_factor:g}",
            *["zero-amplitudes"] * self.zero_amplitudes,
        ]


def choose(seed: int) -> Kind:
    pick = picker(np.random.default_rng([seed, 0]))
    structure = STRUCTURES[seed % 1000 % len(STRUCTURES)]
    materials = CONDUCTORS if structure.transient else CONDUCTORS | ELECTRIC
    return Kind(
        structure,
        material=pick(*(STIFF | SOFT if structure.physics == "solid" else materials)),
        grid="uniform" if structure.cells == "interval" else pick("uniform", "graded", "warped"),
        bounds=pick("none", "none", "wide", "tight"),
        sides=pick("equal", "between", "above", "below"),
        noise=pick(0.0, 1e-3, 1e-2),
        weighted=pick(False, True),
        zero_amplitudes=pick(True, False),
        guess_factor=pick(1.5, 3.0, 10.0),
    )
