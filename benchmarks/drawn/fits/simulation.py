"""Linear finite elements on intervals and triangles, in NumPy alone.

Every function is analytic and takes a batch of complex arguments, so a complex step gives exact
derivatives. A state is its difference from the origin, by batch, node and component.
"""

import numpy as np

from ..assembly import newton
from ..grids import FACES, Grid
from .kinds import Structure

STEP = 1e-30
Values = dict[str, np.ndarray]  # of the parameters in SI units, each with an entry for each batch


class Elements:
    def __init__(self, grid: Grid) -> None:
        self.x = grid.nodes(1)[: grid.dim].T * grid.length
        self.cells = np.array([grid.space(1).dofmap.cell_dofs(cell) for cell in grid.cells])
        corners = np.insert(self.x[self.cells], 0, 1.0, axis=2)
        self.volumes = np.abs(np.linalg.det(corners)) / grid.dim  # dim! for dim = 1 and 2
        self.is_far = self.x[self.cells, 0].mean(axis=1) > grid.length / 2
        self.gradients = np.zeros((len(self.cells), grid.dim, len(self.x)))
        np.put_along_axis(self.gradients, self.cells[:, None], np.linalg.inv(corners)[:, 1:], 2)
        self.mass = self._mass(self.cells, self.volumes)
        self.far_load = self._mass(self.cells, self.volumes * self.is_far).sum(axis=1)[:, None]

        # By face: its nodes, its mass matrix, and each cell's share of its length.
        self.on, self.face_mass, self.shares = {}, {}, {}
        for face in FACES[: 2 * grid.dim]:
            self.on[face] = on = grid.lies_in(face, 1)
            touching = on[self.cells].sum(axis=1) == grid.dim
            facets = np.array([cell[on[cell]] for cell in self.cells[touching]])
            edges = self.x[facets[:, 0]] - self.x[facets[:, -1]]
            lengths = np.linalg.norm(edges, axis=1) if grid.dim == 2 else np.ones(1)
            self.face_mass[face] = self._mass(facets, lengths)
            self.shares[face] = np.zeros(len(self.cells))
            self.shares[face][touching] = lengths

    def grad(self, u: np.ndarray) -> np.ndarray:
        """By batch, cell, component and axis."""
        return np.swapaxes(self.gradients @ u[:, None], 2, 3)

    def against_gradients(self, flux: np.ndarray) -> np.ndarray:
        """The integral of flux . grad(v), for each test function v."""
        weighted = self.volumes[:, None, None] * self.gradients
        return np.tensordot(flux, weighted, ([1, 3], [0, 1])).swapaxes(1, 2)

    def load(self, face: str) -> np.ndarray:
        return self.face_mass[face].sum(axis=1)[:, None]

    def _mass(self, simplices: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        n, mass = simplices.shape[1], np.zeros((len(self.x), len(self.x)))
        local = sizes[:, None, None] * (1 + np.eye(n)) / (n * (n + 1))
        np.add.at(mass, (simplices[:, :, None], simplices[:, None]), local)
        return mass


class Simulation:
    def __init__(self, structure: Structure, grid: Grid, times: np.ndarray) -> None:
        self._structure, self.elements, self.taus = structure, Elements(grid), np.diff(times)
        self.width = 2 if structure.physics == "solid" else structure.patterns

    def states(self, p: Values) -> list[np.ndarray]:
        """After each step. The batches may differ only in their imaginary parts."""
        real = {name: value[:1].real for name, value in p.items()}
        found = [np.zeros((len(p["length"]), len(self.elements.x), self.width), dtype=complex)]
        for tau in self.taus:
            u, K = self._solve(found[-1][:1].real, tau, real)
            defect = self._residual(u + 0 * found[-1], found[-1], tau, p).imag
            found.append(u - 1j * np.linalg.solve(K, defect.T).T.reshape(found[-1].shape))
        return found[1:]

    def measured(self, name: str, states: list[np.ndarray], p: Values) -> np.ndarray:
        """A constrained quantity, by batch and entry. A level has an entry for each pattern."""
        e, u = self.elements, states[-1]
        if name in ("loss", "final-loss"):
            losses = np.array([p["film"][:, None] * (e.load("right").T @ u)[:, 0] for u in states])
            return losses[-1] if name == "final-loss" else np.tensordot(self.taus, losses, 1)
        if name == "level":
            return (e.load("left").T @ u)[:, 0] + p["origin"][:, None] * e.load("left").sum()
        flux = self._flux(u, p)
        if name == "power":
            return (flux * e.grad(u))[:, :, 0].sum(axis=2) @ e.volumes[:, None]
        shares = e.shares["right"] if name == "force" else -e.shares["left"]
        return flux[:, :, 0, 0] @ shares[:, None]

    def _solve(self, old: np.ndarray, tau: float, p: Values) -> tuple[np.ndarray, np.ndarray]:
        """The state, and the Jacobian there."""

        def residual(u: np.ndarray) -> np.ndarray:
            return self._residual(u.reshape(old.shape), old, tau, p)[0]

        def jacobian(u: np.ndarray) -> np.ndarray:
            batch = (u + 1j * STEP * np.eye(len(u))).reshape(-1, *old.shape[1:])
            return self._residual(batch, old, tau, p).imag.T / STEP

        u = old.ravel()
        if self._structure.nonlinear:
            u = newton(u, residual, jacobian)
        K = jacobian(u)
        return (u - np.linalg.solve(K, residual(u))).reshape(old.shape), K

    def _flux(self, u: np.ndarray, p: Values) -> np.ndarray:
        e, G = self.elements, self.elements.grad(u)
        p = {name: value[:, None, None, None] for name, value in p.items()}
        if self._structure.physics != "solid":
            k = np.where(e.is_far[:, None, None], p["far"], p["near"])
            return k * np.exp(p["slope"] * u[:, e.cells].mean(axis=2)[..., None]) * G
        E, nu, I = p["E"], p["nu"], np.eye(2)
        mu, lam = E / (2 + 2 * nu), E * nu / ((1 + nu) * (1 - 2 * nu))
        if not self._structure.nonlinear:
            return mu * (G + G.swapaxes(2, 3)) + lam * (G * I).sum(axis=(2, 3), keepdims=True) * I
        F = I + G
        cofactors = F[..., ::-1, ::-1] * (2 * I - 1)
        J = (F * cofactors).sum(axis=(2, 3), keepdims=True) / 2
        return mu * F + (lam * np.log(J) - mu) * cofactors / J

    def _residual(self, u: np.ndarray, old: np.ndarray, tau: float, p: Values) -> np.ndarray:
        """By batch and row. A condition's row has the size of the row that it replaces."""
        e, physics = self.elements, self._structure.physics
        r = e.against_gradients(self._flux(u, p))
        p = {name: value[:, None, None] for name, value in p.items()}
        if physics == "conduction":
            r = r + e.mass @ (p["sink"] * u + p["capacity"] * (u - old) / tau)
            r = r + p["film"] * (e.face_mass["right"] @ u)
            r = r - p["source"] * e.far_load - p["flux"] * e.load("left")
            held = {"left": p["lift"] + p["wall"] - p["origin"]} if self._structure.has_wall else {}
        elif physics == "solid":
            traction = p["pull"] * [1, 0] + p["press"] * [0, 1]
            r = r + p["sink"] * (e.mass @ u) - traction * e.load("top")
            held = {"left": 0.0, "right": p["shift"] * [1, 0]}
        else:
            loads = np.hstack([e.load("right") - e.load("left"), e.load("top") - e.load("bottom")])
            r, held = r - p["current"] * loads[:, : self.width], {}
            levels = np.concatenate([p[f"level {i}"] for i in range(self.width)], axis=2)
            r[:, :1] = p["stiffness"] * (u.mean(axis=1, keepdims=True) - levels)
        for face, value in held.items():
            r[:, e.on[face]] = p["stiffness"] * (u[:, e.on[face]] - value)
        return r.reshape(len(r), -1)
