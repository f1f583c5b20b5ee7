"""The plan, from made-up facts and with no solve."""

from dataclasses import replace

import pytest

from ocp_saddle._plan.choose import BlockOrder, plan
from ocp_saddle._plan.facts import Choices, Facts, Linearised
from ocp_saddle._plan.limits import Size
from ocp_saddle._plan.routes import Inverses, Solver

MULTIGRID, SYSTEM, STEPS, LUMPED, STURDY, UNSQUARED = Inverses
PAPER = Linearised(admits_state_last=True, same_element=True)


def size(unknowns=10_000, dimension=2, **others):
    return Size(dimension=dimension, unknowns=unknowns, free=unknowns, **others)


def flow(unknowns=10_000, dimension=2):
    return {
        "size": size(unknowns, dimension, widest=dimension, is_system=True),
        "plain_state": False,
    }


def steps(matrices=None, choices=None, **facts):
    facts = Facts(**{"size": size()} | facts, linearised=matrices or Linearised())
    return plan(facts, Choices(**choices or {})).steps


def inverses(planned):
    return [route.inverses for route in planned.ladder.routes if route.solver is not Solver.CONTROL]


def test_the_method_is_chosen_before_any_matrix_is_known():
    facts = Facts(size=size(), bounded_state=True)
    early, late = (plan(replace(facts, linearised=known), Choices()) for known in (None, PAPER))
    assert early.steps is None
    assert early.methods == late.methods
    assert early.methods[0] == "homotopy"


@pytest.mark.parametrize(
    ("facts", "choices", "is_tried"),
    [
        ({}, {}, True),
        ({"bounded_control": True, "size": size(ranks=2)}, {}, True),
        ({"operators": 30, "linear_pde": False}, {}, True),
        ({"operators": 30, "size": size(100_000)}, {}, False),
        ({"size": size(100_000, 3)}, {}, False),
        ({"size": size(ranks=16)}, {}, False),
        ({"left_to_homotopy": True}, {}, False),
        ({"bounded_state": True}, {}, False),
        ({"steps": 1}, {}, False),
        ({}, {"names_preconditioner": True}, False),
        ({}, {"method": "homotopy"}, False),
    ],
)
def test_time_gives_the_reduced_method_a_trial(facts, choices, is_tried):
    planned = plan(Facts(**{"size": size(), "steps": 30} | facts), Choices(**choices))
    assert (planned.trial is not None) == is_tried
    assert planned.methods.index("homotopy") == is_tried


def test_the_papers_problem_gets_the_papers_method():
    planned = steps(PAPER, bounded_state=True)
    assert planned.order is BlockOrder.STATE_LAST
    assert planned.describe(planned.ladder.route) == "MINRES with P_k and BoomerAMG"
    assert inverses(planned) == [MULTIGRID, STURDY, UNSQUARED]
    assert not planned.ladder.budget(1e-8, convex=True).priced


@pytest.mark.parametrize(
    ("facts", "expected"),
    [
        ({}, [MULTIGRID, LUMPED, STURDY, UNSQUARED]),
        ({"size": size(10**6)}, [MULTIGRID, STURDY, UNSQUARED]),
        ({"size": size(10**6, 3)}, [MULTIGRID]),
        ({"matrices": Linearised(stiff_control=True)}, [MULTIGRID, STURDY, UNSQUARED]),
        ({"steps": 20, "plain_state": False}, [MULTIGRID, STEPS]),
        ({"options": {"adjoint_pc_type": "gamg"}}, [MULTIGRID, STURDY, UNSQUARED]),
        (flow(), [SYSTEM, LUMPED, STURDY, UNSQUARED]),
        (flow(40_000, 3), [MULTIGRID, STURDY, UNSQUARED]),
    ],
)
def test_what_is_factorised(facts, expected):
    assert inverses(steps(**facts)) == expected


@pytest.mark.parametrize(
    ("options", "small", "large"),
    [
        ({"adjoint_pc_type": "lu"}, SYSTEM, SYSTEM),
        ({"adjoint_pc_factor_mat_solver_type": "mumps"}, SYSTEM, MULTIGRID),
        ({"adjoint_pc_type": "gamg"}, MULTIGRID, MULTIGRID),
    ],
)
def test_asking_for_factors_does_not_switch_them_off(options, small, large):
    firsts = [inverses(steps(**flow(n), options=options))[0] for n in (10**4, 10**6)]
    assert firsts == [small, large]


