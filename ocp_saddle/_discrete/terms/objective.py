"""The objective: the sum of its terms."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from dolfinx import fem

from ..._base.algebra import Array
from ..assembly import Assembler, Block
from .term import Term


class Summands(NamedTuple):
    """What the terms add to one diagonal block of the Hessian, and to its weight."""

    hessian: list[Block]
    weight: list[Block]


class Objective:
    def __init__(self, terms: Sequence[Term]) -> None:
        self._terms = terms
        self.smooth = all(term.smooth for term in terms)
        self.quadratic = all(term.quadratic for term in terms)
        self.integrals = [integral for term in terms for integral in term.integrals]

    def value(self, at: Assembler) -> float:
        return sum(term.value(at) for term in self._terms)

    def gradient(self, at: Assembler, by: fem.Function) -> Array:
        return sum(term.gradient(at, by) for term in self._terms)

    def second_derivatives(self, at: Assembler) -> tuple[Summands, Summands, list[Block]]:
        """The parts of H_ff, H_uu and H_fu."""
        hessians = [term.hessian(at) for term in self._terms]
        weights = [term.weight(at, H) for term, H in zip(self._terms, hessians, strict=True)]
        return (
            Summands(_present(H.ff for H in hessians), _present(W.ff for W in weights)),
            Summands(_present(H.uu for H in hessians), _present(W.uu for W in weights)),
            _present(H.fu for H in hessians),
        )


def _present(blocks: Iterable[Block | None]) -> list[Block]:
    return [block for block in blocks if block is not None]
