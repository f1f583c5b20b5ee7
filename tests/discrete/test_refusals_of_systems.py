"""Slips in systems, time and terms are named before the iteration starts."""

import pytest
import ufl
from ufl import div, dot, grad, inner, sym

import ocp_saddle as ocp
from ocp_saddle.geometry import unit_square


@pytest.fixture(scope="module")
def domain():
    return unit_square(1 / 4)


def flow(domain, degree=2, **keywords):
    w = ocp.function(domain, ["v", "p"], degree=[degree, 1], vector=[True, False])
    f, dx = ocp.function(domain, "f", vector=True), domain.dx
    (v, p), (z, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    return ocp.ControlProblem(
        objective=(dot(v, v) + dot(f, f)) * dx,
        pde=(inner(grad(v), grad(z)) - p * div(z) - q * div(v) - dot(f, z)) * dx,
        state=w,
        control=[f] * keywords.pop("times_listed", 1),
        bcs=[ocp.dirichlet(w.sub(0), 0.0, domain)],
        **keywords,
    )


def falling_solid(domain):
    u, f, dx = ocp.function(domain, "u", vector=True), ocp.function(domain, "f"), domain.dx
    v = ufl.TestFunction(u.function_space)
    pde = (inner(sym(grad(u)), sym(grad(v))) + v[1] - f * v[0]) * dx
    return ocp.ControlProblem(objective=(dot(u, u) + f**2) * dx, pde=pde, state=u, control=f)


def heat(domain, steps=2, extra=lambda u, time: [], degree=1, **keywords):
    time, dx = ocp.Time(domain, end=1.0, steps=steps), domain.dx
    u, f = ocp.function(domain, "u", degree), ocp.function(domain, "f")
    v = ufl.TestFunction(u.function_space)
    return ocp.ControlProblem(
        objective=[((u - time.t) ** 2 + f**2) * dx, *extra(u, time)],
        pde=(time.derivative(u) * v + dot(grad(u), grad(v)) - f * v) * dx,
        state=u,
        control=f,
        **{"time": time, "initial": 0.0} | keywords,
    )


def readings(points, values):
    return lambda u, time: [ocp.PointMisfit(u, points, values)]


FAULTS = {
    "listed twice": lambda d: flow(d, times_listed=2),
    "bound.*(shape|component)": lambda d: flow(d, control_bounds=[((0, 0, 0), None)]),
    "no subspace": lambda d: flow(d, state_bounds={2: (0, 1)}),
    "P1-P1.*unstable": lambda d: flow(d, degree=1),
    "floating under a net load": falling_solid,
    "must be continuous": lambda d: heat(d, degree=0),
    "must increase": lambda d: ocp.Time(d, grid=[0.0, 0.5, 0.5]),
    "wrong length": lambda d: heat(d, extra=lambda u, time: time.series(ocp.function(d), [0, 1])),
    "has no time=": lambda d: heat(d, time=None, initial=None),
    "initial value is missing": lambda d: heat(d, initial=None),
    "need about .* GB of memory": lambda d: heat(unit_square(1 / 128), steps=10**6),
    r"point 1 at \(0.5, 1.1\)": lambda d: heat(
        d, extra=readings([(1, 1), (0.5, 1.1)], [[0, 0]] * 2)
    ),
    "values of PointMisfit": lambda d: heat(d, extra=readings([(0.5, 0.5)], [[0]] * 4)),
    "one of the controls": lambda d: heat(d, extra=lambda u, time: [ocp.L1(u, 1.0)]),
}


@pytest.mark.parametrize("words", FAULTS)
def test_the_cause_is_named(words, domain):
    with pytest.raises(ocp.InputError, match=words):
        FAULTS[words](domain).solve()
