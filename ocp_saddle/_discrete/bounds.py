"""Lower and upper bounds at the nodes."""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._base.algebra import Array, largest, total
from .._base.errors import InputError
from .checks import appears_in, check_point_values, describe
from .nodal import NodalData

# Expressions that agree on paper, such as sin(pi x) and 0 at x = 1, differ by this much.
_ROUNDING = 1e-14


class Bounds:
    """The pair that a user gave for one unknown. Evaluated anew for every solve."""

    def __init__(
        self, pair: Any, unknown: fem.Function, role: str, unknowns: tuple[fem.Function, ...]
    ) -> None:
        pair = (None, None) if pair is None else pair
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(
                f"{role}_bounds must be a pair (lower, upper), with None for no bound, "
                f"not {describe(pair)}"
            )
        self._role, self._comm = role, unknown.function_space.mesh.comm
        self._sides = []
        for source, name, side in zip(pair, ("lower", "upper"), (1, -1), strict=True):
            name = f"the {name} {role} bound"
            if isinstance(source, ufl.core.expr.Expr) and appears_in(source, *unknowns):
                raise InputError(f"{name} depends on the state or control, which is not supported")
            source = -side * np.inf if source is None else source
            if not (isinstance(source, Real) and source == -side * np.inf):
                check_point_values(unknown.function_space, name)
            self._sides.append(NodalData(source, unknown.function_space, name, side))

    def evaluate(self, used: Array) -> tuple[Array, Array]:
        """The bounds at the `used` nodes; elsewhere there are none."""
        lower = np.where(used, self._sides[0].values(), -np.inf)
        upper = np.where(used, self._sides[1].values(), np.inf)
        for name, values, side in (("lower", lower, 1), ("upper", upper, -1)):
            bound = f"the {name} {self._role} bound"
            self._refuse(np.isnan(values), f"{bound} is NaN")
            self._refuse(side * values == np.inf, f"{bound} is {side * np.inf}")
        self._refuse(
            lower > upper + self._slack(lower, upper),
            f"the lower {self._role} bound is above the upper one",
        )
        return np.minimum(lower, upper), upper

    def check_dirichlet(self, lower: Array, upper: Array, values: Array, fixed: Array) -> None:
        slack = self._slack(lower, upper, values)
        self._refuse(fixed & ~np.isfinite(values), "the Dirichlet data are NaN or infinite")
        self._refuse(
            fixed & ((values < lower - slack) | (values > upper + slack)),
            "the Dirichlet data lie outside the state bounds",
        )

    def _slack(self, *arrays: Array) -> float:
        """How far bounds may cross by rounding, from the median of the arrays' largest values.

        Their maximum could be a 1e30 that stands for "no bound".
        """
        sizes = [np.abs(values[np.isfinite(values)]) for values in arrays]
        peaks = sorted(peak for size in sizes if (peak := largest(self._comm, size)) > 0)
        return _ROUNDING * peaks[(len(peaks) - 1) // 2] if peaks else 0.0

    def _refuse(self, faulty: Array, message: str) -> None:
        if count := int(total(self._comm, faulty)):
            raise InputError(f"{message} at {count} node{'s' * (count > 1)}")
