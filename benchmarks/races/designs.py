"""Layouts of a limited amount of material. `size` is the number of cells across the domain."""

from dataclasses import dataclass
from typing import Any

import ufl
from ufl import SpatialCoordinate, TestFunction, TestFunctions, div, dot, grad, inner, split

import ocp_saddle as ocp

from ..drawn.grids import Grid
from .asymptotes import Forms
from .forms import triangles

POISSON_RATIO, VOID = 0.3, 1e-3  # the void's stiffness, as a share of the solid's


@dataclass
class Layout:
    """A problem that the hand-written method solves too, with so many `evaluations`."""

    domain: Any
    forms: Forms
    evaluations: int

    def problem(self) -> ocp.ControlProblem:
        """From the uniform design that uses all the volume."""
        f, lengths = self.forms, self.domain.mesh.geometry.x.max(axis=0)
        area = self.domain.mesh.comm.allreduce(lengths[0], max)  # the height is one
        f.state.x.array[:], f.design.x.array[:] = 0.0, f.volume / area
        return ocp.ControlProblem(
            objective=f.performance if f.cost is None else f.performance + f.cost,
            pde=f.pde,
            state=f.state,
            control=f.design,
            bcs=f.bcs,
            control_bounds=(0.0, 1.0),
            constraints=[ocp.Constraint(f.design * self.domain.dx, upper=f.volume)],
        )

    def arrays(self) -> dict[str, Any]:
        """What a peer needs to state the same problem."""
        nodes, cells = triangles(self.forms.design)
        return {"nodes": nodes, "cells": cells, "evaluations": self.evaluations}


def conductor(size: int = 250) -> Layout:
    """Metal that cools a heated plate through two of its sides (Gersborg-Hansen et al., 2006)."""
    domain = ocp.geometry.unit_square(1 / size)
    T, a = ocp.function(domain, "temperature"), ocp.function(domain, "metal")
    v, dx, heating = TestFunction(T.function_space), domain.dx(degree=5), 1e-2
    a.x.array[:] = 0.4
    forms = Forms(
        performance=heating * T * dx,
        cost=1e-8 * dot(grad(a), grad(a)) * dx,
        pde=((1e-3 + 0.999 * a**5) * dot(grad(T), grad(v)) - heating * v) * dx,
        state=T,
        design=a,
        bcs=[ocp.dirichlet(T, 0.0, domain, "left", "top")],
        volume=0.4,
    )
    return Layout(domain, forms, evaluations=120)


def double_pipe(size: int = 100) -> Layout:
    """Channels for two jets of Stokes flow, with least loss (Borrvall and Petersson, 2003)."""
    domain = ocp.geometry.unit_square(1 / size)
    domain.mesh.geometry.x[:, 0] *= 1.5
    w = ocp.function(domain, ["velocity", "pressure"], degree=[2, 1], vector=[True, False])
    a, dx = ocp.function(domain, "fluid"), domain.dx(degree=4)
    (u, p), (v, q), y = split(w), TestFunctions(w.function_space), SpatialCoordinate(domain.mesh)[1]
    a.x.array[:] = 1 / 3

    def friction(z: Any) -> Any:
        return 2.5e4 * (1 - 1.1 * a / (a + 0.1)) * dot(u, z) + inner(grad(u), grad(z))

    jets = ufl.max_value(0, 1 - 144 * (abs(y - 0.5) - 0.25) ** 2)
    forms = Forms(
        performance=friction(u) / 2 * dx,
        cost=None,
        pde=(friction(v) - p * div(v) - q * div(u)) * dx,
        state=w,
        design=a,
        bcs=[
            ocp.dirichlet(w.sub(0), (jets, 0.0), domain),
            ocp.dirichlet(w.sub(1), 0.0, domain, at=(0, 0)),
        ],
        volume=0.5,
    )
    return Layout(domain, forms, evaluations=50)


