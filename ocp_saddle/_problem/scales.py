"""The problem's own units, so that lambda and every tolerance are pure numbers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._base.algebra import Array, largest, times
from .._base.fields import NO_BOUND, Evaluation, Fields, Nodes
from .._pde.solver import PdeSolver
from .derivatives import Linearisation

_PROBE_RTOL = 0.2  # of the solves that measure a response: each tenth costs a multigrid cycle
_COSTLIEST = 1e8  # the most that the cost may weigh in the state's metric, over its own term
_SINGULAR = 1e6  # an answer's norm over its variation, from which K counts as singular
_REMEASURE = 2.0  # growth of K or B that is worth the cost of a new measurement


@dataclass(frozen=True)
class Scales:
    """Sizes of the operators as multiples of a mass matrix, and the metric built from them.

    The Gram matrices M_X and M_Y are lumped masses times `w_f`, `w_u` and `w_p`. These give the
    same length to a smooth control, the state that it causes, and that state's adjoint.
    """

    control: Nodes
    state: Nodes
    k_squared: float  # wave number of the longest wave, squared
    K_low: float  # size of K on the longest waves
    K_high: float  # and on the shortest
    gain: float  # |u| / |f| for a smooth control
    cost: float  # curvature in the cheapest control: alpha
    observation: float  # mean curvature in the state
    w_f: float
    w_u: float
    regular: bool = False  # K is known not to be singular
    softness: float = 1.0  # of the PDE beside that of the other terms: mu over lambda

    @property
    def w_p(self) -> float:
        return self.K_low**2 / self.w_u

    @property
    def least_cost(self) -> float:
        """The smallest curvature of the reduced objective: that of the roughest control."""
        return self.cost + self.observation * (self.gain * self.K_low / self.K_high) ** 2

    @property
    def sharp_control_lambda(self) -> float:
        """Below this lambda, damping is weaker than the least curvature."""
        return max(self.least_cost / self.w_f, (self.K_low / self.K_high) ** 2)

    @property
    def sharp_state_lambda(self) -> float:
        """Below this lambda, the penalty holds even a single node at its bound."""
        return (self.K_low / self.K_high) ** 2 / self.sharp_control_lambda

    @property
    def sharp_lambda(self) -> float:
        return min(self.sharp_control_lambda, self.sharp_state_lambda if self.state.bounded else 1)

    def norm(self, x: Fields) -> float:
        return float(np.hypot(self.primal_norm(x), self.adjoint_norm(x)))

    def primal_norm(self, x: Fields) -> float:
        f, u = self.control.norm(x.f), self.state.norm(x.u)
        return float(np.hypot(np.sqrt(self.w_f) * f, np.sqrt(self.w_u) * u))

    def adjoint_norm(self, x: Fields) -> float:
        return float(np.sqrt(self.w_p) * self.state.norm(x.p))

    def dual_norm(self, loads: Fields) -> float:
        of_pde = self.state.dual_norm(loads.p) / np.sqrt(self.w_p)
        return float(np.hypot(self.gradient_norm(loads.f, loads.u), of_pde))

    def gradient_norm(self, by_f: Array, by_u: Array) -> float:
        f, u = self.control.dual_norm(by_f), self.state.dual_norm(by_u)
        return float(np.hypot(f / np.sqrt(self.w_f), u / np.sqrt(self.w_u)))


class Response(NamedTuple):
    """How the PDE answers a smooth load and a smooth control, found by solving it."""

    K_low: float
    gain: float
    K_high: float  # the sizes of K and B at the time
    B_high: float
    regular: bool

    @classmethod
    def measure(cls, derivatives: Linearisation, solver: PdeSolver) -> "Response":
        """Means are left out, as K may be singular."""
        control, state = derivatives.control, derivatives.state
        K_high, B_high = operator_sizes(derivatives)
        loads = (state.lumped * state.wave, times(derivatives.B, control.wave))
        to_load, to_control = (solver.solve(x, _PROBE_RTOL) for x in loads)
        by_load = state.variation(to_load)
        K_low = min(state.variation(state.wave) / by_load, K_high) if by_load else K_high
        gain = state.variation(to_control) / (control.variation(control.wave) or 1.0)
        regular = is_regular(state, [to_load])
        # A Constant can move the state by a constant, which has no variation.
        if not control.layout.plain or control.layout.parts[0].numbers or state.anatomy:
            gain = (state.norm if regular else state.variation)(to_control) / control.norm(
                control.wave
            )
        return cls(K_low or K_high, gain, K_high, B_high, regular)

    def carried_to(self, derivatives: Linearisation) -> "Response | None":
        """The same for operators that have hardly changed in size, and otherwise None."""
        K_high, B_high = operator_sizes(derivatives)
        if not (self.B_high and B_high):
            return self if B_high == self.B_high else None
        k, b = K_high / self.K_high, B_high / self.B_high
        if not all(1 / _REMEASURE < growth < _REMEASURE for growth in (k, b)):
            return None
        return self._replace(K_low=self.K_low * k, gain=self.gain * b / k)


def is_regular(state: Nodes, to_loads: Iterable[Array]) -> bool:
    """Whether K is, by its answers to smooth loads."""
    if state.floating is not None and state.floating.balanced.count:
        return False  # the solves leave those modes out
    return all(state.norm(x) <= _SINGULAR * state.variation(x) for x in to_loads)


def operator_sizes(derivatives: Linearisation) -> tuple[float, float]:
    state = derivatives.state
    K_high = _geometric_mean(state, derivatives.K_density) or 1.0
    return K_high, state.mean(derivatives.rows.pf / state.lumped)


def measure_scales(
    derivatives: Linearisation, point: Fields, values: Evaluation, response: Response | None = None
) -> Scales:
    control, state = derivatives.control, derivatives.state
    if response is None:
        with PdeSolver(derivatives.K, state) as solver:
            response = Response.measure(derivatives, solver)
    k_squared = (np.pi / derivatives.extent) ** 2
    K_low, K_high, gain = response.K_low, operator_sizes(derivatives)[0], response.gain
    H_ff, H_uu = derivatives.H_ff, derivatives.H_uu
    cost, observation = H_ff.without_pde.size(k_squared), H_uu.without_pde.size(k_squared)
    per_state = 1 / gain**2 if gain > 0 else 0.0
    if observation > 0 and cost > 0 and not derivatives.linear_quadratic:
        # A coefficient of a flat state has a gain that is all rounding.
        per_state = min(per_state, _COSTLIEST * observation / cost)
    # The PDE's curvature grows with p, and p with w_u. A geometric mean stops that feedback.
    with_pde = H_uu.size(k_squared) + H_ff.size(k_squared) * per_state
    w_u = float(np.sqrt(with_pde) * np.sqrt(observation + cost * per_state))
    w_u = w_u or _linear_weight(derivatives, point, values, gain)
    w_f = w_u / per_state if per_state else cost or w_u
    if control.field is not None:
        cost = float(H_ff.without_pde.field_sizes(k_squared).min())
    return Scales(
        control,
        state,
        k_squared,
        K_low,
        K_high,
        gain,
        cost,
        observation,
        w_f,
        w_u,
        response.regular,
    )


def _geometric_mean(nodes: Nodes, values: Array) -> float:
    """Of the positive values: a stiff inclusion or a penalty on the boundary must not dominate."""
    positive = values > 0
    share = nodes.mean(positive)
    logarithms = np.log(np.where(positive, values, 1.0))
    return float(np.exp(nodes.mean(logarithms) / share)) if share > 0 else 0.0


def _linear_weight(
    derivatives: Linearisation, point: Fields, values: Evaluation, gain: float
) -> float:
    """Without curvature: the weight under which the gradient is as long as the unknowns."""
    control, state = derivatives.control, derivatives.state
    slope = state.dual_norm(values.objective_by_u)
    slope += control.dual_norm(values.objective_by_f) / gain if gain > 0 else 0.0
    size = max(typical_size(state, point.u), gain * typical_size(control, point.f))
    return slope / (size or np.sqrt(state.volume)) or 1.0


def typical_size(nodes: Nodes, values: Array) -> float:
    """The norm of `values`, or of the smaller bound that is not zero, whichever is larger."""
    peaks = [largest(nodes.comm, np.abs(b[np.isfinite(b)])) for b in (nodes.lower, nodes.upper)]
    bound = min((peak for peak in peaks if 0 < peak < NO_BOUND), default=0.0)
    return max(nodes.norm(values), bound * float(np.sqrt(nodes.volume)))
