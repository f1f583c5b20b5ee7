"""The fields, walls and coefficients of each kind of PDE, and its residual."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import dot, inner, sym, tr

from ..choices import Numbers
from .kinds import FLOWS, SOLIDS, Kind
from .sketch import Control, Field, Profile, Sketch, Symbols, Wall

HEATER_PLACES = ((0.25, 0.3), (0.5, 0.75), (0.8, 0.4))


@dataclass(frozen=True)
class Scales:
    length: float = 1.0
    duration: float = 1.0
    worth: float = 1.0


def scales(kind: Kind) -> Scales:
    """In SI units: water in a fine channel, a steel part, a catalyst's pellet, a chip."""
    physics = kind.structure.physics
    if kind.units != "SI":
        return Scales()
    if physics in FLOWS:
        return Scales(1e-4, 1e-2, 1e-12)
    if physics in SOLIDS:
        return Scales(2.0, 3e5, 1e-8)
    return Scales(1e-3, 1e3, 1e-6) if physics.startswith("species") else Scales(0.02, 10.0, 1.0)


def fields(kind: Kind, dim: int) -> list[Field]:
    """The first is observed. Controls drive the first too, but heat a thermoelastic solid."""
    physics, degree = kind.structure.physics, kind.structure.degree

    def units(**si: float) -> dict[str, Any]:
        return si if kind.units == "SI" else {}

    if physics in FLOWS:
        enclosed = kind.walls == "enclosed"
        return [
            Field("v", 2, dim, **units(unit=1e-2, flux=0.1)),
            Field("p", 1, 0, **units(unit=0.1, flux=1e-2), evolves=False, floats=enclosed),
        ]
    if physics in SOLIDS:
        solid = Field("u", degree, dim, **units(unit=1e-4, flux=1e7), evolves=False)
        heat = Field("T", 1, 0, **units(unit=5.0, origin=293.0, flux=125.0))
        return [solid, heat] if physics == "thermoelastic" else [solid]
    if physics == "species":
        return [
            Field("a", degree, 0, **units(unit=1e2, flux=1e-4)),
            Field("b", degree, 0, **units(unit=1e-3, flux=1e-9)),
        ]
    if physics == "species-vector":
        return [Field("c", degree, 2, **units(unit=1e2, flux=1e-4))]
    return [Field("T", degree, 0, **units(unit=50.0, origin=300.0, flux=2.5e5))]


def walls(kind: Kind, parts: list[Field], controls: list[Control], rng: Any) -> list[Wall]:
    first, in_time = parts[0], kind.structure.scheme != "steady"
    zero, along = Profile(np.zeros(first.width)), np.eye(first.width)[0]
    rate = 0.5 * kind.varying * in_time
    steered = [
        Wall(first, c.lever.place, c, 0 if c.lever.role == "slide" else None)
        for c in controls
        if c.lever.role in ("wall", "slide")
    ]
    if kind.walls == "open":
        inflow = Wall(first, "left", Profile(0 * along, along, rate * along))
        return [*(steered or [inflow]), Wall(first, "sides", zero)]
    if kind.walls == "enclosed":
        # The lid's ends stand still, so that nothing flows in or out.
        lid = Wall(first, "top", Profile(along, rate=rate * along))
        return [Wall(first, "boundary", zero), *(steered or [lid]), Wall(first, "ends", zero)]

    def warm(part: Field, place: str) -> Wall:
        ones = np.ones(part.width)
        return Wall(part, place, Profile(0.4 * ones, 0.2 * kind.varying * ones, rate * ones))

    if kind.structure.physics in SOLIDS:
        held = {
            "rollers": ("left", "bottom", "front")[: first.width],
            "pinned": ("left", "origin"),
        }.get(kind.walls, ())
        fixed = [Wall(first, place, Profile(np.zeros(1)), i) for i, place in enumerate(held)]
        fixed = (fixed or [Wall(first, "left", zero)]) + [warm(part, "left") for part in parts[1:]]
    else:
        fixed = [warm(part, kind.walls) for part in parts if kind.walls != "none"]
    # A condition that covers the control's whole place must come first.
    covers = kind.walls in ("ends", "boundary")
    return fixed + steered if covers or rng.integers(2) else steered + fixed


