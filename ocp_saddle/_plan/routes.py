"""A route says how the homotopy's linear systems are solved, and a ladder what follows it."""

from dataclasses import dataclass, replace
from enum import Enum
from math import inf, log10
from typing import NamedTuple

from .._base.algebra import EPSILON

# Iterations before a solve gives up. More spare some remedies, and delay the others.
_BEFORE_EASIER_SYSTEM, _BEFORE_STURDIER_INVERSES, _WITHOUT_REMEDY = 150, 250, 1500
USABLE_ERROR = 0.1  # the backward error of a solve with no remedy left. Less rejects more steps
_PER_DIGIT = 3.0  # iterations that MINRES needs with factors, each at about multigrid's price
_PRICES_A_SOLVE = 3.0  # prices that one solve may waste. Fewer cut off more solves near their end


class Solver(Enum):
    """Each has a file in `_step/methods`."""

    MINRES = "MINRES with P_k"
    DIAGONAL = "MINRES with P_D"
    SIGNED = "GMRES with signed P_k"
    COUPLED = "GMRES with a coupled cycle"
    CONTROL = "CG on the control"
    DIRECT = "direct solves"


class Inverses(Enum):
    """What is factorised."""

    MULTIGRID = ""
    SYSTEM = "a factorised PDE operator"  # from the start; steps that are alike share factors
    STEPS = "factorised time steps"
    LUMPED = "a factorised Schur complement"
    STURDY = "factorised blocks"  # K + N and H1 terms, with more exact mass inverses
    UNSQUARED = "an unsquared Schur complement"


@dataclass(frozen=True)
class Route:
    solver: Solver
    inverses: Inverses = Inverses.MULTIGRID
    # The iterations that the route before may waste on one matrix, before this route is taken.
    price: float = inf
    nested: bool = False  # inside conjugate gradients, wherever the Hessian is not convex

    @property
    def name(self) -> str:
        """The words of `Step.solver`, of the progress table and of `explain`."""
        name = self.solver.value
        if self.solver is Solver.CONTROL:
            return name
        name += f" and {self.inverses.value}" if self.inverses.value else ""
        return f"CG around {name}" if self.nested else name

    @property
    def distrusts_multigrid(self) -> bool:
        return self.inverses in (Inverses.STURDY, Inverses.UNSQUARED)


class Budget(NamedTuple):
    iterations: int
    usable_error: float = -inf  # the backward error up to which a solve that ran out is still used
    priced: bool = False  # beyond these iterations the next route is cheaper


def iterations_with_factors(rtol: float) -> float:
    return _PER_DIGIT * max(-log10(max(rtol, EPSILON)), 1.0)


@dataclass(frozen=True)
class Ladder:
    """The first route is in use. `convex` says whether the Hessian of the present step is.

    An `impatient` caller has an easier step to try, and so wants no costlier route.
    """

    routes: tuple[Route, ...]
    # With a state bound or a system, the inverses are to blame for a slow solve. Otherwise, where
    # the Hessian is not convex, its convex model is.
    blames_inverses: bool = True

    @property
    def route(self) -> Route:
        return self.routes[0]

    def price(self, convex: bool) -> float:
        """The price of the next route, in iterations of this one."""
        helps = convex or self.route.nested or self.blames_inverses or self._is_coupled
        return self.routes[1].price if helps and len(self.routes) > 1 else inf

    def budget(self, rtol: float, convex: bool, impatient: bool = False) -> Budget:
        if impatient or self._may_nest(convex):
            most = _BEFORE_EASIER_SYSTEM
        else:
            most = _BEFORE_STURDIER_INVERSES if self._sturdier else _WITHOUT_REMEDY
        affordable = iterations_with_factors(rtol) + _PRICES_A_SOLVE * self.price(convex)
        usable_error = USABLE_ERROR if most == _WITHOUT_REMEDY else -inf
        return Budget(int(min(most, affordable)), usable_error, affordable < most)

    def next(self) -> "Ladder":
        return replace(self, routes=self.routes[1:])

    def nested(self) -> "Ladder":
        return replace(self, routes=tuple(replace(route, nested=True) for route in self.routes))

    def after_failure(self, convex: bool, impatient: bool = False) -> "Ladder | None":
        """None if there is no remedy."""
        if self._is_coupled:  # P_k may well succeed, so none of its routes is skipped
            return None if impatient and convex else self.next()
        is_control_next = self._sturdier and self._sturdier[0].solver is Solver.CONTROL
        if self._may_nest(convex) and not is_control_next:
            return self.nested()
        return replace(self, routes=self._sturdier) if self._sturdier and not impatient else None

    def _may_nest(self, convex: bool) -> bool:
        return not (
            convex or self.route.nested or self.route.solver in (Solver.CONTROL, Solver.DIRECT)
        )

    @property
    def _is_coupled(self) -> bool:
        return self.route.solver is Solver.COUPLED

    @property
    def _sturdier(self) -> tuple[Route, ...]:
        """The lumped complement only saves time: forming it squares the condition number."""
        return tuple(route for route in self.routes[1:] if route.inverses is not Inverses.LUMPED)
