"""The sizes beside which a point's defects and errors are judged.

A row's terms are |A| |x|, with each group of unknowns at its root mean square, so that no row is
empty by chance. All is taken from the exact matrices at the point. So no error changes when an
equation, a row, a field, an entry of a Constant, a constraint or the objective is rescaled.

A group whose true value is zero holds nothing but the errors of the others, and has no relative
accuracy. It is *negligible* while it is below the level at which anything feels it.
"""

import numpy as np
from petsc4py import PETSc

from .._base.algebra import EPSILON, NOISE, Array, Scope, dot, magnitudes, ratio, times, total
from .._base.fields import Evaluation, Fields
from .candidate import Candidate
from .groups import Groups

ROUNDING = 4 * EPSILON  # a field's backward error that no iteration can improve on
# The share of the loads up to which a group is negligible. More saves a step where a true value is
# zero, and leaves a small true value less accurate.
_ZERO = 1e-10
_LEAST_NUMBER = 1e5  # times the negligible level: what a smaller entry of a Constant counts as
# A field counts as at most this many times its variation, so that an offset hides nothing.
_OFFSET = 10.0
_LEAST_VARIATION = 1e-4  # of a field: what a flatter one counts as. Less asks for rounding's digits


class Sizes:
    """`peaks` are the largest typical values of the control's and the state's groups so far."""

    def __init__(
        self, point: Candidate, groups: tuple[Groups, Groups], peaks: list[Array], rtol: float
    ) -> None:
        self.x, self._values, self._rtol = point.x, point.values, rtol
        self._control, self._state = self._groups = groups
        self._comm, self._peaks = self._state.nodes.comm, peaks
        self._noise = NOISE * min(10 / rtol, 1 / NOISE)  # a term of which rtol is rounding
        self._typical = [g.typical(x) for g, x in zip(groups, self.x[:2], strict=True)]
        self._f, self._u = self._magnitudes(1.0)
        self._f_varying, self._u_varying = self._magnitudes(min(NOISE / rtol, 1.0))
        with Scope() as scope:
            self._add_up_terms(point, scope)
        del self._f, self._u, self._f_varying, self._u_varying  # over many steps they are large

    def _magnitudes(self, of_offset: float) -> tuple[Array, Array]:
        """For each entry of control and state, with about this share of a field's offset."""
        sizes = []
        for groups, x, whole in zip(self._groups, self.x[:2], self._typical, strict=True):
            varying = whole if of_offset == 1 else groups.typical(groups.centred(x))
            sizes.append(np.minimum(whole, _OFFSET * varying + of_offset * whole))
        f, u = (
            groups.spread(size + EPSILON * peak)
            for groups, size, peak in zip(self._groups, sizes, self._peaks, strict=True)
        )
        # A constraint's value counts as its nearest bound, where that is larger.
        nodes, border = self._state.nodes, self._state.nodes.border
        lower, value, upper = (side[border] for side in (nodes.lower, self.x.u, nodes.upper))
        nearest = np.where(value - lower < upper - value, lower, upper)
        u[border] = np.maximum(u[border], np.where(np.isfinite(nearest), np.abs(nearest), 0.0))
        return f, u

    def _add_up_terms(self, point: Candidate, scope: Scope) -> None:
        """`gross` are the terms that rounding acts on, and `net` those without offsets."""
        derivatives, control, state = point.derivatives, self._control, self._state
        fs, us = (self._f, self._f_varying), (self._u, self._u_varying)

        def products(matrix: PETSc.Mat, vectors: tuple[Array, ...], left: bool = False) -> Array:
            return np.array([times(matrix, vector, transpose=left) for vector in vectors])

        def absolute(matrix: PETSc.Mat) -> PETSc.Mat:
            return scope.own(magnitudes(matrix))

        by_f = products(absolute(derivatives.H_ff.exact), fs)
        by_u = products(absolute(derivatives.H_uu.exact), us)
        self._curvature = ratio(by_u[0], self._u)
        on_numbers = ratio(control.sums(by_f[0]), control.mean(self._f)) * control.is_number
        observed = np.array([[dot(self._comm, a, b) for a in us] for b in by_u])
        if derivatives.H_fu is not None:
            by_f += products(H_fu := absolute(derivatives.H_fu), us)
            by_u += products(H_fu, fs, left=True)
        scope.close()
        K, B = absolute(derivatives.K), absolute(derivatives.B)
        of_state = products(K, us)
        of_pde = of_state + products(B, fs)
        for terms, matrix in ((by_f, B), (by_u, K)):
            terms += products(matrix, self._adjoints(of_state[0]), left=True).min(axis=0)
        self._find_zero_levels(point, K, B, of_state[0], of_pde[0])
        # An entry of a Constant may act through the objective alone.
        felt = _ZERO**2 * (observed[1, 1] + abs(self._values.objective)) + NOISE**2 * observed[0, 0]
        by_objective = np.where(on_numbers > 0, np.sqrt(ratio(felt, on_numbers)), np.inf)
        self._zero[0] = np.minimum(self._zero[0], by_objective)
        # Where the data are met exactly, J's slopes are nothing but the rounding of the state.
        noise = self._noise * observed[0, 1]
        by_f += control.spread(
            ratio(_ZERO * noise * control.is_number, self._zero[0] * control.entries)
        )
        by_f += np.abs(self._values.objective_by_f)
        by_u += np.abs(self._values.objective_by_u)
        # Multipliers are set beside the one at which their constraint would weigh as much as J.
        weights = state.sums(np.abs(self.x.p) * of_pde[0])
        slopes = dot(self._comm, self._f, np.abs(self._values.objective_by_f)) + noise
        slopes += dot(self._comm, self._u_varying, np.abs(self._values.objective_by_u))
        border = state.nodes.border
        by_u[:, border] += ratio(slopes * np.abs(derivatives.K_diagonal[border]), of_pde[0, border])
        whole = slopes + np.where(state.is_number, 0.0, weights[~state.is_number].sum())
        self._is_negligible = [
            *(size <= zero for size, zero in zip(self._typical, self._zero, strict=True)),
            weights <= _ZERO * whole,
        ]
        self.gross, self.net = (Fields(by_f[k], by_u[k], of_pde[k]) for k in range(2))

    def _adjoints(self, of_state: Array) -> tuple[Array, Array]:
        """Two sizes: of p, and of p times its row of K. Rescaled rows, such as a penalty's, leave
        the second alone, and a contrast in the coefficients the first. The smaller terms count."""
        state = self._state
        # Where the target is met exactly, the adjoint is nothing but the rounding of the state.
        p = np.abs(self.x.p) + self._noise * ratio(self._curvature * self._u**2, of_state)
        weighted = ratio(state.spread(state.typical(p * of_state)), of_state)
        return state.spread(state.typical(p)), weighted

    def _find_zero_levels(
        self, point: Candidate, K: PETSc.Mat, B: PETSc.Mat, of_state: Array, of_pde: Array
    ) -> None:
        """Below these, the PDE and the constraints do not feel a control, nor a field's equation
        that field. What is rounding beside an earlier iterate counts as zero too."""
        control, state, derivatives = self._control, self._state, point.derivatives
        loads = np.abs(times(derivatives.K, state.centred(self.x.u) * ~state.nodes.border))
        loads += np.abs(derivatives.K_diagonal) * self._u * state.nodes.border
        unfelt = state.spread(state.sums(NOISE * (of_state > 0) + _ZERO * ratio(loads, of_state)))
        effects = control.sums(times(B, ratio(1.0, unfelt * of_state), transpose=True))
        shares = ratio(np.abs(derivatives.K_diagonal), of_pde)
        if (anatomy := state.nodes.anatomy) is not None and any(
            j is not None for j in anatomy.partners
        ):
            pressure = state.nodes.at_each_step(anatomy.pressure)
            on_others = ratio(~pressure & ~state.nodes.border, of_pde)
            shares[pressure] = times(K, on_others, transpose=True)[pressure]
        levels = (
            np.where(effects > 0, ratio(1.0, effects), np.inf),
            ratio(_ZERO, state.mean(shares)),
        )
        self._zero = [
            np.maximum(x, NOISE * peak) for x, peak in zip(levels, self._peaks, strict=True)
        ]

    def row_errors(self, defect: Fields, terms: Fields) -> list[Array]:
        """For each group of each equation: the root mean square of defect over terms."""
        return [
            groups.typical(np.nan_to_num(ratio(d, t + np.abs(d))) + ~np.isfinite(d + t))
            for groups, d, t in zip((*self._groups, self._state), defect, terms, strict=True)
        ]

    def backward_error(self, defect: Fields) -> float:
        """That of the worst group. Rounding counts as rounding, whatever the offset."""
        errors = (np.concatenate(self.row_errors(defect, t)) for t in (self.gross, self.net))
        gross, net = errors
        is_number = np.concatenate([g.is_number for g in (*self._groups, self._state)])
        is_rounding = gross <= np.where(is_number, NOISE, ROUNDING)
        return float(np.max(np.where(is_rounding, np.minimum(gross, ROUNDING), net)))

    def negligible_parts(self) -> list[Fields]:
        """Of the point: that of the adjoint alone, and that of all three. None that is empty."""
        groups, chosen = (*self._groups, self._state), list(self._is_negligible)
        chosen[0] = chosen[0] & np.isfinite(self._zero[0])
        part = Fields(*(g.spread(c) * x for g, c, x in zip(groups, chosen, self.x, strict=True)))
        has_f, has_u, has_p = (total(self._comm, x != 0) > 0 for x in part)
        return [Fields(0 * part.f, 0 * part.u, part.p)] * has_p + [part] * (has_f or has_u)

    def control_error(self, df: Array) -> float:
        control, zero = self._control, self._zero[0]
        least = np.where(control.is_number, _LEAST_NUMBER * zero, 0.0)
        return self._worst(0, control.size(df), control.size(self.x.f) + least)

    def state_error(self, du: Array) -> float:
        """The values of constraints follow from the rest, and do not count."""
        state = self._state
        whole, varying = state.size(self.x.u), state.size(state.centred(self.x.u))
        sizes = np.minimum(whole, _OFFSET * varying + _LEAST_VARIATION * whole)
        return self._worst(1, state.size(du) * ~state.is_number, sizes)

    def _worst(self, block: int, changes: Array, sizes: Array) -> float:
        """A negligible group is within rtol for as long as its change is negligible too."""
        of_zero = np.maximum(sizes, self._zero[block] / self._rtol)
        sizes = np.where(self._is_negligible[block], of_zero, sizes)
        errors = np.where(sizes > 0, ratio(changes, sizes), changes > 0)
        return float(np.max(np.where(np.isfinite(changes), errors, 1.0)))

    def objective(self, values: Evaluation, peak: float) -> float:
        """The control's part counts on its own, as it may cancel the state's. An objective of zero
        is set beside that of a state which is off by `rtol`, or by its last digits."""
        x, free = self.x, self._state.nodes.free
        size = abs(values.objective) + abs(dot(self._comm, x.f, values.objective_by_f))
        varying, whole = (
            dot(self._comm, u**2 * free, self._curvature) for u in (self._state.centred(x.u), x.u)
        )
        size += self._rtol * varying + EPSILON * whole * (size <= (2 * ROUNDING) ** 2 * whole)
        return float(size + EPSILON**2 * peak) or float(np.finfo(float).tiny)
