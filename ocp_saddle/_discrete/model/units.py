"""Measures the units of several fields, controls and constraints, by solving the linearised PDE.

A smooth control then moves every field by about the same amount, every control is about as dear,
and every equation is about as stiff on the longest waves. So one norm and one lambda suit all.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, ratio, times, total
from ..._base.anatomy import PRESSURE
from ..._base.fields import Fields
from ..._pde.solver import PdeSolver
from ..._problem.derivatives import Linearisation
from ..._problem.scales import Response, is_regular, operator_sizes
from ..analysis.field_kinds import power_of_two
from .arrangement import STATE, Units
from .model import Model

_RTOL = 1e-3  # of the solves. A field that answers weakly needs them tighter than one norm does
_EXCITED = 1e-30  # of the largest response, in any units: less is no response
_PRESSURE_RANGE = 1e5  # by which a pressure's unit may differ from that on the finest waves
_LONGER = 4.0 ** np.arange(-10, 21)  # multiples of a probe, to find where a flat constraint binds


def needs_calibration(model: Model) -> bool:
    units = model.arrangement.units
    return len(units.fields) > 1 or len(units.controls) > 1 or len(units.constraints) > 0


class _Answers(NamedTuple):
    """States, in the old units."""

    to_controls: list[Array]  # to the wave of each
    to_loads: dict[int, Array]  # to the wave as a load, in each equation but the pressures'
    regular: bool
    size: Callable[[Array], float]


def calibrate(model: Model, point: Fields) -> None:
    """Set the model's units, and its `response`. `point` is in the units that it has now."""
    derivatives, old = model.linearise(point), model.arrangement.units
    answers = _answers(model, derivatives)
    fields = _field_factors(model, answers)
    # In the new units of the state.
    stretch = 1 / model.state.spread(np.append(fields, 1.0)[: model.state.field_count])
    to_controls = [answer * stretch for answer in answers.to_controls]
    equations, K_low = _equation_factors(model, answers, fields, stretch)
    controls = _control_factors(model, derivatives, list(map(answers.size, to_controls)), fields)
    together = sum(factor * answer for factor, answer in zip(controls, to_controls, strict=True))
    control, state = model.control, model.state
    gain = answers.size(together) / control.norm(control.wave)
    probe = Fields(control.wave * control.spread(controls), -together / stretch, 0 * point.p)
    constraints = _constraint_units(model, point, probe, 1 / stretch, controls, gain)
    row = K_low * state.volume / 2 / max(len(constraints), 1)
    model.use(
        Units(
            old.fields * fields,
            old.equations * equations,
            old.controls * controls,
            constraints,
            row,
        )
    )
    if model.linear_pde:
        model.response = Response(
            K_low, gain, *operator_sizes(model.linearise(model.guess)), answers.regular
        )


def _answers(model: Model, derivatives: Linearisation) -> _Answers:
    control, state, anatomy = model.control, model.state, model.structure.anatomy
    kinds, core = anatomy.kinds if anatomy else ("scalar",), ~state.border
    with PdeSolver(derivatives.K_core, state) as solver:
        waves = (control.wave * _is(control.field, j) for j in range(control.field_count))
        loads = {
            j: state.lumped * state.wave * _is(state.field, j) * derivatives.inner
            for j, kind in enumerate(kinds)
            if kind != PRESSURE
        }
        to_controls = [solver.solve(times(derivatives.B, wave) * core, _RTOL) for wave in waves]
        to_loads = {j: solver.solve(load, _RTOL) for j, load in loads.items()}
    regular = is_regular(state, to_loads.values())
    return _Answers(to_controls, to_loads, regular, state.norm if regular else state.variation)


def _is(labels: Array | None, label: int) -> Array | bool:
    return True if labels is None else labels == label


def _field_sizes(model: Model, answers: _Answers, answer: Array) -> Array:
    count = len(model.arrangement.units.fields)
    sizes = np.array([answers.size(answer * _is(model.state.field, j)) for j in range(count)])
    return np.where(sizes > _EXCITED * sizes.max(), sizes, 0.0)


