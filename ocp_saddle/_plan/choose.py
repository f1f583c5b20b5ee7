"""The one place that decides how a problem is solved. Only counts and sizes enter, no timings."""

from dataclasses import dataclass, replace
from enum import Enum
from math import inf

from .._base.errors import InputError
from .facts import Choices, Facts, Linearised
from .reduced import (
    ReducedPlan,
    Trial,
    is_dense,
    is_layout,
    reduced_plan,
    suits_reduction,
    trial_for,
)
from .routes import Inverses, Ladder, Route, Solver

METHODS = ("homotopy", "reduced")
# Steps before a method gives up, unless max_outer is given. A layout's are many, and cheap.
_MOST_STEPS, _MOST_LAYOUT_STEPS = 200, 1000

_LEAST_PRICE = 10.0  # in iterations. Less would factorise after one solve that is slow by chance
# The least price of turning to another Krylov method. Less gives one up for a single hard step.
_SOLVER_PRICE = 40.0
# Options that only the homotopy's solvers read, and that therefore ask for it.
_HOMOTOPY_OPTIONS = ("ksp_", "adjoint_", "state_", "matching_", "direct_")


class BlockOrder(Enum):
    ADJOINT_LAST = "((control, state), adjoint)"
    STATE_LAST = "(control, adjoint, state)"
    LIFTED = "(control, adjoint, state, lifted adjoint, lifted state)"


@dataclass(frozen=True)
class StepPlan:
    """How the linear systems of the homotopy are solved."""

    order: BlockOrder
    ladder: Ladder
    may_condense: bool  # the control may be eliminated from the order (control, adjoint, state)
    multigrid: str  # what inverts K + N on a route that factorises nothing

    def describe(self, route: Route) -> str:
        """The route's name, with the multigrid that it uses."""
        if (
            route.solver not in (Solver.CONTROL, Solver.DIRECT)
            and route.inverses is Inverses.MULTIGRID
        ):
            return f"{route.name} and {self.multigrid}"
        return route.name


@dataclass(frozen=True)
class Plan:
    methods: tuple[str, ...]  # the outer methods. Each takes over if the one before fails
    most_steps: int  # of each
    reduced: ReducedPlan
    steps: StepPlan | None  # None until the facts include a linearisation
    trial: Trial | None = None  # the first method also hands over if it is slow


def plan(facts: Facts, settings: Choices) -> Plan:
    matrices = facts.linearised
    steps = None if matrices is None else _step_plan(facts, matrices, settings)
    methods, reduced = _methods(facts, settings), reduced_plan(facts)
    trial = trial_for(facts) if methods == METHODS and not settings.names_preconditioner else None
    methods = ("reduced", *methods) if trial else methods
    most_steps = (
        _MOST_LAYOUT_STEPS if reduced.separable and methods[0] == "reduced" else _MOST_STEPS
    )
    return Plan(methods, most_steps, reduced, steps, trial)


def _methods(facts: Facts, settings: Choices) -> tuple[str, ...]:
    """`facts.linearised` must not enter, as a method is chosen before anything is solved."""
    if settings.method == "reduced" and facts.bounded_state:
        raise InputError("method='reduced' takes no bounds on the state: use 'homotopy' or 'auto'")
    if settings.method != "auto":
        return (settings.method,)
    if facts.bounded_state or settings.is_for_homotopy or facts.has_option(*_HOMOTOPY_OPTIONS):
        return ("homotopy",)
    return METHODS[::-1] if suits_reduction(facts) else METHODS


def _step_plan(facts: Facts, matrices: Linearised, settings: Choices) -> StepPlan:
    order = BlockOrder.ADJOINT_LAST
    if settings.lifted:
        order = BlockOrder.LIFTED
    elif matrices.admits_state_last and matrices.same_element:  # only then is S_1 exact
        order = BlockOrder.STATE_LAST
    may_condense = order is BlockOrder.STATE_LAST and _is_ours(facts, settings, "control")
    ladder = _ladder(facts, matrices, settings, order)
    return StepPlan(order, ladder, may_condense, _multigrid(facts, settings, order))


def _is_ours(facts: Facts, settings: Choices, block: str, option: str = "") -> bool:
    """Whether the user has chosen neither the preconditioner, nor the block's inverse, nor one of
    the block's PETSc options that begin with `option`."""
    is_users = facts.has_option(f"{block}_{option}") or block in (settings.schur or {})
    return settings.preconditioner == "pk" and not is_users


