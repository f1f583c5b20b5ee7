"""Matrices that borrow a pattern or kernels are those that DOLFINx assembles."""

import numpy as np
import pytest
import ufl
from dense_reference import rerun_on_two_ranks
from problems import poisson

import ocp_saddle as ocp
from ocp_saddle._base.algebra import Scope, row_sums
from ocp_saddle._discrete.compat.fem import assemble_matrix
from ocp_saddle._discrete.compat.jit import compile_form
from ocp_saddle._discrete.forms import derivatives
from ocp_saddle._discrete.forms.assembly import Assembler
from ocp_saddle._discrete.input.clock import Clock


@pytest.mark.parametrize("extra", ["boundary", "jumps"])
def test_matrices_are_those_of_dolfinx(extra):
    domain = ocp.geometry.unit_square(0.25).refine()
    case = poisson(domain)
    u, v = case.state, case.pde.arguments()[0]
    case.pde += {
        "boundary": u.dx(0) * v * domain.ds,
        "jumps": ufl.jump(u.dx(0)) * ufl.jump(v.dx(0)) * domain.dS,
    }[extra]
    forms = case.problem().runner.statement.forms
    with Assembler(forms.unknowns, Clock(None, forms.unknowns), forms.mass) as at, Scope() as scope:
        for operator in forms.operators:
            *pattern, values = at.matrix(operator).getValuesCSR()
            *expected_pattern, expected = scope.own(assemble_matrix(operator.form)).getValuesCSR()
            assert all(map(np.array_equal, pattern, expected_pattern))
            assert values == pytest.approx(expected, rel=1e-13, abs=1e-13)


def weights(domain):
    """Of u v, each with its measure, and whether that gives a multiple of the mass matrix."""
    c, pair = ocp.constant(domain, 3.0), ocp.constant(domain, [2.0, -7.0])
    field, dx = ocp.function(domain, "field"), domain.dx
    field.x.array[:] = 2.0
    vertices = dx(scheme="vertex", degree=1)
    return {
        "number": (-2.5, dx, True),
        "constants": (ufl.exp(-c) * pair[1] / ufl.dot(pair, pair), dx(degree=6), True),
        "conditional": (ufl.conditional(c > 1, pair[0], c), dx, True),
        "coordinate": (ufl.SpatialCoordinate(domain.mesh)[0], dx, False),
        "cell size": (ufl.CellDiameter(domain.mesh), dx, False),
        "field": (field, dx, False),
        "one point": (c, dx(degree=1), False),
        "lumped": (c, vertices, False),
        "boundary": (c, domain.ds, False),
    }


def test_multiples_of_the_mass_matrix_are_copied_and_nothing_else_is():
    domain = ocp.geometry.unit_square(0.25)
    u, f = ocp.function(domain, "u"), ocp.function(domain, "f")
    v, cost = ufl.TestFunction(u.function_space), (u**2 + f**2) * domain.dx
    for name, (weight, measure, is_multiple) in weights(domain).items():
        pde = (u.dx(0) * v.dx(0) + u * v) * domain.dx(degree=3) + weight * f * v * measure
        problem = ocp.ControlProblem(objective=cost, pde=pde, state=u, control=f)
        forms = problem.runner.statement.forms
        B, K = forms.operators
        assert (B.mass_factor is not None, K.mass_factor) == (is_multiple, None), name
        for change in (1.0, -0.1):  # as between two solves
            for constant in pde.constants():
                constant.value[...] *= change
            clock = Clock(None, forms.unknowns)
            with Assembler(forms.unknowns, clock, forms.mass) as at, Scope() as scope:
                expected = scope.own(assemble_matrix(B.form))
                size = expected.norm()
                expected.axpy(-1.0, at.matrix(B))
                assert expected.norm() < 1e-14 * size, name


def test_a_like_problem_reuses_the_derivatives_with_its_own_data_tags_and_roles(monkeypatch):
    def check(domain, value, edge, swapped):
        """The derivative by the control, against one that is derived here."""
        u, f, g = (ocp.function(domain, name) for name in "ufg")
        f.x.array[:], g.x.array[:] = value, 1 + value**2
        part = domain.mark("part", lambda x: x[0] < edge, cells=True).dx("part", degree=3)
        v, c = ufl.TestFunction(u.function_space), ocp.constant(domain, value)
        pde, control = u * v * domain.dx(degree=2) - c * f * g**2 * v * part, (f, g)[swapped]
        cost = (u**2 + f**2 + g**2) * domain.dx
        problem = ocp.ControlProblem(objective=cost, pde=pde, state=u, control=control)
        forms = problem.runner.statement.forms.operators[0].form, ufl.derivative(pde, control)
        with Scope() as scope:
            B, expected = (scope.own(assemble_matrix(x)) for x in (forms[0], compiled(forms[1])))
            assert row_sums(B) == pytest.approx(row_sums(expected), rel=1e-13)
            assert B.norm() == pytest.approx(expected.norm()) and B.norm() > 0

    def compiled(form):
        return compile_form(ufl.algorithms.expand_derivatives(form))

    coarse = ocp.geometry.unit_square(0.25)
    check(coarse, 2.0, 0.51, False)
    check(coarse, 2.0, 0.51, True)
    monkeypatch.setattr(derivatives, "_derivative", None)
    check(coarse, 3.0, 0.76, True)
    check(coarse.refine(), 4.0, 0.26, False)


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)
