"""A fit as a user would state it: a ControlProblem in SI units."""

from typing import Any

import numpy as np
import ufl
from ufl import dot, grad, inner

import ocp_saddle as ocp

from ..choices import Numbers
from .kinds import names
from .problems import Fit

# isort: split
from dolfinx import fem


def worth(fit: Fit) -> float:
    """The stated objective over that in pure numbers."""
    if fit.kind.weighted:
        return 1 / max(fit.kind.noise, 1e-3) ** 2
    count = len(fit.observe) if fit.structure.misfit == "points" else fit.grid.size("domain")
    return count * fit.times[-1] * fit.material.swing**2


class Stated:
    def __init__(self, fit: Fit) -> None:
        self._fit, self._structure, self._domain = fit, fit.structure, fit.grid.domain
        structure, domain = fit.structure, fit.grid.domain
        self._number = Numbers(domain.mesh)
        self._time = ocp.Time(domain, grid=list(fit.times)) if structure.transient else None
        self._state = self._function("u")
        self._state.x.array[:] = fit.material.origin * (fit.kind.start == "origin")
        test = ufl.TestFunction(self._state.function_space)
        self._fields, self._tests = self._split(self._state), self._split(test)

        self._p = {name: self._number(value) for name, value in fit.values.items()}
        self._constants = []
        for group, guess in zip(structure.constants, self._grouped(fit.guess), strict=True):
            constant = ocp.constant(domain, guess, "_".join(names(group)))
            self._p |= zip(names(group), [constant] if isinstance(group, str) else constant)  # noqa: B905
            self._constants.append(constant)

    def problem(self) -> Any:
        fit, time = self._fit, self._time
        keywords = {"time": time, "initial": fit.material.origin} if time else {}
        if fit.kind.bounds != "none":
            keywords["control_bounds"] = list(zip(*map(self._grouped, fit.bounds), strict=True))
        forms = [form for name in self._structure.constraints for form in self._measured(name)]
        return ocp.ControlProblem(
            objective=self._objective(),
            pde=self._pde(),
            state=self._state,
            control=[time.steady(c) if time else c for c in self._constants],
            bcs=self._conditions(),
            constraints=[
                ocp.Constraint(form, *(side if np.isfinite(side) else None for side in sides))
                for form, sides in zip(forms, fit.limits.T.tolist(), strict=True)
            ],
            **keywords,
        )

    def states(self, result: Any) -> np.ndarray:
        """Less the origin, by step, node and component."""
        steps = map(result.at, range(1, len(self._fit.times))) if self._time else [result]
        states = [step.state.x.array[self._entries(step.state)] for step in steps]
        return np.array(states) - self._fit.material.origin

    def point(self, result: Any) -> np.ndarray:
        fit = self._fit
        levels = self.states(result)[0].mean(axis=0)
        values = np.hstack([*(constant.value for constant in result.control), levels])
        return (values[: len(fit.names)] - fit.origin) / fit.unit

    def _grouped(self, x: np.ndarray) -> list[Any]:
        """In SI units, with a number or a tuple for each Constant."""
        fit = self._fit
        values = dict(zip(fit.names, (fit.origin + fit.unit * x).tolist(), strict=True))
        return [
            values[group] if isinstance(group, str) else tuple(map(values.get, group))
            for group in self._structure.constants
        ]

    def _function(self, name: str) -> fem.Function:
        if self._structure.patterns > 1:
            return ocp.function(self._domain, [f"{name}{i}" for i in (0, 1)])
        return ocp.function(self._domain, name, vector=self._structure.physics == "solid")

    def _split(self, whole: Any) -> list[Any]:
        return list(ufl.split(whole)) if self._structure.patterns > 1 else [whole]

    def _entries(self, function: fem.Function) -> np.ndarray:
        space, width = function.function_space, self._fit.simulation.width
        scalars = [space.sub(i) for i in range(width)] if width > 1 else [space]
        return np.transpose([self._fit.grid.entries(scalar, 1) for scalar in scalars])

    def _on(self, place: str = "domain") -> ufl.Measure:
        return self._fit.grid.measure(place, 2)

    def _flux(self, u: Any) -> Any:
        p, nonlinear = self._p, self._structure.nonlinear
        if self._structure.physics != "solid":
            is_near = ufl.lt(ufl.SpatialCoordinate(self._domain.mesh)[0], p["length"] / 2)
            k = ufl.conditional(is_near, p["near"], p["far"])
            return (k * ufl.exp(p["slope"] * (u - p["origin"])) if nonlinear else k) * grad(u)
        E, nu, I = p["E"], p["nu"], ufl.Identity(2)
        mu, lam = E / 2 / (1 + nu), E * nu / (1 + nu) / (1 - 2 * nu)
        if not nonlinear:
            return 2 * mu * ufl.sym(grad(u)) + lam * ufl.div(u) * I
        F = I + grad(u)
        return mu * (F - ufl.inv(F).T) + lam * ufl.ln(ufl.det(F)) * ufl.inv(F).T

    def _pde(self) -> ufl.Form:
        p, structure, on = self._p, self._structure, self._on
        pairs, at_centres = zip(self._fields, self._tests, strict=True), self._domain.dx(degree=1)
        F = sum(inner(self._flux(u), grad(v)) for u, v in pairs) * at_centres
        u, v = self._fields[0], self._tests[0]
        if structure.physics == "floating":
            normal = ufl.FacetNormal(self._domain.mesh)
            inflow = sum(normal[i] * v for i, v in enumerate(self._tests))
            return F - p["current"] * inflow * self._domain.ds(degree=2)
        if structure.physics == "solid":
            if structure.nonlinear:
                return F
            traction = ufl.as_vector([p["pull"], p["press"]])
            return F + p["sink"] * dot(u, v) * on() - dot(traction, v) * on("top")
        rise = u - p["origin"]
        storage = p["capacity"] * self._time.derivative(u) if self._time else 0
        F += (storage + p["sink"] * rise) * v * on() + p["film"] * rise * v * on("right")
        if "source" in structure.fitted:
            F -= p["source"] * v * on("far")
        return F if structure.has_wall else F - p["flux"] * v * on("left")

    def _conditions(self) -> list[Any]:
        p, u, structure, groups = self._p, self._state, self._structure, self._fit.grid.groups
        values: dict[str, Any] = {}
        if structure.physics == "solid":
            shift = p["shift"] if "shift" in structure.fitted else self._fit.values["shift"]
            values = {"left": 0.0, "right": (shift, 0.0)}
        elif "lift" in structure.fitted:
            values["left"] = p["origin"] + p["lift"]
        elif structure.has_wall:
            values["left"] = p["wall"] if "wall" in structure.fitted else self._fit.material.origin
        return [ocp.dirichlet(u, g, self._domain, *groups(face)) for face, g in values.items()]

    def _objective(self) -> list[Any]:
        fit, time, number = self._fit, self._time, self._number
        rate, origin = worth(fit) / fit.times[-1], fit.material.origin
        weight, volume = rate / fit.material.swing**2, fit.grid.size("domain")
        if self._structure.misfit == "points":
            count, terms = len(fit.points), []
            readings = origin + np.sqrt(count) * fit.observe @ fit.data
            for i, u in enumerate(self._fields):
                values = readings if u.ufl_shape else readings[..., i]
                terms.append(
                    ocp.PointMisfit(u, fit.points, values if time else values[0], weight / count)
                )
        else:
            data = self._function("data")
            frames = [fem.Function(data.function_space) for _ in fit.times]
            for frame, values in zip([data, *frames[1:]], [fit.data[-1], *fit.data], strict=True):
                frame.x.array[self._entries(data)] = origin + values
            error = self._state - (time.series(data, frames) if time else data)
            terms = [number(weight / volume / 2) * inner(error, error) * self._on()]
        if self._structure.has_prior:
            change = self._p[fit.names[0]] - number(fit.origin[0] + fit.unit[0] * fit.guess[0])
            stiffness = number(rate * fit.prior[0] / fit.unit[0] ** 2 / volume / 2)
            terms.append(stiffness * change**2 * self._on())
        return terms

    def _measured(self, name: str) -> list[Any]:
        p, u, on = self._p, self._fields[0], self._on
        if name == "level":
            return [field * on("left") for field in self._fields]
        if name == "power":
            return [dot(self._flux(u), grad(u)) * self._domain.dx(degree=1)]
        if name == "force":
            return [self._flux(u)[0, 0] * on("right")]
        if name == "inflow":
            return [-self._flux(u)[0] * on("left")]
        loss = p["film"] * (u - p["origin"]) * on("right")
        return [self._time.final(loss) if name == "final-loss" else loss]
