"""What "converged" means where relative errors are hard to define, or rounding limits them."""

import numpy as np
import pytest
import ufl
from problems import Case, check_optimality, square
from scipy.linalg import eigh
from scipy.optimize import linprog

import ocp_saddle as ocp
from benchmarks.problem_kinds import Kind, build
from ocp_saddle.forms import boundary_control, quasilinear

# isort: split
from dolfinx import fem


def heating(
    n=12, alpha=1e-4, height=1.0, level=0.0, tracking=1.0, reward=0.0, cubic=None, **bounds
):
    """Track a bump above `level`, which is the Dirichlet value too. All share their forms."""
    domain = square(n)
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=4)
    x, y = ufl.SpatialCoordinate(domain.mesh)
    numbers = (alpha, height, level, tracking, reward)
    alpha, height, level, tracking, reward = (ocp.constant(domain, c) for c in numbers)
    misfit = u - level - height * 12 * x * (1 - x) * y * (1 - y)
    J = ((tracking * misfit**2 + alpha * f**2) / 2 - reward * u) * dx
    F = (ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v) * dx
    if cubic is not None:
        F += ocp.constant(domain, cubic) * u**3 * v * dx
    return Case(J, F, u, f, [ocp.dirichlet(u, level, domain)], **bounds)


def test_the_residual_is_the_error_of_the_control():
    exact = heating().problem().solve(preconditioner="direct", rtol=1e-13).control.x.array
    for rtol in (1e-3, 1e-6):
        result = heating().problem().solve(rtol=rtol)
        error = np.linalg.norm(result.control.x.array - exact) / np.linalg.norm(exact)
        assert error <= 3 * result.residual <= 3 * rtol


def test_a_solution_of_zero_is_reached_from_another_guess():
    case = heating(height=0.0)
    case.state.x.array[:], case.control.x.array[:] = 1.0, 3.0
    result = case.problem().solve()
    assert np.abs(result.control.x.array).max() < 1e-20
    assert result.outer_iterations <= 5


def test_a_target_that_needs_no_control_is_met():
    result = heating(height=0.0, level=300.0).problem().solve()
    assert np.abs(result.control.x.array).max() < 1e-9
    assert (result.outer_iterations <= 5, result.notes) == (True, [])


def test_a_tolerance_below_rounding_ends_promptly_and_says_so():
    reference = heating().problem().solve()
    result = heating().problem().solve(rtol=1e-18)
    assert result.objective == pytest.approx(reference.objective, rel=1e-12)
    assert 1e-18 < result.residual < 1e-12
    assert result.outer_iterations <= 10
    assert any("rtol is out of reach" in note for note in result.notes)


def test_an_offset_that_leaves_too_few_digits_is_no_optimum():
    with pytest.raises(ocp.ConvergenceError, match="rounding leaves an error") as caught:
        heating(level=1e13, control_bounds=(0, 10)).problem().solve()
    assert caught.value.result.outer_iterations <= 40


@pytest.mark.parametrize("coupling", [0.0, 1e-9, 1.0])
def test_an_unobserved_field_is_solved_whatever_its_size(coupling):
    """The field b follows from a. Its adjoint is zero, and so may b itself be."""
    domain = square(6)
    w, f = ocp.function(domain, ["a", "b"]), ocp.function(domain, "f")
    (a, b), (p, q) = ufl.split(w), ufl.TestFunctions(w.function_space)
    dx, w.x.array[:] = domain.dx(degree=2), 1.0
    drive = (f - a) * p + (ocp.constant(domain, coupling) * a - b) * q
    result = ocp.ControlProblem(
        objective=((a - 2) ** 2 + f**2) * dx,
        pde=(ufl.dot(ufl.grad(a), ufl.grad(p)) + ufl.dot(ufl.grad(b), ufl.grad(q)) - drive) * dx,
        state=w,
        control=f,
    ).solve()
    assert (result.status, result.outer_iterations <= 6) == ("optimal", True)
    rounding = 0.0 if coupling else 1e-14  # of the first guess
    assert result.sample(w, [(0.3, 0.6)])[0] == pytest.approx([1, coupling], rel=1e-7, abs=rounding)


def with_energy(lower, upper, **bounds):
    """The cheapest source for a given integral of u^2, from a first guess of zero."""
    case = heating(8, alpha=1.0, tracking=0.0, **bounds)
    energy = ocp.Constraint(case.state**2 * ufl.dx(degree=2), lower, upper)
    return case, ocp.ControlProblem(**vars(case), constraints=[energy])