def test_the_limits_know_ranks_and_memory():
    assert size(10**5, 3).is_factorisable
    assert not size(10**5, 3, memory=1e9).is_factorisable
    assert not size(10**5, 3, ranks=4, shares_factors=False).is_factorisable
    assert not size(10**6, 3, memory=1e12).is_factorisable  # one rank would take too long
    assert size(10**6, 3, memory=1e12, ranks=64).is_factorisable
    assert not size(300_000, memory=5e8).has_cheap_factors


def test_the_solver_follows_the_problem_and_the_settings():
    def solver(*arguments, **facts):
        return steps(*arguments, **facts).ladder.route.solver

    curved = Linearised(curved=True)
    assert solver(curved, linear_quadratic=False) is Solver.MINRES
    assert solver(curved, linear_quadratic=False, **flow()) is Solver.SIGNED
    assert solver(curved, **flow(), options={"ksp_type": "minres"}) is Solver.MINRES
    assert solver(curved, {"preconditioner": "diagonal"}, **flow()) is Solver.DIAGONAL
    assert solver(curved, {"preconditioner": "direct"}, **flow()) is Solver.DIRECT


@pytest.mark.parametrize("convex", [True, False])
@pytest.mark.parametrize(
    "facts", [{}, flow(), {"steps": 9}, {"size": size(10**7)}, {"bounded_control": True}]
)
def test_failures_end_and_only_the_last_route_may_fall_short(facts, convex):
    ladder, budgets = steps(**facts, linear_quadratic=convex).ladder, []
    while ladder is not None and len(budgets) < 10:
        budgets.append(ladder.budget(1e-8, convex))
        ladder = ladder.next() if budgets[-1].priced else ladder.after_failure(convex)
    assert ladder is None
    assert [budget.usable_error > 0 for budget in budgets[:-1]] == [False] * (len(budgets) - 1)
    assert budgets[-1].usable_error > 0


def test_a_caller_with_an_easier_step_gets_no_costlier_route():
    assert steps(PAPER).ladder.after_failure(convex=True, impatient=True) is None


@pytest.mark.parametrize("bound", ["bounded_control", "bounded_state"])
@pytest.mark.parametrize("large", [size(), size(10**6, 3)])
@pytest.mark.parametrize("convex", [True, False])
def test_bounds_get_the_coupled_cycle_and_then_the_routes_of_pk(bound, large, convex):
    facts = {bound: True, "size": large}
    ladder, of_pk = (
        steps(**facts).ladder,
        steps(None, {"names_preconditioner": True}, **facts).ladder,
    )
    assert ladder.route.solver is Solver.COUPLED
    assert of_pk.route.solver is Solver.MINRES
    later = ladder.after_failure(convex).routes
    factors_at_once = bound == "bounded_state" and large.dimension == 2
    assert [r.name for r in later] == [r.name for r in of_pk.routes[factors_at_once:]]


@pytest.mark.parametrize(
    "facts",
    [
        {"bounded_control": False},
        {"size": size(500)},
        {"size": size(10**5, 1)},
        {"steps": 20, "plain_state": False},
        {"matrices": Linearised(stiff_control=True)},
        {"choices": {"schur": {"adjoint": print}}},
        *({"options": {name: "x"}} for name in ("ksp_type", "pc_type", "adjoint_pc_type")),
        flow(),
    ],
)
def test_what_keeps_minres(facts):
    assert steps(**{"bounded_control": True} | facts).ladder.route.solver is Solver.MINRES


@pytest.mark.parametrize(
    ("option", "expected"), [("ksp_rtol", True), ("ksp_type", False), ("adjoint_pc_type", False)]
)
def test_cg_on_the_control_is_a_remedy_unless_an_option_names_a_solver(option, expected):
    routes = steps(Linearised(regular=True), options={option: "1"}, **flow()).ladder.routes
    assert (routes[1].solver is Solver.CONTROL or routes[2].solver is Solver.CONTROL) == expected
