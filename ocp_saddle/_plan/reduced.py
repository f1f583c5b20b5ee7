"""When the reduced method runs, and how."""

from dataclasses import dataclass

from .facts import Facts

# Entries of Constants that get a dense Hessian, at one product each a step. More saves iterations.
MOST_DENSE = 60
# Readings. Each may add an iteration to conjugate gradients, and P_k needs about so many.
_FEW_READINGS = 150


@dataclass(frozen=True)
class ReducedPlan:
    separable: bool  # a layout, whose steps are those of separable convex models at first
    dense: bool  # all controls are a few numbers
    factorise: bool  # the PDE's operator of each step
    factorise_prior: bool
    multigrid: str

    def name(self, separable: bool) -> str:
        """The words of `Step.solver`, of the progress table and of `explain`."""
        if separable:
            return "separable convex models"
        return "Levenberg-Marquardt steps" if self.dense else "Newton-CG on the control"

    def describe(self, name: str) -> str:
        return f"{name} and {'a factorised PDE operator' if self.factorise else self.multigrid}"


def reduced_plan(facts: Facts) -> ReducedPlan:
    size = facts.size
    is_cheap = size.has_cheap_factors and (size.dimension < 3 or not size.is_system)
    return ReducedPlan(
        separable=is_layout(facts),
        dense=is_dense(facts),
        factorise=is_cheap or size.factorises_system(facts.options),
        factorise_prior=size.has_cheap_factors,
        multigrid=facts.multigrid,
    )


def is_layout(facts: Facts) -> bool:
    """A field between two bounds sets the PDE's coefficient, and no measurements are fitted."""
    forms = facts.forms
    if facts.sensors or forms.squared_cost or not facts.boxed_control:
        return False
    if forms.coefficient_field:
        return forms.constrained_control or forms.linear_in_state
    # Behind a filter, the coefficient is a field of the state, and the control only its source.
    is_steady = facts.steps == 1 or forms.steady_controls
    if facts.linear_pde or facts.constant_controls or not (facts.size.is_system and is_steady):
        return False
    signs = forms.linear_in_state, facts.constraints > 0, not forms.curved_cost
    return sum(signs) >= 2


def suits_reduction(facts: Facts) -> bool:
    """Where the reduced Hessian is the cost plus a part of low rank, or P_k has only crude models.

    Under a small L2 cost on a source that is observed everywhere the rank is high, and P_k wins.
    """
    forms = facts.forms
    if is_layout(facts) or is_dense(facts) or forms.squared_cost or forms.steady_controls:
        return True
    if forms.smoothing_cost and (facts.sensors or forms.coefficient_field):
        return True
    if facts.sensors:
        return facts.thin_control or forms.readings <= _FEW_READINGS
    is_crude = forms.final_observation or forms.stiff_observation or not facts.linear_quadratic
    return facts.thin_control and is_crude and not (facts.plain_state and facts.plain_control)


def is_dense(facts: Facts) -> bool:
    return facts.constant_controls and facts.controls <= MOST_DENSE
