"""Measures the units of several fields, controls and constraints, by solving the linearised PDE.

A smooth control then moves every field by about the same amount, every control is about as dear,
and every equation is about as stiff on the longest waves. So one norm and one lambda suit all.
The units steer the homotopy, and never enter the verdict.
"""

from typing import NamedTuple

import numpy as np

from ..._base.algebra import Array, dot, ratio, summed, total
from ..._base.fields import Fields
from ..._problem.scales import Response, operator_sizes
from ..analysis.field_kinds import power_of_two
from .arrangement import STATE, Units
from .model import Model
from .responses import Responses

_EXCITED = 1e-30  # of the largest response, in any units: less is no response
_PRESSURE_RANGE = 1e5  # by which a pressure's unit may differ from that on the finest waves
# Entries of a Constant whose units would differ by less than this factor keep one unit, as
# amplitudes of one kind should: the damping then favours the smallest answer.
_ALIKE = 64.0
_MODERATE = 1e6  # controls are brought to one from beyond this factor, and so are their bounds
_FLAT = 1e-3  # a constraint is flat if this share of the way that its slope asks for is enough
_QUADRUPLINGS = 50  # the most that are tried on the way to a flat constraint's bound


class Calibration(NamedTuple):
    units: Units
    K_low: float  # these three as in `Response`, in the new units
    gain: float
    regular: bool
    way_out: Fields | None  # in the old units: a move that meets a flat, violated constraint

    def apply(self, model: Model) -> None:
        model.use(self.units)
        if model.linear_pde:
            sizes = operator_sizes(model.linearise(model.guess))
            model.response = Response(self.K_low, self.gain, *sizes, self.regular)


def needs_calibration(model: Model) -> bool:
    units = model.arrangement.units
    has_entries = any(part.numbers and part.sizes[1] > 1 for part in model.control.layout.parts)
    several = len(units.fields) > 1 or len(units.controls) > 1 or len(units.constraints) > 0
    return several or has_entries


def calibration(model: Model, point: Fields) -> Calibration:
    """`point` is in the units that the model has now. It replaces the linearisation."""
    control, state, old = model.control, model.state, model.arrangement.units
    responses = Responses(model, point)
    fields = _field_factors(model, responses)
    stretch = 1 / state.spread(np.append(fields, 1.0)[: state.field_count])  # to the new units
    equations, K_low = _equation_factors(model, responses, fields, stretch)
    controls, entries, of_levers = _control_factors(model, responses, point, fields, stretch)
    together = sum(x * answer for x, answer in zip(of_levers, responses.to_levers, strict=True))
    gain = responses.size(together * stretch) / control.norm(control.wave)
    of_control = sum(x * y.mask(control) for x, y in zip(of_levers, responses.levers, strict=True))
    probe = Fields(control.wave * of_control, -together, 0 * point.p)
    constraints, way_out = _constraint_units(model, point, probe, 1 / stretch, of_control, gain)
    units = Units(
        old.fields * fields,
        old.equations * equations,
        old.controls * controls,
        constraints,
        K_low * state.volume / 2 / max(len(constraints), 1),
        {i: old.entries.get(i, 1.0) * entries.get(i, 1.0) for i in {*old.entries, *entries}},
    )
    return Calibration(units, K_low, gain, responses.regular, way_out)


def _field_sizes(model: Model, responses: Responses, answer: Array) -> Array:
    count = len(model.arrangement.units.fields)
    sizes = np.array([responses.size(answer * responses.on(j)) for j in range(count)])
    return np.where(sizes > _EXCITED * sizes.max(), sizes, 0.0)


def _field_factors(model: Model, responses: Responses) -> Array:
    """The controls' answers tie the fields' units together, and loads tie those that are left."""
    anatomy = model.structure.anatomy
    if anatomy is None or len(anatomy.kinds) == 1:
        return np.ones(1)
    by_part: dict[int, Array] = {}
    for lever, answer in zip(responses.levers, responses.to_levers, strict=True):
        by_part[lever.part] = by_part.get(lever.part, 0.0) + answer
    by_control = sorted(
        (_field_sizes(model, responses, x) for x in by_part.values()), key=np.count_nonzero
    )
    by_load = [_field_sizes(model, responses, answer) for answer in responses.to_loads.values()]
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
    model: Model, responses: Responses, fields: Array, stretch: Array
) -> tuple[Array, float]:
    """And the size that K then has on the longest waves."""
    state, anatomy, sizes = model.state, model.structure.anatomy, {}
    for j, answer in responses.to_loads.items():
        by_load = state.variation(answer * stretch * responses.on(j))
        sizes[j] = state.variation(state.wave * responses.on(j)) / by_load if by_load else 0.0
    K_low = next((size for size in sizes.values() if size > 0), 1.0)
    factors = np.ones(len(fields))
    for j, size in sizes.items():
        factors[j] = K_low / size if size else 1.0
    for j, i in enumerate(anatomy.partners if anatomy else ()):
        if i is not None:
            factors[j] = factors[i] * fields[j] / fields[i]
    return factors, K_low


