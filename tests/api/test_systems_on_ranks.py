"""Systems, time and terms on small meshes, against the direct solver. All run on two ranks too."""

import numpy as np
import pytest
import ufl
from dense_reference import COMM, rerun_on_two_ranks
from test_known_systems import bent_plate, dirichlet_control, navier_stokes_traction, taylor_hood
from ufl import div, dot, grad, inner

import ocp_saddle as ocp
from ocp_saddle._discrete.compat.jit import compile_form
from ocp_saddle._plan import limits
from ocp_saddle.geometry import unit_square

# isort: split
from dolfinx import fem


def stokes(domain, inflow=False, **keywords):
    """An enclosed flow. With `inflow`, the control could break the balance of mass."""
    w, f, (v, p), (z, q) = taylor_hood(domain)
    dx, (x, y) = domain.dx(degree=4), ufl.SpatialCoordinate(domain.mesh)
    error, bcs = v - ufl.as_vector([1 - y, x]), [ocp.dirichlet(w.sub(0), 0.0, domain)]
    if inflow:
        bcs.append(ocp.dirichlet(w.sub(0), f, domain, "left"))
    return ocp.ControlProblem(
        objective=(dot(error, error) + 1e-3 * dot(f, f)) / 2 * dx,
        pde=(inner(grad(v), grad(z)) - p * div(z) - q * div(v) - dot(f, z)) * dx,
        state=w,
        control=f,
        bcs=bcs,
        **keywords,
    )


def heating(domain, steps=4, budget=0.2):
    """Sensors in time, a sparse source under a budget, and a Constant for the surroundings."""
    time, dx = ocp.Time(domain, end=0.5, steps=steps), domain.dx(degree=2)
    u, f, air = ocp.function(domain, "u"), ocp.function(domain, "f"), ocp.constant(domain, 0.0)
    v = ufl.TestFunction(u.function_space)
    points = [(0.5, 0.5), (0.25, 0.3), (1.0, 0.6)]  # a shared vertex, an edge, and the boundary
    readings = ocp.PointMisfit(u, points, np.outer(time.grid[1:], [2.0, 1.0, 0.2]))
    return ocp.ControlProblem(
        objective=[readings, 1e-3 * (f**2 + air**2) * dx, ocp.L1(f, 1e-2)],
        pde=(time.derivative(u) * v + dot(grad(u), grad(v)) - f * v) * dx
        + (u - air) * v * domain.ds,
        state=u,
        control=[f, air],
        control_bounds=[(-20, 20), (0, None)],
        constraints=[ocp.Constraint(f * dx, upper=budget)],
        time=time,
        initial=0.0,
    )


BUILDS = {
    "stokes": stokes,
    "stokes with bounds": lambda domain: stokes(
        domain, control_bounds=(-3, 3), state_bounds={(0, 1): (None, 0.02)}
    ),
    "an inflow into a closed box": lambda domain: stokes(domain, inflow=True),
    "navier-stokes": navier_stokes_traction,
    "dirichlet": dirichlet_control,
    "plate": bent_plate,
    "time and terms": heating,
}


@pytest.mark.parametrize("name", BUILDS)
def test_the_direct_solver_agrees(name):
    domain = unit_square(1 / 8)
    result, direct = (BUILDS[name](domain).solve(preconditioner=how) for how in ("pk", "direct"))
    assert result.objective == pytest.approx(direct.objective, rel=1e-7)
    assert result.outer_iterations <= 40


@pytest.mark.parametrize("name", ["stokes", "plate", "navier-stokes"])
def test_multigrid_for_systems_finds_the_same_optimum(name, monkeypatch):
    domain = unit_square(1 / 8)
    factorised = BUILDS[name](domain).solve()
    monkeypatch.setitem(limits._FACTORISED_SYSTEM, 2, 0)
    result = BUILDS[name](domain).solve()
    assert not any("factorised PDE operator" in step.solver for step in result.history)
    assert result.objective == pytest.approx(factorised.objective, rel=1e-7)
    assert max(result.inner_iterations) <= 150


def test_options_reach_the_gmres_of_a_nonlinear_system_and_keep_its_factors(capfd):
    options = {"ksp_view": None, "adjoint_pc_type": "lu", "signed_ksp_gmres_restart": 47}
    result = navier_stokes_traction(unit_square(1 / 8)).solve(petsc_options=options)
    assert result.history[0].solver == "GMRES with signed P_k and a factorised PDE operator"
    text = COMM.bcast(capfd.readouterr().out)
    for words in ("(signed_)", "restart=47", "(adjoint_)"):
        assert words in text


def test_an_enclosed_pressure_has_mean_zero_and_no_mass_is_lost():
    domain = unit_square(1 / 8)
    result = stokes(domain, inflow=True).solve()
    v, p = ufl.split(result.state)

    def integral(integrand):
        form = compile_form(integrand * domain.dx)
        return COMM.allreduce(fem.assemble_scalar(form))

    assert integral(p**2) > 1e-3
    assert integral(p) == pytest.approx(0, abs=1e-9)
    assert integral(div(v)) == pytest.approx(0, abs=1e-8)


def test_finer_steps_on_a_finer_mesh_give_the_optimum_of_that_grid():
    def build(domain):
        cells = domain.mesh.topology.index_map(2).size_global
        return heating(domain, steps=round(np.sqrt(cells / 2)))

    coarse = unit_square(1 / 4)
    result = ocp.solve_refined(build, coarse, 1)
    assert len(result.times) == 9
    assert result.objective == pytest.approx(build(coarse.refine()).solve().objective, rel=1e-7)


def test_a_constants_value_outlives_its_snapshot():
    result = heating(unit_square(1 / 4)).solve()
    kept = [result.at(n) for n in range(5)]
    values = [result.at(n).control[1].value for n in range(5)]
    assert values == [snapshot.control[1].value for snapshot in kept]
    assert max(values) > 0


def test_a_budget_that_cannot_be_met_is_infeasible():
    with pytest.raises(ocp.InfeasibleError):
        heating(unit_square(1 / 4), budget=-11.0).solve()  # the bounds allow -10


def test_check_and_explain_say_what_was_found(capfd):
    domain = unit_square(1 / 4)
    stokes(domain).explain()
    heating(domain).check()
    text = COMM.bcast(capfd.readouterr().out)
    # The state stays zero, so the misfit is that of the readings alone.
    misfit = sum(t**2 for t in (0.125, 0.25, 0.375, 0.5)) * (4 + 1 + 0.04) / 2 * 0.125
    for words in ("a constraint on v", "enclosed", f"Objective: {misfit:.9g}", "holds", "Memory"):
        assert words in text


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)
