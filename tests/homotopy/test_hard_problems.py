"""Ordinary problems that are badly scaled, indefinite or far from quadratic.

The optima are Ipopt's, on the same discrete problems; the thin strip's is from bounded least
squares. As a script, this prints the optimum of the Robin penalty on any number of ranks.
"""

import numpy as np
import pytest
import ufl
from problems import assembled
from ufl import dot, grad

import ocp_saddle as ocp
from benchmarks.drawn.choices import Numbers
from benchmarks.drawn.scalar.discrete import Statement


class Square:
    """A mesh of n x n squares with its unknowns. Numbers are data, so that forms are shared."""

    def __init__(self, n, width=1.0, height=1.0, degrees=(1, 1)):
        self.domain = ocp.geometry.unit_square(1 / n)
        self.domain.mesh.geometry.x[:, :2] *= (width, height)
        self.u = ocp.function(self.domain, "u", degrees[0])
        self.f = ocp.function(self.domain, "f", degrees[1])
        self.v = ufl.TestFunction(self.u.function_space)
        self.x, self.number = ufl.SpatialCoordinate(self.domain.mesh), Numbers(self.domain.mesh)

    def dx(self, degree=2):
        return self.domain.dx(degree=degree)

    def field(self, values, degree=1):
        function = ocp.function(self.domain, "data", degree)
        function.interpolate(lambda x: values(x) + 0 * x[0])
        return function

    def diffusion(self, conductivity=lambda x: 1.0, along_y=1.0, reaction=0.0, sink=0.0):
        u, v, number = self.u, self.v, self.number
        flux = u.dx(0) * v.dx(0) + number(along_y) * u.dx(1) * v.dx(1)
        load = number(reaction) * u + number(sink) - self.f
        return (self.field(conductivity, 0) * flux + load * v) * self.dx()

    def tracking(self, alpha, level=0.0, bump=0.0):
        shape = ufl.exp(-20 * ((self.x[0] - 0.4) ** 2 + (self.x[1] - 0.5) ** 2))
        error = self.u - self.number(level) - self.number(bump) * shape
        return (error**2 + self.number(alpha) * self.f**2) / 2 * self.dx(8)

    def statement(self, J, F, walls=("boundary",), value=0.0, **bounds):
        bcs = [ocp.dirichlet(self.u, value, self.domain, *walls)] if walls else []
        return Statement(J, F, self.u, self.f, bcs, **bounds)


def anisotropic():
    s = Square(16)
    F = s.diffusion(along_y=1e6)
    return s.statement(s.tracking(1e-4, level=1), F, ["left"])


def thin_strip():
    s = Square(16, height=1e-4)
    F = s.diffusion()
    return s.statement(s.tracking(1e-4, level=1), F, ["left"], control_bounds=(0, 20))


def copper_plate():
    """In SI units. State and control both rest on a bound over a region."""
    s = Square(64, 0.02, 0.02)
    F = s.diffusion(lambda x: np.where(x[1] > 0.01, 2.0, 380.0))
    bounds = {"control_bounds": (0, 4e8), "state_bounds": (None, 350)}
    return s.statement(s.tracking(1e-16, level=360), F, ["bottom"], 300.0, **bounds)


def helmholtz():
    s = Square(16)
    F = s.diffusion(reaction=-(11**2))
    return s.statement(s.tracking(1e-6, bump=1), F, control_bounds=(-5, 5))


def zero_target(insulated):
    s = Square(10)
    F = s.diffusion(reaction=float(insulated), sink=2)
    return s.statement(s.tracking(1e-3), F, [] if insulated else ["boundary"])


def robin_penalty(k):
    s = Square(16)
    u, f, v, ds = s.u, s.f, s.v, s.domain.ds(degree=2)
    F = dot(grad(u), grad(v)) * s.dx() + s.number(k) * (u - f) * v * ds
    return s.statement((u - 1) ** 2 / 2 * s.dx() + 0.005 * f**2 * ds, F, [])


