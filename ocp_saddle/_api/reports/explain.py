"""Says in words how a problem's steps will be solved."""

from ..._discrete.forms.statement import Statement
from ..._discrete.model.model import Model
from ..._io.progress import describe_solver
from ..._plan.limits import factorises_system
from ..._problem.curvature import Curvature
from ..._problem.derivatives import Linearisation
from ..._problem.scales import measure_scales
from ..._step.methods.reduced import suits_reduction
from ..._step.orders.lifted import Lifted
from ..._step.orders.orders import Order, choose_order
from ..running.lifted import check_liftable
from ..running.start import first_iterate
from ..settings import Settings
from .findings import findings


def explain(statement: Statement, settings: Settings) -> str:
    with Model(statement) as model:
        start = first_iterate(model)
        if settings.lifted:
            check_liftable(model, start.x)
        derivatives = model.linearise(start.x)
        scales = measure_scales(derivatives, start.x, start.values, model.response)
        order = Lifted if settings.lifted else choose_order(derivatives)
        lines = [f"{'Linear-quadratic' if model.linear_quadratic else 'Nonlinear'} problem"]
        for name, nodes in (("control f", model.control), ("state u", model.state)):
            bounds = "with" if nodes.bounded else "without"
            lines.append(f"  {name}: {nodes.count} free nodes, {bounds} bounds")
        lines += findings(model)
        symmetry = "symmetric" if derivatives.symmetric else "not symmetric"
        solver = describe_solver(settings.preconditioner, factorises_system(model.state))
        lines += [
            f"  K = dF/du is {symmetry}; B = dF/df; H is the Hessian of J + F(p), p the adjoint",
            f"  a smooth control moves the state by {scales.gain:.2g} times its own size",
            f"Each step: {solver}",
            f"Block order: {order.label}",
        ]
        for name, (exact, approximation) in _blocks(order, derivatives).items():
            if name in (settings.schur or {}):
                approximation = "the user's own"
            lines += [f'  "{name}": {exact}', f"      Schur approximation: {approximation}"]
        if settings.preconditioner == "pk" and suits_reduction(derivatives, scales):
            lines.append("By default, conjugate gradients on the control take the place of MINRES")
    return "\n".join(lines)


def _blocks(order: type[Order], derivatives: Linearisation) -> dict[str, tuple[str, str]]:
    penalty = " + M / lambda on active nodes" * (derivatives.state.bounded and order is not Lifted)
    A_u = f"A_u = H_uu + lambda M{penalty}"
    C = "C = mu M + B A_f^-1 B^T"
    inverse = "K + N is factorised" if factorises_system(derivatives.state) else "AMG on K + N"
    matching = f"/ sqrt 2 with N = sqrt(A_u C), or by row sums where that jumps; {inverse}"
    inactive = " on inactive nodes" * derivatives.control.bounded
    blocks = {"control": (f"A_f = H_ff + lambda M{inactive}", _definite("A_f", derivatives.H_ff))}
    if not order.state_last:
        return blocks | {
            "state": (
                A_u,
                _definite("A_u", derivatives.H_uu) + ", floored where nothing is observed",
            ),
            "adjoint": (f"S = C + K A_u^-1 K^T, {C}", f"(K + N) A_u^-1 (K + N)^T {matching}"),
        }
    blocks["adjoint"] = (f"S_1 = {C}", "a weighted mass matrix; Chebyshev-Jacobi")
    blocks["state"] = (f"S_2 = A_u + K^T C^-1 K, {A_u}", f"(K + N)^T C^-1 (K + N) {matching}")
    if order is Lifted:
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
