"""Draws a feasible survey from a seed, without calling the solver."""

import numpy as np

from ..fits.kinds import MATERIALS, Material
from ..fits.problems import Evaluation, Generator, limits
from ..fits.simulation import STEP
from ..grids import Grid
from .kinds import FIELDS, MODULI, choose
from .simulation import WELLS, Simulation, Values

POINTS = {"sensors": 5, "gauges": 3, "total": 1}
SMOOTHING = 0.05  # the square of a prior's length


class Survey:
    """x holds the entries of the fitted parameters, in pure numbers, as a Fit's does."""

    def __init__(self, seed: int) -> None:
        self.kind, rng = choose(seed), np.random.default_rng([seed, 1])
        self.structure = structure = self.kind.structure
        self.material = material = MATERIALS[self.kind.material]
        counts = (2 * int(rng.integers(4, 7)),) if structure.cells == "interval" else (4, 2)
        self.grid = Grid.shaped(structure.cells, counts, self.kind.grid, material.length)
        self.simulation = Simulation(structure, self.grid, rng)
        self.units = units(material, self.grid.dim, structure.transient)
        self.origins = dict.fromkeys(self.units, 0.0) | {"stored": material.origin}

        self.values = self._true_values(rng)
        self.names = [name for name in structure.fitted for _ in self.values[name]]
        self.origin, self.unit = (
            np.array([table[name] for name in self.names]) for table in (self.origins, self.units)
        )
        self.truth = np.hstack([self.values[name] for name in structure.fitted])
        self.guess = np.hstack([self._first_guess(name, rng) for name in structure.fitted])
        self.prior = 10 ** rng.uniform(-4.5, -2.5, 1) * structure.has_prior

        # Constraints are measured on a specimen that differs a little from the one that is read.
        changes = {name: rng.choice([-1, 1]) * rng.uniform(0.02, 0.06) for name in structure.fitted}
        self.feasible = self.truth * (1 + np.array([changes[name] for name in self.names]))
        self._read(rng)
        self.bounds = self._draw_bounds(rng)
        sides = [self.kind.sides] * len(structure.constraints)
        self.limits, self.limit_sizes = limits(self.evaluate(self.feasible), self.feasible, sides)

    def split(self, x: np.ndarray) -> Values:
        """The entries of each fitted parameter, from the last axis."""
        return {name: x[..., np.array(self.names) == name] for name in self.structure.fitted}

    def evaluate(self, x: np.ndarray) -> Evaluation:
        simulation, structure, units = self.simulation, self.structure, self.units
        p = self._parameters(x + 1j * STEP * np.eye(len(x)))
        states = simulation.states(p)
        misfits = [
            np.sqrt(self.weights[name] * self._shares(name))
            * (self._readings(name, states, p) - self.readings[name])
            for name in structure.readings
        ]
        misfits += [np.sqrt(self.prior) * self._roughness(name, p) for name in structure.fitted]
        losses = [
            simulation.loss(name, states, p) * units["rates"] * units["time"] ** (name == "loss")
            for name in structure.constraints
        ]
        return Evaluation.from_steps(
            self.material.swing * states[0, :, 1:].real,
            np.hstack([misfit.reshape(len(x), -1) for misfit in misfits]),
            losses,
        )

    def is_logged(self, name: str) -> bool:
        return self.structure.has_logger and name != "total"

    def _parameters(self, batch: np.ndarray) -> Values:
        known = {name: np.tile(value, (len(batch), 1)) for name, value in self.values.items()}
        return known | self.split(batch)

    def _readings(self, name: str, states: np.ndarray, p: Values) -> np.ndarray:
        values, times = (
            self.simulation.read(name, self.points[name], states, p),
            self.simulation.times,
        )
        if not self.is_logged(name):
            return values[:, :, 1:]
        return (
            np.transpose([np.interp(self.clock, times, hat) for hat in np.eye(len(times))]) @ values
        )

    def _shares(self, name: str) -> np.ndarray:
        """How often each row of readings counts."""
        return np.ones(1) if self.is_logged(name) else np.diff(self.simulation.times)[:, None]

    def _roughness(self, name: str, p: Values) -> np.ndarray:
        """A vector whose square is the parameter's prior, over its weight."""
        s = self.simulation
        if name in FIELDS:
            operator = SMOOTHING * s.laplacian + s.mass
            return p[name] @ np.linalg.solve(np.linalg.cholesky(s.mass), operator).T
        if name == "schedule":
            return p[name] * np.sqrt(np.diff(s.times) / s.times[-1]).repeat(WELLS)
        return p[name][:, :0]

    def _true_values(self, rng: Generator) -> Values:
        x, fitted = self.simulation.x, self.structure.fitted
        values = {n: rng.uniform(0.5, 1.5, 1) for n in (*MODULI, "lift", "decay", "height")}
        values |= {"centre": rng.uniform(0.4, 0.7, 1), "rates": rng.uniform(0.5, 1.5, WELLS)}
        schedule = rng.uniform(0.3, 1.7, WELLS * (len(self.simulation.times) - 1))
        values["schedule"] = schedule ** ("schedule" in fitted)
        values["rates"] **= "schedule" not in fitted
        for name in FIELDS:
            wave = np.sin(x @ rng.uniform(2, 5, x.shape[1]) + rng.uniform(0, 6))
            values[name] = (0.3 + 0.7 * wave) * (name in fitted)
        return values

    def _first_guess(self, name: str, rng: Generator) -> np.ndarray:
        true = self.values[name]
        if name in MODULI:
            return true * self.kind.guess_factor ** rng.choice([-1.0, 1.0])
        if name in ("decay", "centre"):
            return np.full(1, 0.5)
        return np.full(len(true), 0.0 if self.kind.zero_amplitudes else 0.3)

    def _read(self, rng: Generator) -> None:
        """Sets the noisy `readings` and their `weights`. A weight of zero marks a missing one."""
        simulation, p = self.simulation, self._parameters(self.truth[None])
        self.clock = simulation.times[-1] * (np.arange(7) + rng.uniform(0, 1, 7)) / 7
        self.points = {name: simulation.scatter(count, rng) for name, count in POINTS.items()}
        states, self.readings, self.weights = simulation.states(p), {}, {}
        for name in self.structure.readings:
            exact = self._readings(name, states, p)[0]
            self.readings[name] = exact + self.kind.noise * rng.normal(size=exact.shape)
            weights = np.full(exact.shape, 0.1)
            if name != "total":
                weights = rng.uniform(0.2, 2, exact.shape)
                weights.flat[rng.integers(exact.size)] = 0.0
            self.weights[name] = weights / (np.ones(exact.shape) * self._shares(name)).sum()
        self.data = np.hstack([values.ravel() for values in self.readings.values()])

    def _draw_bounds(self, rng: Generator) -> np.ndarray:
        """All entries of a parameter have the same bounds."""
        pairs = dict.fromkeys(self.structure.fitted, (-np.inf, np.inf))
        if self.kind.bounds != "none":
            pairs = {
                n: (0.01 if n in MODULI else -3.0 if n in FIELDS else 0.0, 20.0) for n in pairs
            }
        if self.kind.bounds == "tight":
            name = self.structure.fitted[rng.integers(len(pairs))]
            true, feasible = self.values[name], self.split(self.feasible)[name]
            if name in FIELDS:  # a prior flattens the field, so only a deep cut is felt
                pairs[name] = (pairs[name][0], 0.6 * true.max() + 0.4 * true.min())
                self.feasible[np.array(self.names) == name] = feasible.clip(*pairs[name])
            elif feasible.max() < true.max():
                pairs[name] = (pairs[name][0], (feasible.max() + true.max()) / 2)
            else:
                pairs[name] = ((feasible.min() + true.min()) / 2, pairs[name][1])
        return np.transpose([pairs[name] for name in self.names])


def units(material: Material, dim: int, transient: bool) -> dict[str, float]:
    """The SI value of a pure 1, for each parameter and reading, and for time."""
    L, k, swing = material.length, material.modulus, material.swing
    time = material.capacity * L**2 / k if transient else 1.0
    return {
        **dict.fromkeys(("lift", "height", "stored", "sensors"), swing),
        **dict.fromkeys(("rates", "schedule", "total"), k * swing * L ** (dim - 2)),
        "k": k,
        "log-k": 1.0,
        "film": k / L,
        "source": k * swing / L**2,
        "decay": 1 / time if transient else 1 / L,
        "centre": L,
        "gauges": swing / L,
        "time": time,
    }
