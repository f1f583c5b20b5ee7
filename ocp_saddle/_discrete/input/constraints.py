"""Bounds on functionals. Each becomes an unknown of the state, which carries its bounds."""

import warnings
from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.errors import InputError
from ..._base.user_arrays import as_number
from ..spaces.describe import appears_in, describe
from .experiments import Experiments, refuse_foreign_experiments
from .settable import Settable
from .time import Time, refuse_foreign_time

# Each constraint is compiled, adds a dense row, and costs solves with the PDE at every step.
_MANY, _TOO_MANY = 50, 1000
_NO_BOUND = {"lower": -np.inf, "upper": np.inf}


class Constraint(Settable):
    """lower <= form <= upper, for a functional of the unknowns. Equal bounds make an equation.

    Each bound is None, a number or a scalar Constant, and may be set between solves. Under time the
    form is summed over the steps as the objective is, unless it is `time.final(form)`.
    """

    _settable = ("lower", "upper")
    form: Any
    lower: Any
    upper: Any

    def __init__(self, form: Any, lower: Any = None, upper: Any = None) -> None:
        vars(self).update(form=form, lower=lower, upper=upper)
        if lower is None and upper is None:
            raise InputError("a Constraint needs a lower or an upper bound")
        interval(self)

    def _checked(self, name: str, value: Any) -> Any:
        """The two bounds may cross until both are set."""
        _number(value, name)
        return value


def interval(constraint: Constraint) -> tuple[float, float]:
    """The bounds as they are now."""
    lower, upper = _number(constraint.lower, "lower"), _number(constraint.upper, "upper")
    if not lower <= upper or lower == np.inf or upper == -np.inf:
        raise InputError(
            f"no value lies between a constraint's lower bound {lower:g} and upper bound {upper:g}"
        )
    return lower, upper


def as_constraints(
    given: Any, controls: list[Any], time: Time | None, experiments: Experiments | None
) -> list[Constraint]:
    """None, one constraint or many, as a checked list."""
    constraints = (
        [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    )
    varying = [] if time is None else time.varying()
    for index, constraint in enumerate(constraints):
        if not isinstance(constraint, Constraint):
            raise InputError(f"constraints must hold ocp.Constraints, not {describe(constraint)}")
        bounds, name = [constraint.lower, constraint.upper], f"a bound of constraints[{index}]"
        refuse_foreign_time(bounds, time, name)
        if appears_in(bounds, *controls, *varying):
            raise InputError(f"{name} is a control or varies in time: move it into the form")
        refuse_foreign_experiments(bounds, experiments, name)
        if experiments is not None and appears_in(bounds, *experiments.varying()):
            raise InputError(f"{name} is a series, but a constraint sums over the experiments")
    advice = "Each adds a dense row; for a limit at every node use state_bounds or control_bounds"
    if (count := len(constraints)) > _TOO_MANY:
        raise InputError(f"{count} constraints are more than the {_TOO_MANY} supported. {advice}")
    if count > _MANY:
        message = f"{count} constraints are more than {_MANY}, and will be slow. {advice}"
        warnings.warn(message, stacklevel=4)
    return constraints


def _number(bound: Any, side: str) -> float:
    if bound is None:
        return _NO_BOUND[side]
    if isinstance(bound, fem.Constant) and not bound.ufl_shape:
        return float(bound.value)
    name = f"a constraint's {side} bound"
    if np.isnan(number := as_number(bound, name, "a number or a scalar Constant")):
        raise InputError(f"{name} is missing or NaN: for no bound, pass None")
    return number
