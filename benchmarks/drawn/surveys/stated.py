"""A survey as a user would state it: a ControlProblem in SI units."""

from typing import Any

import numpy as np
import ufl
from ufl import dot, exp, grad, inner

import ocp_saddle as ocp

from ..choices import Numbers
from .kinds import FIELDS
from .problems import SMOOTHING, Survey
from .simulation import EXCHANGE, LAME, SLANT, STORED_DIFFUSION, WELLS


def worth(survey: Survey) -> float:
    """The stated objective over that in pure numbers."""
    if survey.kind.weighted:
        return len(survey.data) / max(survey.kind.noise, 1e-3) ** 2
    return len(survey.data) * survey.units[survey.structure.readings[0]] ** 2


class Stated:
    def __init__(self, survey: Survey) -> None:
        self._survey, self._structure, self._simulation = (
            survey,
            survey.structure,
            survey.simulation,
        )
        structure, domain, units = survey.structure, survey.grid.domain, survey.units
        self._domain, self._units, self._number = domain, units, Numbers(domain.mesh, 48)
        self._times = units["time"] * survey.simulation.times
        self._time: Any = ocp.Time(domain, grid=list(self._times)) if structure.transient else None
        count = structure.experiments
        self._runs = ocp.Experiments(domain, count) if count > 1 else None

        is_mixed, is_solid = structure.physics == "exchange", structure.physics == "solid"
        self._state = ocp.function(domain, ["u", "w"] if is_mixed else "u", vector=is_solid)
        self._test = ufl.TestFunction(self._state.function_space)
        whole = self._state, self._test
        self._u, self._v = (ufl.split(f)[0] if is_mixed else f[0] if is_solid else f for f in whole)
        self._origin = self._number(survey.material.origin)
        self._length = self._number(survey.material.length)
        self._x = ufl.SpatialCoordinate(domain.mesh)
        self._level = self._series(survey.simulation.levels)

        self._controls = {n: self._control(n, v) for n, v in self._in_si(survey.guess).items()}
        known = {n: units[n] * v[0] for n, v in survey.values.items() if len(v) == 1}
        self._p = {name: self._number(value) for name, value in known.items()} | self._controls
        if structure.films_differ:
            self._p["film"] = self._series(known["film"] * survey.simulation.films)

    def problem(self) -> Any:
        survey, time = self._survey, self._time
        keywords = {"time": time, "initial": self._initial()} if time else {}
        if survey.kind.bounds != "none":
            lower, upper = map(self._in_si, survey.bounds)
            keywords["control_bounds"] = [(lower[n][0], upper[n][0]) for n in self._controls]
        loss = self._p["film"] * (self._u - self._origin) * self._on("right")
        forms = [
            loss if name == "loss" else time.final(loss) for name in self._structure.constraints
        ]
        return ocp.ControlProblem(
            objective=[*map(self._misfit, self._structure.readings), *self._priors()],
            pde=[self._pde(), self._wells()],
            state=self._state,
            control=[
                time.steady(control) if time and name != "schedule" else control
                for name, control in self._controls.items()
            ],
            bcs=[self._condition()],
            constraints=[
                ocp.Constraint(form, *(side if np.isfinite(side) else None for side in sides))
                for form, sides in zip(forms, survey.limits.T.tolist(), strict=True)
            ],
            experiments=self._runs,
            **keywords,
        )

    def states(self, result: Any) -> np.ndarray:
        """Less the origin, by experiment, step and entry."""
        space, width = self._state.function_space, self._simulation.width
        scalars = [space.sub(i) for i in range(width)] if width > 1 else [space]
        entries = np.transpose([self._survey.grid.entries(s, 1) for s in scalars]).ravel()
        runs = map(result.of, range(self._runs.count)) if self._runs else [result]
        states = [[step.state.x.array[entries] for step in self._steps(run)] for run in runs]
        return np.array(states) - self._survey.material.origin

    def point(self, result: Any) -> np.ndarray:
        values = []
        for i, name in enumerate(self._controls):
            for step in self._steps(result) if name == "schedule" else [result]:
                control = step.control[i]
                values.append(np.array(control.x.array if name in FIELDS else control.value))
        return (np.hstack(values) - self._survey.origin) / self._survey.unit

    def _steps(self, result: Any) -> Any:
        return map(result.at, range(1, len(self._times))) if self._time else [result]

    def _in_si(self, x: np.ndarray) -> dict[str, np.ndarray]:
        return self._survey.split(self._survey.origin + self._survey.unit * x)

    def _control(self, name: str, guess: np.ndarray) -> Any:
        if name not in FIELDS:
            return ocp.constant(self._domain, guess[:WELLS] if len(guess) > 1 else guess[0], name)
        field = ocp.function(self._domain, name.replace("-", "_"))
        field.x.array[:] = guess
        return field

    def _series(self, values: np.ndarray) -> Any:
        """A Constant with a value for each experiment."""
        constant = ocp.constant(self._domain, values[0])
        return self._runs.series(constant, values) if self._runs else constant

    def _on(self, place: str = "domain", degree: int = 2) -> ufl.Measure:
        return self._survey.grid.measure(place, degree)

    def _flux(self) -> Any:
        p, u, physics = self._p, self._state, self._structure.physics
        k = p["k"] * exp(p["log-k"]) if "log-k" in p else p["k"]
        if physics == "solid":
            return k * LAME * (2 * ufl.sym(grad(u)) + ufl.div(u) * ufl.Identity(2))
        if physics == "exchange":
            return k * ufl.as_vector([grad(u[0]), STORED_DIFFUSION * grad(u[1])])
        return k * grad(u)

    def _pde(self) -> ufl.Form:
        p, u, v, material = self._p, self._state, self._test, self._survey.material
        rise, sink = self._u - self._origin, self._number(material.modulus / material.length**2)
        load, loads = (
            ocp.function(self._domain, "load"),
            self._units["source"] * self._simulation.loads,
        )
        load.x.array[:] = loads[0]
        if self._runs:
            self._runs.series(load, list(loads))
        volume = -(load + p.get("source", 0)) * self._v
        if self._structure.physics == "exchange":
            volume += EXCHANGE * sink * (u[0] - u[1]) * (v[0] - v[1])
        else:
            volume += sink * inner(u if u.ufl_shape else rise, v)
        if self._time:
            volume += self._number(material.capacity) * inner(self._time.derivative(u), v)
        centres = inner(self._flux(), grad(v))
        if self._structure.nonlinear:
            centres += sink * rise**3 / self._number(material.swing**2) * v
        film = p["film"] * rise * self._v
        return volume * self._on() + centres * self._on(degree=1) + film * self._on("right")

    def _wells(self) -> Any:
        survey, runs, patterns = self._survey, self._runs, self._simulation.patterns
        unknown = self._p.get("rates", self._p.get("schedule"))
        if unknown is None:
            patterns = patterns * self._units["rates"] * survey.values["rates"]
        if runs and self._time:
            factors = runs.series(
                ocp.constant(self._domain, patterns[0, 0]), patterns, time=self._time
            )
        else:
            factors = self._series(patterns[:, 0]) if runs else patterns[0, 0]
        strengths = (
            factors if unknown is None else ufl.elem_mult(unknown, factors) if runs else unknown
        )
        points = survey.material.length * self._simulation.wells
        if self._structure.physics == "solid":
            return ocp.PointSource(self._test, points, ufl.outer(strengths, ufl.as_vector(SLANT)))
        return ocp.PointSource(self._v, points, strengths)

    def _condition(self) -> Any:
        p, physics = self._p, self._structure.physics
        y = self._x[1] if self._survey.grid.dim > 1 else 0
        age = (
            self._time.t + y * self._number(self._units["time"]) / self._length if self._time else y
        )
        value = self._origin + self._level * p["lift"] * exp(-p["decay"] * age)
        held = self._state.sub(0) if physics == "exchange" else self._state
        value = ufl.as_vector([value, 0]) if physics == "solid" else value
        return ocp.dirichlet(held, value, self._domain, *self._survey.grid.groups("left"))

    def _initial(self) -> Any:
        p = self._p
        bump = p["height"] * exp(-4 * ((self._x[0] - p["centre"]) / self._length) ** 2)
        first = self._origin + self._level * bump
        if self._structure.physics != "exchange":
            return first
        return [first, p.get("stored", self._survey.material.origin)]

    def _misfit(self, name: str) -> Any:
        survey, unit, is_logged = self._survey, self._units[name], self._survey.is_logged(name)
        values = unit * survey.readings[name] + survey.material.origin * (name == "sensors")
        weights = worth(survey) * survey.weights[name] / unit**2
        weights /= 1.0 if is_logged else self._units["time"]
        values[weights == 0], weights[weights == 0] = np.nan, weights.max()
        axes = (slice(None) if self._runs else 0, slice(None) if self._time else 0)
        if name == "total":
            flux = self._flux()[(0,) * len(self._flux().ufl_shape)]
            return ocp.IntegralMisfit(
                flux * self._on("left", 1), values[axes][..., 0], weights.max()
            )
        return ocp.PointMisfit(
            self._u if name == "sensors" else self._u.dx(0),
            survey.material.length * survey.points[name],
            values[axes],
            weights[axes],
            times=self._units["time"] * survey.clock if is_logged else None,
        )

    def _priors(self) -> list[Any]:
        """Each counts once, though terms are summed over the experiments and the steps."""
        survey, terms = self._survey, []
        weight = worth(survey) * survey.prior[0] / self._structure.experiments / self._times[-1]
        for name, control in self._controls.items():
            density = weight / self._units[name] ** 2 / survey.grid.size("domain")
            if name == "schedule":
                terms.append(self._number(density / 2) * dot(control, control) * self._on())
            elif name in FIELDS:
                z, mean = (
                    ufl.TestFunction(control.function_space),
                    self._number(survey.origins[name]),
                )
                smooth = SMOOTHING * self._length**2 * dot(grad(control), grad(z))
                terms.append(ocp.SquaredNorm((smooth + (control - mean) * z) * self._on(), density))
        return terms
