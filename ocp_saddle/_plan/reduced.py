"""When the reduced method runs, and how."""

from dataclasses import dataclass, replace
from math import inf

from .facts import Facts
from .limits import FEW_RANKS

# Entries of Constants that get a dense Hessian, at one product each a step. More saves iterations.
MOST_DENSE = 60
# Readings. Each may add an iteration to conjugate gradients, and P_k needs about so many.
_FEW_READINGS = 150
# Products for each digit, up to which conjugate gradients on the control are quicker than the
# homotopy under `time`: without bounds, and with bounds, for which the homotopy takes many steps.
_PACE, _BOUNDED_PACE = 6.0, 20.0
_MOST_DIGITS = 40  # of all solves together. More waits longer for active sets that do not settle


@dataclass(frozen=True)
class Trial:
    """The Hessian products after which the reduced method hands over. By default, none does."""

    pace: float = inf  # for each digit of one solve

    @property
    def most_products(self) -> float:
        return _MOST_DIGITS * self.pace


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


def trial_for(facts: Facts) -> Trial | None:
    """Under `time` a product costs about one simulation, and an iteration with P_k nine. Only the
    products can tell whether the cost is large enough for few of them to do."""
    if facts.steps == 1 or facts.left_to_homotopy or suits_reduction(facts):
        return None
    all_operators = replace(facts.size, free=facts.size.free * facts.operators)
    has_factors = reduced_plan(facts).factorise and all_operators.has_cheap_factors
    if not (has_factors and facts.forms.curved_cost and facts.size.ranks <= FEW_RANKS):
        return None
    return Trial(_BOUNDED_PACE if facts.bounded_control else _PACE)


def is_dense(facts: Facts) -> bool:
    return facts.constant_controls and facts.controls <= MOST_DENSE
