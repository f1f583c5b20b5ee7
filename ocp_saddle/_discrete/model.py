"""The discrete problem during one solve: assembles residuals and derivatives at a point."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from mpi4py import MPI
from petsc4py import PETSc

from .._base.algebra import (
    Array,
    Scope,
    add,
    diagonal_matrix,
    diagonal_of,
    dot,
    is_symmetric,
    largest,
    log_stage,
    row_sums,
    scale,
    times,
    total,
)
from .._base.errors import InputError
from .._base.fields import Evaluation, Fields, Nodes
from .._precondition.linearisation import Curvature, Linearisation
from .._precondition.pde import PdeSolver
from .bounds import Bounds
from .compat import fem as compat
from .forms import OptimalityForms, Term
from .nodal import assemble_vector, dirichlet_data, owned, write

# A series whose objective falls below this share of that at its centre is assembled anew.
_CANCELLED = 1e-6


@dataclass(frozen=True)
class Statement:
    forms: OptimalityForms
    bcs: list[object]
    control_bounds: Bounds
    state_bounds: Bounds


class Model(Scope):
    """Reads the user's Constants and Functions as they are now.

    Closing it frees its matrices, and puts the first guess back into the state and the control.
    """

    def __init__(self, statement: Statement) -> None:
        super().__init__()
        self.forms = forms = statement.forms
        self.comm: MPI.Comm = forms.state.function_space.mesh.comm
        self.linear_quadratic, self.linear_pde = forms.linear_quadratic, forms.linear_pde
        self._matrices: dict[int, PETSc.Mat] = {}
        self._current = self.own(Scope())
        self._loads = {x: fem.Function(x.function_space) for x in (forms.control, forms.state)}
        self.guess = Fields(*(owned(x).copy() for x in (forms.control, forms.state, forms.adjoint)))
        for function in (forms.control, forms.state):
            self.callback(np.copyto, function.x.array, function.x.array.copy())
        self._expansion: tuple[Fields, Evaluation] | None = None
        self._linearisation: Linearisation | None = None
        try:
            with log_stage("assembly"):
                self._set_up(statement)
        except BaseException:
            self.close()
            raise

    def _set_up(self, statement: Statement) -> None:
        forms = self.forms
        self.laplace = forms.laplace and self.own(compat.assemble_matrix(forms.laplace))
        x = forms.state.function_space.mesh.geometry.x
        box = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, box, op=MPI.MAX)
        self._corner, self._sides = -box[0], box.sum(axis=0)
        self.extent = float(self._sides.max())
        self.state = self._state_nodes(statement)
        self.control = self._control_nodes(statement.control_bounds)

    def _wave(self, function: fem.Function) -> Array:
        """Half a wave along each axis, and a constant: all the smoothest modes take part."""
        x = function.function_space.tabulate_dof_coordinates()[: len(owned(function))]
        waves = np.cos(np.pi * (x - self._corner) / np.where(self._sides > 0, self._sides, 1.0))
        return 0.7 + waves @ (np.array([1.0, 0.8, 0.6]) * (self._sides > 0))

    def _state_nodes(self, statement: Statement) -> Nodes:
        state = self.forms.state
        self.dirichlet_values, fixed = dirichlet_data(state, statement.bcs)
        lower, upper = statement.state_bounds.evaluate(np.ones_like(fixed))
        statement.state_bounds.check_dirichlet(lower, upper, self.dirichlet_values, fixed)
        lower[fixed], upper[fixed] = -np.inf, np.inf
        if total(self.comm, ~fixed) == 0:
            raise InputError("the Dirichlet conditions fix every state node: refine the mesh")
        mass = self.own(compat.assemble_matrix(self.forms.mass))
        dimension = state.function_space.mesh.topology.dim
        return Nodes(
            self.own(Scope()),
            self.comm,
            mass,
            dimension,
            _jacobi_interval(state),
            ~fixed,
            lower,
            upper,
            self._wave(state),
        )

    def _control_nodes(self, bounds: Bounds) -> Nodes:
        forms, mass = self.forms, self.state.mass
        if forms.control_mass:
            parts = [self.own(compat.assemble_matrix(form)) for form in forms.control_mass]
            mass = self._sum(self, parts, forms.control_everywhere)
        touched = self._touched_control_nodes(mass)
        if total(self.comm, touched) == 0:
            raise InputError(
                "the control appears nowhere: its integrals are over empty sets or zero"
            )
        interval = _jacobi_interval(forms.control)
        lower, upper = bounds.evaluate(touched)
        return Nodes(
            self.own(Scope()),
            self.comm,
            mass,
            forms.control_dimension,
            interval,
            touched,
            lower,
            upper,
            self.state.wave if forms.same_element else self._wave(forms.control),
        )

    def _touched_control_nodes(self, mass: PETSc.Mat) -> Array:
        """Where a derivative by the control is not zero, at a point with no special structure."""
        forms, rng = self.forms, np.random.default_rng(self.comm.rank)
        probe = Fields(*(x + (1 + np.abs(x)) * rng.uniform(0.01, 0.1, x.shape) for x in self.guess))
        self._set(probe)
        by_objective = self._vector(forms.of_objective.f, forms.control)
        by_pde = times(self._matrix(forms.control_operator), probe.p, transpose=True)
        weights = diagonal_of(mass)
        supported = weights > 1e-24 * largest(self.comm, weights)
        touched = supported & (not forms.smooth)  # beyond a kink the derivative may differ
        for gradient in (np.abs(by_objective), np.abs(by_pde)):
            # Off its support only a gradient on facets reaches the control, and so does rounding.
            noise = np.where(supported, 0.0, 1e-12 * largest(self.comm, np.nan_to_num(gradient)))
            touched |= ~(gradient <= noise)
        return touched

    def _set(self, point: Fields) -> None:
        forms = self.forms
        for function, values in zip(
            (forms.control, forms.state, forms.adjoint), point, strict=True
        ):
            write(function, values)

    def _vector(self, term: Term | None, unknown: fem.Function) -> Array:
        if term is None:
            return np.zeros_like(owned(unknown))
        return assemble_vector(term.form, self._loads[unknown])

    def _matrix(self, term: Term) -> PETSc.Mat:
        """Assembled into the same storage each time, and only once if it is constant."""
        known = self._matrices.get(id(term))
        if known is None:
            known = self._matrices[id(term)] = self.own(compat.assemble_matrix(term.form))
        elif not term.constant:
            compat.assemble_matrix(term.form, known)
        return known

    @staticmethod
    def _sum(scope: Scope, parts: list[PETSc.Mat], has_diagonal: bool) -> PETSc.Mat:
        if has_diagonal and len(parts) == 1:
            return parts[0]
        if has_diagonal:
            result, parts = parts[0].copy(), parts[1:]
        else:
            result = diagonal_matrix(np.zeros(parts[0].getLocalSize()[0]), parts[0])
        for part in parts:
            add(result, 1.0, part)
        return scope.own(result)

    def _curvature(
        self,
        nodes: Nodes,
        of_objective: Term | None,
        of_pde: Term | None,
        laplace: PETSc.Mat | None,
    ) -> Curvature:
        scope = self._current
        if of_objective is None:
            own = scope.own(diagonal_matrix(np.zeros(len(nodes.free)), nodes.mass))
        else:
            own = self._sum(scope, [self._matrix(of_objective)], of_objective.everywhere)
        exact = own if of_pde is None else self._sum(scope, [own, self._matrix(of_pde)], True)
        quadratic = of_objective is None or of_objective.constant
        return Curvature(scope, nodes, exact, own, quadratic, laplace)

    def linearise(self, point: Fields) -> Linearisation:
        """The derivatives at `point`. They replace, and destroy, those returned before."""
        if self._linearisation is None or not self.linear_quadratic:
            with log_stage("assembly"):
                self._set(point)
                self._current.close()
                self._linearisation = self._assemble_derivatives()
        return self._linearisation

    def _assemble_derivatives(self) -> Linearisation:
        forms, free, before = self.forms, self.state.free, self._linearisation
        dJ, dF = forms.of_objective, forms.of_pde
        K, B = self._matrix(forms.state_operator), self._matrix(forms.control_operator)
        if before is not None and forms.state_operator.constant:
            diagonal, sums, symmetric = before.K_diagonal, before.K_reaction, before.symmetric
        else:
            # Convection vanishes on constants from one side or the other; reaction from neither.
            by_columns = times(K, np.ones(len(free)), transpose=True)
            diagonal, sums = diagonal_of(K), np.minimum(np.abs(row_sums(K)), np.abs(by_columns))
            symmetric = is_symmetric(scale(K, free, free))
        cross = [self._matrix(term) for term in (dJ.fu, dF.fu) if term is not None]
        return Linearisation(
            self._current,
            self.control,
            self.state,
            K,
            scale(B, free, None),
            self._curvature(self.control, dJ.ff, dF.ff, None),
            self._curvature(self.state, dJ.uu, dF.uu, self.laplace),
            self._sum(self._current, cross, True) if cross else None,
            diagonal,
            sums,
            symmetric,
            forms.same_element,
            self.linear_quadratic,
            self.extent,
        )

    def evaluate(self, point: Fields) -> Evaluation:
        with log_stage("assembly"):
            return self._expand(point) if self.linear_quadratic else self._assemble(point)

    def objective(self, point: Fields) -> float:
        """Assembled from the user's form."""
        self._set(point)
        return float(self.comm.allreduce(fem.assemble_scalar(self.forms.objective)))

    def _assemble(self, point: Fields) -> Evaluation:
        forms = self.forms
        objective = self.objective(point)
        by_f = self._vector(forms.of_objective.f, forms.control)
        by_u = self._vector(forms.of_objective.u, forms.state)
        gradient = Fields(
            by_f + self._vector(forms.of_pde.f, forms.control),
            by_u + self._vector(forms.of_pde.u, forms.state),
            assemble_vector(forms.residual, self._loads[forms.state]),
        )
        return Evaluation(objective, self._on_free_nodes(gradient), by_f, by_u)

    def residual(self, point: Fields) -> Array:
        """Of the PDE alone."""
        with log_stage("assembly"):
            self._set(point)
            residual = assemble_vector(self.forms.residual, self._loads[self.forms.state])
        return np.where(self.state.free, residual, 0.0)

    def pde_solver(self, point: Fields, factorise: bool) -> PdeSolver:
        """For K at `point`. It leaves the linearisation alone, and the caller destroys it."""
        with Scope() as scope, log_stage("assembly"):
            self._set(point)
            K = scope.own(compat.assemble_matrix(self.forms.state_operator.form))
            return PdeSolver(scale(K, self.state.free, self.state.free), self.state, factorise)

    def evaluate_afresh(self, point: Fields) -> Evaluation:
        """As `evaluate`, with objective and PDE straight from the user's forms.

        Assembly cancels less than a product with K does, so the series goes on from here.
        """
        values = self.evaluate(point)
        if not self.linear_quadratic:
            return values
        gradient = values.gradient._replace(p=self.residual(point))
        self._expansion = point, values._replace(objective=self.objective(point), gradient=gradient)
        return self._expansion[1]

    def _expand(self, point: Fields) -> Evaluation:
        """The Taylor series of a linear-quadratic problem is exact, and cheaper than assembly."""
        if self._expansion is None:
            self._expansion = point, self._assemble(point)
        (centre, known), derivatives = self._expansion, self.linearise(point)
        df, du = point.f - centre.f, point.u - centre.u
        change = derivatives.gradient_change(df, du)
        by_f, by_u = known.objective_by_f + change.f, known.objective_by_u + change.u
        objective = known.objective + 0.5 * (
            dot(self.comm, known.objective_by_f + by_f, df)
            + dot(self.comm, known.objective_by_u + by_u, du)
        )
        if abs(objective) < _CANCELLED * abs(known.objective):
            self._expansion = point, self._assemble(point)
            return self._expand(point)
        gradient = Fields(
            by_f + times(derivatives.B, point.p, transpose=True),
            by_u + times(derivatives.K, point.p, transpose=True),
            known.gradient.p + change.p,
        )
        return Evaluation(objective, self._on_free_nodes(gradient), by_f, by_u)

    def _on_free_nodes(self, loads: Fields) -> Fields:
        masks = (self.control.free, self.state.free, self.state.free)
        return Fields(*(np.where(free, x, 0.0) for free, x in zip(masks, loads, strict=True)))


def _jacobi_interval(function: fem.Function) -> tuple[float, float]:
    """Wathen's bound: the element's eigenvalues enclose those of the assembled mass matrix."""
    mass = compat.element_mass_matrix(function.function_space)
    root = np.sqrt(np.diag(mass))
    eigenvalues = np.linalg.eigvalsh(mass / np.outer(root, root))
    return float(eigenvalues[0]), float(eigenvalues[-1])
