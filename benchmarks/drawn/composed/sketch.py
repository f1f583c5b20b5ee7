"""A problem in pure numbers, in words that the solver and the reference can both be given."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl

from ..choices import Numbers
from ..grids import Grid
from .kinds import CONSTANT, Kind, Lever


@dataclass
class Profile:
    """base + 4 y (1 - y) bulge + t rate, with an entry for each component."""

    base: np.ndarray
    bulge: Any = 0.0
    rate: Any = 0.0

    def at(self, x: np.ndarray, t: float) -> np.ndarray:
        return self.base + (4 * x[1] * (1 - x[1]))[:, None] * self.bulge + t * self.rate


@dataclass
class Table:
    """Values by step from 0, node and component."""

    times: np.ndarray
    values: np.ndarray

    def at(self, x: np.ndarray, t: float) -> np.ndarray:
        return self.values[np.searchsorted(self.times, t)]


@dataclass
class Unknown:
    """Its physical value is origin + unit * the pure number."""

    name: str
    degree: int
    components: int  # zero for a scalar
    unit: float = 1.0
    origin: float = 0.0
    lower: Profile | Table | None = None
    upper: Profile | Table | None = None

    @property
    def width(self) -> int:
        return max(self.components, 1)


@dataclass
class Field(Unknown):
    """A part of the state."""

    flux: float = 1.0  # the unit of its equation's flux
    evolves: bool = True
    floats: bool = False  # fixed only up to a constant
    initial: Profile | None = None


@dataclass
class Control(Unknown):
    lever: Lever = field(default_factory=lambda: Lever("load"))
    guess: float = 0.0
    sparsity: float = 0.0  # the weight of its L1 norm
    prior: float = 0.0  # the weight of its squared norm

    @property
    def is_steady(self) -> bool:
        return self.lever.steady or self.lever.role == "initial"

    @property
    def is_constant(self) -> bool:
        return self.degree == CONSTANT


@dataclass
class Wall:
    """A Dirichlet condition. The later one wins."""

    field: Field
    place: str
    value: Profile | Control
    component: int | None = None


@dataclass
class Sensors:
    field: Field
    points: np.ndarray  # physical, in three columns
    cells: np.ndarray
    readings: np.ndarray  # by step from 1, point and component
    weight: float


@dataclass
class Limit:
    """The bounds of a Constraint."""

    lower: float = -np.inf
    upper: float = np.inf
    unit: float = 1.0


@dataclass
class Integral:
    form: ufl.Form
    is_final: bool = False


@dataclass
class Symbols:
    """What forms are written in. All are in pure numbers."""

    values: dict[str, Any]  # of fields and controls
    tests: dict[str, Any]
    targets: dict[str, Any]
    supply: Any
    t: Any
    previous: Callable[[Any], Any]
    derivative: Callable[[Any], Any]


@dataclass
class Sketch:
    kind: Kind
    grid: Grid
    number: Numbers
    times: np.ndarray  # 0 and 1 for a steady problem
    fields: list[Field]
    controls: list[Control]
    walls: list[Wall]
    driven: Field  # by the controls
    observed: list[Field]
    targets: dict[str, np.ndarray]  # for each observed field, by step from 0, node and component
    supply: np.ndarray  # the strength of the source, by step from 0
    duration: float = 1.0  # the unit of time
    worth: float = 1.0  # the unit of the objective
    sensors: Sensors | None = None
    limits: list[Limit] = field(default_factory=list)

    @property
    def in_time(self) -> bool:
        return self.kind.structure.scheme != "steady"

    @property
    def steps(self) -> range:
        return range(1, len(self.times))

    def grad(self, expression: Any) -> Any:
        return self.number.named("length", self.grid.length) * ufl.grad(expression)

    def position(self) -> Any:
        return ufl.SpatialCoordinate(self.grid.mesh) / self.number.named("length", self.grid.length)

    def measure(self, place: str) -> ufl.Measure:
        return self.grid.measure(place, 2 * max(part.degree for part in self.fields))

    def integral(self, integrand: Any, place: str = "domain") -> ufl.Form:
        density = self.number.named(f"per {place}", 1 / self.grid.size(place))
        return density * integrand * self.measure(place)


def joined(components: list[Any], is_vector: bool) -> Any:
    return ufl.as_vector(components) if is_vector else components[0]