@pytest.mark.parametrize(
    ("energy", "is_equation", "bounds"),
    [(1.0, True, None), (1e12, False, None), (1e-12, True, (None, 0.0))],
)
def test_a_constraint_that_is_flat_at_the_start_is_not_infeasible(energy, is_equation, bounds):
    case, problem = with_energy(energy, energy if is_equation else None, control_bounds=bounds)
    free = np.setdiff1d(np.arange(81), case.bcs[0].dof_indices()[0])
    K, M = (dense(ufl.derivative(case.pde, x))[free][:, free] for x in (case.state, case.control))
    least = eigh(K, -M, eigvals_only=True)[0]
    assert problem.solve().objective == pytest.approx(energy * least**2 / 2, rel=1e-7, abs=0)


def test_a_nonlinear_constraint_beyond_the_bounds_is_infeasible():
    with pytest.raises(ocp.InfeasibleError, match="near the last iterate"):
        with_energy(1.0, None, control_bounds=(0, 1))[1].solve()


def dense(form):
    matrix = fem.petsc.assemble_matrix(fem.form(form))
    matrix.assemble()
    return matrix.convert("dense").getDenseArray().copy()


def test_a_linear_programme_agrees_with_the_simplex_method():
    case = heating(
        8, 0.0, tracking=0.0, reward=1.0, control_bounds=(0, 10), state_bounds=(None, 0.3)
    )
    result = case.problem().solve()
    free = np.setdiff1d(np.arange(81), case.bcs[0].dof_indices()[0])
    K, B = (dense(ufl.derivative(case.pde, x))[free] for x in (case.state, case.control))
    response = np.linalg.solve(K[:, free], -B)
    simplex = linprog(B.sum(axis=1) @ response, response, np.full(len(free), 0.3), bounds=(0, 10))
    assert result.objective == pytest.approx(simplex.fun, rel=1e-8)


@pytest.mark.parametrize(
    "changes",
    [{"alpha": 1e-20}, {"alpha": 0.0, "control_bounds": (None, 1e12)}],
    ids=["tiny cost", "far bound"],
)
def test_a_distant_optimum_is_not_called_unbounded(changes):
    case = heating(tracking=0.0, reward=1.0, **changes)
    result = case.problem().solve()
    check_optimality(case, result)
    assert result.objective < -1e10


def test_a_distant_feasible_set_is_not_called_infeasible():
    def floor(x):
        return 1e9 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])

    result = heating(control_bounds=(0, None), state_bounds=(floor, None)).problem().solve()
    assert result.state.x.array.max() >= 1e9 / 16


@pytest.mark.parametrize("preconditioner", ["pk", "direct"])
def test_a_slightly_negative_cost_is_named_and_its_saddle_is_no_optimum(preconditioner):
    with pytest.raises(ocp.UnboundedError, match="cost in the objective has a negative weight"):
        heating(alpha=-1e-6).problem().solve(preconditioner=preconditioner)


def test_a_negative_cost_within_bounds_is_noted():
    result = heating(6, alpha=-1e-2, control_bounds=(0, 10)).problem().solve()
    assert any("negative weight" in note for note in result.notes)


def test_a_nonlinear_problem_starts_on_its_pde():
    case = heating(cubic=100.0)
    case.control.x.array[:] = 50.0
    with pytest.raises(ocp.ConvergenceError, match="max_outer = 0"):
        case.problem().solve(max_outer=0)
    residual = fem.assemble_vector(fem.form(case.pde)).array
    residual[case.bcs[0].dof_indices()[0]] = 0.0
    assert np.abs(residual).max() < 1e-9


@pytest.mark.parametrize(("p", "steps"), [(0, 14), (1, 24), (3, 40), (5, 40)])
def test_the_quasilinear_application_takes_few_steps(p, steps):
    assert quasilinear.build(square(32), p).solve().outer_iterations <= steps


def test_a_nonlinear_pde_turns_to_the_barrier_at_the_first_conflict():
    kind = Kind(operator="semilinear", state_bounds=(None, 0.5), control_bounds=(0, 20))
    result = build(square(24), kind, 1e-4).solve()
    first = next(n for n, step in enumerate(result.history) if step.active_state)
    assert result.history[first + 1].barrier
    assert result.outer_iterations <= 25


def test_conflicting_bounds_go_straight_to_the_barrier_and_it_starts_warm():
    single = boundary_control.build(square(32)).solve()
    refined = ocp.solve_refined(boundary_control.build, square(16), 1)
    assert single.outer_iterations <= 22
    assert all(step.accepted for step in single.history)
    assert refined.history[0].barrier
    assert refined.outer_iterations < single.outer_iterations
    assert refined.objective == pytest.approx(single.objective, rel=1e-3)