def smoothed_total_variation():
    s = Square(12)
    F = s.diffusion()
    target = s.field(lambda x: np.sin(2 * np.pi * x[0]) * np.sin(2 * np.pi * x[1]))
    cost = 1e-5 * ufl.sqrt(dot(grad(s.f), grad(s.f)) + 0.01) + 1e-6 * s.f**2
    return s.statement(((s.u - target) ** 2 / 2 + cost) * s.dx(), F)


def penalised_state_bound(gamma):
    s = Square(25)
    F = s.diffusion()
    target = s.field(lambda x: np.sin(2 * np.pi * x[0] * x[1]))
    penalty = s.number(gamma) * ufl.max_value(s.u - 0.1, 0) ** 2
    return s.statement(((s.u - target) ** 2 + 1e-3 * s.f**2 + penalty) / 2 * s.dx(), F)


def conductivity_from_a_poor_guess():
    s = Square(10, degrees=(1, 0))
    s.f.x.array[:] = 0.1
    data = ufl.sin(np.pi * s.x[0]) * ufl.sin(np.pi * s.x[1])
    J = ((s.u - data) ** 2 / 2 + 1e-6 * (s.f - 2) ** 2) * s.dx(8)
    F = (s.f * dot(grad(s.u), grad(s.v)) - 4 * np.pi**2 * data * s.v) * s.dx(8)
    return s.statement(J, F, control_bounds=(0.01, None))


def source_free_conductivity(logarithmic):
    """The flow is driven by the Dirichlet data alone."""
    s = Square(12)
    u, f, height = s.u, s.f, s.field(lambda x: x[1])
    if logarithmic:
        conductivity, cost, bounds = ufl.exp(f), f**2 + dot(grad(f), grad(f)), (None, None)
    else:
        conductivity, cost, bounds = f, (f - 1) ** 2, (0.1, 10)
        u.x.array[:], f.x.array[:] = height.x.array, 1.0
    J = ((u - s.field(lambda x: (x[1] + x[1] ** 2) / 2)) ** 2 + 0.01 * cost) / 2 * s.dx()
    F = conductivity * dot(grad(u), grad(s.v)) * s.dx(5)
    return s.statement(J, F, ["bottom", "top"], height, control_bounds=bounds)


def noisy_log_conductivity(solved):
    s = Square(24, degrees=(2, 1))
    u, f, data = s.u, s.f, ocp.function(s.domain, "data", 2)
    J = ((u - data) ** 2 + 1e-8 * dot(grad(f), grad(f))) / 2 * s.dx(4)
    statement = s.statement(J, (ufl.exp(f) * dot(grad(u), grad(s.v)) - s.v) * s.dx(5))
    f.interpolate(lambda x: np.log(np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) > 0.2, 9.0, 2.0)))
    ocp.solve_linear(statement.pde, u, statement.bcs)
    # The noise goes by position, since releases number the nodes differently.
    noise = np.random.default_rng(1).standard_normal((49, 49))
    data.interpolate(lambda x: noise[tuple(np.rint(48 * x[:2]).astype(int))])
    data.x.array[:] = u.x.array + 0.05 * u.x.array.max() * data.x.array
    u.x.array[:], f.x.array[:] = 0.0, np.log(2)
    if solved:
        ocp.solve_linear(statement.pde, u, statement.bcs)
    return statement


def heat_sink(n, solved):
    """Conducting material has a price, and a power law makes mixtures poor."""
    s = Square(n)
    u, f = s.u, s.f
    J = (0.01 * u + 4e-4 * f + 1e-8 * dot(grad(f), grad(f))) * s.dx()
    F = ((0.001 + 0.999 * f**5) * dot(grad(u), grad(s.v)) - 0.01 * s.v) * s.dx(5)
    statement = s.statement(J, F, ["left", "top"], control_bounds=(0, 1))
    f.x.array[:] = 0.4
    if solved:
        ocp.solve_linear(F, u, statement.bcs)
    return statement


ROBIN, NOISY = 0.01841955933, 1.634352066e-7

