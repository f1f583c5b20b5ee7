"""Recognises a bilinear form c u v dx, whose matrix is the mass matrix times the number c.

Most costs, observations and sources give such a form. A scaled copy costs less than assembly.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.corealg.traversal import unique_pre_traversal

from ..._base.errors import InputError
from ..compat.kernels import inputs_of
from ..input.integrals import is_everywhere
from ..sampling.expressions import evaluate, lowered

_VARYING = (classes.Coefficient, classes.GeometricQuantity, classes.Derivative)


class MassFactor(NamedTuple):
    """c, as a formula in stand-ins for the form's Constants, so that it keeps no mesh alive."""

    formula: Any
    stand_ins: list[ufl.Constant]

    def of(self, constants: Sequence[Any]) -> float:
        """For the present values of the Constants, in the order of `inputs_of`."""
        values = {id(x): given.value for x, given in zip(self.stand_ins, constants, strict=True)}
        return float(evaluate(self.formula, lambda x, entry, _: values[id(x)][entry], 1)[0])


def mass_factor(form: ufl.Form) -> MassFactor | None:
    """None unless the form is c u v dx for scalar u and v, and its quadrature is exact."""
    arguments, domain = form.arguments(), form.ufl_domain()
    is_scalar = [argument.ufl_shape for argument in arguments] == [(), ()]
    if not (is_scalar and domain.is_piecewise_linear_simplex_domain()):
        return None
    degree = estimate_total_polynomial_degree(arguments[0] * arguments[1])
    if not all(_is_uniform(integral, degree) for integral in form.integrals()):
        return None
    constants, nowhere = inputs_of(form), ufl.Mesh(domain.ufl_coordinate_element())
    stand_ins = [ufl.Constant(nowhere, constant.ufl_shape) for constant in constants]
    changes = dict(zip(constants, stand_ins, strict=True))
    changes |= dict.fromkeys(arguments, ufl.as_ufl(1.0))
    formula = sum(ufl.replace(integral.integrand(), changes) for integral in form.integrals())
    factor = MassFactor(lowered(formula), stand_ins)
    try:
        factor.of(constants)
    except InputError:  # an operation that only the form compiler knows
        return None
    return factor


def _is_uniform(integral: ufl.Integral, degree: int) -> bool:
    """Whether it has one coefficient in all cells, and a default rule of at least this degree."""
    settings = dict(integral.metadata())
    is_exact = settings.pop("quadrature_degree", -1) >= degree and not settings
    nodes = unique_pre_traversal(integral.integrand())
    return is_exact and is_everywhere(integral) and not any(isinstance(x, _VARYING) for x in nodes)
