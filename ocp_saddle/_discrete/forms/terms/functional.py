"""A sum of terms: the objective, or the functional of a constraint."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import ufl

from ...._base.algebra import Array
from ...._base.errors import InputError
from ...input.checks import check_form, check_functional
from ...input.time import Final, Time, refuse_foreign_time
from ...input.unknowns import Unknowns
from ...spaces.describe import describe
from ..assembly import Assembler
from .form import FormTerm
from .integral import IntegralMisfit, IntegralTerm
from .points import PointTerm
from .readings import PointMisfit
from .sparsity import L1, SparseTerm
from .squared import SquaredNorm, SquaredTerm
from .term import Term


def listed_terms(given: Any, role: str, state: Any, time: Time | None) -> list[tuple[Any, bool]]:
    """Each term, checked, with whether it is final."""
    if isinstance(given, Final):
        if time is None:
            raise InputError(f"the {role} uses time.final, but the problem has no time=")
        return [(term, True) for term, _ in listed_terms(given.term, role, state, time)]
    if isinstance(given, list | tuple):
        return [pair for term in given for pair in listed_terms(term, role, state, time)]
    if isinstance(given, SquaredNorm):
        check_form(given.residual, "squared norm", state)
    elif isinstance(given, IntegralMisfit):
        check_functional(given.form, "form of IntegralMisfit", state)
    elif not isinstance(given, PointMisfit | L1):
        check_functional(given, role, state)
    refuse_foreign_time(inputs_of(given), time, f"the {role}")
    return [(given, False)]


def inputs_of(term: Any) -> list[Any]:
    """The UFL objects that a user's term is made of."""
    return [term] if isinstance(term, ufl.Form) else list(vars(term).values())


class Functional:
    def __init__(
        self, given: Sequence[tuple[Any, bool]], role: str, unknowns: Unknowns, time: Time | None
    ) -> None:
        self.terms: list[tuple[Term, bool]] = []
        self.sparse: list[SparseTerm] = []
        self.only_at: int | None = None  # if set, the one step that counts, with weight 1
        self.places: dict[Any, int] = {}  # each term's index in the user's list
        for place, (term, final) in enumerate(given):
            if isinstance(term, ufl.Form):
                self.terms.append((FormTerm(term, unknowns, role), final))
            elif role != "objective":
                raise InputError(f"the {role} must be an integral, not {describe(term)}")
            elif unknowns.holds(term.weight):
                raise InputError(f"the weight of {describe(term)} cannot be a control")
            elif isinstance(term, PointMisfit):
                self.terms.append((PointTerm(term, unknowns, time, final), final))
            elif isinstance(term, IntegralMisfit):
                self.terms.append((IntegralTerm(term, unknowns, time, final), final))
            elif isinstance(term, SquaredNorm):
                self.terms.append((SquaredTerm(term, unknowns), final))
            else:
                self.sparse.append(SparseTerm(term, unknowns, final))
            self.places[self.sparse[-1] if isinstance(term, L1) else self.terms[-1][0]] = place
        terms = [term for term, _ in self.terms]
        self.smooth = all(term.smooth for term in terms)
        self.quadratic = all(term.quadratic for term in terms)
        self.bent = any(term.bent for term in terms)
        self.linear = all(isinstance(term, FormTerm) and term.linear for term in terms)
        self.integrals = [integral for term in terms for integral in term.integrals]
        self.slots = [slot for term in terms for slot in term.slots]
        self.slots += [term.slot for term in self.sparse]
        if not self.slots and (given or role != "objective"):
            raise InputError(f"the {role} depends on neither the state nor the control")

    def of_kind(self, kind: Any) -> list[Any]:
        return [term for term, _ in self.terms if isinstance(term, kind)]

    def weighted(self, at: Assembler) -> Iterator[tuple[float, Term]]:
        """The terms that count at the current step."""
        for term, final in self.terms:
            weight = at.clock.weight(final) if self.only_at is None else 1.0
            if weight and self.only_at in (None, at.clock.step):
                yield weight, term

    def value(self, at: Assembler) -> float:
        """The current step's share, without the L1 terms."""
        return sum(weight * term.value(at) for weight, term in self.weighted(at))

    def add_gradient(
        self, at: Assembler, add: Callable[..., None], loads: Sequence[Array], factor: float
    ) -> None:
        """The current step's share, by `Arrangement.add`."""
        for weight, term in self.weighted(at):
            for slot, values in term.gradient(at):
                add(loads, slot, values, factor * weight)
