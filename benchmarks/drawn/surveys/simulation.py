"""A survey's experiments in NumPy and pure numbers. All is analytic, for the complex step.

    du/dt - div(k exp(log-k) grad u) + R u + u^3 = source + load + the wells

The right face loses film u, and the left is held at level lift exp(-decay (t + y)). The initial
value is level height exp(-4 (x - centre)^2). All of that acts on the first component alone, but
for the diffusion, the reaction R, and a solid's wells and clamped face.
"""

import numpy as np

from ..assembly import NoStateError
from ..fits.simulation import Elements
from ..grids import Grid
from .kinds import Structure

Values = dict[str, np.ndarray]  # of the parameters, by batch and entry
WELLS = 2
SLANT = (0.8, -0.6)  # the direction of a force on a solid
LAME = 0.4  # both of a solid's constants, over its modulus
STORED_DIFFUSION, EXCHANGE = 0.05, 4.0


class Simulation:
    """Draws the experiments' data. Arrays of states are by batch, experiment, step and entry."""

    def __init__(self, structure: Structure, grid: Grid, rng: np.random.Generator) -> None:
        self._structure, count = structure, structure.experiments
        self.width = 1 if structure.physics == "diffusion" else 2
        self._build(Elements(grid), grid.length, grid.dim)
        self.times = np.array([0.0, 1.0])
        if structure.transient:
            self.times = np.append(0, rng.uniform(0.04, 0.12, rng.integers(4, 7)).cumsum())
        self.wells = self.scatter(WELLS, rng)
        self.levels = np.append(1.0, rng.uniform(-1, 1, count - 1))
        self.loads = rng.uniform(-2, 2, (count, 1)) * self.x[:, 0]
        self.films = rng.uniform(0.3, 3, count) if structure.films_differ else np.ones(count)
        # Factors of the wells' strengths, by experiment, step and well.
        self.patterns = np.ones((count, len(self.times), WELLS))
        if count > 1:
            steps = len(self.times) if structure.transient else 1
            self.patterns *= rng.uniform(-1.5, 1.5, (count, steps, WELLS))
        direction = SLANT if structure.physics == "solid" else np.eye(self.width)[0]
        self._injection = np.kron(self.locate(self.wells)[1], direction)

    def scatter(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points that are spread along x."""
        points = rng.uniform(0.05, 0.95, (count, self.x.shape[1]))
        points[:, 0] = (np.arange(count) + points[:, 0]) / count * 0.9 + 0.1
        return points

    def locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each point, and the values there of all basis functions."""
        first = self._cells[:, 0]
        offsets = points[:, None] - self.x[first]
        values = np.eye(len(self.x))[first] + np.einsum("pca,can->pcn", offsets, self._gradients)
        cells = values.min(axis=2).argmax(axis=1)
        return cells, values[np.arange(len(points)), cells]

    def states(self, p: Values) -> np.ndarray:
        """With the initial value as step 0."""
        s, first, held = self._structure, self._first, self._held
        p = {name: value[:, None] for name, value in p.items()}  # an axis for the experiments
        films = (p["film"] * self.films[:, None])[..., None]
        K = np.tensordot(self._moduli(p, self._centres), self._stiffness, 1)
        K = K + self._reaction + films * self._film
        load = (p["source"] + self.loads) @ self.mass @ first
        bump = p["height"] * np.exp(-4 * (self.x[:, 0] - p["centre"]) ** 2)
        found = [(self.levels[:, None] * bump) @ first + p["stored"] @ np.roll(first, 1, axis=1)]
        y = self.x[:, 1:].sum(axis=1)
        for n, tau in enumerate(np.diff(self.times), 1):
            storage = s.transient / tau * self._storage
            rates = p["rates"] * p["schedule"][..., WELLS * (n - 1) : WELLS * n]
            b = load + found[-1] @ storage + (rates * self.patterns[:, n]) @ self._injection
            wall = p["lift"] * np.exp(-p["decay"] * (s.transient * self.times[n] + y))
            A = np.where(held[:, None], np.eye(len(held)), K + storage)
            found.append(self._solve(A, np.where(held, (self.levels[:, None] * wall) @ first, b)))
        return np.stack(found, axis=2)

    def read(self, name: str, points: np.ndarray, states: np.ndarray, p: Values) -> np.ndarray:
        """By batch, experiment, step and point. A total is like one point."""
        if name == "total":
            rows = (self._moduli(p, self._left_centres) * self._left_shares) @ self._fluxes[:, 0, 0]
            return states @ rows[:, None, :, None]
        cells, values = self.locate(points)
        return (
            states @ ((values if name == "sensors" else self._gradients[cells, 0]) @ self._first).T
        )

    def loss(self, name: str, states: np.ndarray, p: Values) -> np.ndarray:
        """Summed over the experiments, by batch."""
        losses = p["film"] * (self.films @ (states @ self._film.sum(axis=0)))
        return (
            losses[:, -1:] if name == "final-loss" else losses[:, 1:] @ np.diff(self.times)[:, None]
        )

    def _build(self, e: Elements, length: float, dim: int) -> None:
        physics, I = self._structure.physics, np.eye(self.width)
        self.x, self._cells, self._gradients = e.x / length, e.cells, e.gradients * length
        self.mass, self._volumes = e.mass / length**dim, e.volumes / length**dim
        self.laplacian = np.einsum("c,cam,can->mn", self._volumes, *[self._gradients] * 2)
        self._centres = np.eye(len(e.x))[e.cells].mean(axis=1)
        self._first = np.kron(np.eye(len(e.x)), I[0])  # from nodes to the first component's entries
        self._left_centres = self._centres * e.on["left"] * (dim + 1) / dim  # of cells that touch
        self._left_shares = e.shares["left"] / length ** (dim - 1)
        self._film = self._first.T @ e.face_mass["right"] @ self._first / length ** (dim - 1)
        self._held = np.kron(e.on["left"], I[0] + (physics == "solid")) > 0

        # By cell, component, axis and entry.
        G = np.einsum("can,ij->cianj", self._gradients, I).reshape(
            len(e.cells), self.width, dim, -1
        )
        if physics == "solid":
            self._fluxes = LAME * (G + G.swapaxes(1, 2) + np.einsum("cjjn,ia->cian", G, I))
        else:
            self._fluxes = G * np.array([1, STORED_DIFFUSION])[: self.width, None, None]
        self._stiffness = np.einsum("c,ciam,cian->cmn", self._volumes, G, self._fluxes)
        self._storage = np.kron(self.mass, I)
        R = EXCHANGE * (2 * I - 1) if physics == "exchange" else I
        self._reaction = np.kron(self.mass, R)

    def _moduli(self, p: Values, places: np.ndarray) -> np.ndarray:
        """`places` has the basis functions' values at one point of each cell."""
        return p["k"] * np.exp(p["log-k"] @ places.T)

    def _solve(self, A: np.ndarray, b: np.ndarray) -> np.ndarray:
        u = np.linalg.solve(A, b[..., None])
        if not self._structure.nonlinear:
            return u[..., 0]
        C = self._centres @ self._first
        tested = ~self._held[:, None] * C.T * self._volumes
        for _ in range(50):
            residual = A @ u + tested @ (C @ u) ** 3 - b[..., None]
            step = np.linalg.solve(A + tested @ (3 * (C @ u) ** 2 * C), residual)
            u = u - step
            if np.abs(step).max() <= 1e-12 * np.abs(u).max():
                return u[..., 0]
        raise NoStateError
