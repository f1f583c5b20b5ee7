"""Draws a feasible fit from a seed, without calling the solver."""

from dataclasses import dataclass

import numpy as np

from ..grids import Grid
from .kinds import AMPLITUDES, MATERIALS, MODULI, Material, choose
from .simulation import STEP, Simulation

Generator = np.random.Generator


@dataclass
class Evaluation:
    """The misfits, whose squares sum to 2 J, and the constraints' values, with their Jacobians."""

    states: np.ndarray  # less the origin, by step, node and component
    misfits: np.ndarray
    misfit_jacobian: np.ndarray
    constraints: np.ndarray
    constraint_jacobian: np.ndarray

    @classmethod
    def from_steps(
        cls, states: np.ndarray, misfits: np.ndarray, constraints: list[np.ndarray]
    ) -> "Evaluation":
        """Row i of the misfits, and of each constraint, is from a complex step in x[i]."""
        values = np.hstack([misfits[:, :0], *constraints])
        return cls(
            states, misfits[0].real, misfits.imag.T / STEP, values[0].real, values.imag.T / STEP
        )


class Fit:
    """x holds the fitted parameters, then the mean of each floating field, in pure numbers.

    A parameter's value in SI units is origin + unit * x. The objective is in pure numbers too.
    """

    def __init__(self, seed: int) -> None:
        self.kind, rng = choose(seed), np.random.default_rng([seed, 1])
        self.structure = structure = self.kind.structure
        self.material = material = MATERIALS[self.kind.material]
        counts = (2 * int(rng.integers(4, 8)),) if structure.cells == "interval" else (4, 3)
        self.grid = Grid.shaped(structure.cells, counts, self.kind.grid, material.length)
        self.times = np.array([0.0, 1.0])
        if structure.transient:
            duration = material.capacity * material.length**2 / material.modulus
            self.times = duration * np.linspace(0, 1, rng.integers(5, 9))
        self.simulation = Simulation(structure, self.grid, self.times)

        floating = structure.patterns if structure.physics == "floating" else 0
        levels = [f"level {i}" for i in range(floating)]
        self.names, sizes = structure.fitted + levels, units(material)
        pure = {name: self._true_value(name, rng) for name in sizes}
        origins = dict.fromkeys(sizes, 0.0) | {"wall": material.origin}
        self.values = {name: origins[name] + sizes[name] * pure[name] for name in sizes}
        self.truth, self.origin, self.unit = (
            np.array([table[name] for name in self.names]) for table in (pure, origins, sizes)
        )
        self.guess = np.array([self._first_guess(name, pure[name], rng) for name in self.names])
        self.prior = np.zeros(len(self.names))  # the weights of the squares of x - guess
        self.prior[0] = 10 ** rng.uniform(-6, -3) * structure.has_prior

        # Constraints are measured on a specimen that differs a little from the one that is read.
        signs = rng.choice([-1, 1], len(self.names))
        self.feasible = self.truth * (1 + signs * rng.uniform(0.02, 0.06, len(self.names)))
        self._read(rng)
        self.bounds = self._draw_bounds(rng)
        self.limits, self.limit_sizes = self._draw_limits()

    def evaluate(self, x: np.ndarray) -> Evaluation:
        batch = x + 1j * STEP * np.eye(len(x))
        p, weights = self._parameters(batch), self.simulation.taus / self.times[-1]
        states = self.simulation.states(p)
        errors = self.observe @ (np.stack(states, axis=1) - self.data) / self.material.swing
        misfits = np.hstack(
            [
                (np.sqrt(weights)[:, None, None] * errors).reshape(len(x), -1),
                np.sqrt(self.prior) * (batch - self.guess),
            ]
        )
        measured = [self.simulation.measured(c, states, p) for c in self.structure.constraints]
        return Evaluation.from_steps(np.real(states)[:, 0], misfits, measured)

    def _parameters(self, batch: np.ndarray) -> dict[str, np.ndarray]:
        known = {name: np.full(len(batch), value) for name, value in self.values.items()}
        return known | dict(zip(self.names, (self.origin + self.unit * batch).T, strict=True))

    def _true_value(self, name: str, rng: Generator) -> float:
        structure, value = self.structure, rng.uniform(0.5, 1.5)
        is_absent = {
            "capacity": not structure.transient,
            "slope": not structure.nonlinear,
            "sink": structure.physics == "solid" and structure.nonlinear,
        }.get(name, name in AMPLITUDES and name not in (*structure.fitted, *structure.given))
        if name in ("length", "origin", "stiffness"):
            return 1.0
        return 0.0 if is_absent else 0.1 + 0.2 * value if name == "nu" else value

    def _first_guess(self, name: str, true: float, rng: Generator) -> float:
        if name in MODULI:
            return true * self.kind.guess_factor ** rng.choice([-1.0, 1.0])
        if name == "nu":
            return 0.3
        return 0.0 if self.kind.zero_amplitudes else 0.3

    def _read(self, rng: Generator) -> None:
        """Sets the noisy fields `data`, and `observe`, which takes a field to its readings."""
        e, swing = self.simulation.elements, self.material.swing
        if self.structure.misfit == "field":
            self.observe = np.linalg.cholesky(e.mass / e.mass.sum()).T
        else:
            # Sensors are spread over the cells, in an order that no numbering changes.
            order = np.lexsort(np.round(e.x[e.cells].mean(axis=1) / self.grid.length, 9).T)
            self.observe = np.zeros((5, len(e.x)))
            for row, cells in zip(self.observe, np.array_split(order, 5), strict=True):
                corners = e.cells[rng.choice(cells)]
                row[corners[np.lexsort(e.x[corners].T)]] = rng.dirichlet(np.ones(len(corners)))
            self.points = self.observe @ e.x
            self.observe /= np.sqrt(len(self.observe))
        states = np.real(self.simulation.states(self._parameters(self.truth[None])))[:, 0]
        ranks = np.argsort(np.lexsort(np.round(e.x / self.grid.length, 9).T))
        self.data = states + self.kind.noise * swing * rng.normal(size=states.shape)[:, ranks]

    def _draw_bounds(self, rng: Generator) -> np.ndarray:
        bounds = np.array([-np.inf, np.inf])[:, None] * np.ones(len(self.names))
        for i, name in enumerate(self.structure.fitted if self.kind.bounds != "none" else ()):
            bounds[0, i] = 0.01 if name in MODULI else 0.0
            if self.kind.bounds != "positive" or name == "nu":
                bounds[1, i] = 0.49 if name == "nu" else 20.0
        if self.kind.bounds == "tight":
            i = rng.integers(len(self.structure.fitted))
            bounds[int(self.feasible[i] < self.truth[i]), i] = (self.feasible + self.truth)[i] / 2
        return bounds

    def _draw_limits(self) -> tuple[np.ndarray, np.ndarray]:
        sides: list[str] = []
        for name in self.structure.constraints:
            sides += ["equal"] * self.structure.patterns if name == "level" else [self.kind.sides]
        return limits(self.evaluate(self.feasible), self.feasible, sides)


def limits(at: Evaluation, x: np.ndarray, sides: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Constraints' bounds that x meets, and how much each changes when all x change by |x|."""
    sizes = np.abs(at.constraint_jacobian) @ np.abs(x)
    margins = {
        "equal": (0.0, 0.0),
        "between": (-0.005, 0.005),
        "above": (-0.005, np.inf),
        "below": (-np.inf, 0.005),
    }
    return at.constraints + sizes * np.reshape([margins[s] for s in sides], (-1, 2)).T, sizes


def units(material: Material) -> dict[str, float]:
    """An ordinary size of each parameter. `sink` is a solid's elastic bed too."""
    L, k, swing = material.length, material.modulus, material.swing
    flux = k * swing / L
    return {
        **dict.fromkeys(("near", "far", "E", "stiffness"), k),
        **dict.fromkeys(("lift", "wall", "shift", "level 0", "level 1"), swing),
        **dict.fromkeys(("flux", "current", "pull", "press"), flux),
        "source": 8 * flux / L,
        "sink": 3 * k / L**2,
        "film": k / L,
        "capacity": material.capacity,
        "slope": 0.5 / swing,
        "nu": 1.0,
        "length": L,
        "origin": material.origin,
    }
