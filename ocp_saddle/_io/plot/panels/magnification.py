"""How much a displacement is enlarged to be seen."""

import numpy as np

_VISIBLE = 0.15  # of the body's extent: the largest displacement is enlarged to at most this


def magnification(largest: float, extent: float) -> float:
    """1, 2 or 5 times a power of ten. A displacement that shows as it is stays so."""
    wanted = _VISIBLE * extent / largest
    if wanted < 3:
        return 1.0
    power = 10.0 ** np.floor(np.log10(wanted))
    return float(power * max(digit for digit in (1, 2, 5) if digit == 1 or digit * power <= wanted))


def caption(factor: float) -> str:
    if factor == 1:
        return ", to scale"
    return f", magnified {factor:,.0f} times" if factor < 1e6 else f", magnified {factor:.0e} times"
