"""Derives and compiles the optimality system of the Lagrangian J(u, f) + F(u, f; p)."""

from __future__ import annotations

import ufl
from dolfinx import fem

from .._base.errors import InputError
from .checks import appears_in
from .derivatives import (
    Compiled,
    Unknowns,
    differentiate,
    is_everywhere,
    is_smooth,
    jacobian,
    ufl_errors,
)
from .integrals import with_fixed_measures
from .jit import compile_form
from .terms import as_terms
from .terms.objective import Objective


class OptimalityForms:
    """Everything that the solver assembles, compiled once.

    `of_pde` holds the derivatives of F(p). A linear-quadratic problem needs no adjoint forms, as
    it applies the transposes of `state_operator` and `control_operator`.
    """

    def __init__(
        self, objective: ufl.Form, pde: ufl.Form, state: fem.Function, control: fem.Function
    ) -> None:
        self.state, self.control = state, control
        adjoint = fem.Function(state.function_space, name="adjoint")
        self.unknowns = Unknowns(control, state, adjoint)
        self.objective = Objective(as_terms(objective, self.unknowns))
        with ufl_errors("PDE"):
            F = with_fixed_measures(pde, "PDE")
            self.residual = compile_form(F)
            self.state_operator = self._operator(F, state, "state")
            self.control_operator = self._operator(F, control, "control")
            self.smooth = self.objective.smooth and is_smooth(F, self.unknowns)
            self.linear_pde = self.state_operator.constant and self.control_operator.constant
            self.linear_quadratic = self.smooth and self.linear_pde and self.objective.quadratic
            pairing = ufl.replace(F, {F.arguments()[0]: adjoint})
            self.of_pde = differentiate(pairing, self.unknowns, not self.linear_quadratic)
        u, v = ufl.TrialFunction(state.function_space), ufl.TestFunction(state.function_space)
        self.mass = compile_form(u * v * ufl.dx)
        self.laplace = None
        if not self.linear_pde:
            self.laplace = compile_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self._compile_control_mass([*self.objective.integrals, *F.integrals()])

    def _operator(self, F: ufl.Form, unknown: fem.Function, role: str) -> Compiled:
        operator = jacobian(F, unknown, self.unknowns)
        if operator is None:
            raise InputError(f"the derivative of the PDE with respect to the {role} vanishes")
        return operator

    def _compile_control_mass(self, integrals: list[ufl.Integral]) -> None:
        """The control's L2 product, over the cells and facets where the forms use it."""
        used = [term for term in integrals if appears_in(term.integrand(), self.control)]
        used = [term for term in used if is_everywhere(term)][:1] or used
        space = self.control.function_space
        in_cells = any(term.integral_type() == "cell" for term in used)
        self.control_dimension = space.mesh.topology.dim - (not in_cells)
        self.control_everywhere = is_everywhere(used[0])
        self.same_element = space.ufl_element() == self.state.function_space.ufl_element()
        self.control_mass: list[fem.Form] = []
        if self.control_everywhere and self.same_element:
            return
        places = {(term.integral_type(), term.subdomain_id()): term for term in used}
        for (kind, subdomain), term in places.items():
            product = ufl.TrialFunction(space) * ufl.TestFunction(space)
            if in_cells and kind != "cell":
                product *= ufl.CellDiameter(space.mesh)
            if kind == "interior_facet":
                product = ufl.avg(product)
            measure = ufl.Measure(kind, term.ufl_domain(), subdomain, None, term.subdomain_data())
            self.control_mass.append(compile_form(product * measure))
