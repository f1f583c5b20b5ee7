"""The integrals of the objective and of the constraints, and the residuals of priors."""

from typing import Any

import ufl
from ufl import dot, inner

from ..grids import VOLUMES
from .sketch import Control, Integral, Sketch, Symbols


def objective(sketch: Sketch, s: Symbols) -> list[Integral]:
    return misfits(sketch, s) + [
        Integral(sketch.integral(cost, control.lever.place))
        for control in sketch.controls
        for cost in costs(sketch, s, control)
    ]


def misfits(sketch: Sketch, s: Symbols) -> list[Integral]:
    offset = [s.values[c.name] for c in sketch.controls if c.lever.role == "offset"]
    errors = [
        (sum(offset, s.values[part.name]) - s.targets[part.name])
        * sketch.number[f"per {part.name} reach"]
        for part in sketch.observed
    ]
    square, found = sum(inner(error, error) for error in errors) / 2, []
    for word in sketch.kind.structure.observed:
        if word == "final":
            found.append(Integral(sketch.integral(square), is_final=True))
        elif word == "slope":
            slope = sketch.grad(errors[0])
            found.append(Integral(sketch.integral(inner(slope, slope) / 200)))
        elif word not in ("sensors", "all-fields"):
            found.append(Integral(sketch.integral(square, word)))
    return found


def costs(sketch: Sketch, s: Symbols, control: Control) -> list[Any]:
    alpha, words = sketch.number[f"{control.name} alpha"], control.lever.costs
    f, found = deviation(sketch, s, control), []
    if "L2" in words:
        found.append(alpha * inner(f, f) / 2)
    if "H1" in words:
        slope = sketch.grad(f)
        if control.lever.place not in VOLUMES:
            normal = ufl.FacetNormal(sketch.grid.mesh)
            slope = dot(slope, ufl.Identity(len(normal)) - ufl.outer(normal, normal))
        found.append(alpha * inner(slope, slope) / 20)
    if "change" in words:
        change = s.derivative(s.values[control.name])
        found.append(alpha * inner(change, change) / 20)
    return found


def deviation(sketch: Sketch, s: Symbols, control: Control) -> Any:
    f = s.values[control.name]
    return f if control.components else f - sketch.number[f"{control.name} middle"]


def prior(sketch: Sketch, s: Symbols, control: Control, test: Any) -> ufl.Form:
    f = deviation(sketch, s, control)
    reaction = f + f**3 if "cubic-prior" in control.lever.costs else f
    return sketch.integral(dot(sketch.grad(f), sketch.grad(test)) / 10 + reaction * test)


def constraints(sketch: Sketch, s: Symbols) -> list[Integral]:
    control = sketch.controls[0]
    f, u = s.values[control.name], s.values[sketch.observed[0].name]
    first = u[0] if u.ufl_shape else u

    def integral(name: str) -> Integral:
        if name in ("budget", "energy"):
            integrand = f if name == "budget" else inner(f, f)
            return Integral(sketch.integral(integrand, control.lever.place))
        if name == "variance":
            return Integral(sketch.integral(inner(u, u), "near"))
        moment = first * sketch.position()[1]  # the plain mean of a velocity is fixed by its walls
        return Integral(sketch.integral(moment, "far"), is_final=name == "final-mean")

    return [integral(name) for name in sketch.kind.structure.constraints]
