"""The PDE and the objective of a drawn problem, written in pure numbers and scaled into units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

import ocp_saddle as ocp

from ..choices import Numbers
from ..grids import Grid
from .kinds import CONDUCTIVITIES, Kind

# isort: split
from dolfinx import fem

LEFT, RIGHT, SIDES = 1, 2, 3  # facet groups; cells are LEFT or RIGHT of the middle


@dataclass(frozen=True)
class Units:
    length: float = 1.0
    state: float = 1.0
    origin: float = 0.0  # of the state
    control: float = 1.0
    pde: float = 1.0  # of the integrand
    objective: float = 1.0  # of the integrand


UNITS = {
    "one": Units(),
    "chip": Units(length=0.02, state=50.0, origin=300.0, control=5e7, pde=5e7, objective=2500.0),
    "aquifer": Units(length=3e3, state=1e5, control=1e-12, pde=1e-11, objective=1e10),
    "membrane": Units(length=1e-4, state=1e-8, control=1e3, pde=1e3, objective=1e-16),
}


class Forms:
    """Only the structure may decide what is written here. The rest of the kind sets numbers."""

    def __init__(self, kind: Kind, grid: Grid, rng: np.random.Generator) -> None:
        self.kind, self.structure, self.grid, self.rng = kind, kind.structure, grid, rng
        self.units, self.number = UNITS[kind.units], Numbers(grid.domain.mesh)
        self.state = ocp.function(grid.domain, "u", self.structure.degree)
        self.control = ocp.function(grid.domain, "f", self.structure.control_degree)
        self.u = (self.state - self.number(self.units.origin)) * self.number(1 / self.units.state)
        self.f = self.control * self.number(1 / self.units.control)
        self.length = self.number(self.units.length)
        # Both ends, and the bulk, then weigh about the same however thin the domain is.
        self.per_side = self.number(grid.extent[1])
        degree = 2 * self.structure.degree
        self.dx, self.ds = grid.domain.dx(degree=degree), grid.domain.ds(degree=degree)

    def grad(self, expression: Any) -> Any:
        return self.length * ufl.grad(expression)

    def integral(self, integrand: Any, place: str) -> ufl.Form:
        if place in ("neumann", "film"):
            return self.length * integrand * self.ds(RIGHT)
        if place == "robin":
            return self.length * integrand * self.ds(RIGHT, SIDES)
        if place == "boundary":
            return self.per_side * integrand * self.ds
        return integrand * {"subdomain": self.dx(LEFT), "far": self.dx(RIGHT)}.get(place, self.dx)

    def wall_values(self, x: np.ndarray) -> np.ndarray:
        """A conductivity gets a flat state, or a straight one from end to end."""
        if self.structure.misfit == "compliance":
            return 0 * x[0]
        if self.kind.walls == "ends":
            return x[0]
        if self.structure.control in CONDUCTIVITIES:
            return 0.2 + 0 * x[0]
        return 0.2 + 0.1 * x[1] * (self.kind.grid != "stretched")

    def pde(self) -> ufl.Form:
        u, f, number, terms = self.u, self.f, self.number, self.structure.terms
        v = number(self.units.pde) * ufl.TestFunction(self.state.function_space)
        source = self.grid.field(1, lambda x: self.kind.has_source * (3 + 2 * x[0] * x[1]))
        bulk = ufl.dot(self.flux(), self.grad(v)) + (number(self.reaction()) * u - source) * v
        if "convection" in terms:
            wind = [number(self.rng.uniform(-8, 8)) for _ in range(2)]
            bulk += (wind[0] * self.grad(u)[0] + wind[1] * self.grad(u)[1]) * v
        if "semilinear" in terms:
            bulk += number(10 ** self.rng.uniform(0, 2)) * u**3 * v
        if "exponential" in terms:
            bulk += (ufl.exp(number(self.rng.uniform(1, 3)) * u) - 1) * v
        F = bulk * self.dx
        if "radiation" in terms:
            F += self.integral(number(self.rng.uniform(1, 10)) * u**3 * v, "boundary")
        if "penalty" in terms:
            F += self.penalty(v)
        place = self.structure.control
        if place in CONDUCTIVITIES:
            return F
        if place == "robin":
            load = number(10.0 ** self.rng.choice([0, 1, 3, 6, 9, 10])) * (u - f)
        elif place in ("reaction", "film"):
            load = 4 * f * u
        else:
            load = -number(2 if place == "neumann" else 10) * f
        return F + self.integral(load * v, place)

    def flux(self) -> Any:
        operator, rng, f = self.kind.operator, self.rng, self.f
        contrast = 10 ** rng.uniform(2, 6 if self.structure.is_linear else 4)
        layout = {
            "variable": lambda x: 1 + 3 * x[0] * x[1],
            "contrast": lambda x: np.where(x[0] < 0.49, 1, contrast),
        }.get(operator, lambda x: 1.0)
        kappa = self.grid.field(0, layout)
        kappa *= {
            "conductivity": f,
            "log-conductivity": ufl.exp(f),
            "power-law": 1e-3 + 0.999 * f**3,
        }.get(self.structure.control, 1)
        if "quasilinear" in self.structure.terms:
            kappa *= 1 + self.u**2
        # The conductivity is larger along one direction, which the mesh need not follow.
        excess = 10 ** rng.uniform(2, 6) if operator == "anisotropic" else 0.0
        angle = rng.choice([0.0, 0.3])
        along = [self.number(np.sqrt(excess) * part(angle)) for part in (np.sin, np.cos)]
        gradient = self.grad(self.u)
        direction = ufl.as_vector(along + [0] * (len(gradient) - 2))
        return kappa * (gradient + ufl.dot(direction, gradient) * direction)

    def reaction(self) -> float:
        if self.kind.operator == "helmholtz":
            return -(self.rng.uniform(4, 12) ** 2)
        return 2.0 if self.kind.walls == "none" else 0.0

    def penalty(self, v: Any) -> ufl.Form:
        """Dirichlet data by a Robin term, whose weight is zero away from the walls."""
        k = 10 ** self.rng.uniform(6, 10)
        data = self.grid.field(self.structure.degree, self.wall_values)
        term = self.length * (self.u - data) * v
        weights = {"left": (k, 0, 0), "ends": (k, k, 0), "all": (k, k, k)}[self.kind.walls]
        left, right, sides = (
            self.number(weight) * term * self.ds(group)
            for weight, group in zip(weights, (LEFT, RIGHT, SIDES), strict=True)
        )
        return left + right + sides

    def objective(self, target: fem.Function, reach: float, prior: float) -> ufl.Form:
        """`reach` is how far an ordinary control moves the state. The cost is least at `prior`."""
        unit, alpha = self.number(self.units.objective), self.number(self.kind.alpha)
        place = {"subdomain": "far"}.get(self.structure.observation, self.structure.observation)
        misfit = self.misfit((self.u - target) * self.number(1 / reach), alpha)
        cost = self.cost(self.f - self.number(prior), alpha)
        return self.integral(unit * misfit, place) + self.integral(
            unit * cost, self.structure.control
        )

    def misfit(self, error: Any, alpha: Any) -> Any:
        name, rng = self.structure.misfit, self.rng
        if name == "compliance":
            return error
        if name == "huber":
            width = self.number(10 ** rng.uniform(-2, -0.5))
            return ufl.sqrt(error**2 + width**2)
        if name == "squared-max":
            return (
                error**2 / 2 + self.number(10 ** rng.uniform(1, 4)) * ufl.max_value(error, 0) ** 2
            )
        if name == "linear-term":
            return error**2 / 2 + alpha * (error + 1)  # positive, so that J is far from zero
        return error**2 / 2 + (10 * error**4 if name == "quartic" else 0)

    def cost(self, f: Any, alpha: Any) -> Any:
        name, rng = self.structure.cost, self.rng
        if name == "L2":
            return alpha * f**2 / 2
        if name == "quartic":
            return alpha * (f**4 + f**2 / 100)
        if name == "huber":
            return alpha * (ufl.sqrt(f**2 + self.number(10 ** rng.uniform(-4, -1))) + f**2 / 100)
        if name == "squared-max":
            excess = ufl.max_value(f - 0.5, 0)
            return alpha * f**2 / 2 + self.number(10 ** rng.uniform(-1, 2)) * excess**2
        slope = ufl.dot(self.grad(f), self.grad(f))
        if name == "TV":
            return alpha * (ufl.sqrt(slope + self.number(10 ** rng.uniform(-3, -1))) + f**2 / 10)
        if name == "priced":
            return self.number(rng.uniform(0.5, 3)) * self.f + alpha * slope / 10
        return alpha * (f**2 + slope) / 2
