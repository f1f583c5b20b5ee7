"""The objective is the sum of its terms, and their weights do not move the optimum."""

import pytest
from problems import poisson, relative_l2_distance, square

import ocp_saddle as ocp
from ocp_saddle._base.algebra import diagonal_matrix, row_sums
from ocp_saddle._discrete import forms
from ocp_saddle._discrete.assembly import Block
from ocp_saddle._discrete.terms.form import FormTerm
from ocp_saddle._discrete.terms.term import Weight


class LumpedTerm(FormTerm):
    """Shows the preconditioner the row sums of its Hessian by the state."""

    def weight(self, at, hessian):
        exact = hessian.uu.matrix
        lumped = at.own(diagonal_matrix(row_sums(exact), exact))
        return Weight(uu=Block(lumped, constant=True, has_diagonal=True))


@pytest.mark.parametrize("kind", [FormTerm, LumpedTerm])
@pytest.mark.parametrize("cubic", [None, 5.0])
def test_two_terms_give_the_optimum_of_their_sum(monkeypatch, kind, cubic):
    domain = square(8)
    whole, parts = (poisson(domain, cubic=cubic, control_bounds=(0.0, 8.0)) for _ in range(2))

    def extra(case):
        return ocp.constant(domain, 0.3) * (case.state - 0.2) ** 2 * domain.dx(degree=4)

    whole.objective += extra(whole)
    expected = whole.problem().solve()
    monkeypatch.setattr(
        forms, "as_terms", lambda J, unknowns: [FormTerm(J, unknowns), kind(extra(parts), unknowns)]
    )
    result = parts.problem().solve()
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert relative_l2_distance(result.control, expected.control) < 1e-6
