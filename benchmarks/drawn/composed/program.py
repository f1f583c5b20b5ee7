"""All steps of a sketch as one nonlinear program, in pure numbers and SciPy's matrices."""

from collections.abc import Iterator

import numpy as np
import ufl
from scipy import sparse

from ocp_saddle._discrete.compat.jit import compile_form

from ..assembly import matrix, newton
from .sketch import Control, Sketch, Unknown
from .step import Step

# isort: split
from dolfinx import fem


class Program:
    """x holds the states of steps 1 to N, then the controls, then the given values of step 0.

    `index[name][n, node, component]` is a place in x. Each state has an equation in the row of the
    same number. Functional 0 is the smooth part of the objective, and the others are constrained.
    """

    def __init__(self, sketch: Sketch) -> None:
        self.sketch, self._step = sketch, Step(sketch)
        self._number()
        self._gathers = {n: self._gather(n) for n in sketch.steps}
        self._tie()
        self.sparsity = np.zeros(self.size)  # the weights of abs(x)
        for control in (c for c in sketch.controls if c.sparsity):
            mass = self._lumped_mass(control.degree, control.lever.place)
            weights = control.sparsity * np.diff(sketch.times)[:, None, None] * mass[:, None]
            np.add.at(self.sparsity, self.index[control.name][1:], weights)
        self._probes = self._probe()

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        sketch = self.sketch
        lower, upper = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for unknown in (*sketch.fields, *sketch.controls):
            for side, profile in ((lower, unknown.lower), (upper, unknown.upper)):
                for n in sketch.steps if profile else ():
                    side[self.index[unknown.name][n]] = profile.at(
                        self.nodes(unknown), sketch.times[n]
                    )
        lower[~self.moves], upper[~self.moves] = -np.inf, np.inf
        return lower, upper

    def nodes(self, unknown: Unknown) -> np.ndarray:
        return self.sketch.grid.nodes(max(unknown.degree, 0))

    def first_guess(self) -> np.ndarray:
        x = np.zeros(self.size)
        for part in self.sketch.fields:
            if part.initial:
                x[self.index[part.name][0]] = part.initial.at(self.nodes(part), 0.0)
        for control in self.sketch.controls:
            x[self.index[control.name]] = control.guess
        return x

    def objective(self, x: np.ndarray) -> float:
        return self.value(x, 0) + float(self.sparsity @ np.abs(x))

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return np.array([self.value(x, k + 1) for k in range(len(self.sketch.limits))])

    def value(self, x: np.ndarray, k: int) -> float:
        total = sum(self._step.value(self._factors(n, {k: 1.0})) for n, _ in self._visit(x))
        weights, errors = self._sensor_errors(x)
        return total + (k == 0) * float(weights @ errors**2) / 2

    def gradient(self, x: np.ndarray, k: int) -> np.ndarray:
        total = sum(G.T @ self._step.gradient(self._factors(n, {k: 1})) for n, G in self._visit(x))
        weights, errors = self._sensor_errors(x)
        return total + (k == 0) * (self._probes.T @ (weights * errors))

    def residual(self, x: np.ndarray) -> np.ndarray:
        total = sum(self._rows[n] @ self._step.residual() for n, _ in self._visit(x))
        return total + self._ties @ x - self._prescribed

    def jacobian(self, x: np.ndarray) -> sparse.csr_matrix:
        return sum(
            (self._rows[n] @ self._step.jacobian() @ G for n, G in self._visit(x)), self._ties
        )

    def hessian(self, x: np.ndarray, mix: np.ndarray, adjoint: np.ndarray) -> sparse.csr_matrix:
        """Of mix . functionals + adjoint . residual."""
        weights, _ = self._sensor_errors(x)
        total = self._probes.T @ self._probes.multiply(mix[0] * weights[:, None])
        for n, G in self._visit(x):
            factors = self._factors(n, dict(enumerate(mix)))
            total = total + G.T @ self._step.hessian(factors, self._rows[n].T @ adjoint) @ G
        return sparse.csr_matrix(total)

    def with_solved_state(self, x: np.ndarray, first: int = 0) -> np.ndarray:
        """Solve for the states from `first` on."""
        if first == self.states:
            return x.copy()
        part = slice(first, self.states)
        return newton(
            x, lambda x: self.residual(x)[part], lambda x: self.jacobian(x)[part, part], part
        )

    def _visit(self, x: np.ndarray) -> Iterator[tuple[int, sparse.csr_matrix]]:
        for n, gather in self._gathers.items():
            self._step.load(n, gather @ x)
            yield n, gather

    def _factors(self, n: int, mix: dict[int, float]) -> np.ndarray:
        times, step = self.sketch.times, self._step
        return np.array(
            [
                mix.get(k, 0) * (n == len(times) - 1 if term.is_final else times[n] - times[n - 1])
                for k, term in zip(step.owners, step.integrals, strict=True)
            ]
        )

    def _number(self) -> None:
        sketch, self.size, self.index = self.sketch, 0, {}
        count = len(sketch.steps)

        def take(unknown: Unknown, steps: int) -> np.ndarray:
            nodes = self.nodes(unknown).shape[1]
            shape = (steps, nodes if unknown.degree >= 0 else 1, unknown.width)
            places = self.size + np.arange(np.prod(shape)).reshape(shape)
            self.size += places.size
            return np.broadcast_to(places, (count, nodes, unknown.width))

        later = {part.name: take(part, count) for part in sketch.fields}
        self.own_states = self.size  # the rest stand for squared norms
        later |= {part.name: take(part, count) for part in self._step.fields[len(later) :]}
        self.states = self.size
        later |= {c.name: take(c, 1 if c.is_steady else count) for c in sketch.controls}
        initial = [later[c.name] for c in sketch.controls if c.lever.role == "initial"]
        for unknown in (*self._step.fields, *sketch.controls):
            if isinstance(unknown, Control) and unknown.is_steady:
                first = later[unknown.name]
            else:
                first = initial[0] if initial and unknown is sketch.driven else take(unknown, 1)
            self.index[unknown.name] = np.concatenate([first[:1], later[unknown.name]])
        self.moves = np.arange(self.size) < self.states
        for c in sketch.controls:
            acts = slice(None) if c.is_constant else sketch.grid.lies_in(c.lever.place, c.degree)
            self.moves[later[c.name][:, acts]] = True

    def _gather(self, n: int) -> sparse.csr_matrix:
        """From x to the step's Function."""
        step, places = self._step, np.empty(self._step.size, dtype=int)
        for (unknown, age, i), entries in zip(step.parts, step.entries, strict=True):
            places[entries] = self.index[unknown.name][n - age, :, i]
        rows = np.arange(step.size)
        return sparse.csr_matrix((np.ones(step.size), (rows, places)), (step.size, self.size))

    def _tie(self) -> None:
        """Dirichlet conditions and a zero mean take the place of some of the PDE's rows."""
        sketch = self.sketch
        ties, self._prescribed = sparse.lil_matrix((self.states, self.size)), np.zeros(self.states)
        source = np.full(self.states, -2)  # the control that a state equals; -1 for a number
        for wall in sketch.walls:
            on = sketch.grid.lies_in(wall.place, wall.field.degree)
            part = slice(None) if wall.component is None else [wall.component]
            for n in sketch.steps:
                rows = self.index[wall.field.name][n][on][:, part]
                if isinstance(wall.value, Control):
                    source[rows], self._prescribed[rows] = self.index[wall.value.name][n][on], 0.0
                else:
                    values = wall.value.at(self.nodes(wall.field)[:, on], sketch.times[n])
                    source[rows], self._prescribed[rows] = -1, values
        governed = source == -2
        tied, steered = np.flatnonzero(~governed), np.flatnonzero(source >= 0)
        ties[tied, tied], ties[steered, source[steered]] = 1.0, -1.0
        for part in (part for part in sketch.fields if part.floats):
            for rows in self.index[part.name][1:, :, 0]:
                governed[rows[0]], ties[rows[0], rows] = False, self._lumped_mass(part.degree)
        self._ties, self._rows = ties.tocsr(), {}
        for n, gather in self._gathers.items():
            current = np.zeros(self.states)
            for part in self._step.fields:
                current[self.index[part.name][n]] = 1.0
            self._rows[n] = sparse.diags(current * governed) @ gather.T.tocsr()[: self.states]

    def _lumped_mass(self, degree: int, place: str = "domain") -> np.ndarray:
        space, size = self.sketch.grid.space(degree), self.sketch.grid.nodes(degree).shape[1]
        form = self.sketch.integral(ufl.TrialFunction(space) * ufl.TestFunction(space), place)
        mass = matrix(compile_form(form), size, size)
        diagonal = mass.diagonal() * self.sketch.grid.lies_in(place, degree)
        return diagonal * mass.sum() / diagonal.sum()

    def _probe(self) -> sparse.csr_matrix:
        """From x to the readings."""
        sensors = self.sketch.sensors
        if sensors is None:
            return sparse.csr_matrix((0, self.size))
        basis = fem.Function(self.sketch.grid.space(sensors.field.degree))
        columns = []
        for values in np.eye(len(basis.x.array)):
            basis.x.array[:] = values
            columns.append(basis.eval(sensors.points, sensors.cells).ravel())
        at_points = sparse.kron(np.transpose(columns), sparse.eye(sensors.field.width))
        whole = sparse.eye(self.size, format="csr")
        steps = self.index[sensors.field.name][1:]
        return sparse.vstack([at_points @ whole[places.ravel()] for places in steps], format="csr")

    def readings(self, x: np.ndarray) -> np.ndarray:
        return self._probes @ x

    def _sensor_errors(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sensors = self.sketch.sensors
        if sensors is None:
            return np.zeros(0), np.zeros(0)
        weights = sensors.weight * np.diff(self.sketch.times)[:, None, None]
        errors = np.nan_to_num(self.readings(x) - sensors.readings.ravel())
        return (weights * ~np.isnan(sensors.readings)).ravel(), errors