def draw_coefficients(kind: Kind, number: Numbers, rng: np.random.Generator) -> None:
    number["decay"] = 2.0 * (kind.walls == "none")
    number["wind x"], number["wind y"] = rng.uniform(-8, 8, 2)
    number["cubic"] = 10 ** rng.uniform(0, 1.5)
    number["rate"], number["diffusivity"] = rng.uniform(0.5, 3), 10 ** rng.uniform(-1, 0.5)
    number["Reynolds"] = 10 ** rng.uniform(0.5, 1.7)
    number["drag"] = 10 ** rng.uniform(0, 3)
    poisson = rng.choice([0.2, 0.3, 0.45])
    number["shear"] = 1 / (2 * (1 + poisson))
    number["Lame"] = poisson / ((1 + poisson) * (1 - 2 * poisson))
    number["strain"] = rng.uniform(0.02, 0.08)
    number["continuity"] = rng.choice([-1, -1, 1])  # the sign that the user gives the equation


def residual(sketch: Sketch, s: Symbols) -> ufl.Form:
    """Each term is a coefficient, what tests it, and a place."""
    terms, instant = bulk_terms(sketch, s)
    terms += [term for control in sketch.controls for term in control_terms(sketch, s, control)]
    if sketch.kind.structure.scheme == "crank-nicolson":
        terms = [((term + s.previous(term)) / 2, test, place) for term, test, place in terms]
    if sketch.in_time:
        moving = [part.name for part in sketch.fields if part.evolves]
        instant += [(s.derivative(s.values[name]), s.tests[name], "domain") for name in moving]
    forms = [sketch.integral(inner(term, test), place) for term, test, place in terms + instant]
    return sum(forms[1:], forms[0])


def bulk_terms(sketch: Sketch, s: Symbols) -> tuple[list[Any], list[Any]]:
    """Those that a scheme may average over the step, and those that hold at its end."""
    physics, number, grad = sketch.kind.structure.physics, sketch.number, sketch.grad
    (u, *others), (v, *tests) = (
        [table[part.name] for part in sketch.fields] for table in (s.values, s.tests)
    )
    moduli = [ufl.exp(s.values[c.name]) for c in sketch.controls if c.lever.role == "modulus"]
    modulus, x = moduli[0] if moduli else 1, sketch.position()
    source = s.supply * (1 + x[0] * x[1]) * (2 + ufl.sin(3 * s.t))
    terms, instant = [], []
    if physics in FLOWS:
        terms = [(grad(u), grad(v))]
        instant = [(-others[0], tr(grad(v))), (number["continuity"] * tr(grad(u)), tests[0])]
        if physics == "navier-stokes":
            terms.append((number["Reynolds"] * grad(u) * u, v))
        if physics == "brinkman":
            terms.append((number["drag"] * x[0] ** 2 * u, v))
    elif physics in SOLIDS:
        terms = [(modulus * stress(sketch, grad(u)), grad(v)), (source / 20, v[1])]
        if physics == "thermoelastic":
            terms += [(-others[0], tr(grad(v))), (grad(others[0]), grad(tests[0]))]
    elif physics.startswith("species"):
        (a, b), (y, z) = ((u, *others), (v, *tests)) if others else (u, v)
        reaction = number["rate"] * a * b
        terms = [
            (grad(a), grad(y)),
            (number["diffusivity"] * grad(b), grad(z)),
            (4 * a + reaction - b - 2 * source, y),
            (4 * b + reaction - 2 * a - source, z),
        ]
    else:
        terms = [(modulus * grad(u), grad(v)), (number["decay"] * u - source, v)]
        if physics == "convection":
            terms.append((number["wind x"] * grad(u)[0] + number["wind y"] * grad(u)[1], v))
        if physics == "cubic":
            terms.append((number["cubic"] * u**3, v))
    return [(*term, "domain") for term in terms], [(*term, "domain") for term in instant]


def stress(sketch: Sketch, gradient: Any) -> Any:
    shear, lame, strain = (sketch.number[name] for name in ("shear", "Lame", "strain"))
    I = ufl.Identity(sketch.grid.dim)
    if sketch.kind.structure.physics != "hyperelastic":
        return 2 * shear * sym(gradient) + lame * tr(gradient) * I
    F = I + strain * gradient  # neo-Hookean
    return (shear * F + (lame * ufl.ln(ufl.det(F)) - shear) * ufl.inv(F).T) / strain


def control_terms(sketch: Sketch, s: Symbols, control: Control) -> list[Any]:
    role, place, f = control.lever.role, control.lever.place, s.values[control.name]
    u, v = s.values[sketch.driven.name], s.tests[sketch.driven.name]
    physics = sketch.kind.structure.physics
    gain = 50 if physics in FLOWS else 0.5 if physics in SOLIDS else 5
    if role == "load":
        return [(-gain * f, v, place)]
    if role == "reaction":
        return [(gain * f * u, v, place)]
    if role == "heaters":
        x = sketch.position()
        shapes = [ufl.exp(-20 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in HEATER_PLACES]
        return [(-4 * gain * dot(f, ufl.as_vector(shapes)), v, place)]
    return []
