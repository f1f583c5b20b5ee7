"""Mass-like stand-ins for the blocks, by their diagonals.

Eliminating the control leaves [[A_u, K^T], [K, -C]] with C = B A_f^-1 B^T + mu M_Y. The last Schur
complement is K W^-1 K^T + V, where W is the one of A_u and C that comes first, and V the other.
"""

from functools import cached_property

import numpy as np

from ..._base.algebra import Array, Scope, map_entries, ratio, times
from ..._plan.limits import factorises_system
from ..blocks import StepBlocks

_CROSSOVER_ROUNDS = 6  # each halves the error in the logarithm, and costs two global sums
# The weight of constants over an H1 seminorm's on the longest wave. Less is nearer to singular.
_CONTROL_FLOOR = 0.1
# The most weight of unobserved nodes, over the mean observation. More hides the observed nodes.
_STATE_FLOOR = 0.3
# A pressure's share of that weight. Less is truer, and needs K + N inverted more exactly.
_PRESSURE_FLOOR = 1e-3


class Diagonals:
    """`state_last` picks the order (f, p, u), in which W = C, over ((f, u), p) with W = A_u."""

    def __init__(self, blocks: StepBlocks, state_last: bool) -> None:
        self._blocks, self._state_last = blocks, state_last
        self._H_ff, self._H_uu = blocks.derivatives.H_ff, blocks.derivatives.H_uu
        self._scales, self._damping = blocks.scales, blocks.damping
        self.inner = blocks.derivatives.inner

    @cached_property
    def A_f(self) -> Array:
        """H_ff + lambda M_f."""
        return self._H_ff.at_wave_number(self.crossover) + self.control_shift

    @cached_property
    def A_u(self) -> Array:
        """H_uu + lambda M_u + Theta."""
        return self._H_uu.at_wave_number(self.crossover) + self.state_shift

    @cached_property
    def control_term(self) -> Array:
        """B A_f^-1 B^T, with B at its size on the waves of the crossover."""
        on_shortest_waves = self._blocks.derivatives.reach(self.A_f, self.movable_fields)
        return on_shortest_waves * self._B_share(self.crossover) ** 2

    @cached_property
    def movable_fields(self) -> Array:
        """Constants are left out, as their columns of B are dense."""
        layout, movable = self._blocks.derivatives.control.layout, self._blocks.movable.copy()
        for index in (index for index, part in enumerate(layout.parts) if part.numbers):
            layout.by_step(movable, index)[:] = False
        return movable

    def _B_share(self, k_squared: float) -> float:
        """Below one for a coefficient of the diffusion: its B grows with the wave number."""
        least = self._blocks.derivatives.B_on_long_waves
        return min(least * float(np.sqrt(k_squared / self._scales.k_squared)), 1.0)

    @cached_property
    def C(self) -> Array:
        """B A_f^-1 B^T + mu M_Y."""
        return self.control_term + self._damping.p

    @property
    def W(self) -> Array:
        return self.C if self._state_last else self.A_u

    @cached_property
    def V(self) -> Array:
        """Controlled Dirichlet nodes are eliminated, which passes their V to their neighbours."""
        derivatives = self._blocks.derivatives
        if self._state_last or derivatives.state.anatomy is None:
            return self.A_u if self._state_last else self.C
        if self.slack is None:
            return self.C * derivatives.inner
        with Scope() as scope:
            squares = scope.own(map_entries(np.square, derivatives.K))
            passed_on = times(squares, ratio(self.slack / (1 + self.slack), self.A_u))
        return (self.C + passed_on) * derivatives.inner

    @cached_property
    def slack(self) -> Array | None:
        """W V / K^2 at the controlled Dirichlet nodes, and zero elsewhere.

        Their exact elimination scales K's columns there by 1 / sqrt(1 + slack), and its diagonal
        by the inverse.
        """
        derivatives = self._blocks.derivatives
        if derivatives.tied is None:
            return None
        return ratio(self.A_u * self.C * derivatives.tied, derivatives.K_diagonal**2)

    @cached_property
    def lumped_share(self) -> Array:
        """The mean over A_u and C of the share that is diagonal, and not a mass matrix."""
        return (ratio(self.state_shift, self.A_u) + ratio(self._damping.p, self.C)) / 2

    @cached_property
    def control_shift(self) -> Array:
        """lambda M_f, and the part of H_fu that acts on the control like a cost."""
        return self._damping.f + self._blocks.derivatives.local_coupling + self._H_ff.boost

    @cached_property
    def control_floor(self) -> Array | float:
        """A weight for constants, which a seminorm does not see."""
        H = self._H_ff
        if not H.stiff:
            return 0.0
        on_longest_wave = H.at_wave_number(self._scales.k_squared)
        return np.maximum(_CONTROL_FLOOR * on_longest_wave - H.mass_part, 0.0)

    @cached_property
    def state_shift(self) -> Array:
        """lambda M_u + Theta, and a floor if A_u must be inverted.

        Unobserved nodes get the weight that the control's cost puts on them through the PDE.
        """
        H, s, damping = self._H_uu, self._scales, self._damping
        shift = damping.u + damping.penalty
        if self._state_last:
            return shift
        through_pde = (s.least_cost + damping.lam * s.w_f) / s.w_f * s.w_u
        most = _STATE_FLOOR * s.observation
        if not most:
            # Nothing is observed at all. Only controls that are free to move then set the weight.
            per_control = s.w_f * s.control.lumped / self.A_f * self._blocks.movable
            through_pde = s.w_u / max(s.control.mean(per_control), 1.0)
        floor = min(through_pde, most or np.inf) * s.state.mass_diagonal
        if (anatomy := s.state.anatomy) is not None and factorises_system(s.state):
            floor[s.state.at_each_step(anatomy.pressure)] *= _PRESSURE_FLOOR
        return np.maximum(shift + H.boost, floor - (H.mass_part if H.stiff else H.diagonal))

    @cached_property
    def crossover(self) -> float:
        """The squared wave number at which K^2 = W V. Derivatives in H and B count at that size."""
        H_ff, H_uu, s = self._H_ff, self._H_uu, self._scales
        k_squared, lam = s.k_squared, self._damping.lam
        least = self._B_share(k_squared)
        for _ in range(_CROSSOVER_ROUNDS if H_ff.stiff or H_uu.stiff or least < 1 else 0):
            A_f, A_u = H_ff.size(k_squared) + lam * s.w_f, H_uu.size(k_squared) + lam * s.w_u
            strength = s.gain * self._B_share(k_squared) / least * np.sqrt(A_u / A_f)
            k_squared = np.sqrt(k_squared * s.k_squared * max(strength, 1.0))
        return float(k_squared)
