"""Steps with the curvature of Svanberg's moving asymptotes, and the gap of a design."""

import numpy as np

from ..._base.algebra import Array, ratio, summed, times, total
from ..._pde.failures import InnerFailure
from ..function import ReducedFunction, Slope
from .separable import Separable

# The distance of a node's asymptotes, as a share of the room between its bounds: at first, at least
# and at most. It grows while the node keeps its direction, and shrinks when it turns.
_FIRST_WIDTH, _WIDTHS, _GROWS, _SHRINKS = 0.5, (1e-6, 10.0), 1.2, 0.7
_MOVE, _TO_ASYMPTOTE = 0.2, 0.9  # the longest move, as a share of that room and of that distance
_LEAST_SLOPE = 1e-5  # of the mean: what a node without a slope counts for, so that it stands still
# A smoothing cost's diagonal is far too stiff for a front that shifts as a whole, and the more so
# the finer the mesh. It therefore resists only the change from this share of the last step, while
# the steps go downhill. More moves a front faster, and lets it swing for longer.
_MOMENTUM = 0.9
_UNCHANGED = 1e-7  # the relative change of a gradient up to which its constraint is linear


class Asymptotes:
    """Holds a design. A constraint with two bounds counts as two rows h + G d <= 0."""

    def __init__(self, function: ReducedFunction, slope: Slope, prices: Array) -> None:
        self._function, self._comm, self.slope = function, function.comm, slope
        self._control = control = function.problem.control
        self._room = np.where(control.free, control.upper - control.lower, 0.0)
        self._width, self._before = _FIRST_WIDTH * self._room, np.zeros(len(self._room))
        bounds = np.concatenate([function.upper, -function.lower])
        self._signs = np.vstack([np.eye(len(prices)), -np.eye(len(prices))])[np.isfinite(bounds)]
        self._bounds, self._y = bounds[np.isfinite(bounds)], np.maximum(self._signs @ prices, 0.0)
        self._rows_before, self._goes_down = slope.rows, False
        # A smoothing cost is stiff, and keeps its own curvature in the model.
        cost = slope.cost
        self._cost = cost.model if function.problem.quadratic_objective else None
        is_kept = self._cost is not None or cost.stiff
        self._cost_diagonal = cost.diagonal * is_kept

    @property
    def prices(self) -> Array:
        return self._y @ self._signs

    def plan(self, only_constraints: bool = False) -> None:
        """With `only_constraints`, the step is the shortest one that meets them."""
        slope, control, f = self.slope, self._control, self.slope.value.x.f
        rest = slope.gradient if self._cost is None else slope.gradient - times(self._cost, f)
        change = summed(self._comm, np.abs(slope.rows - self._rows_before).sum(axis=1))
        is_curved = change > _UNCHANGED * summed(self._comm, np.abs(slope.rows).sum(axis=1))
        is_curved &= self._function.lower < self._function.upper
        G, h = self._signs @ slope.rows, self._signs @ slope.value.constraints - self._bounds
        slopes = np.abs(rest) + _LEAST_SLOPE * control.lumped * ratio(
            total(self._comm, np.abs(slope.gradient) * self._room) or 1.0,
            control.volume * self._room,
        )
        move = np.minimum(_TO_ASYMPTOTE * self._width, _MOVE * self._room)
        D = np.where(self._room > 0, ratio(2 * slopes, self._width) + self._cost_diagonal, 1.0)
        push = _MOMENTUM * self._goes_down * self._cost_diagonal * self._before
        model = Separable(
            self._comm,
            g=(slope.gradient - push) * (not only_constraints),
            D=D,
            h=h,
            G=G,
            E=ratio(2.0, self._width) * np.abs(G) * (np.abs(self._signs) @ is_curved)[:, None],
            lower=np.maximum(control.lower - f, -move),
            upper=np.minimum(control.upper - f, move),
        )
        y = model.prices(self._y * (not only_constraints))
        self._d, self._y = model.step(y), self._y if only_constraints else y

    def gap(self) -> float:
        """At least the largest g . (f - b), for b within the bounds and the linearised constraints.

        By duality any prices give such a bound, and those of the step are nearly the best.
        """
        slope, control, f = self.slope, self._control, self.slope.value.x.f
        gradient = slope.gradient + self.prices @ slope.rows
        room = np.where(control.free, f - np.where(gradient > 0, control.lower, control.upper), 0.0)
        idle = self._bounds - self._signs @ slope.value.constraints
        return total(self._comm, gradient * room) + float(self._y @ np.maximum(idle, 0.0))

    def advance(self) -> bool:
        """Whether the planned design has a state. If not, the next step is shorter."""
        function, control, start, d = self._function, self._control, self.slope.value, self._d
        rows = self.slope.rows
        at_bound = (d >= control.upper - start.x.f).astype(int) - (d <= control.lower - start.x.f)
        f = control.clip(control.bound_at(at_bound, start.x.f + d))
        u = start.x.u if function.tape.is_affine else start.x.u + self.slope.tangent(d)
        value = function.value(start.x._replace(f=f, u=u))
        slope = value and function.slope(value)
        factors = np.where(d * self._before < 0, _SHRINKS, _GROWS) if slope else _SHRINKS**4
        self._width = np.clip(self._width * factors, *(w * self._room for w in _WIDTHS))
        self._goes_down = False
        if slope is not None:
            change = slope.value.constraints - start.constraints
            self._goes_down = slope.value.objective + self.prices @ change < start.objective
            self._before, self._rows_before = d, rows
        if (here := slope or function.slope(start)) is None:
            raise InnerFailure("the PDE has no solution at a design that had one")
        self.slope = here
        return slope is not None
