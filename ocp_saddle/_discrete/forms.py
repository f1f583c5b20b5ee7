"""Derives and compiles the optimality system of the Lagrangian J(u, f) + F(u, f; p)."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch
from ufl.corealg.traversal import unique_pre_traversal

from .._base.errors import Error, InputError
from .checks import appears_in
from .integrals import with_fixed_measures
from .jit import compile_form

_KINKS = (ufl.classes.Condition, ufl.classes.Abs, ufl.classes.MinValue, ufl.classes.MaxValue)


@dataclass(frozen=True)
class Term:
    """A compiled derivative."""

    form: fem.Form
    constant: bool  # does not depend on the state, the control or the adjoint
    everywhere: bool  # is integrated over all cells


@dataclass(frozen=True)
class Derivatives:
    """The derivatives of one functional. Those that vanish are None."""

    f: Term | None
    u: Term | None
    ff: Term | None
    uu: Term | None
    fu: Term | None


class OptimalityForms:
    """Everything that the solver assembles, compiled once.

    `of_objective` and `of_pde` hold the derivatives of J and of F(p). A linear-quadratic problem
    needs no adjoint forms, as it applies the transposes of `state_operator` and `control_operator`.
    """

    def __init__(
        self, objective: ufl.Form, pde: ufl.Form, state: fem.Function, control: fem.Function
    ) -> None:
        self.state, self.control = state, control
        self.adjoint = fem.Function(state.function_space, name="adjoint")
        with _ufl_errors("objective"):
            J = with_fixed_measures(objective, "objective")
            self.objective = compile_form(J)
            self.of_objective = self._differentiate(J, with_gradient=True)
        with _ufl_errors("PDE"):
            F = with_fixed_measures(pde, "PDE")
            self.residual = compile_form(F)
            self.state_operator = self._operator(F, state, "state")
            self.control_operator = self._operator(F, control, "control")
            self.smooth = not any(map(self._has_kink, (J, F)))
            self.linear_pde = self.state_operator.constant and self.control_operator.constant
            hessian = (self.of_objective.ff, self.of_objective.uu, self.of_objective.fu)
            quadratic = all(term.constant for term in hessian if term is not None)
            self.linear_quadratic = self.smooth and self.linear_pde and quadratic
            adjoint_pairing = ufl.replace(F, {F.arguments()[0]: self.adjoint})
            self.of_pde = self._differentiate(adjoint_pairing, not self.linear_quadratic)
        u, v = ufl.TrialFunction(state.function_space), ufl.TestFunction(state.function_space)
        self.mass = compile_form(u * v * ufl.dx)
        self.laplace = None
        if not self.linear_pde:
            self.laplace = compile_form(ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx)
        self._compile_control_mass([*J.integrals(), *F.integrals()])

    def _term(self, form: ufl.Form | None) -> Term | None:
        if form is None:
            return None
        constant = not appears_in(form, self.state, self.control, self.adjoint)
        return Term(compile_form(form), constant, any(map(_is_everywhere, form.integrals())))

    def _operator(self, F: ufl.Form, unknown: fem.Function, role: str) -> Term:
        term = self._term(_derivative(F, unknown, ufl.TrialFunction))
        if term is None:
            raise InputError(f"the derivative of the PDE with respect to the {role} vanishes")
        return term

    def _differentiate(self, functional: ufl.Form, with_gradient: bool) -> Derivatives:
        f, u = self.control, self.state
        by_f, by_u = (_derivative(functional, x, ufl.TestFunction) for x in (f, u))
        return Derivatives(
            f=self._term(by_f) if with_gradient else None,
            u=self._term(by_u) if with_gradient else None,
            ff=self._term(_derivative(by_f, f, ufl.TrialFunction)),
            uu=self._term(_derivative(by_u, u, ufl.TrialFunction)),
            fu=self._term(_derivative(by_f, u, ufl.TrialFunction)),
        )

    def _has_kink(self, form: ufl.Form) -> bool:
        """UFL's derivatives do not show a kink: the second derivative of abs(f) is zero."""
        return any(
            isinstance(node, _KINKS) and appears_in(node, self.state, self.control)
            for integral in form.integrals()
            for node in unique_pre_traversal(integral.integrand())
        )

    def _compile_control_mass(self, integrals: list[ufl.Integral]) -> None:
        """The control's L2 product, over the cells and facets where the forms use it."""
        used = [term for term in integrals if appears_in(term.integrand(), self.control)]
        used = [term for term in used if _is_everywhere(term)][:1] or used
        space = self.control.function_space
        in_cells = any(term.integral_type() == "cell" for term in used)
        self.control_dimension = space.mesh.topology.dim - (not in_cells)
        self.control_everywhere = _is_everywhere(used[0])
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


def _is_everywhere(integral: ufl.Integral) -> bool:
    return bool(integral.integral_type() == "cell" and integral.subdomain_id() == "everywhere")


def _derivative(form: ufl.Form | None, unknown: fem.Function, argument: Any) -> ufl.Form | None:
    if form is None:
        return None
    result = expand_derivatives(ufl.derivative(form, unknown, argument(unknown.function_space)))
    return result if isinstance(result, ufl.Form) and not result.empty() else None


@contextmanager
def _ufl_errors(name: str) -> Iterator[None]:
    try:
        yield
    except Error:
        raise
    except ArityMismatch as error:  # no subclass of Exception
        raise InputError(f"the {name} must be linear in its test function: {error}") from error
    except Exception as error:
        raise InputError(f"the {name} cannot be compiled: {error}") from error
