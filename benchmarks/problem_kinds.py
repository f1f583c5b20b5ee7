"""One problem of each supported kind, for measuring the preconditioner."""

from dataclasses import dataclass

import ufl
from ufl import dot, grad

import ocp_saddle as ocp
from ocp_saddle.geometry import Domain


@dataclass(frozen=True)
class Kind:
    """How a problem differs from distributed control of Poisson's equation."""

    control: str = "domain"  # or "subdomain", "boundary", "coefficient"
    observation: str = "domain"  # or "subdomain", "boundary"
    operator: str = "laplace"  # or "jump", "convection", "semilinear", "quasilinear"
    h1_cost: bool = False
    control_bounds: tuple[float, float] | None = None
    state_bounds: tuple[None, float] | None = None
    degrees: tuple[int, int] = (1, 1)  # of state and control
    dimension: int = 2


KINDS = {
    "distributed": Kind(),
    "piecewise constant control": Kind(degrees=(1, 0)),
    "P2 state": Kind(degrees=(2, 1)),
    "tetrahedra": Kind(dimension=3),
    "jumping coefficient": Kind(operator="jump"),
    "convection": Kind(operator="convection"),
    "semilinear": Kind(operator="semilinear"),
    "quasilinear": Kind(operator="quasilinear"),
    "coefficient control": Kind(control="coefficient", control_bounds=(0.0, 50.0)),
    "H1 cost": Kind(h1_cost=True),
    "control bounds": Kind(control_bounds=(0.0, 10.0)),
    "subdomain control": Kind(control="subdomain"),
    "boundary control": Kind(control="boundary"),
    "subdomain observation": Kind(observation="subdomain"),
    "boundary observation": Kind(observation="boundary"),
    "boundary control and observation": Kind(control="boundary", observation="boundary"),
    "state bound": Kind(state_bounds=(None, 0.5)),
}


def build(domain: Domain, kind: Kind, alpha: float) -> ocp.ControlProblem:
    u, f = ocp.function(domain, "u", kind.degrees[0]), ocp.function(domain, "f", kind.degrees[1])
    v, x = ufl.TestFunction(u.function_space), ufl.SpatialCoordinate(domain.mesh)
    dx, ds = domain.dx(degree=4), domain.ds(degree=4)
    box = ufl.conditional(ufl.And(abs(x[0] - 0.375) < 0.25, abs(x[1] - 0.5) < 0.25), 1.0, 0.0)
    places = {"subdomain": (box, dx), "boundary": (1.0, ds)}
    reach, control_measure = places.get(kind.control, (1.0, dx))
    view, observed_measure = places.get(kind.observation, (1.0, dx))
    on_boundary = "boundary" in (kind.control, kind.observation)

    desired = 12 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]) + on_boundary * x[0] ** 2 * x[1]
    cost = f**2 + (dot(grad(f), grad(f)) if kind.h1_cost else 0)
    J = view * (u - desired) ** 2 / 2 * observed_measure
    J += ocp.constant(domain, alpha) / 2 * reach * cost * control_measure

    diffusion = {
        "jump": ufl.conditional(x[0] < 0.5, 1.0, 1e3),
        "convection": 0.02,
        "quasilinear": 1 + u**2,
    }.get(kind.operator, 1.0)
    lower_order = {"convection": u.dx(0) + u.dx(1) / 2, "semilinear": 10 * u**3}
    reaction = lower_order.get(kind.operator, 0) + on_boundary * u
    F = (diffusion * dot(grad(u), grad(v)) + reaction * v) * dx
    F -= reach * (20 - f * u if kind.control == "coefficient" else f) * v * control_measure
    return ocp.ControlProblem(
        objective=J,
        pde=F,
        state=u,
        control=f,
        bcs=[] if on_boundary else [ocp.dirichlet(u, 0.0, domain)],
        control_bounds=kind.control_bounds,
        state_bounds=kind.state_bounds,
    )
