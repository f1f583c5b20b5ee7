"""Inversions for a field. The readings are a simulation's, plus noise of 1% of the largest."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from ufl import TestFunction, dot, exp, grad

import ocp_saddle as ocp

from .forms import Assembler, derivative, mass_matrix, sampling, triangles
from .gauss_newton import GaussNewton, Prior, Readings
from .marching import March, Scheme

NOISE = 0.01


@dataclass
class Inversion:
    """The first guess of m is zero, which is the prior's mean."""

    domain: Any
    u: fem.Function
    m: fem.Function
    scheme: Scheme
    prior: ufl.Form  # the residual of a SquaredNorm, or a quadratic cost
    truth: Callable[[np.ndarray], np.ndarray]
    bcs: list[Any] = field(default_factory=list)
    points: np.ndarray | None = None  # without points, the whole field is read
    steps: int = 0  # none for a steady problem
    end: float = 1.0
    initial: fem.Function | None = None  # without one, m is the initial state
    read: slice = field(default_factory=lambda: slice(None))  # of the steps 1 to N

    def __post_init__(self) -> None:
        u, m, steps = self.u, self.m, max(self.steps, 1)
        initial = None if self.initial is None else self.initial.x.array
        initial = initial if self.steps else np.zeros(len(u.x.array))
        self._march = March(self.scheme, u, m, self.bcs, steps, initial)
        if self.points is None:
            observe, weight = sparse.eye(len(u.x.array), format="csr"), mass_matrix(u)
        else:
            observe, weight = sampling(u, self.points), sparse.eye(len(self.points), format="csr")
        m.interpolate(self.truth)
        self.true_values = m.x.array.copy()
        exact = np.array([observe @ state for state in self._march.simulate(self.true_values)])
        self._sigma = NOISE * np.abs(exact).max()
        noisy = exact + np.random.default_rng(1).normal(0, self._sigma, exact.shape)
        is_read = np.zeros(steps, dtype=bool)
        is_read[self.read] = True
        self._readings = Readings(observe, weight / self._sigma**2, noisy, is_read)
        self._march.forget()
        if self.prior.arguments():
            self._prior_matrices = Assembler(derivative(self.prior, m))(), mass_matrix(m)
        else:
            self._prior_matrices = Assembler(derivative(derivative(self.prior, m), m))(), None

    def problem(self) -> ocp.ControlProblem:
        u, m, values, weight = self.u, self.m, self._readings.values, self._sigma**-2
        u.x.array[:], m.x.array[:] = 0.0, 0.0
        prior = ocp.SquaredNorm(self.prior) if self.prior.arguments() else self.prior
        if not self.steps:
            objective = [ocp.PointMisfit(u, self.points, values[0], weight), prior]
            pde = self.scheme(u, None)
            return ocp.ControlProblem(
                objective=objective, pde=pde, state=u, control=m, bcs=self.bcs
            )
        time = ocp.Time(self.domain, end=self.end, steps=self.steps)
        weight *= self.steps / self.end  # as terms are summed with the steps' lengths
        if self.points is None:
            data = time.series(fem.Function(u.function_space), [values[0], *values])
            misfit = ocp.constant(self.domain, weight / 2) * (u - data) ** 2 * self.domain.dx
        else:
            values = np.where(self._readings.is_read[:, None], values, np.nan)
            misfit = ocp.PointMisfit(u, self.points, values, weight)
        return ocp.ControlProblem(
            objective=[misfit, time.final(prior)],
            pde=self.scheme(u, time.previous(u)),
            state=u,
            control=time.steady(m),
            bcs=self.bcs,
            time=time,
            initial=m if self.initial is None else self.initial,
        )

    def method(self) -> GaussNewton:
        return GaussNewton(self._march, self._readings, Prior(*self._prior_matrices))

    def by_hand(self) -> tuple[float, str]:
        """The least objective, and the work that it took."""
        method = self.method()
        value = method.minimise(np.zeros(len(self.true_values)))
        self._march.forget()
        return value, f"{method.steps} steps; {method.products} products"

    def arrays(self) -> dict[str, Any]:
        """What a peer needs to state the same problem."""
        nodes, cells = triangles(self.m)
        readings = {"values": self._readings.values, "is_read": self._readings.is_read}
        return {
            "nodes": nodes,
            "cells": cells,
            "points": self.points,
            "sigma": self._sigma,
            **readings,
        }


