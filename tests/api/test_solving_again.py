"""Warm starts, units, and what a long series of solves leaves behind."""

import inspect

import numpy as np
import pytest
import ufl
from problems import Case, check_optimality, poisson, square

import ocp_saddle as ocp
from ocp_saddle._discrete.compat import jit as _jit


def test_a_changed_constant_starts_warm_and_compiles_nothing(monkeypatch):
    domain = square(16)
    alpha, cap = ocp.constant(domain, 1e-4), ocp.constant(domain, 0.5)
    problem = poisson(domain, alpha, state_bounds=(None, cap)).problem()
    problem.solve()
    cold = poisson(domain, 1.1e-4, state_bounds=(None, 0.51)).problem().solve()
    monkeypatch.setattr(_jit.fem, "form", None)
    alpha.value, cap.value = 1.1e-4, 0.51
    warm = problem.solve()
    assert warm.objective == pytest.approx(cold.objective, rel=1e-8)
    assert warm.outer_iterations < 0.7 * cold.outer_iterations
    assert problem.solve().outer_iterations == 0


def test_a_result_is_safe_from_later_solves():
    domain = square(8)
    alpha = ocp.constant(domain, 1.0)
    problem = poisson(domain, alpha).problem()
    first = problem.solve()
    kept = first.control.x.array.copy()
    alpha.value = 1e-4
    problem.solve()
    assert np.array_equal(first.control.x.array, kept)
    assert problem.control.x.array.max() > 10 * kept.max()


def test_the_library_is_quiet_unless_asked(capfd):
    problem = poisson(square(8), control_bounds=(0, 10)).problem()
    problem.solve()
    assert capfd.readouterr() == ("", "")
    problem.explain()
    assert "((control, state), adjoint)" in capfd.readouterr().out


def heated_plate(length, kelvin, conductivity, ambient, power=11, cap=0.6):
    """The same problem in any units. Returns it with the unit of its objective."""
    domain = square(16)
    domain.mesh.geometry.x[:] *= length
    source = conductivity * kelvin / length**2
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, dx = ufl.TestFunction(u.function_space), domain.dx(degree=4)
    numbers = (length, kelvin, conductivity, ambient, 1e-4 * (kelvin / source) ** 2)
    L, rise, kappa, cold, alpha = (ocp.constant(domain, number) for number in numbers)
    x, y = ufl.SpatialCoordinate(domain.mesh) / L
    J = ((u - cold - rise * 12 * x * (1 - x) * y * (1 - y)) ** 2 + alpha * f**2) / 2 * dx
    F = (kappa * (1 + (u - cold) / rise / 4) * ufl.dot(ufl.grad(u), ufl.grad(v)) - f * v) * dx
    bounds = {"control_bounds": (0, power * source), "state_bounds": (None, ambient + cap * kelvin)}
    u.x.array[:] = ambient
    return Case(J, F, u, f, [ocp.dirichlet(u, cold, domain)], **bounds), (kelvin * length) ** 2


@pytest.mark.parametrize(
    "units", [(0.01, 250.0, 400.0, 293.0), (1e4, 1e-9, 1e-12, 0.0)], ids=["copper", "extreme"]
)
@pytest.mark.parametrize("limits", [(11, 10), (1e3, 0.6), (11, 0.6)], ids=["power", "cap", "both"])
def test_units_change_nothing(units, limits):
    twin = heated_plate(1.0, 1.0, 1.0, 0.0, *limits)[0].problem().solve()
    case, unit = heated_plate(*units, *limits)
    result = case.problem().solve()
    check_optimality(case, result)
    assert result.objective / unit == pytest.approx(twin.objective, rel=1e-8)
    assert not any("MINRES" in note for note in result.notes)
    for step, its_twin in zip(result.history[:5], twin.history[:5], strict=True):
        assert step.lam == pytest.approx(its_twin.lam, rel=1e-4)
        assert step.residual == pytest.approx(its_twin.residual, rel=1e-4)
    # Where both bounds bind, the active sets cycle, and rounding decides when that is noticed.
    if limits != (11, 0.6):
        assert abs(result.outer_iterations - twin.outer_iterations) <= 2
        assert sum(result.inner_iterations) == pytest.approx(sum(twin.inner_iterations), rel=0.2)


MANY_SOLVES = """
import gc, resource, sys
from problems import poisson, square
import ocp_saddle as ocp
from mpi4py import MPI

def highest_communicator():
    '''MPI reuses free numbers, in any order. Past those, it rises with each one left behind.'''
    comms = [MPI.COMM_WORLD.Dup() for _ in range(500)]
    number = max(comm.py2f() & 0xFFFF for comm in comms)
    for comm in reversed(comms):
        comm.Free()
    return number

gc.disable()
domain = square(6)
alpha = ocp.constant(domain, 1e-4)
problem = poisson(domain, alpha, control_bounds=(0, 12)).problem()
marks = []
for count in range(501):
    alpha.value *= 1.001
    assert problem.solve().outer_iterations > 0
    if count in (100, 500):
        number = highest_communicator()
        marks.append((resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, number))
assert marks[1][0] - marks[0][0] < 4096 and marks[1][1] == marks[0][1], marks
"""


def test_500_solves_leak_nothing(mpirun, request):
    done = mpirun(2, "-c", MANY_SOLVES, timeout=300, cwd=request.config.rootpath)
    assert done.returncode == 0, done.stderr


def test_an_argument_cannot_be_replaced_but_other_attributes_can_be_added():
    bounds = (0.0, 1.0)
    problem = poisson(square(2), control_bounds=bounds).problem()
    for name in inspect.signature(ocp.ControlProblem).parameters:
        with pytest.raises(AttributeError, match=f"{name} cannot be replaced: build a new problem"):
            setattr(problem, name, (0.0, 2.0))
    problem.label, problem.control_bounds = "mine", bounds
    assert (problem.label, problem.control_bounds) == ("mine", bounds)
