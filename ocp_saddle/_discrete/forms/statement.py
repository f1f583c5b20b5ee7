"""A user's problem, checked and compiled. It lasts from one solve to the next."""

from numbers import Real
from typing import Any

import numpy as np
from dolfinx import fem

from ..._base.algebra import Scope
from ..._base.errors import InputError
from ..input.bounds import Bounds, pairs_by_control
from ..input.checks import (
    as_conditions,
    check_conditions,
    check_no_views,
    check_pde,
    check_unknowns,
)
from ..input.constraints import as_constraints
from ..input.dirichlet import Conditions, source_of
from ..input.experiments import check_experiments, refuse_foreign_experiments
from ..input.sources import residual_form
from ..input.time import Steady, Time, refuse_foreign_time
from ..input.unknowns import Unknowns, all_values
from ..spaces.describe import appears_in, describe, terminals
from .initial import Initial, listed_entries
from .optimality import OptimalityForms
from .prescribed import NodalMap
from .terms.functional import inputs_of, listed_terms
from .terms.points import observed
from .terms.readings import PointMisfit


class Statement:
    def __init__(
        self,
        *,
        objective: Any,
        pde: Any,
        state: Any,
        control: Any,
        bcs: Any,
        control_bounds: Any,
        state_bounds: Any,
        constraints: Any,
        time: Any,
        initial: Any,
        experiments: Any = None,
        pde_alone: bool = False,
    ) -> None:
        """With `pde_alone`, the objective and the controls are empty lists."""
        self.pde_alone = pde_alone
        if not isinstance(time, Time | None):
            raise InputError(f"time must be an ocp.Time, not {describe(time)}")
        self.time, self.state = time, state
        self.listed = isinstance(control, list | tuple) and not isinstance(control, Steady)
        initial = listed_entries(initial)
        self._read_controls(list(control) if self.listed else [control], initial)
        check_experiments(experiments, time, state, self.controls)
        self.experiments = experiments
        self.constraints = as_constraints(constraints, self.controls, time, experiments)
        terms = listed_terms(objective, "objective", state, time)
        functionals = [listed_terms(c.form, "constraint", state, time) for c in self.constraints]
        if not (terms or pde_alone):
            raise InputError("the objective depends on neither the state nor the control")
        conditions, pde = as_conditions(bcs), residual_form(pde, state)
        self._check(pde, [terms, *functionals], conditions)
        self.unknowns = unknowns = Unknowns(state, self.controls, time, experiments)
        self.conditions = Conditions(conditions, unknowns)
        self.initial = self._read_initial(initial)
        self.initial_control = None if self.initial is None else self.initial.control
        self.initial_controls = set() if self.initial is None else self.initial.controls
        self.initial_formulas = None if self.initial is None else self.initial.formulas
        self.dirichlet_formulas: NodalMap | None = None
        if self.conditions.formulas:
            name = "a Dirichlet value"
            self.dirichlet_formulas = NodalMap(self.conditions.formulas, unknowns, name)
        self.dirichlet_controls = self._dirichlet_controls()
        self._check_use(pde, [terms, *functionals])
        pairs = pairs_by_control(control_bounds, len(self.controls), self.listed)
        self.control_bounds = [
            Bounds(pair, slot, "control", unknowns, time)
            for pair, slot in zip(pairs, unknowns.controls, strict=True)
        ]
        self.state_bounds = Bounds(state_bounds, unknowns.state, "state", unknowns, time)
        formulas = [x for x in (self.initial_formulas, self.dirichlet_formulas) if x is not None]
        self.forms = OptimalityForms(
            terms, pde, functionals, unknowns, time, self.dirichlet_controls, formulas
        )
        sources = [source.data.sources for source in map(source_of, conditions) if source]
        self.bcs, self._terms = conditions, [term for term, _ in terms]
        bounds = [pair.sources for pair in self.control_bounds]
        given = terminals([pde, list(map(inputs_of, self._terms)), sources, initial, bounds])
        self._data = [
            x for x in given if not (unknowns.holds(x) or appears_in(unknowns.varying, x))
        ]
        acts = any(op.columns and op.columns.control is not None for op in self.forms.operators)
        acts = acts or bool(self.dirichlet_controls | self.initial_controls)
        if not (acts or pde_alone):
            raise InputError("the derivative of the PDE with respect to the control vanishes")

    @property
    def period(self) -> int:
        """The steps of one experiment."""
        return 1 if self.time is None else len(self.time.lengths)

    @property
    def experiment_count(self) -> int:
        return 1 if self.experiments is None else self.experiments.count

    @property
    def steps(self) -> int:
        """Of all experiments together. The state has a value at each."""
        return self.experiment_count * self.period

    def control_steps(self, index: int) -> int:
        return 1 if self.steady[index] else self.period

    def describe_steps(self) -> str:
        """Empty for one steady state."""
        steps = f"{self.period} steps" * (self.time is not None)
        runs = f"{self.experiment_count} experiment{'s' * (self.experiment_count > 1)}"
        return steps if self.experiments is None else runs + f" of {steps}" * bool(steps)

    def data(self) -> list[Any]:
        """The Functions, Constants and arrays that are data to objective, PDE or control bounds."""
        inputs = (x for term in self._terms for x in inputs_of(term))
        return [*self._data, *(x for x in inputs if isinstance(x, Real | np.ndarray))]

    def _read_controls(self, given: list[Any], initial: Any) -> None:
        if self.time is None and any(isinstance(entry, Steady) for entry in given):
            raise InputError("a control is time.steady, but the problem has no time=")
        self.controls = [entry.control if isinstance(entry, Steady) else entry for entry in given]
        check_unknowns(self.state, self.controls)
        if not (self.controls or self.pde_alone):
            raise InputError("the list of controls is empty")
        self.steady = [
            self.time is None or isinstance(entry, Steady) or appears_in(initial, entry)
            for entry in given
        ]

    def _check(self, pde: Any, functionals: list[Any], conditions: list[Any]) -> None:
        state, time = self.state, self.time
        if time is not None and time.mesh is not state.function_space.mesh:
            raise InputError("time= belongs to another mesh than the state: make it inside build")
        if time is not None and appears_in(list(time.series_of), state, *self.controls):
            raise InputError("time.series is for data: the state or a control cannot be a series")
        check_conditions(conditions, state, self.controls)
        check_pde(pde, state, "state")
        functions = [x for x in (state, *self.controls) if isinstance(x, fem.Function)]
        check_no_views(pde, "PDE", functions)
        for term, _ in (pair for terms in functionals for pair in terms):
            if isinstance(term, PointMisfit):
                observed(term, functions, time)  # so that the unknowns include the step before
            else:
                check_no_views(inputs_of(term), "objective or a constraint", functions)
        refuse_foreign_time(pde, time, "the PDE")
        refuse_foreign_experiments(pde, self.experiments, "the PDE")
        inputs = [inputs_of(term) for terms in functionals for term, _ in terms]
        refuse_foreign_experiments(inputs, self.experiments, "the objective or a constraint")
        for source in filter(None, map(source_of, conditions)):
            refuse_foreign_time(source.data.sources, time, "a Dirichlet value")
            refuse_foreign_experiments(source.data.sources, self.experiments, "a Dirichlet value")

    def _read_initial(self, initial: Any) -> Initial | None:
        """None if the problem is steady."""
        if self.time is None:
            if initial is not None:
                raise InputError("initial= is given, but the problem has no time=")
            return None
        if initial is None:
            raise InputError("the initial value is missing: a problem with time= needs initial=")
        return Initial(initial, self.unknowns, self.time)

    def _dirichlet_controls(self) -> set[int]:
        with Scope() as scope:
            for values in map(all_values, self.controls):
                scope.callback(np.copyto, values, values.copy())
            return set(self.conditions.ties().transfers)

    def _check_use(self, pde: Any, functionals: list[Any]) -> None:
        inputs = [inputs_of(term) for terms in functionals for term, _ in terms]
        acting = []
        for index in range(len(self.controls)):
            forms = [other.given for other in self.unknowns.slots if other.control == index]
            acting.append(
                appears_in(pde, *forms) or index in self.dirichlet_controls | self.initial_controls
            )
            if self.listed and not (acting[-1] or appears_in(inputs, *forms)):
                raise InputError(f"control[{index}] appears in neither the PDE nor the objective")
        if not (any(acting) or self.pde_alone):
            raise InputError(
                "the control does not appear in the PDE, so it cannot act on the state"
            )
        earlier = [s.given for s in self.unknowns.slots if s.control is None and s.lag]
        if self.initial_controls and not appears_in(pde, *earlier):
            raise InputError("the control is the initial value, but the PDE has no time derivative")
