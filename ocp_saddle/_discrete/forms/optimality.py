"""Derives and compiles the optimality system of the Lagrangian J(u, f) + F(u, f; p)."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import ufl
from dolfinx import fem

from ..._base.errors import InputError
from ..compat.jit import compile_form
from ..input.checks import numbered_alike
from ..input.integrals import is_everywhere
from ..input.time import Time
from ..input.unknowns import Slot, Unknowns
from ..spaces.describe import appears_in
from .derivatives import (
    Derivatives,
    compiled,
    differentiate,
    is_smooth,
    jacobians,
    prepared,
    ufl_errors,
)
from .prescribed import NodalMap
from .terms.functional import Functional

Terms = Sequence[tuple[Any, bool]]


class ControlMass(NamedTuple):
    """A control's L2 product, over the cells and facets where the forms use it."""

    forms: list[fem.Form]  # none for a Constant, or if it is the state's
    dimension: int
    everywhere: bool


class OptimalityForms:
    """Everything that the solver assembles, compiled once.

    `of_pde` holds the derivatives of F(p). A linear-quadratic problem needs no adjoint forms, as
    it applies the transposes of its `operators`.
    """

    def __init__(
        self,
        objective: Terms,
        pde: ufl.Form,
        constraints: Sequence[Terms],
        unknowns: Unknowns,
        time: Time | None,
        dirichlet_controls: Collection[int],
        formulas: Sequence[NodalMap],
    ) -> None:
        self.unknowns, self._time = unknowns, time
        self.objective = Functional(objective, "objective", unknowns, time)
        self.constraints = [
            Functional(terms, "constraint", unknowns, time) for terms in constraints
        ]
        adjoint = unknowns.adjoint
        with ufl_errors("PDE"):
            self.pde = F = prepared(pde, "PDE", unknowns)
            self.residual = compiled(F, adjoint, unknowns)
            self.operators = jacobians(F, adjoint, unknowns)
            if not any(operator.columns is unknowns.state for operator in self.operators):
                raise InputError("the derivative of the PDE with respect to the state vanishes")
            functionals = (self.objective, *self.constraints)
            self.smooth = is_smooth(F, unknowns) and all(g.smooth for g in functionals)
            self.smooth &= all(formula.smooth for formula in formulas)
            is_affine = all(formula.affine for formula in formulas)
            # The objective may read the initial value.
            self.quadratic_objective = self.objective.quadratic and is_affine
            self.linear_pde = is_affine and all(operator.constant for operator in self.operators)
            self.linear_pde &= all(constraint.linear for constraint in self.constraints)
            self.linear_pde &= not self.objective.bent  # bends count as the PDE's curvature
            self.linear_quadratic = self.smooth and self.linear_pde and self.objective.quadratic
            pairing = ufl.replace(F, {F.arguments()[0]: adjoint.function})
            self.of_pde = Derivatives([], [])  # without an objective, there is no adjoint
            if objective:
                self.of_pde = differentiate(pairing, unknowns, not self.linear_quadratic)
        self.slots = [op.columns for op in self.operators] + [
            s for g in functionals for s in g.slots
        ]
        u, v = ufl.TrialFunction(unknowns.state.space), ufl.TestFunction(unknowns.state.space)
        self.mass = compile_form(_product(u, v) * ufl.dx)
        self.laplace = None
        if not self.linear_pde:
            self.laplace = compile_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        integrals = [*self.objective.integrals, *F.integrals()]
        integrals += [integral for g in self.constraints for integral in g.integrals]
        self.control_masses = [
            self._control_mass(slot, integrals, slot.control in dirichlet_controls)
            for slot in unknowns.controls
        ]
        self._derived: dict[tuple[str, int], Functional] = {}

    def like_state(self, slot: Slot) -> bool:
        """Whether it has the state's nodes."""
        return not slot.is_constant and numbered_alike(slot.space, self.unknowns.state.space)

    def _control_mass(
        self, slot: Slot, integrals: list[ufl.Integral], is_dirichlet: bool
    ) -> ControlMass:
        mesh = self.unknowns.mesh
        if slot.is_constant:
            return ControlMass([], 0, False)
        product = _product(ufl.TrialFunction(slot.space), ufl.TestFunction(slot.space))
        assert slot.control is not None
        functions = self.unknowns.of_control(slot.control)
        used = [term for term in integrals if appears_in(term.integrand(), *functions)]
        used = used or list((product * (ufl.ds if is_dirichlet else ufl.dx)).integrals())
        used = [term for term in used if is_everywhere(term)][:1] or used
        in_cells = any(term.integral_type() == "cell" for term in used)
        mass = ControlMass([], mesh.topology.dim - (not in_cells), is_everywhere(used[0]))
        if mass.everywhere and self.like_state(slot):
            return mass
        places = {(term.integral_type(), term.subdomain_id()): term for term in used}
        for (kind, subdomain), term in places.items():
            integrand = product * ufl.CellDiameter(mesh) if in_cells and kind != "cell" else product
            integrand = ufl.avg(integrand) if kind == "interior_facet" else integrand
            measure = ufl.Measure(kind, term.ufl_domain(), subdomain, None, term.subdomain_data())
            mass.forms.append(compile_form(integrand * measure))
        return mass

    def derived(self, kind: str, component: int) -> Functional:
        """A functional that an enclosed flow may need, compiled on first use: the "level" of that
        component of the state, or the "flux", which is the sum of that component's equations."""
        if (kind, component) not in self._derived:
            test, state = self.pde.arguments()[0], self.unknowns.state.function
            one = ufl.as_vector([float(i == component) for i in range(test.ufl_shape[0])])
            form = state[component] * ufl.dx
            if kind == "flux":
                form = ufl.algorithms.expand_derivatives(ufl.replace(self.pde, {test: one}))
            functional = Functional([(form, False)], "constraint", self.unknowns, self._time)
            self._derived[kind, component] = functional
        return self._derived[kind, component]


def _product(u: Any, v: Any) -> Any:
    return ufl.inner(u, v) if u.ufl_shape else u * v
