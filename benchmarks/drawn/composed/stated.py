"""A sketch as a user would state it: a ControlProblem in physical units.

Where the interface has several spellings, the seed picks one.
"""

from typing import Any

import numpy as np
import ufl

import ocp_saddle as ocp

from ..choices import picker
from . import functionals, physics
from .problems import Drawn
from .sketch import Control, Field, Integral, Profile, Symbols, Table, Unknown, Wall, joined

# isort: split
from dolfinx import fem


class Stated:
    def __init__(self, drawn: Drawn) -> None:
        self._drawn, self._sketch = drawn, drawn.sketch
        self._either = picker(np.random.default_rng([drawn.seed, 2]))
        sketch, self._domain = drawn.sketch, drawn.sketch.grid.domain
        self._is_mixed = len(sketch.fields) > 1
        self._is_listed = len(sketch.controls) > 1 or self._either(False, False, True)
        self._time = self._make_time()
        self._state = self._make_state()
        self._controls = {control.name: self._make_control(control) for control in sketch.controls}

    def problem(self) -> Any:
        sketch, s = self._sketch, self._symbols()
        controls = [
            self._time.steady(f) if control.lever.steady else f
            for control, f in zip(sketch.controls, self._controls.values(), strict=True)
        ]
        bounds = [self._pair(control) if control.lower else None for control in sketch.controls]
        keywords = {
            "objective": self._objective(s),
            "pde": physics.residual(sketch, s),
            "state": self._state,
            "control": controls if self._is_listed else controls[0],
            "bcs": [self._condition(wall) for wall in sketch.walls],
            "control_bounds": bounds if self._is_listed else bounds[0],
            "state_bounds": self._state_bounds(),
        }
        if sketch.limits:
            keywords["constraints"] = self._constraints(s)
        if sketch.in_time:
            keywords |= {"time": self._time, "initial": self._initial()}
        return ocp.ControlProblem(**keywords)

    def point(self, result: Any) -> np.ndarray:
        """The result as the program's x."""
        sketch, program = self._sketch, self._drawn.program
        x = program.first_guess()
        for n in sketch.steps:
            step = result.at(n) if sketch.in_time else result
            controls = step.control if self._is_listed else [step.control]
            holders = [step.state] * len(sketch.fields) + list(controls)
            for unknown, holder in zip([*sketch.fields, *sketch.controls], holders, strict=True):
                if isinstance(holder, fem.Constant):
                    values = np.reshape(holder.value, (1, -1))
                else:
                    values = holder.x.array[self._entries(unknown, holder)]
                x[program.index[unknown.name][n]] = (values - unknown.origin) / unknown.unit
        return program.with_solved_state(x, first=program.own_states)

    def _make_time(self) -> Any:
        sketch = self._sketch
        if not sketch.in_time:
            return None
        grid = sketch.duration * sketch.times
        if sketch.kind.graded_steps:
            return ocp.Time(self._domain, grid=list(grid))
        return ocp.Time(self._domain, end=grid[-1], steps=len(sketch.steps))

    def _make_state(self) -> fem.Function:
        fields = self._sketch.fields
        columns = [(part.name, part.degree, self._vector(part)) for part in fields]
        name, degree, vector = (
            map(list, zip(*columns, strict=True)) if self._is_mixed else columns[0]
        )
        state = ocp.function(self._domain, name, degree=degree, vector=vector)
        if self._sketch.kind.start == "flat":
            for part in fields:
                state.x.array[self._entries(part, state)] = part.origin + 0.2 * part.unit
        return state

    def _make_control(self, control: Control) -> Any:
        guess = control.origin + control.unit * control.guess
        if control.is_constant:
            return ocp.constant(self._domain, [guess] * control.components or guess)
        function = ocp.function(self._domain, control.name, control.degree, self._vector(control))
        function.x.array[:] = guess
        return function

    def _vector(self, unknown: Unknown) -> bool | int:
        is_spatial = unknown.components == self._sketch.grid.dim
        return is_spatial or unknown.components or False

    def _part(self, unknown: Unknown, whole: Any) -> Any:
        """Of a Function or a space."""
        if isinstance(unknown, Field) and self._is_mixed:
            return whole.sub([part.name for part in self._sketch.fields].index(unknown.name))
        return whole

    def _entries(self, unknown: Unknown, function: fem.Function) -> np.ndarray:
        space = self._part(unknown, function.function_space)
        scalars = [space.sub(i) for i in range(unknown.components)] or [space]
        return np.transpose([self._sketch.grid.entries(one, unknown.degree) for one in scalars])

    def _by_field(self, whole: Any) -> dict[str, Any]:
        parts = ufl.split(whole) if self._is_mixed else [whole]
        return {part.name: value for part, value in zip(self._sketch.fields, parts, strict=True)}

    def _symbols(self) -> Symbols:
        sketch, number, time = self._sketch, self._sketch.number, self._time
        values = self._by_field(self._state) | self._controls
        for u in (*sketch.fields, *sketch.controls):
            shifted = values[u.name]
            if not u.components:
                shifted = shifted - number.named(f"{u.name} origin", u.origin)
            values[u.name] = shifted * number.named(f"per {u.name}", 1 / u.unit)
        tests = self._by_field(ufl.TestFunction(self._state.function_space))
        for part in sketch.fields:
            tests[part.name] *= number.named(
                f"{part.name} flow", part.flux * sketch.grid.size("left")
            )
        targets = {part.name: self._target(part) for part in sketch.observed}
        supply = ocp.constant(self._domain, sketch.supply[-1])
        if time is None:
            return Symbols(values, tests, targets, supply, 1.0, None, None)

        def supplied(t: float) -> float:
            return float(np.interp(t, sketch.duration * sketch.times, sketch.supply))

        supply = time.series(supply, self._either(list(sketch.supply), supplied))
        duration = number.named("duration", sketch.duration)
        return Symbols(
            values,
            tests,
            targets,
            supply,
            time.t / duration,
            time.previous,
            lambda expression: duration * time.derivative(expression),
        )

    def _target(self, part: Field) -> Any:
        steps, scalar = self._sketch.targets[part.name], Unknown("target", part.degree, 0)
        components = [self._data(steps[..., [i]], scalar) for i in range(part.width)]
        return joined(components, part.components > 0)

    def _data(self, steps: np.ndarray, like: Unknown) -> fem.Function:
        """A Function, which in time is a series."""
        data = ocp.function(self._domain, "data", like.degree, self._vector(like))
        entries = self._entries(Unknown("data", like.degree, like.components), data)
        series = [fem.Function(data.function_space) for _ in steps]
        for function, values in zip([data, *series], [steps[-1], *steps], strict=True):
            function.x.array[entries] = like.origin + like.unit * values
        return self._time.series(data, series) if self._time else data

    def _term(self, integral: Integral, name: str, unit: float) -> Any:
        if integral.is_final:
            return self._time.final(self._sketch.number.named(name, unit) * integral.form)
        return (
            self._sketch.number.named(f"{name} rate", unit / self._sketch.duration) * integral.form
        )

    def _objective(self, s: Symbols) -> list[Any]:
        sketch, grid = self._sketch, self._sketch.grid
        terms = [
            self._term(term, "worth", sketch.worth) for term in functionals.objective(sketch, s)
        ]
        rate = sketch.worth / sketch.duration
        for control in sketch.controls:
            f, place = self._controls[control.name], control.lever.place
            if control.sparsity:
                weight = rate * control.sparsity / (control.unit * grid.size(place))
                confined = {} if place == "domain" else {"measure": sketch.measure(place)}
                terms.append(ocp.L1(f, weight, **confined))
            if control.prior:
                residual = functionals.prior(sketch, s, control, ufl.TestFunction(f.function_space))
                terms.append(ocp.SquaredNorm(residual, rate * control.prior * grid.size("domain")))
        if sensors := sketch.sensors:
            part = sensors.field
            readings = part.origin + part.unit * sensors.readings
            readings = readings if part.components else readings[..., 0]
            terms.append(
                ocp.PointMisfit(
                    self._either(
                        self._by_field(self._state)[part.name], self._part(part, self._state)
                    ),
                    sensors.points[:, : grid.dim],
                    readings if sketch.in_time else readings[0],
                    weight=rate * sensors.weight / part.unit**2,
                )
            )
        return terms

    def _constraints(self, s: Symbols) -> list[Any]:
        found, integrals = [], functionals.constraints(self._sketch, s)
        for k, (integral, limit) in enumerate(zip(integrals, self._sketch.limits, strict=True)):
            sides = (limit.unit * b if np.isfinite(b) else None for b in (limit.lower, limit.upper))
            found.append(ocp.Constraint(self._term(integral, f"limit {k}", limit.unit), *sides))
        return found

    def _physical(self, profile: Profile | Table | None, unknown: Unknown) -> Any:
        """A number or a sequence if it can be, or else an expression or a Function."""
        if profile is None:
            return None
        if isinstance(profile, Table):
            return self._data(profile.values, unknown)
        base = unknown.origin + unknown.unit * profile.base
        if not (np.any(profile.bulge) or np.any(profile.rate)):
            return float(base[0]) if np.all(base == base[0]) else tuple(base.tolist())
        sketch, components = self._sketch, []
        for start, bulge, rate in np.broadcast(base, profile.bulge, profile.rate):
            slopes = unknown.unit * bulge, unknown.unit * rate / sketch.duration
            numbers = fem.Constant(sketch.grid.mesh, np.array([start, *slopes]))
            value, y = numbers[0], sketch.position()[1]
            if np.any(profile.bulge):
                value += numbers[1] * 4 * y * (1 - y)
            if np.any(profile.rate):
                value += numbers[2] * self._time.t
            components.append(value)
        return joined(components, len(components) > 1)

    def _pair(self, unknown: Unknown) -> tuple[Any, Any]:
        return self._physical(unknown.lower, unknown), self._physical(unknown.upper, unknown)

    def _state_bounds(self) -> Any:
        fields = self._sketch.fields
        pairs = {i: self._pair(part) for i, part in enumerate(fields) if part.lower or part.upper}
        if self._is_mixed or not pairs:
            return pairs or None
        bound = fields[0].lower or fields[0].upper
        if isinstance(bound, Profile) and np.isinf(bound.base).any() and self._either(False, True):
            i = int(np.isfinite(bound.base).argmax())
            return {i: tuple(side and side[i] for side in pairs[0])}
        return pairs[0]

    def _condition(self, wall: Wall) -> Any:
        part = self._part(wall.field, self._state)
        if wall.component is not None:
            part = part.sub(wall.component)
        if isinstance(wall.value, Control):
            value = self._controls[wall.value.name]
        else:
            value = self._physical(wall.value, wall.field)
        if wall.place == "origin":
            return ocp.dirichlet(part, value, self._domain, at=(0.0,) * self._sketch.grid.dim)
        return ocp.dirichlet(part, value, self._domain, *self._sketch.grid.groups(wall.place))

    def _initial(self) -> Any:
        sketch, program = self._sketch, self._drawn.program
        for control in sketch.controls:
            if control.lever.role == "initial":
                return self._controls[control.name]
        if not sketch.fields[0].initial:
            return 0.0
        if not self._is_mixed and self._either(False, True):
            return self._physical(sketch.fields[0].initial, sketch.fields[0])
        initial, x = fem.Function(self._state.function_space), program.first_guess()
        for part in sketch.fields:
            values = part.origin + part.unit * x[program.index[part.name][0]]
            initial.x.array[self._entries(part, initial)] = values
        return initial
