"""The L1 term. It has no derivatives: the solver splits its control into two signs instead."""

from typing import Any

import numpy as np
import ufl

from ...._base.algebra import Array, Scope, diagonal_of, row_sums, total
from ...._base.errors import InputError
from ...._base.fields import MASSLESS
from ...compat.jit import compile_form
from ...input.integrals import with_fixed_measures
from ...input.tags import check_tags
from ...input.unknowns import Unknowns
from ...spaces.describe import describe
from ..assembly import Assembler
from .weights import Weighted, weight_of


class L1(Weighted):
    """weight times the sum of m_i |f_i|, as a term of the objective.

    `f` is a control, and m its lumped mass over `measure`, which is all cells unless it is given.
    Without a measure, each entry of a Constant has the mass one.
    """

    f: Any
    measure: Any

    def __init__(self, f: Any, weight: Any, measure: Any = None) -> None:
        super().__init__(weight)
        if not isinstance(measure, ufl.Measure | None):
            raise InputError(
                f"the measure of L1 must be one such as dx(1), not {describe(measure)}"
            )
        vars(self).update(f=f, measure=measure)


class SparseTerm:
    name = "L1 term"

    def __init__(self, term: L1, unknowns: Unknowns, final: bool) -> None:
        slots = [slot for slot in unknowns.controls if slot.given is term.f]
        if not slots:
            raise InputError("L1 needs one of the controls itself, as its first argument")
        self.slot, self.final, self._given, self._mass = slots[0], final, term, None
        self.index = unknowns.controls.index(self.slot)
        if term.measure is not None or not self.slot.is_constant:
            space, measure = self.slot.space, term.measure or ufl.dx
            product = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
            across = measure.integral_type() == "interior_facet"
            form = (ufl.avg(product) if across else product) * measure
            check_tags(form, "L1 term", unknowns.mesh)
            self._mass = compile_form(with_fixed_measures(form, "L1 term"))

    def _masses(self, at: Assembler) -> Array:
        if self._mass is None:
            return np.ones(self.slot.given.value.size * (at.comm.rank == 0))
        with Scope() as scope:
            M = scope.own(at.mass_of(self._mass))
            diagonal, volume = diagonal_of(M), total(at.comm, row_sums(M))
        trace = total(at.comm, diagonal)
        diagonal[diagonal <= MASSLESS * trace / total(at.comm, diagonal > 0)] = 0.0
        return at.loads_on(self.slot, diagonal * (volume / trace))

    def prices(self, at: Assembler, steady: bool) -> Array:
        """The cost of a unit of |f| at each node, with a row for each step of the control."""
        weights = []
        for step in range(1, at.clock.steps + 1):
            at.clock.set(step)
            weights.append(weight_of(self._given) * at.clock.weight(self.final))
        by_time = at.clock.by_experiment(weights).sum(axis=0)
        return np.outer([by_time.sum()] if steady else by_time, self._masses(at))
