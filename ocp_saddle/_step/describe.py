"""Puts the plan for the steps into words, for `explain`."""

from collections.abc import Container
from math import isfinite

from .._plan.choose import BlockOrder, StepPlan
from .._plan.routes import Inverses, Solver
from .._problem.curvature import Curvature
from .._problem.derivatives import Linearisation


def describe(plan: StepPlan, derivatives: Linearisation, replaced: Container[str]) -> list[str]:
    first, *later = plan.ladder.routes
    lines = [f"Each step: {plan.describe(first)}"]
    for route in later:
        cause = f"wastes over {route.price:.0f} iterations" if isfinite(route.price) else "fails"
        lines.append(f"  if that {cause}: {plan.describe(route)}")
    if not derivatives.evidently_convex:
        lines.append("  where the Hessian is far from convex: CG around solves with a convex model")
    if first.solver in (Solver.CONTROL, Solver.DIRECT):
        return lines
    if first.solver is Solver.COUPLED:
        lines += [
            "The cycle: the control is eliminated, which leaves [[A_u, K^T], [K, -C]]",
            "  A_u and C are lumped, and the interpolation is that of K",
            "The blocks of P_k, if MINRES takes over:",
        ]
    lines.append(f"Block order: {plan.order.value}")
    for name, (exact, approximation) in _blocks(plan, derivatives).items():
        approximation = "the user's own" if name in replaced else approximation
        lines += [f'  "{name}": {exact}', f"      Schur approximation: {approximation}"]
    return lines


def _blocks(plan: StepPlan, derivatives: Linearisation) -> dict[str, tuple[str, str]]:
    is_lifted, inverses = plan.order is BlockOrder.LIFTED, plan.ladder.route.inverses
    penalty = " + M / lambda on active nodes" * (derivatives.state.bounded and not is_lifted)
    A_u = f"A_u = H_uu + lambda M{penalty}"
    C = "C = mu M + B A_f^-1 B^T"
    inverse = "K + N is factorised" if inverses is Inverses.SYSTEM else f"{plan.multigrid} on K + N"
    matching = f"/ sqrt 2 with N = sqrt(A_u C), or by row sums where that jumps; {inverse}"
    inactive = " on inactive nodes" * derivatives.control.bounded
    blocks = {"control": (f"A_f = H_ff + lambda M{inactive}", _definite("A_f", derivatives.H_ff))}
    if plan.order is BlockOrder.ADJOINT_LAST:
        return blocks | {
            "state": (
                A_u,
                _definite("A_u", derivatives.H_uu) + ", floored where nothing is observed",
            ),
            "adjoint": (f"S = C + K A_u^-1 K^T, {C}", f"(K + N) A_u^-1 (K + N)^T {matching}"),
        }
    blocks["adjoint"] = (f"S_1 = {C}", "a weighted mass matrix; Chebyshev-Jacobi")
    blocks["state"] = (f"S_2 = A_u + K^T C^-1 K, {A_u}", f"(K + N)^T C^-1 (K + N) {matching}")
    if is_lifted:
        blocks["lifted_adjoint"] = (
            "S_3 = mu M + M S_2^-1 M",
            "M S_2^-1 M; Chebyshev-Jacobi on M and C",
        )
        blocks["lifted_state"] = (
            "S_4 = lambda M + M S_3^-1 M on inactive nodes",
            "that of S_2, with each factor kept to the inactive nodes",
        )
    return blocks


def _definite(name: str, curvature: Curvature) -> str:
    matrix = name if curvature.model is curvature.exact else f"a convex model of {name}"
    return f"{'AMG' if curvature.stiff else 'Chebyshev-Jacobi'} on {matrix}"
