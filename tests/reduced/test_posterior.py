"""`result.posterior()` against dense inverses, which use only simulations and assembled forms."""

import numpy as np
import pytest
import ufl
from dense_reference import COMM, assert_close, gathered, rerun_on_two_ranks
from fits import SENSORS, Rod, aquifer, prior_root
from problems import assembled, poisson, square
from ufl import dot, grad

import ocp_saddle as ocp


def own(function):
    return function.x.array[: function.function_space.dofmap.index_map.size_local]


def columns(function, image):
    """The matrix of the linear `image()`, over the unit vectors of `function`."""
    numbers = function.function_space.dofmap.index_map
    ids = np.concatenate([np.arange(*numbers.local_range), numbers.ghosts])
    found = []
    for k in range(numbers.size_global):
        function.x.array[:] = ids == k
        found.append(image())
    function.x.array[:] = 0.0
    return np.transpose(found)


class Source:
    """A field and two Constants heat a square, so the posterior is Gaussian."""

    def __init__(self, n):
        domain = square(n)
        self.u, self.m = u, m = ocp.function(domain, "u"), ocp.function(domain, "m")
        self.c = c = ocp.constant(domain, [0.0, 0.0], "c")
        v, self.dx = ufl.TestFunction(u.function_space), domain.dx
        x = ufl.SpatialCoordinate(domain.mesh)
        self.pde = (dot(grad(u), grad(v)) + (u - m) * v) * self.dx - dot(c, x) * v * domain.ds
        self.root, self.mean = prior_root(m, domain), m * self.dx

    def problem(self, **more):
        misfit = ocp.PointMisfit(self.u, SENSORS, np.sin(3 * SENSORS[:, 0]), 1e4)
        objective = [misfit, ocp.SquaredNorm(self.root)]
        return ocp.ControlProblem(
            objective=objective, pde=self.pde, state=self.u, control=[self.m, self.c], **more
        )

    def hessian(self):
        u, m, c, v = self.u, self.m, self.c, self.pde.arguments()[0]

        def of(form):
            return lambda: gathered(assembled(form))

        A, M = columns(m, of(self.root)), columns(m, of(m * v * self.dx))
        K, loads = columns(u, of(self.pde)), [columns(m, of(self.pde))]
        for unit in np.eye(2):
            c.value = unit
            loads.append(of(self.pde)()[:, None])
        c.value, probe = [0.0, 0.0], ocp.function(u.function_space.mesh, "probe")
        identity = (probe - m) * v * self.dx
        B = columns(m, lambda: ocp.simulate(identity, probe, verbose=False).sample(probe, SENSORS))
        G = B @ np.linalg.solve(K, np.hstack(loads))
        H = 1e4 * G.T @ G
        H[:-2, :-2] += A.T @ np.linalg.solve(M, A)
        return H, M.sum(axis=0)


@pytest.fixture(scope="module")
def source():
    case = Source(6)
    return case, *case.hessian()


@pytest.mark.parametrize("method", ["reduced", "homotopy"])
def test_a_linear_problem_has_the_inverse_hessian(source, method):
    case, H, _ = source
    with case.problem().solve(method=method).posterior() as posterior:
        exact = np.linalg.inv(H)
        assert_close(posterior.covariance, exact[-2:, -2:], 1e-6)
        field, constants = posterior.variance
        assert gathered(own(field)) == pytest.approx(np.diag(exact)[:-2], rel=1e-4)
        assert constants.value == pytest.approx(np.diag(exact)[-2:], rel=1e-6)
        assert np.all(np.diff(posterior.eigenvalues) <= 0)
        assert np.sum(posterior.eigenvalues > 1e-6) <= len(SENSORS)


def test_bounds_and_constraints_hold_their_directions_fixed(source):
    case, H, mass = source
    limits = {
        "control_bounds": [(None, 0.05), None],
        "constraints": [ocp.Constraint(case.mean, 0, 0)],
    }
    result = case.problem(**limits).solve()
    held = np.append(gathered(own(case.m)) == 0.05, [False, False])
    assert 0 < held.sum() < len(held) - 5
    rows = np.vstack([np.eye(len(H))[held], np.append(mass, [0, 0])])
    Z = np.linalg.svd(rows)[2][len(rows) :].T
    exact = Z @ np.linalg.solve(Z.T @ H @ Z, Z.T)
    with result.posterior() as posterior:
        assert_close(posterior.covariance, exact[-2:, -2:], 1e-6)
        assert_close(gathered(own(posterior.variance[0])), np.diag(exact)[:-2], 1e-4)


