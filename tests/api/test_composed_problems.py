"""A few of the trust benchmark's systems, transients and terms, checked without Ipopt.

The first-order conditions are assembled afresh, for all steps at once.
"""

import numpy as np
import pytest

from benchmarks.drawn.composed.conditions import infeasibility, misreport, stationarity
from benchmarks.drawn.composed.problems import draw
from benchmarks.drawn.composed.stated import Stated

SEEDS = {
    "a bounded inflow with an H1 cost": 1006,
    "a sliding lid, which moves no mass": 1012,
    "heaters and a film coefficient": 1023,
    "Crank-Nicolson from a sought initial value": 2022,
    "a state bound in time, at which MINRES fails": 2050,
    "sensors, sparsity and a budget in time": 3021,
    "a prior and a state bound in 3D": 3013,
}


@pytest.mark.parametrize("seed", SEEDS.values(), ids=SEEDS)
def test_the_optimality_conditions_hold(seed):
    drawn = draw(seed)
    stated = Stated(drawn)
    result = stated.problem().solve()
    x = stated.point(result)
    assert not misreport(drawn, x, result)
    assert not infeasibility(drawn, x)
    defect, multipliers = stationarity(drawn, x)
    assert defect < 1e-6
    units = np.array([drawn.sketch.worth / limit.unit for limit in drawn.sketch.limits])
    assert result.constraint_multipliers / units == pytest.approx(multipliers, rel=1e-4, abs=1e-8)


def test_the_conditions_fail_at_a_point_that_is_only_feasible():
    drawn = draw(3021)
    assert not infeasibility(drawn, drawn.feasible)
    assert stationarity(drawn, drawn.feasible)[0] > 1e-2
    assert "PDE" in infeasibility(
        drawn, drawn.feasible + 1e-4 * (np.arange(len(drawn.feasible)) == 20)
    )
