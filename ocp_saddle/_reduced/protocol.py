"""What the reduced method needs of a problem, beyond what the certificate does."""

from collections.abc import Hashable, Iterator
from typing import Protocol

from petsc4py import PETSc

from .._base.algebra import Array, Scope
from .._base.fields import Fields
from .._pde.newton import Equation
from .._problem.curvature import Curvature
from .._problem.derivatives import Hessian, Jacobians
from .._problem.protocol import Problem


class StepEquation(Equation, Protocol):
    """The PDE of the current step, with the earlier steps and the controls as data."""

    affine: bool  # in this step's state

    @property
    def is_first(self) -> bool:
        """Whether the step is the first of its experiment."""

    def identity(self) -> tuple[Hashable, Hashable | None]:
        """Steps with one first entry share their operator. While the second entry stays the same
        and is not None, so does that operator."""

    def operator(self, point: Fields) -> PETSc.Mat:
        """The residual's derivative, with all rows. It overwrites that of `Jacobians`."""


class Reducible(Problem, Protocol):
    """Matrices belong to the `scope` that is given, and overwrite those of any other point."""

    quadratic_objective: bool
    extent: float  # of the mesh

    @property
    def coefficients(self) -> Array:
        """The entries of the Constants that K depends on."""

    @property
    def free_levels(self) -> list[int]:
        """The parts of the control that are levels of floating fields, which J alone decides."""

    @property
    def step_weights(self) -> Array:
        """Of each step's rows in K."""

    def stages(
        self, point: Fields, keep_guess: bool = False
    ) -> Iterator[tuple[StepEquation, Fields]]: ...

    def objective(self, point: Fields) -> float: ...

    def objective_gradient(self, point: Fields) -> Fields: ...

    def scaled_constraints(self, point: Fields) -> Array: ...

    def jacobians(self, point: Fields, scope: Scope) -> Jacobians: ...

    def objective_hessian(self, point: Fields, scope: Scope) -> tuple[Hessian, Curvature]: ...

    def pde_hessian(self, point: Fields, scope: Scope) -> Hessian: ...
