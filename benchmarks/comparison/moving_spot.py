"""Heat control: a bounded source makes the temperature follow a moving spot. And its contenders.

P1 elements and implicit Euler on (0, 1). The temperature is zero on the boundary and at the start.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from ..measuring import Figures, Stopwatch
from . import contest
from .by_hand import Assembler, Race, lbfgsb
from .contest import TINY, Square

ALPHA, BOUNDS, QUADRATURE = 1e-5, (0.0, 50.0), 4


def _running_cost(domain: Any, u: Any, f: Any, t: Any, alpha: Any = ALPHA) -> Any:
    return ((u - _spot(domain, t)) ** 2 + alpha * f**2) / 2 * domain.dx(degree=QUADRATURE)


def _spot(domain: Any, t: Any) -> Any:
    import ufl

    x, y = ufl.SpatialCoordinate(domain.mesh)
    return ufl.exp(-20 * ((x - 0.25 - t / 2) ** 2 + (y - 0.5) ** 2))


def build(domain: Any, steps: int, alpha: float = ALPHA) -> Any:
    from ufl import TestFunction, dot, grad

    import ocp_saddle as ocp

    time = ocp.Time(domain, end=1.0, steps=steps)
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v = TestFunction(u.function_space)
    return ocp.ControlProblem(
        objective=_running_cost(domain, u, f, time.t, ocp.constant(domain, alpha)),
        pde=(time.derivative(u) * v + dot(grad(u), grad(v)) - f * v) * domain.dx,
        state=u,
        control=f,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        control_bounds=BOUNDS,
        time=time,
        initial=0.0,
    )


def ours(square: Square, steps: int, limit: float, alpha: float = ALPHA) -> Figures:
    contest.compile_forms(build(TINY.finest(), 2))
    return contest.solve(partial(build, steps=steps, alpha=alpha), Square(*square), limit)


class _Heat:
    """The sweeps with assembled matrices and one factorisation. States omit the boundary."""

    def __init__(self, domain: Any, steps: int) -> None:
        from ufl import TestFunction, TrialFunction, dot, grad

        import ocp_saddle as ocp

        self._steps, self._tau = steps, 1 / steps
        space = ocp.function(domain).function_space
        w, v, self._t = TrialFunction(space), TestFunction(space), ocp.constant(domain, 0.0)
        spot, dx = _spot(domain, self._t), domain.dx(degree=QUADRATURE)
        self._mass = Assembler(w * v * domain.dx)
        self._stiffness = Assembler(dot(grad(w), grad(v)) * domain.dx)
        self._load, self._offset = Assembler(spot * v * dx), Assembler(spot**2 / 2 * dx)
        self._free = np.all(np.abs(space.tabulate_dof_coordinates()[:, :2] - 0.5) < 0.5 - 1e-9, 1)

    def factorise(self) -> None:
        free, self.M = self._free, self._mass()
        self._B, self._M_free = self.M[free], self.M[free][:, free]
        # SuperLU's substitutions are faster than those of MUMPS at these sizes.
        self._solve = splu(
            (self.M + self._tau * self._stiffness())[free][:, free].tocsc(),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        ).solve

    def assemble_targets(self) -> None:
        self._targets, self._constant = [], 0.0
        for n in range(1, self._steps + 1):
            self._t.value = n * self._tau
            self._targets.append(self._load()[self._free])
            self._constant += self._offset()

    def simulate(self, controls: np.ndarray) -> list[np.ndarray]:
        states = [np.zeros(self._B.shape[0])]
        for f in controls:
            states.append(self._solve(self._M_free @ states[-1] + self._tau * (self._B @ f)))
        return states[1:]

    def value_and_gradient(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        controls = values.reshape(self._steps, -1)
        states, gradient = self.simulate(controls), np.empty_like(controls)
        value, carried = self._constant, 0.0
        for n in reversed(range(self._steps)):
            u, f, target = states[n], controls[n], self._targets[n]
            M_u, M_f = self._M_free @ u, self.M @ f
            value += u @ (M_u / 2 - target) + ALPHA / 2 * (f @ M_f)
            response = self._B.T @ self._solve(carried + self._tau * (M_u - target))
            gradient[n], carried = ALPHA * M_f + response, response[self._free]
        return self._tau * value, self._tau * gradient.ravel()


def _l2_units(mass: Any, steps: int) -> np.ndarray:
    """In these, the control's cost is about half the Euclidean norm squared."""
    return np.tile((ALPHA / steps * (mass @ np.ones(mass.shape[0]))) ** -0.5, steps)


def simulation(square: Square, steps: int) -> Figures:
    """One forward simulation: assembly, the factorisation and all steps. The best of three."""
    heat, seconds = _Heat(Square(*square).finest(), steps), []
    for _ in range(3):
        with Stopwatch() as watch:
            heat.factorise()
            heat.simulate(np.ones((steps, heat.M.shape[0])))
        seconds.append(watch.seconds)
    return {"seconds": min(seconds)}


def by_hand(square: Square, steps: int, reference: float, limit: float) -> Figures:
    heat = _Heat(Square(*square).finest(), steps)
    race = Race(reference, limit)
    heat.factorise()
    heat.assemble_targets()
    lbfgsb(race, heat.value_and_gradient, _l2_units(heat.M, steps), BOUNDS)
    return race.figures()


def taped(square: Square, steps: int, reference: float, limit: float) -> Figures:
    _taped(TINY, steps, reference, 0.0)
    return _taped(Square(*square), steps, reference, limit)


def _taped(square: Square, steps: int, reference: float, limit: float) -> Figures:
    import dolfinx_adjoint as adjoint
    import pyadjoint
    from ufl import TestFunction, TrialFunction, dot, grad

    import ocp_saddle as ocp

    domain = square.finest()
    space, tau = ocp.function(domain).function_space, 1 / steps
    w, v = TrialFunction(space), TestFunction(space)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    direct["ksp_reuse_preconditioner"] = "true"
    pyadjoint.set_working_tape(pyadjoint.Tape())
    race = Race(reference, limit)
    u, previous, f, *controls = (adjoint.Function(space) for _ in range(3 + steps))
    step = adjoint.LinearProblem(
        (w * v + tau * dot(grad(w), grad(v))) * domain.dx,
        (previous + tau * f) * v * domain.dx,
        u=u,
        bcs=[ocp.dirichlet(u, 0.0, domain)],
        petsc_options=direct,
        adjoint_petsc_options=direct,
    )
    J = 0.0
    for n, control in enumerate(controls, start=1):
        adjoint.assign(control, f)
        step.solve()
        adjoint.assign(u, previous)
        cost = _running_cost(domain, u, f, ocp.constant(domain, n * tau))
        J = J + tau * adjoint.assemble_scalar(cost)
    functional = pyadjoint.ReducedFunctional(J, [pyadjoint.Control(c) for c in controls])

    def value_and_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        for control, row in zip(controls, values.reshape(steps, -1), strict=True):
            control.x.array[:] = row
        value = float(functional(controls))
        return value, np.concatenate([part.x.array for part in functional.derivative()])

    with pyadjoint.stop_annotating():
        units = _l2_units(Assembler(w * v * domain.dx)(), steps)
        lbfgsb(race, value_and_gradient, units, BOUNDS)
    return race.figures()
