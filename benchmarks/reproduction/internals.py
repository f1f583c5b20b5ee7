"""The solver's own step matrices and inverses. All use of its private API is in this module."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

import ocp_saddle as ocp
from ocp_saddle import linalg
from ocp_saddle._api.running.start import first_iterate
from ocp_saddle._base.algebra import Scope, add
from ocp_saddle._base.fields import ActiveSet, Fields
from ocp_saddle._discrete.compat.mesh import create_mesh
from ocp_saddle._discrete.model.model import Model
from ocp_saddle._problem.curvature import Curvature
from ocp_saddle._problem.scales import measure_scales
from ocp_saddle._step.blocks import Damping, StepBlocks
from ocp_saddle._step.orders.lifted import Lifted
from ocp_saddle._step.orders.orders import Order, StateLast
from ocp_saddle._step.schur.definite import Effort
from ocp_saddle._step.schur.matching import LastMatch
from ocp_saddle.geometry import Domain
from ocp_saddle.linalg._options import options

from .inner_settings import SWEEPS, InnerSettings
from .system import System

RHO = 1e-5  # the paper's augmented Lagrangian parameter
ORDERS = {"state last": StateLast, "adjoint last": Order, "lifted": Lifted}

Replacements = Mapping[str, Callable[[StepBlocks], linalg.Inverse]]


def domain_of_triangles(points: np.ndarray, triangles: np.ndarray) -> Domain:
    """On one rank."""
    return Domain(create_mesh(MPI.COMM_SELF, "triangle", 1, points, triangles))


class PaperBlocks(StepBlocks):
    """The paper's lambda terms, in M and L = K + M, in place of the solver's lumped masses."""

    @cached_property
    def control_block(self) -> PETSc.Mat:
        return self._combined((1.0, self.derivatives.H_ff.exact), (self.lam, self.mass))

    @cached_property
    def adjoint_block(self) -> PETSc.Mat:
        mu = self.lam / (1 + RHO * self.lam)
        return self._combined((mu, self.K), (mu, self.mass))

    @cached_property
    def state_block(self) -> PETSc.Mat:
        H = self.derivatives.H_uu.exact
        return self._combined((1.0, H), (self.lam, self.K), (self.lam, self.mass))

    def _combined(self, *terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
        result = self.scope.own(self.mass.duplicate())
        for factor, matrix in terms:
            add(result, factor, matrix)
        return result


class Assembled(Scope):
    """A problem's derivatives at its first guess, from which many systems can be made."""

    def __init__(self, problem: ocp.ControlProblem) -> None:
        super().__init__()
        model = self.enter_context(Model(problem.runner.statement))
        self._start = first_iterate(model)
        self._derivatives = model.linearise(self._start.x)
        self._loads = Fields(*(-part for part in self._start.values.gradient))
        self._nowhere = ActiveSet(*map(np.zeros_like, self._start.active))
        coordinates = problem.state.function_space.tabulate_dof_coordinates()
        self.points = coordinates[: len(self._loads.u)]  # of this rank's state nodes

    @contextmanager
    def paper_system(
        self,
        alpha: float,
        lam: float,
        inner: InnerSettings,
        *,
        active: np.ndarray | None = None,
        replacements: Replacements | None = None,
    ) -> Iterator[System]:
        """The paper's system, for a problem that was built with alpha = 1.

        It has five blocks if `active` marks state nodes, else three.
        """
        effort = Effort(cycles=inner.cycles, sweeps=SWEEPS)
        with Scope() as scope:
            blocks = self._paper_blocks(scope, alpha, lam, active)
            order = StateLast(blocks) if active is None else Lifted(blocks)
            with options(inner.petsc_options(), override=True):
                system = self._system(order, effort, replacements or {})
            yield system

    def _paper_blocks(
        self, scope: Scope, alpha: float, lam: float, active: np.ndarray | None
    ) -> PaperBlocks:
        control, cost = self._derivatives.control, scope.own(self._derivatives.H_ff.exact.copy())
        cost.scale(alpha)
        H_ff = Curvature(scope, control, cost, cost, True)
        derivatives = replace(self._derivatives, scope=scope, H_ff=H_ff)
        scales = measure_scales(derivatives, self._start.x, self._start.values)
        # The Schur approximations read the damping, and the paper's keep only alpha + lambda.
        zero = np.zeros_like(self._loads.u)
        damping = Damping(lam, lam * control.mass_diagonal, zero, zero, zero)
        if active is None:
            return PaperBlocks(scope, derivatives, scales, damping, self._nowhere)
        unweighted = replace(scales, w_u=1.0)  # the weight of the lifted pair's lambda terms
        on_state = self._nowhere._replace(u=active.astype(np.int8))
        return PaperBlocks(scope, derivatives, unweighted, damping, on_state)

    @contextmanager
    def solver_system(
        self, order: str, lam: float, control_active: np.ndarray, state_active: np.ndarray
    ) -> Iterator[System]:
        """The system of one homotopy step, just as the solver sets it up by default."""
        scales = measure_scales(self._derivatives, self._start.x, self._start.values)
        active = ActiveSet(control_active.astype(np.int8), state_active.astype(np.int8))
        damping = Damping.at(lam, scales, state_active)
        with Scope() as scope:
            blocks = StepBlocks(scope, self._derivatives, scales, damping, active)
            yield self._system(ORDERS[order](blocks), Effort(), {})

    def _system(self, order: Order, effort: Effort, replacements: Replacements) -> System:
        matrix = order.matrix()
        inverses = order.inverses(effort, replacements, LastMatch())
        return System(matrix, inverses, order.pack(self._loads))