def _control_factors(
    model: Model, responses: Responses, point: Fields, fields: Array, stretch: Array
) -> tuple[Array, dict[int, Array], Array]:
    """For each control; for the entries of Constants beyond that; and in all, for each lever."""
    control, parts = model.control, np.array([lever.part for lever in responses.levers])
    rows = []
    for lever, answer in zip(responses.levers, responses.to_levers, strict=True):
        mass = control.lumped * lever.mask(control)
        sums = [mass.sum(), mass @ responses.costs, mass @ control.wave**2, mass @ point.f**2]
        rows.append([*summed(model.comm, sums), responses.size(answer * stretch)])
    volumes, costs, waves, values, answers = np.array(rows).T
    costs, gains = ratio(costs, volumes), ratio(answers, np.sqrt(waves))
    observed = responses.observations[: len(fields)] * fields**2
    observation = observed.mean() or ratio(costs, gains**2).max() or 1.0
    curvatures = costs + observation * gains**2
    # A control that only a constraint feels is taken to be worth J at its own size.
    curvatures = np.where(curvatures > 0, curvatures, ratio(abs(model.objective(point)), values))
    of_entries, of_parts = np.ones(len(parts)), np.zeros(parts.max() + 1)
    for part in range(len(of_parts)):
        if not (own := (parts == part) & (curvatures > 0)).any():
            continue
        if curvatures[own].max() > _ALIKE**2 * curvatures[own].min():
            of_entries[own] = power_of_two(np.sqrt(curvatures[own].max() / curvatures[own]))
        of_parts[part] = np.mean(curvatures[own] * of_entries[own] ** 2)
    reference = next((curvature for curvature in of_parts if curvature > 0), 1.0)
    controls = power_of_two(np.sqrt(reference / np.where(of_parts > 0, of_parts, reference)))
    size = np.sqrt(np.sum(values / (controls[parts] * of_entries) ** 2) / volumes.sum())
    if size > 0 and not 1 / _MODERATE < size < _MODERATE:
        controls *= power_of_two(size)
    entries = {int(i): of_entries[parts == i] for i in np.unique(parts[of_entries != 1])}
    return controls, entries, controls[parts] * of_entries


def _constraint_units(
    model: Model, point: Fields, probe: Fields, of_state: Array, of_control: Array, gain: float
) -> tuple[Array, Fields | None]:
    """The most that each functional changes, if the state changes by one in its new units."""
    control, state, arrangement = model.control, model.state, model.arrangement
    constraints, way_out = model.structure.constraints, None
    gradients = [arrangement.zeros() for _ in constraints]
    for _ in arrangement.visit(point) if constraints else ():
        for constraint, gradient in zip(constraints, gradients, strict=True):
            constraint.functional.add_gradient(model.at, arrangement.add, gradient, 1.0)
    per_state = np.sqrt(state.volume / control.volume) / (gain or 1.0)
    units, values = np.ones(len(constraints)), model.constraint_values(point)
    for k, (gradient, (functional, lower, upper)) in enumerate(
        zip(gradients, constraints, strict=True)
    ):
        by_f = total(model.comm, np.abs(gradient.f) * of_control)
        by_u = total(model.comm, np.abs(gradient[STATE]) * of_state * state.free)
        units[k] = by_u + by_f * per_state
        room = min(
            (b - values[k] for b in (lower, upper) if b != values[k]), key=abs, default=np.inf
        )
        is_violated = not lower <= values[k] <= upper
        if functional.linear or not np.isfinite(room) or (units[k] and not is_violated):
            continue
        slope = sum(dot(model.comm, np.abs(gradient[i]), np.abs(probe[i])) for i in range(2))
        ways = [probe.scaled(sign) for sign in (1, -1)]
        secants = [(_secant(model, k, point, way, room, slope), way) for way in ways]
        if secants := [(length, way.scaled(length)) for length, way in secants if length]:
            length, move = min(secants, key=lambda secant: _drawback(model, point.plus(secant[1])))
            units[k] = abs(room / length) * per_state
            way_out = move if is_violated else way_out
    return power_of_two(np.where((units > 0) & (units < np.inf), units, 1.0)), way_out


def _drawback(model: Model, x: Fields) -> tuple[float, float]:
    """First how many controls are beyond their bounds, and then J."""
    return total(model.comm, model.control.clip(x.f) != x.f), model.objective(x)


def _secant(model: Model, k: int, point: Fields, probe: Fields, room: float, slope: float) -> float:
    """The multiple of the probe that changes a flat functional by about `room`. Else zero."""
    start = model.constraint_values(point)[k]

    def share(length: float) -> float:
        with np.errstate(all="ignore"):
            return float((model.constraint_values(point.plus(probe, length))[k] - start) / room)

    length = _FLAT * abs(room) / slope if slope else 1.0
    is_short = abs(share(length)) < 1
    if slope and is_short:
        return 0.0
    for _ in range(_QUADRUPLINGS):
        factor = 4.0 if is_short else 0.25
        if (abs(share(length * factor)) < 1) != is_short:
            length *= max(factor, 1.0)
            reached = share(length)
            return length / np.sqrt(reached) if 1 <= reached < np.inf else 0.0
        length *= factor
    return 0.0
