"""Tests a statement at its first guess, before a long run."""

from typing import Any

import numpy as np

from ..._base.algebra import Array, dot, largest, total
from ..._base.fields import Fields, Nodes
from ..._base.memory import available_memory
from ..._discrete.forms.statement import Statement
from ..._discrete.model.arrangement import STATE
from ..._discrete.model.model import Model
from ..._pde.newton import Simulator
from ..memory import estimate_bytes
from ..running.fields import control_names, term_values
from ..running.start import first_iterate

_ROUNDING = 1e-9  # of the largest value: how far the PDE's solution may be beyond a bound
_IMBALANCE = 1e-6  # of the sources: a net source that the tolerance of a solve accounts for


def check(statement: Statement) -> str:
    # A singular K needs pins. Where these take up a net load, the level must be free to settle.
    for pin_floating in (True, False):
        with Model(statement, pin_floating) as model:
            guess = first_iterate(model).x
            with Simulator(model) as simulator:
                solved = simulator.solve(guess)
            if solved is not None and not _is_balanced(model, solved):
                solved = None
            lines = [_sizes(model), *_pde(model, solved)]
            x = solved or guess
            lines += [*_objective(model, x), *_bounds(model, x), *_constraints(model, x)]
            if solved is not None or not model.structure.pinned:
                break
    needed, available = estimate_bytes(statement), available_memory(model.comm)
    verdict = "" if needed <= available else ", so it will NOT fit"
    lines.append(
        f"Memory: about {needed / 1e9:.2g} GB of the {available / 1e9:.3g} GB here{verdict}"
    )
    return "\n".join(lines)


def _is_balanced(model: Model, x: Fields) -> bool:
    """Whether the pinned nodes take up no load."""
    loads = model.structure.net_loads
    unloaded = x._replace(u=0 * x.u)  # the residual is then the load
    net, gross = model.constraint_values(x), np.zeros(len(model.structure.constraints))
    for step in model.arrangement.visit(unloaded) if loads else ():
        rows = np.abs(model.at.vector(model.forms.residual) / model.arrangement.equation_unit)
        for mode, places in loads:
            gross[places.start + step - 1] = dot(model.comm, np.abs(mode), np.nan_to_num(rows))
    return all(np.all(np.abs(net[own]) <= _IMBALANCE * gross[own]) for _, own in loads)


def _sizes(model: Model) -> str:
    state = int(total(model.comm, model.state.free & ~model.state.border))
    steps = model.statement.describe_steps()
    steps = steps and f", over {steps}"
    kind = "Linear-quadratic" if model.linear_quadratic else "Nonlinear"
    controls = model.control.count - len(model.structure.levels) * model.statement.steps
    return f"{kind} problem with {state} state and {controls} control unknowns{steps}"


def _pde(model: Model, solved: Fields | None) -> list[str]:
    if solved is None:
        return [
            "PDE: NO solution was found at the first guess of the control. Check its data and its",
            "  conditions, or start elsewhere. What follows is at the first guess of the state.",
        ]
    u = model.state.layout.by_step(solved.u * model.arrangement.unit_of_entries(STATE), 0)
    low, high = (s * max(model.comm.allgather(np.max(s * u, initial=-np.inf))) for s in (-1, 1))
    return [f"PDE: solved at the first guess, with a state from {low:.6g} to {high:.6g}"]


def _objective(model: Model, x: Fields) -> list[str]:
    objective, values = model.forms.objective, term_values(model, x)
    terms: list[Any] = [*objective.terms, *((sparse, sparse.final) for sparse in objective.sparse)]
    rows = [(objective.places[term], term.name, final) for term, final in terms]
    return [f"Objective: {model.objective(x):.9g}"] + [
        f"  term {place}, {'final ' * final}{name}: {values[place]:.9g}"
        for place, name, final in sorted(rows)
    ]


def _bounds(model: Model, x: Fields) -> list[str]:
    lines, names = [], control_names(model.statement)
    for index, name in enumerate(names):
        guess, (lower, upper) = model.data.controls[index], model.maker.given_bounds(index)
        lines += _verdict(
            model.control, f"control {name}", guess, lower, upper, " (a solve moves it in)"
        )
    state, rows = model.maker.state, model.state.layout.by_step
    u = rows(x.u * model.arrangement.unit_of_entries(STATE), 0)
    lines += _verdict(state, "state", u, rows(state.lower, 0), rows(state.upper, 0), "")
    return ["Bounds:", *lines] if lines else ["Bounds: none"]


def _verdict(
    nodes: Nodes, name: str, values: Array, lower: Array, upper: Array, remedy: str
) -> list[str]:
    lines, slack = [], _ROUNDING * largest(nodes.comm, np.abs(values))
    for side, bound, excess in (("lower", lower, lower - values), ("upper", upper, values - upper)):
        if total(nodes.comm, np.isfinite(bound)):
            count, worst = int(total(nodes.comm, excess > slack)), largest(nodes.comm, excess)
            fault = f"VIOLATED at {count} node{'s' * (count > 1)}, by up to {worst:.3g}{remedy}"
            lines.append(f"  {name}, {side} bound: {fault if count else 'holds'}")
    return lines


def _constraints(model: Model, x: Fields) -> list[str]:
    lines, count = [], len(model.statement.constraints)
    for index, value in enumerate(model.constraint_values(x)[:count]):
        _, lower, upper = model.structure.constraints[index]
        slack = _ROUNDING * abs(value)
        verdict = "holds" if lower - slack <= value <= upper + slack else "VIOLATED"
        lines.append(f"  constraint {index}: {value:.9g} in [{lower:g}, {upper:g}]: {verdict}")
    return ["Constraints:", *lines] if lines else []