def _multigrid(facts: Facts, settings: Choices, order: BlockOrder) -> str:
    last = "adjoint" if order is BlockOrder.ADJOINT_LAST else "state"
    if last in (settings.schur or {}):
        return "the user's inverse"
    chosen = facts.options.get(f"{last}_pc_type")
    return f"PETSc's {chosen}" if chosen else facts.multigrid


def _ladder(facts: Facts, matrices: Linearised, settings: Choices, order: BlockOrder) -> Ladder:
    if settings.preconditioner == "direct":
        return Ladder((Route(Solver.DIRECT),))
    solver, size = _solver(facts, matrices, settings, order), facts.size
    first = Inverses.SYSTEM if size.factorises_system(facts.options) else Inverses.MULTIGRID
    remedies = [Inverses.STURDY, Inverses.UNSQUARED] if facts.steps == 1 else [Inverses.STURDY]
    prices = dict.fromkeys(remedies if size.is_factorisable else [], inf)
    # No diagonal N makes up for a jump in W, as at the edge of an active state bound, so factors
    # may be cheaper than multigrid. Where the state comes last, W has no jumps.
    may_save = order is BlockOrder.ADJOINT_LAST and _is_ours(facts, settings, "adjoint", "pc_")
    if may_save and size.has_cheap_factors:
        price = max(size.factorisation_cost, _LEAST_PRICE)
        if facts.steps > 1:  # many steps share the factors of one
            prices = prices if first is Inverses.SYSTEM else {Inverses.STEPS: _LEAST_PRICE}
        elif matrices.stiff_control or matrices.stiff_state:  # an H1 term cannot be lumped
            prices[Inverses.STURDY] = price
        else:
            prices = {Inverses.LUMPED: price} | prices
    routes = (Route(solver, first), *(Route(solver, *rung) for rung in prices.items()))
    names_solver = settings.is_for_homotopy or facts.has_option("adjoint_", "ksp_type")
    if matrices.regular and not names_solver:
        routes = _with_cg_on_the_control(routes, facts)
    if _suits_coupled_cycle(facts, matrices, settings, order):
        minres, *later = routes
        price = max(later[0].price, _SOLVER_PRICE) if later else inf
        if facts.bounded_state and later and later[0].price <= _SOLVER_PRICE:
            minres, *later = later  # K + N is slow wherever the cycle is, and factors are cheap
        routes = (Route(Solver.COUPLED), replace(minres, price=price), *later)
    blames_inverses = facts.bounded_state or not facts.plain_state
    return Ladder(routes, blames_inverses=blames_inverses)


def _solver(facts: Facts, matrices: Linearised, settings: Choices, order: BlockOrder) -> Solver:
    """A system's curvature is indefinite on short waves, where no definite P_k follows it."""
    if settings.preconditioner == "diagonal":
        return Solver.DIAGONAL
    is_curved_system = facts.size.is_system and matrices.curved
    may_choose = not facts.has_option("ksp_type") and order is BlockOrder.ADJOINT_LAST
    return Solver.SIGNED if is_curved_system and may_choose else Solver.MINRES


def _suits_coupled_cycle(
    facts: Facts, matrices: Linearised, settings: Choices, order: BlockOrder
) -> bool:
    """Bounds make W or V jump anew at each step. The cycle needs both to act like mass matrices."""
    names_minres = settings.names_preconditioner or facts.has_option("pc_", *_HOMOTOPY_OPTIONS)
    if settings.is_for_homotopy or names_minres:
        return False
    has_jumps = order is BlockOrder.ADJOINT_LAST and (facts.bounded_control or facts.bounded_state)
    is_plain = facts.plain_state and facts.plain_control and not suits_reduction(facts)
    is_stiff = matrices.stiff_control or matrices.stiff_state or facts.forms.coefficient_field
    is_mass_like = not (is_stiff or facts.sensors)
    return has_jumps and is_plain and is_mass_like and facts.size.repays_coupled_cycle


def _with_cg_on_the_control(routes: tuple[Route, ...], facts: Facts) -> tuple[Route, ...]:
    """Early for what would suit the reduced method. Otherwise it is the first remedy of a failure,
    wherever P_k rests on a model of the Hessian or of a system."""
    if suits_reduction(facts) and not is_layout(facts):
        if is_dense(facts) and facts.bounded_state:
            return Route(Solver.CONTROL), *routes
        later = (replace(route, price=inf) for route in routes[1:])
        return routes[0], Route(Solver.CONTROL, price=_SOLVER_PRICE), *later
    is_plain = facts.plain_state and facts.plain_control
    if is_plain and (facts.linear_quadratic or not facts.size.is_factorisable):
        return routes
    place = 1 + sum(route.price < inf for route in routes[1:])
    return *routes[:place], Route(Solver.CONTROL, price=inf), *routes[place:]
