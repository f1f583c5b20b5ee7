"""The places at which the forms read the unknowns."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..compat.fem import system_space
from ..spaces.describe import appears_in
from .experiments import Experiments
from .time import Time


@dataclass(frozen=True, eq=False)
class Slot:
    """UFL differentiates by Functions only, so a piecewise constant one stands for a Constant."""

    given: Any  # the Function or Constant in the user's forms
    function: fem.Function  # the Function in the compiled forms
    control: int | None = None  # the index in the list of controls; None for the state
    lag: int = 0  # one for the value of the step before

    @property
    def is_constant(self) -> bool:
        return self.given is not self.function

    @property
    def space(self) -> Any:
        return self.function.function_space


class Unknowns:
    """Each of the `experiments` has a state of its own."""

    def __init__(
        self,
        state: fem.Function,
        controls: list[Any],
        time: Time | None,
        experiments: Experiments | None = None,
    ) -> None:
        self.mesh, self.experiments = state.function_space.mesh, experiments
        # The Functions and Constants that change from step to step.
        self.varying = [x for owner in (time, experiments) if owner for x in owner.varying()]
        self.state = Slot(state, state)
        adjoint = fem.Function(state.function_space, name="adjoint")
        self.adjoint = Slot(adjoint, adjoint)  # also stands for the rows of the PDE
        self.controls = [self._slot(given, index, 0) for index, given in enumerate(controls)]
        twins = {} if time is None else time.twins
        earlier = [
            self._slot(twins[slot.given], slot.control, 1)
            for slot in (*self.controls, self.state)
            if slot.given in twins
        ]
        # Controls first, so that mixed derivatives have their rows.
        self.slots = sorted([*self.controls, self.state, *earlier], key=lambda s: s.control is None)
        self.functions = [slot.function for slot in (*self.slots, self.adjoint)]

    def _slot(self, given: Any, control: int | None, lag: int) -> Slot:
        if isinstance(given, fem.Function):
            return Slot(given, given, control, lag)
        count = given.value.size
        space = system_space(self.mesh, [(0, count if count > 1 else 0)])
        return Slot(given, fem.Function(space, name="constant"), control, lag)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """After the block, the user's state and controls hold what they hold now."""
        arrays = [all_values(slot.given) for slot in (self.state, *self.controls)]
        copies = [values.copy() for values in arrays]
        try:
            yield
        finally:
            for values, copy in zip(arrays, copies, strict=True):
                np.copyto(values, copy)

    def holds(self, terminal: Any) -> bool:
        return any(terminal is slot.given for slot in self.slots)

    def of_control(self, index: int) -> list[fem.Function]:
        return [slot.function for slot in self.slots if slot.control == index]

    def substituted(self, form: ufl.Form) -> ufl.Form:
        """`form`, with each Constant that is a control replaced by its slot's Function."""
        used = [slot for slot in self.slots if slot.is_constant and appears_in(form, slot.given)]
        if not used:
            return form
        plain = {slot.given: stand_in_for(slot) for slot in used}
        one_sided = {slot.given: stand_in_for(slot, "+") for slot in used}
        integrals = []
        for integral in ufl.algorithms.expand_derivatives(form).integrals():
            across = integral.integral_type() == "interior_facet"
            integrand = _replaced(integral.integrand(), one_sided if across else plain, plain, {})
            integrals.append(integral.reconstruct(integrand))
        return ufl.Form(integrals)


def all_values(given: Any) -> np.ndarray:
    """A view of a Constant's values, or of a Function's with its ghosts."""
    return given.value.reshape(-1) if isinstance(given, fem.Constant) else given.x.array


def stand_in_for(slot: Slot, side: str | None = None) -> Any:
    """The Function of a Constant's slot, in the shape of the Constant."""
    function, shape = slot.function(side) if side else slot.function, slot.given.ufl_shape
    if function.ufl_shape == shape:
        return function
    entries = np.empty(slot.given.value.size, dtype=object)
    for i in range(len(entries)):
        entries[i] = function[i] if function.ufl_shape else function
    return ufl.as_tensor(entries.reshape(shape).tolist())


def _replaced(
    node: Any, outside: dict[Any, Any], inside: dict[Any, Any], done: dict[Any, Any]
) -> Any:
    """Replaces Constants by `inside` within a restriction such as u("+"), else by `outside`."""
    if not node.ufl_operands:
        return outside.get(node, node) if isinstance(node, fem.Constant) else node
    if isinstance(node, ufl.classes.Restricted):
        outside = inside
    if (key := (id(node), id(outside))) not in done:
        operands = [_replaced(operand, outside, inside, done) for operand in node.ufl_operands]
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        done[key] = node if same else node._ufl_expr_reconstruct_(*operands)
    return done[key]
