"""What the forms alone tell the plan."""

from typing import Any

import ufl
from ufl.corealg.traversal import unique_pre_traversal

from ..._plan.facts import FormFacts
from ..forms.statement import Statement
from ..forms.terms.form import FormTerm
from ..forms.terms.integral import IntegralTerm
from ..forms.terms.points import PointTerm
from ..forms.terms.squared import SquaredTerm
from ..spaces.describe import appears_in


def form_facts(statement: Statement) -> FormFacts:
    forms, slots = statement.forms, statement.unknowns.slots
    objective, is_transient = forms.objective, statement.period > 1
    states = [slot for slot in slots if slot.control is None]
    fields = [slot.function for slot in slots if slot.control is not None and not slot.is_constant]
    controls = [slot for slot in slots if slot.control is not None]
    integrals = [integral for term in objective.of_kind(FormTerm) for integral in term.integrals]
    observing = [(term, final) for term, final in objective.terms if {*term.slots} & {*states}]
    return FormFacts(
        coefficient_field=any(
            appears_in(list(operator.data), *fields)
            for operator in forms.operators
            if operator.columns in states
        ),
        curved_cost=any(term.is_curved_in(controls) for term in objective.of_kind(FormTerm)),
        constrained_control=any(
            {*term.slots} & {*controls} for each in forms.constraints for term, _ in each.terms
        ),
        squared_cost=any(not {*t.slots} & {*states} for t in objective.of_kind(SquaredTerm)),
        smoothing_cost=_differentiates(integrals, fields),
        stiff_observation=_differentiates(integrals, [slot.function for slot in states]),
        linear_in_state=all(
            isinstance(term, FormTerm) and not term.is_curved_in(states) for term, _ in observing
        ),
        final_observation=is_transient and all(final for _, final in observing),
        steady_controls=(is_transient and all(statement.steady)) or statement.experiment_count > 1,
        readings=sum(
            term.count for term, _ in observing if isinstance(term, PointTerm | IntegralTerm)
        ),
    )


def _differentiates(integrals: list[ufl.Integral], functions: list[Any]) -> bool:
    """Whether one of the functions stands under a derivative in space."""
    return any(
        isinstance(node, ufl.classes.CompoundDerivative) and appears_in(node, *functions)
        for integral in integrals
        for node in unique_pre_traversal(integral.integrand())
    )
