"""Limits a step's change of the Constants that are coefficients of the PDE's operator.

The state depends on a modulus or a conductivity k as on 1 / k. So a linear model leaps across the
pole at zero, to a negative branch on which J may well be lower than at the start.
"""

import numpy as np

from ..._base.algebra import Array

_FACTOR = 5.0  # by which a step may shrink or grow one. More saves steps, and trusts the model more
# Of its first guess. Below this, a Constant may change its sign, as a slope or a velocity must.
# Less costs these more steps; more no longer protects a guess that is far too large.
_VANISHED = 1e-4


def trusted_changes(f: Array, first: Array, coefficients: Array) -> tuple[Array, Array]:
    """The least and the greatest change of each entry. A first guess of zero sets no limit."""
    is_limited = coefficients & (first != 0)
    keeps_sign = is_limited & (np.abs(f) > _VANISHED * np.abs(first)) & (f * first > 0)
    most = np.where(is_limited, _FACTOR * np.maximum(np.abs(f), np.abs(first)), np.inf)
    lower = np.where(keeps_sign & (f > 0), f / _FACTOR, -most)
    upper = np.where(keeps_sign & (f < 0), f / _FACTOR, most)
    return lower - f, upper - f