# The function, its arguments, the optimum and the solver's settings.
CASES = {
    "copper plate": (copper_plate, (), 0.1028390791, {"max_outer": 40}),
    "Helmholtz": (helmholtz, (), 0.02585083778, {}),
    "Helmholtz, direct": (helmholtz, (), 0.02585083778, {"preconditioner": "direct"}),
    "zero target, insulated": (zero_target, (True,), 2e-3 / (1 + 1e-3), {}),
    "zero target, walls": (zero_target, (False,), 9.561531188e-4, {}),
    "Robin, 1e6": (robin_penalty, (1e6,), 0.01841957518, {}),
    "Robin, 1e8": (robin_penalty, (1e8,), 0.01841955948, {}),
    "Robin, 1e9": (robin_penalty, (1e9,), ROBIN, {}),
    "Robin, 1e10": (robin_penalty, (1e10,), 0.01841955932, {}),
    "total variation": (smoothed_total_variation, (), 4.166101352e-3, {}),
    "mild penalty": (penalised_state_bound, (10,), 0.1747995788, {}),
    "stiff penalty": (penalised_state_bound, (1e4,), 0.1849185089, {}),
    "poor guess": (conductivity_from_a_poor_guess, (), 1.078091274e-5, {"max_outer": 60}),
    "source-free": (source_free_conductivity, (False,), 3.616080402e-4, {}),
    "source-free, logarithm": (source_free_conductivity, (True,), 2.159173051e-3, {}),
    "noisy, from a solved state": (noisy_log_conductivity, (True,), NOISY, {"max_outer": 40}),
    "noisy, from zero": (noisy_log_conductivity, (False,), NOISY, {"max_outer": 40}),
}


def solve(statement, **settings):
    return ocp.ControlProblem(**vars(statement)).solve(**settings)


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_is_found(name):
    build, arguments, optimum, settings = CASES[name]
    result = solve(build(*arguments), **settings)
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=1e-6, abs=0)


def test_an_offset_in_kelvin_hides_no_defect_of_a_point_in_the_barrier():
    plate = copper_plate()
    assert solve(plate).history[-1].barrier
    residual = assembled(plate.pde)
    residual[plate.bcs[0].dof_indices()[0]] = 0.0
    plate.state.x.array[:] = 0.0  # which leaves the load
    assert np.linalg.norm(residual) < 1e-7 * np.linalg.norm(assembled(plate.pde))


@pytest.mark.parametrize(
    ("build", "optimum", "rel"), [(anisotropic, 0.03593547, 1e-6), (thin_strip, 3.795853e-6, 1e-5)]
)
def test_the_optimum_is_found_as_far_as_rounding_defines_it(build, optimum, rel):
    """Assembly loses most digits of the weak direction's stiffness, the more so in the strip."""
    result = solve(build())
    assert result.converged
    assert result.objective == pytest.approx(optimum, rel=rel, abs=0)


def test_a_stiff_penalty_is_solved_from_the_optimum_of_a_mild_one():
    mild = penalised_state_bound(10)
    solve(mild)
    stiff = penalised_state_bound(1e4)
    stiff.state.x.array[:] = mild.state.x.array
    stiff.control.x.array[:] = mild.control.x.array
    assert solve(stiff).objective == pytest.approx(CASES["stiff penalty"][2], rel=1e-6, abs=0)


@pytest.mark.parametrize(("n", "solved", "first"), [(12, True, 1.4017e-3), (24, False, 1.4093e-3)])
def test_a_heat_sink_ends_better_than_its_first_layout(n, solved, first):
    """It has many local minima. One of them, with no material, is ten times worse than `first`."""
    result = solve(heat_sink(n, solved))
    assert result.converged
    assert 0 < result.objective < first


def test_two_ranks_find_the_optimum_of_the_robin_penalty(mpirun):
    done = mpirun(2, __file__)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) == pytest.approx(ROBIN, rel=1e-6, abs=0)


if __name__ == "__main__":
    result = solve(robin_penalty(1e9))
    if result.state.function_space.mesh.comm.rank == 0:
        print(result.objective)
