"""Says in words what was found out about a system, several controls, time and constraints."""

from ..._base.anatomy import DISPLACEMENT, PRESSURE
from ..._discrete.model.model import Model
from ..._discrete.spaces.pieces import field_names
from ..running.fields import control_names


def findings(model: Model) -> list[str]:
    """Nothing for one steady scalar state with one control field."""
    lines = [*_fields(model), *_controls(model)]
    if model.statement.time is not None:
        lines.append(
            f"time: {model.statement.period} steps at once; K + N is inverted by a sweep through "
            "them, and close steps share their inverse"
        )
    if model.statement.experiments is not None:
        lines.append(
            f"experiments: {model.statement.experiment_count}, each with a state of its own; those "
            "with one operator share its matrix and its inverse"
        )
    if count := len(model.statement.constraints):
        lines.append(f"{count} constraint{'s' * (count > 1)}: dense rows of K, eliminated last")
    return [f"  {line}" for line in lines]


def _fields(model: Model) -> list[str]:
    anatomy, units = model.structure.anatomy, model.arrangement.units
    if anatomy is None or anatomy.is_scalar:
        return []
    lines, names = [], field_names(model.statement.state)
    for j, (name, kind) in enumerate(zip(names, anatomy.kinds, strict=True)):
        line = f"field {name}: {kind}, degree {anatomy.degrees[j]}"
        if kind == PRESSURE:
            line += f", a constraint on {names[anatomy.partners[j] or 0]}"
        if kind == DISPLACEMENT:
            modes = anatomy.widths[j] * (anatomy.widths[j] + 1) // 2
            line += f", with a near null space of {modes} rigid-body modes"
        if len(names) > 1:
            line += f"; unit {units.fields[j]:.2g}, equation times {units.equations[j]:.2g}"
        lines.append(line)
    for enclosure in model.structure.enclosures:
        held = ", and the net inflow is held at zero" * enclosure.binds
        lines.append(f"the flow is enclosed: the pressure's constant is free, its mean zero{held}")
    return lines


def _controls(model: Model) -> list[str]:
    statement, arrangement, lines = model.statement, model.arrangement, []
    for index, name in enumerate(control_names(statement)):
        part = arrangement.control.parts[index]
        traits = {
            "a Constant, with dense columns of B": part.numbers,
            "Dirichlet data, tied to the state exactly": index in model.structure.transfers,
            "the initial value": index in statement.initial_controls,
            "steady": statement.time is not None and statement.steady[index],
            "split into two signs for its L1 term": index in arrangement.twin_of,
            f"unit {arrangement.units.controls[index]:.2g}": arrangement.control_count > 1,
        }
        if found := [trait for trait, holds in traits.items() if holds]:
            lines.append(f"control {name}: {'; '.join(found)}")
    return lines