def cantilever(size: int = 20, cells: str = "tetrahedron") -> ocp.ControlProblem:
    """A stiff beam in 3D, of 100,800 cells. The filtered density is a second field of the state."""
    grid, length, share = Grid(cells, (round(2.1 * size), size, size), 1.0), 2.1, 0.3
    grid.mesh.geometry.x[:, 0] *= length
    domain, dx = grid.domain, grid.measure("domain", 3)
    w = ocp.function(domain, ["displacement", "density"], vector=[True, False])
    a, x = ocp.function(domain, "material", degree=0), SpatialCoordinate(grid.mesh)
    (u, rho), (v, q) = split(w), TestFunctions(w.function_space)
    a.x.array[:] = share

    def work(z: Any) -> ufl.Form:
        """Of a downward load along the lower edge of the free end."""
        return -ufl.exp(-((x[1] / 0.15) ** 2)) * z[1] * grid.measure("right", 3)

    return ocp.ControlProblem(
        objective=work(u),
        pde=(_stiffness(rho, u, v) + _filter(domain, size, a, rho, q)) * dx - work(v),
        state=w,
        control=a,
        bcs=[ocp.dirichlet(w.sub(0), 0.0, domain, *grid.groups("left"))],
        control_bounds=(0.0, 1.0),
        constraints=[ocp.Constraint(a * dx, upper=share * length)],
    )


def brick_cantilever(size: int = 37) -> ocp.ControlProblem:
    """The cantilever on 106,782 hexahedra, which have six times the unknowns."""
    return cantilever(size, "hexahedron")


def bracket(size: int = 60) -> ocp.ControlProblem:
    """A filtered plate that is stiffest under one load, and stiff enough under a second.

    The second compliance is limited to 0.6. The first guess has 3.5, and is thus infeasible.
    """
    grid, length, share = Grid("triangle", (2 * size, size), 1.0), 2.0, 0.4
    grid.mesh.geometry.x[:, 0] *= length
    domain, dx, left = grid.domain, grid.measure("domain", 3), grid.groups("left")
    w = ocp.function(domain, ["first", "second", "density"], vector=[True, True, False])
    a, x = ocp.function(domain, "material", degree=0), SpatialCoordinate(grid.mesh)
    (u1, u2, rho), (v1, v2, q) = split(w), TestFunctions(w.function_space)
    a.x.array[:] = share

    def at_the_tip(z: Any) -> ufl.Form:
        return -ufl.exp(-(((x[1] - 0.5) / 0.1) ** 2)) * z[1] * grid.measure("right", 3)

    def on_the_top(z: Any) -> ufl.Form:
        return -ufl.exp(-(((x[0] - 1.0) / 0.1) ** 2)) * z[1] * grid.measure("top", 3)

    bulk = _stiffness(rho, u1, v1) + _stiffness(rho, u2, v2) + _filter(domain, size, a, rho, q)
    return ocp.ControlProblem(
        objective=at_the_tip(u1),
        pde=bulk * dx - at_the_tip(v1) - on_the_top(v2),
        state=w,
        control=a,
        bcs=[ocp.dirichlet(w.sub(i), 0.0, domain, *left) for i in (0, 1)],
        control_bounds=(0.0, 1.0),
        constraints=[
            ocp.Constraint(a * dx, upper=share * length),
            ocp.Constraint(on_the_top(u2), upper=0.6),
        ],
    )


def _stiffness(density: Any, u: Any, v: Any) -> Any:
    nu = POISSON_RATIO
    shear = inner(ufl.sym(grad(u)), grad(v)) / (1 + nu)
    dilation = nu / ((1 + nu) * (1 - 2 * nu)) * div(u) * div(v)
    return (VOID + (1 - VOID) * density**3) * (shear + dilation)


def _filter(domain: Any, size: int, a: Any, density: Any, q: Any) -> Any:
    """Helmholtz's filter. With a length of less than half a cell, the density would undershoot."""
    squared_length = ocp.constant(domain, (0.6 / size) ** 2)
    return squared_length * dot(grad(density), grad(q)) + (density - a) * q