def test_samples_have_the_covariance(source):
    case, H, _ = source
    result, rng, root = case.problem().solve(), np.random.default_rng(0), np.linalg.cholesky(H)
    mean = np.append(gathered(own(case.m)), case.c.value)
    with result.posterior() as posterior:
        draws = [posterior.sample(rng) for _ in range(60)]
    white = np.array([root.T @ (np.append(gathered(own(m)), c.value) - mean) for m, c in draws])
    assert np.mean(white**2) == pytest.approx(1.0, abs=0.08)
    assert np.all(abs(white.mean(axis=0)) < 0.5) and np.all(abs(white.std(axis=0) - 1) < 0.4)
    assert np.array_equal(mean[:-2], gathered(own(case.m)))
    with pytest.raises(ocp.InputError, match="closed"):
        posterior.sample()


def test_the_variance_of_many_unknowns_is_probed_to_five_percent():
    domain = square(24)
    u, m = ocp.function(domain, "u"), ocp.function(domain, "m")
    v, root = ufl.TestFunction(u.function_space), prior_root(m, domain)
    A, M = (columns(m, lambda F=F: gathered(assembled(F))) for F in (root, m * v * domain.dx))
    result = ocp.ControlProblem(
        objective=[50 * (u - 1) ** 2 * domain.dx, ocp.SquaredNorm(root)],
        pde=(u - m) * v * domain.dx,
        state=u,
        control=m,
    ).solve()
    with result.posterior() as posterior:
        exact = np.diag(np.linalg.inv(100 * M + A.T @ np.linalg.solve(M, A)))
        assert gathered(own(posterior.variance)) == pytest.approx(exact, rel=0.05)


def test_the_eigenvalues_and_their_number_do_not_depend_on_the_mesh():
    found = []
    for n in (12, 36):
        with aquifer(n).solve().posterior() as posterior:
            found.append(posterior.eigenvalues)
    assert len(found[1]) <= len(found[0]) + 6 <= 50
    assert found[0][:2] == pytest.approx(found[1][:2], rel=0.2)


def test_a_rank_leaves_the_variance_too_large():
    result = aquifer(8).solve()
    with result.posterior() as whole, result.posterior(rank=3) as cut:
        assert cut.eigenvalues == pytest.approx(whole.eigenvalues[:3], rel=1e-3)
        excess = gathered(own(cut.variance) - own(whole.variance))
    assert excess.min() > -1e-8 and excess.max() > 1e-2


@pytest.mark.skipif(COMM.size > 1, reason="the other tests cover several ranks")
def test_intervals_of_a_nonlinear_fit_hold_the_truth_as_often_as_they_claim():
    rod, hits = Rod(), []
    for seed in range(200):
        rod.k.value, rod.c.value = 1.0, 2.0
        with rod.problem([rod.k, rod.c], seed).solve(verbose=False, rtol=1e-5).posterior() as found:
            errors = np.array([rod.k.value - 1.0, rod.c.value - 2.0])
            hits.append(abs(errors) <= 1.96 * np.sqrt(np.diag(found.covariance)))
    assert np.all((np.mean(hits, axis=0) >= 0.90) & (np.mean(hits, axis=0) <= 0.99))


def test_a_direction_that_nothing_determines_is_named():
    rod = Rod()  # the PDE can be divided by k
    with pytest.raises(ocp.InputError, match="determine a combination of k, c and q"):
        rod.problem([rod.k, rod.c, rod.q]).solve().posterior()


@pytest.mark.parametrize(("best", "guess"), [(0.0, 0.0), (1e-13, 0.0), (1.0, 1e-9), (1.0, 1e-20)])
def test_a_constant_may_be_nearly_zero(best, guess):
    domain = square(2)
    u, k = ocp.function(domain, "u"), ocp.constant(domain, [guess, 1.0], "k")
    v = ufl.TestFunction(u.function_space)
    result = ocp.ControlProblem(
        objective=((u - 3) ** 2 + (k[0] - ocp.constant(domain, best)) ** 2) * domain.dx,
        pde=((u - k[0] - k[1]) * v + dot(grad(u), grad(v))) * domain.dx,
        state=u,
        control=k,
    ).solve(method="reduced")
    assert result.outer_iterations <= 3 and k.value == pytest.approx([best, 3 - best], abs=1e-9)
    with result.posterior() as posterior:
        assert posterior.covariance == pytest.approx(np.array([[0.5, -0.5], [-0.5, 1.0]]))


def test_refusals():
    case = poisson(square(6), state_bounds=(None, 0.3))
    with pytest.raises(ocp.InputError, match="active state bound"):
        case.problem().solve().posterior()
    case = poisson(square(6))
    case.objective = [case.objective, ocp.L1(case.control, 1e-4)]
    with pytest.raises(ocp.InputError, match="L1 term"):
        case.problem().solve().posterior()
    rod = Rod()
    result = rod.problem([rod.k]).solve()
    with pytest.raises(ocp.InputError, match="rank must be"):
        result.posterior(rank=0)
    rod.q.value = 6.0
    with pytest.raises(ocp.InputError, match="data have changed"):
        result.posterior()


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)
