"""Matrices that borrow the mass matrix's pattern are those that DOLFINx assembles."""

import numpy as np
import pytest
import ufl
from dense_reference import rerun_on_two_ranks
from problems import poisson

import ocp_saddle as ocp
from ocp_saddle._base.algebra import Scope
from ocp_saddle._discrete.compat.fem import assemble_matrix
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


def test_rerun_on_two_ranks(mpirun):
    rerun_on_two_ranks(mpirun, __file__)
