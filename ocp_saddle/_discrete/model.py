"""The discrete problem during one solve: the steady implementation of the loop's `Problem`."""

import numpy as np
from mpi4py import MPI

from .._base.algebra import Array, Scope, log_stage, scale
from .._base.fields import Evaluation, Fields
from .._precondition.linearisation import Linearisation
from .._precondition.pde import PdeSolver
from .assembly import Assembler
from .compat.fem import assemble_matrix
from .linearise import Lineariser
from .nodal import dirichlet_data, owned
from .nodes import Box, control_nodes, state_nodes
from .series import Series
from .statement import Statement


class Model(Scope):
    """Reads the user's Constants and Functions as they are now.

    Closing it frees its matrices, and puts the first guess back into the state and the control.
    """

    def __init__(self, statement: Statement) -> None:
        super().__init__()
        self.forms = forms = statement.forms
        self.comm: MPI.Comm = forms.state.function_space.mesh.comm
        self.linear_quadratic, self.linear_pde = forms.linear_quadratic, forms.linear_pde
        self.guess = Fields(*(owned(x).copy() for x in forms.unknowns))
        self._at = self.own(Assembler(forms.unknowns, forms.mass))
        self._series: Series | None = None
        try:
            with log_stage("assembly"):
                self._set_up(statement)
        except BaseException:
            self.close()
            raise

    def _set_up(self, statement: Statement) -> None:
        forms, box = self.forms, Box(self.forms.state.function_space.mesh)
        self.extent = box.extent
        self.laplace = forms.laplace and self.own(assemble_matrix(forms.laplace))
        self.dirichlet_values, fixed = dirichlet_data(forms.state, statement.bcs)
        self.state = state_nodes(statement, self._at, box, self.dirichlet_values, fixed)
        self.control = control_nodes(statement, self._at, box, self.state, self.guess)
        self._lineariser = self.own(
            Lineariser(forms, self.control, self.state, self.laplace, self.extent)
        )

    def objective(self, point: Fields) -> float:
        """Straight from the user's terms."""
        self._at.move_to(point)
        return self.forms.objective.value(self._at)

    def residual(self, point: Fields) -> Array:
        """Of the PDE alone, straight from the user's form."""
        with log_stage("assembly"):
            self._at.move_to(point)
            residual = self._at.vector(self.forms.residual, self.forms.state)
        return np.where(self.state.free, residual, 0.0)

    def evaluate(self, point: Fields) -> Evaluation:
        with log_stage("assembly"):
            return self._expand(point) if self.linear_quadratic else self._assemble(point)

    def evaluate_afresh(self, point: Fields) -> Evaluation:
        """As `evaluate`, with objective and PDE straight from the user's forms.

        These lose fewer digits than a series does, so the point becomes the series' new centre.
        """
        values = self.evaluate(point)
        if self.linear_quadratic:
            gradient = values.gradient._replace(p=self.residual(point))
            values = values._replace(objective=self.objective(point), gradient=gradient)
            self._series = Series(point, values)
        return values

    def linearise(self, point: Fields) -> Linearisation:
        """The derivatives at `point`. They replace, and destroy, those returned before."""
        if self.linear_quadratic and self._lineariser.last is not None:
            return self._lineariser.last
        with log_stage("assembly"):
            self._at.move_to(point)
            return self._lineariser.assemble(self._at)

    def pde_solver(self, point: Fields, factorise: bool) -> PdeSolver:
        """For K at `point`. It leaves the linearisation alone, and the caller destroys it."""
        with Scope() as scope, log_stage("assembly"):
            self._at.move_to(point)
            K = scope.own(self._at.copy_of(self.forms.state_operator))
            return PdeSolver(scale(K, self.state.free, self.state.free), self.state, factorise)

    def _assemble(self, point: Fields) -> Evaluation:
        forms, at = self.forms, self._at
        objective = self.objective(point)
        by_f, by_u = (forms.objective.gradient(at, x) for x in (forms.control, forms.state))
        gradient = Fields(
            by_f + at.gradient(forms.of_pde.f, forms.control),
            by_u + at.gradient(forms.of_pde.u, forms.state),
            at.vector(forms.residual, forms.state),
        )
        return self._on_free_nodes(Evaluation(objective, gradient, by_f, by_u))

    def _expand(self, point: Fields) -> Evaluation:
        values = self._series.at(point, self.linearise(point)) if self._series else None
        if values is None:
            self._series = Series(point, self._assemble(point))
            return self._expand(point)
        return self._on_free_nodes(values)

    def _on_free_nodes(self, values: Evaluation) -> Evaluation:
        masks = (self.control.free, self.state.free, self.state.free)
        parts = (np.where(free, x, 0.0) for free, x in zip(masks, values.gradient, strict=True))
        return values._replace(gradient=Fields(*parts))
