"""hIPPYlib on `subsurface` and `spill` of inversions.py. legacy.py says how to run it.

The prior is factorised, as in the hand-written method. hIPPYlib's default is multigrid.
"""

from time import process_time
from typing import Any

import dolfin
import hippylib
import ufl
from hippylib import ADJOINT, PARAMETER, STATE
from legacy import Given, mesh_of, serve
from ufl import dot, ds, dx, grad


def subsurface(given: Given, is_brief: bool) -> dict[str, Any]:
    """By the library's inexact Newton-CG, with its default settings but for the limits on work."""
    mesh, layering = mesh_of(given), ufl.as_matrix([[1.25, 0.75], [0.75, 1.25]])
    heads, parameters = (dolfin.FunctionSpace(mesh, "Lagrange", degree) for degree in (2, 1))
    ends = "on_boundary && (near(x[1], 0) || near(x[1], 1))"
    pde = hippylib.PDEVariationalProblem(
        [heads, parameters, heads],
        lambda u, m, p: (
            ufl.exp(m) * dot(grad(u), grad(p)) * dx(degree=4) - dolfin.Constant(0) * p * dx
        ),
        dolfin.DirichletBC(heads, dolfin.Expression("x[1]", degree=1), ends),
        dolfin.DirichletBC(heads, 0.0, ends),
        is_fwd_linear=True,
    )
    observe = hippylib.assemblePointwiseObservation(heads, given["points"])
    misfit = hippylib.DiscreteStateObservation(observe)
    misfit.d.set_local(given["values"][0])
    misfit.noise_variance = float(given["sigma"]) ** 2
    prior = hippylib.SqrtPrecisionPDE_Prior(
        parameters,
        lambda m, z: (
            (0.1 * dot(layering * grad(m), grad(z)) + 0.5 * m * z) * dx + 0.157 * m * z * ds
        ),
        solver_type="lu",
    )
    settings = hippylib.ReducedSpaceNewtonCG_ParameterList()
    settings["print_level"], settings["max_iter"] = -1, 2 if is_brief else 100
    settings["GN_iter"] = 1 if is_brief else settings["GN_iter"]
    began = process_time()
    solver = hippylib.ReducedSpaceNewtonCG(hippylib.Model(pde, prior, misfit), settings)
    solver.solve([None, prior.mean.copy(), None])
    work = f"{solver.it} steps; {solver.total_cg_iter} products"
    ending = solver.termination_reasons[solver.reason]
    return {
        "objective": solver.final_cost,
        "seconds": process_time() - began,
        "work": f"{work}; {ending}",
    }


class Transport:
    """The spill, as a model for hIPPYlib's ReducedHessian. A state is a list of the steps' vectors.

    The library's own time-dependent problems cannot take the initial state as their parameter.
    """

    gauss_newton_approx = True

    def __init__(self, given: Given) -> None:
        self._is_read, self._variance = given["is_read"], float(given["sigma"]) ** 2
        mesh, tau, kappa = mesh_of(given), 4.0 / len(self._is_read), 1e-3
        self._space = space = dolfin.FunctionSpace(mesh, "Lagrange", 1)
        u, v = dolfin.TrialFunction(space), dolfin.TestFunction(space)
        x, h = ufl.pi * ufl.SpatialCoordinate(mesh), ufl.CellDiameter(mesh)
        stream = 0.1 * ufl.sin(x[0]) * ufl.sin(x[1])
        wind = ufl.as_vector([stream.dx(1), -stream.dx(0)])
        upwinding = ufl.min_value(h**2 / (2 * kappa), h / ufl.sqrt(dot(wind, wind) + 1e-12))
        test = v + upwinding * (v + tau * dot(wind, grad(v)))
        step = (u + tau * dot(wind, grad(u))) * test + tau * kappa * dot(grad(u), grad(v))
        step *= dx(degree=2)
        self._carry = dolfin.assemble(u * test * dx(degree=2))
        self._forward, self._backward = (
            dolfin.LUSolver(dolfin.assemble(form)) for form in (step, dolfin.adjoint(step))
        )
        self._observe = hippylib.assemblePointwiseObservation(space, given["points"])
        self.prior = hippylib.SqrtPrecisionPDE_Prior(
            space,
            lambda m, z: (dot(grad(m), grad(z)) + 8 * m * z) * dx + 2 * m * z * ds,
            solver_type="lu",
        )

    def generate_vector(self, component: int) -> Any:
        if component == PARAMETER:
            return dolfin.Function(self._space).vector()
        return [self.generate_vector(PARAMETER) for _ in self._is_read]

    def init_parameter(self, m: Any) -> None:
        self.prior.init_vector(m, 0)

    def applyC(self, m: Any, loads: list[Any]) -> None:
        self._carry.mult(m, loads[0])

    def solveFwdIncremental(self, states: list[Any], loads: list[Any]) -> None:
        """Only the first step has a load."""
        for n, state in enumerate(states):
            self._forward.solve(state, self._carry * states[n - 1] if n else loads[0])

    def applyWuu(self, states: list[Any], loads: list[Any]) -> None:
        for n in self._is_read.nonzero()[0]:
            self._observe.transpmult(self._observe * states[n] / self._variance, loads[n])

    def solveAdjIncremental(self, adjoints: list[Any], loads: list[Any]) -> None:
        carried = self.generate_vector(PARAMETER)
        for adjoint, load in zip(reversed(adjoints), reversed(loads), strict=True):
            carried.axpy(1.0, load)
            self._backward.solve(adjoint, carried)
            self._carry.transpmult(adjoint, carried)

    def applyCt(self, adjoints: list[Any], out: Any) -> None:
        self._carry.transpmult(adjoints[0], out)

    def applyR(self, m: Any, out: Any) -> None:
        self.prior.R.mult(m, out)

    def descent(self, values: Any) -> Any:
        """Minus the gradient at m = 0."""
        loads, adjoints, out = map(self.generate_vector, (STATE, ADJOINT, PARAMETER))
        readings = self._observe * out
        for n in self._is_read.nonzero()[0]:
            readings.set_local(values[n] / self._variance)
            self._observe.transpmult(readings, loads[n])
        self.solveAdjIncremental(adjoints, loads)
        self.applyCt(adjoints, out)
        return out

    def objective(self, m: Any, values: Any) -> float:
        states = self.generate_vector(STATE)
        self.solveFwdIncremental(states, [self._carry * m])
        read = self._is_read.nonzero()[0]
        squares = sum(
            (((self._observe * states[n]).get_local() - values[n]) ** 2).sum() for n in read
        )
        return squares / (2 * self._variance) + self.prior.cost(m)


def spill(given: Given, is_brief: bool) -> dict[str, Any]:
    """By the library's CG under the prior. The factorisations are timed, and the assembly not."""
    model, began = Transport(given), process_time()
    hessian, m = hippylib.ReducedHessian(model), model.generate_vector(PARAMETER)
    solver = hippylib.CGSolverSteihaug()
    solver.set_operator(hessian)
    solver.set_preconditioner(model.prior.Rsolver)
    solver.parameters["print_level"], solver.parameters["rel_tolerance"] = -1, 1e-8
    solver.parameters["max_iter"] = 1 if is_brief else 1000
    solver.solve(m, model.descent(given["values"]))
    objective = model.objective(m, given["values"])
    return {
        "objective": objective,
        "seconds": process_time() - began,
        "work": f"{hessian.ncalls} products",
    }


if __name__ == "__main__":
    serve({"subsurface": subsurface, "spill": spill})