def subsurface(size: int) -> Inversion:
    """A log-permeability from 50 heads, under an anisotropic prior. The head has degree 2."""
    domain = ocp.geometry.unit_square(1 / size)
    u, m = ocp.function(domain, "head", degree=2), ocp.function(domain, "log_permeability")
    v, z, dx = TestFunction(u.function_space), TestFunction(m.function_space), domain.dx(degree=4)
    layering = ufl.as_matrix([[1.25, 0.75], [0.75, 1.25]])
    smoothing = (0.1 * dot(layering * grad(m), grad(z)) + 0.5 * m * z) * dx
    return Inversion(
        domain,
        u,
        m,
        scheme=lambda u, _: exp(m) * dot(grad(u), grad(v)) * dx,
        prior=smoothing + 0.157 * m * z * domain.ds,
        truth=lambda x: 2 * np.sin(5 * x[0] + 1) * np.cos(4 * x[1]) + np.sin(9 * x[0] - 7 * x[1]),
        bcs=[ocp.dirichlet(u, 0.0, domain, "bottom"), ocp.dirichlet(u, 1.0, domain, "top")],
        points=np.random.default_rng(0).uniform((0.1, 0.1), (0.9, 0.5), (50, 2)),
    )


def spill(size: int) -> Inversion:
    """An initial concentration in a vortex, from 80 sensors at 16 of 40 steps. Stabilised."""
    domain, steps, end, kappa = ocp.geometry.unit_square(1 / size), 40, 4.0, 1e-3
    u, m = ocp.function(domain, "concentration"), ocp.function(domain, "spill")
    v, dx, tau = TestFunction(u.function_space), domain.dx(degree=2), end / steps
    x, h = ufl.pi * ufl.SpatialCoordinate(domain.mesh), ufl.CellDiameter(domain.mesh)
    stream = 0.1 * ufl.sin(x[0]) * ufl.sin(x[1])
    wind = ufl.as_vector([stream.dx(1), -stream.dx(0)])
    upwinding = ufl.min_value(h**2 / (2 * kappa), h / ufl.sqrt(dot(wind, wind) + 1e-12))

    def carried(w: Any) -> Any:
        return w + tau * dot(wind, grad(w))

    def scheme(u: Any, old: Any) -> ufl.Form:
        transport = (carried(u) - old) * (v + upwinding * carried(v))
        return (transport + tau * kappa * dot(grad(u), grad(v))) * dx

    return Inversion(
        domain,
        u,
        m,
        scheme,
        prior=(dot(grad(m), grad(v)) + 8 * m * v) * dx + 2 * m * v * domain.ds,
        truth=lambda x: np.exp(-100 * ((x[0] - 0.35) ** 2 + (x[1] - 0.7) ** 2)).clip(max=0.5),
        points=np.random.default_rng(0).uniform(0.1, 0.9, (80, 2)),
        steps=steps,
        end=end,
        read=slice(9, None, 2),
    )


def growth(size: int) -> Inversion:
    """A log-diffusivity from 32 fields of a colony that spreads and grows logistically."""
    domain, steps, end = ocp.geometry.unit_square(1 / size), 32, 4.0
    u, m, seed = (ocp.function(domain, name) for name in ("density", "log_diffusivity", "seed"))
    v, dx = TestFunction(u.function_space), domain.dx(degree=3)
    seed.interpolate(lambda x: 0.5 * np.exp(-50 * ((x[0] - 0.45) ** 2 + (x[1] - 0.55) ** 2)))

    def scheme(u: Any, old: Any) -> ufl.Form:
        change = (u - old) * steps / end - 1.5 * u * (1 - u)
        return (change * v + 5e-3 * exp(m) * dot(grad(u), grad(v))) * dx

    return Inversion(
        domain,
        u,
        m,
        scheme,
        prior=(0.1 * dot(grad(m), grad(v)) + 0.8 * m * v) * dx + 0.2 * m * v * domain.ds,
        truth=lambda x: np.sin(6 * x[0] + 1) * np.cos(5 * x[1]) + 0.4 * np.sin(8 * x[0] - 6 * x[1]),
        steps=steps,
        end=end,
        initial=seed,
    )


def snapshots(size: int) -> Inversion:
    """An initial temperature from 91 fields, by Crank and Nicolson's scheme, under an H1 cost."""
    domain, steps, end = ocp.geometry.unit_square(1 / size), 91, 0.91
    u, m = ocp.function(domain, "temperature"), ocp.function(domain, "initial_temperature")
    v, dx = TestFunction(u.function_space), domain.dx(degree=2)

    def scheme(u: Any, old: Any) -> ufl.Form:
        return ((u - old) * steps / end * v + 0.05 * dot(grad(u + old), grad(v)) / 2) * dx

    def truth(x: np.ndarray) -> np.ndarray:
        hot = np.exp(-60 * ((x[0] - 0.3) ** 2 + (x[1] - 0.6) ** 2))
        return hot + 0.6 * np.exp(-120 * ((x[0] - 0.7) ** 2 + (x[1] - 0.3) ** 2))

    cost = (dot(grad(m), grad(m)) + m**2) / 2 * dx
    return Inversion(domain, u, m, scheme, cost, truth, steps=steps, end=end)