def _field_factors(model: Model, answers: _Answers) -> Array:
    """The controls' answers tie the fields' units together, and loads tie those that are left."""
    anatomy = model.structure.anatomy
    if anatomy is None or len(anatomy.kinds) == 1:
        return np.ones(1)
    by_control = sorted(
        (_field_sizes(model, answers, x) for x in answers.to_controls), key=np.count_nonzero
    )
    by_load = [_field_sizes(model, answers, answer) for answer in answers.to_loads.values()]
    factors = np.zeros(len(anatomy.kinds))
    for sizes in (sizes for sizes in (*reversed(by_control), *by_load) if sizes.any()):
        known = (sizes > 0) & (factors > 0)
        common = np.max(sizes[known] / factors[known]) if known.any() else sizes[sizes > 0][0]
        factors = np.where(factors > 0, factors, sizes / common)
    factors = np.where(factors > 0, factors, 1.0)
    for j, i in enumerate(anatomy.partners):
        if i is not None:
            factors[j] = np.clip(
                factors[j], factors[i] / _PRESSURE_RANGE, factors[i] * _PRESSURE_RANGE
            )
    return power_of_two(factors / factors[0])


def _equation_factors(
    model: Model, answers: _Answers, fields: Array, stretch: Array
) -> tuple[Array, float]:
    """And the size that K then has on the longest waves."""
    state, anatomy, sizes = model.state, model.structure.anatomy, {}
    for j, answer in answers.to_loads.items():
        own = _is(state.field, j)
        by_load = state.variation(answer * stretch * own)
        sizes[j] = state.variation(state.wave * own) / by_load if by_load else 0.0
    K_low = next((size for size in sizes.values() if size > 0), 1.0)
    factors = np.ones(len(fields))
    for j, size in sizes.items():
        factors[j] = K_low / size if size else 1.0
    for j, i in enumerate(anatomy.partners if anatomy else ()):
        if i is not None:
            factors[j] = factors[i] * fields[j] / fields[i]
    return factors, K_low


def _control_factors(
    model: Model, derivatives: Linearisation, answers: list[float], fields: Array
) -> Array:
    control, k_squared = model.control, (np.pi / model.extent) ** 2
    if control.field is None:
        return np.ones(1)
    lengths = np.sqrt(control.by_field(control.wave**2 * control.lumped * control.free))
    gains = ratio(np.array(answers), lengths)
    costs = derivatives.H_ff.without_pde.field_sizes(k_squared)
    observed = derivatives.H_uu.without_pde.field_sizes(k_squared)[: len(fields)] * fields**2
    observation = observed.mean() or ratio(costs, gains**2).max() or 1.0
    curvatures = costs + observation * gains**2
    reference = next((curvature for curvature in curvatures if curvature > 0), 1.0)
    return power_of_two(np.sqrt(reference / np.where(curvatures > 0, curvatures, reference)))


def _constraint_units(
    model: Model, point: Fields, probe: Fields, of_state: Array, controls: Array, gain: float
) -> Array:
    """The most that each functional changes, if the state changes by one in its new units."""
    control, state, arrangement = model.control, model.state, model.arrangement
    constraints = model.structure.constraints
    gradients = [arrangement.zeros() for _ in constraints]
    for _ in arrangement.visit(point) if constraints else ():
        for constraint, gradient in zip(constraints, gradients, strict=True):
            constraint.functional.add_gradient(model.at, arrangement.add, gradient, 1.0)
    per_state = np.sqrt(state.volume / control.volume) / (gain or 1.0)
    units = np.ones(len(constraints))
    for k, gradient in enumerate(gradients):
        by_f = total(model.comm, np.abs(gradient.f) * control.spread(controls) * control.free)
        by_u = total(model.comm, np.abs(gradient[STATE]) * of_state * state.free)
        units[k] = by_u + by_f * per_state or _secant(model, k, point, probe) * per_state
    return power_of_two(np.where((units > 0) & (units < np.inf), units, 1.0))


def _secant(model: Model, k: int, point: Fields, probe: Fields) -> float:
    """For a functional that is flat at the point: its slope on the way to its bound."""
    _, lower, upper = model.structure.constraints[k]
    start = model.constraint_values(point)[k]
    room = min((abs(b - start) for b in (lower, upper) if b != start), default=np.inf)
    for length in _LONGER if room < np.inf else ():
        if (change := abs(model.constraint_values(point.plus(probe, length))[k] - start)) >= room:
            return float(change / length)
    return 0.0
